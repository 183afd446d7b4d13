"""exposure."""

from .axis import AXIS_ATTRIBUTE, Axis, noted_axis
from .lag_columns import LagColumns, find_lag_columns, read_lag_columns, refuse_unnamed_window
from .rows import (
    CALENDAR_UNITS,
    MISSING,
    UNSEEN,
    Categories,
    Levels,
    Numbers,
    Rows,
    categories_of,
    following,
    refuse_unseen,
)
from .window import QUANTILE_LEVELS, Exposure, Window, quantiles

__all__ = [
    "AXIS_ATTRIBUTE",
    "Axis",
    "CALENDAR_UNITS",
    "Categories",
    "Exposure",
    "LagColumns",
    "Levels",
    "MISSING",
    "Numbers",
    "QUANTILE_LEVELS",
    "Rows",
    "UNSEEN",
    "Window",
    "categories_of",
    "find_lag_columns",
    "following",
    "noted_axis",
    "quantiles",
    "read_lag_columns",
    "refuse_unnamed_window",
    "refuse_unseen",
]
