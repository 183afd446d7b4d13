"""What terms read of each row: its exposure history, and with it its numbers and labels.

The histories reach a model as generated columns. `lag_columns` names and finds them, `verification`
reads them and refuses any that were changed, and `window` gives them to the lag terms as lags or as
integrals. `rows` holds `Rows`, through which every term reads a table, `variables` the numbers and
labels that a fitted term remembers how to read, and `axis` each row's series and step in time.
`calibrated` holds what a calibrator says of an exposure that it made.

`rows`, `variables` and `axis` serve all terms, but belong here because the lag columns change how
any table is read. They take the place of the exposure's own column, so a covariate that names it
gets lag 0; and where the time has been dropped, their overlap shows which row follows which.
`window` in turn reads through `Rows`, so that a history is verified only once.
"""

from ..table import MISSING, UNSEEN
from .axis import (
    AXIS_ATTRIBUTE,
    Axis,
    absent_value,
    advice_for_histories,
    had_no_time,
    has_separate_record,
    n_bridged,
    noted_axis,
    noted_max_gap,
    sparse_advice,
)
from .calibrated import (
    CALIBRATION_ATTRIBUTE,
    CalibrationNote,
    calibration_columns,
    calibration_notes,
)
from .lag_columns import LagColumns, find_lag_columns
from .rows import Rows, following
from .variables import CALENDAR_UNITS, Categories, Levels, Numbers, categories_of, refuse_unseen
from .verification import read_lag_columns, refuse_unnamed_window
from .window import QUANTILE_LEVELS, Exposure, Window, quantiles

__all__ = [
    "AXIS_ATTRIBUTE",
    "Axis",
    "CALENDAR_UNITS",
    "CALIBRATION_ATTRIBUTE",
    "CalibrationNote",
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
    "absent_value",
    "advice_for_histories",
    "calibration_columns",
    "calibration_notes",
    "categories_of",
    "find_lag_columns",
    "following",
    "had_no_time",
    "has_separate_record",
    "n_bridged",
    "noted_axis",
    "noted_max_gap",
    "quantiles",
    "read_lag_columns",
    "refuse_unnamed_window",
    "refuse_unseen",
    "sparse_advice",
]
