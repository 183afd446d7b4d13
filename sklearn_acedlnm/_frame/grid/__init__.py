"""grid."""

from .autocorrelation import autocorrelation
from .observations import SERIES_SPACING, Observations, axis_keys
from .steps import (
    Grid,
    infer_grid,
    last_samples,
    refuse_sparse_rows,
    sampling_grid,
    warn_if_dates_may_differ,
    warn_if_weeks_may_end,
)
from .timeline import Timeline

__all__ = [
    "Grid",
    "Observations",
    "SERIES_SPACING",
    "Timeline",
    "autocorrelation",
    "axis_keys",
    "infer_grid",
    "last_samples",
    "refuse_sparse_rows",
    "sampling_grid",
    "warn_if_dates_may_differ",
    "warn_if_weeks_may_end",
]
