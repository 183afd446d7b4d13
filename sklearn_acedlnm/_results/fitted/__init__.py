"""fitted."""

from .effect import GRID_POINTS, SEARCH_POINTS, Effect, relative, warn_outside
from .fit import BATCH_ROWS, Fit
from .report import Check, Report
from .results import Results, level_code, levels_of, stacked

__all__ = [
    "BATCH_ROWS",
    "Check",
    "Effect",
    "Fit",
    "GRID_POINTS",
    "Report",
    "Results",
    "SEARCH_POINTS",
    "level_code",
    "levels_of",
    "relative",
    "stacked",
    "warn_outside",
]
