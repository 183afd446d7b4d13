"""Where each row lies: in which series, and at which step of a regular grid.

A row's *position* is its whole number of steps from the grid's origin, and its *key* is one integer
for its series and position together. `timeline` reads each row's time and series, with `row_order`
for tables that name no time. `steps` holds the `Grid`, which turns times into positions, and
`inference` finds it, from the `spacings` and, for numbers that count days or the like, their
`units`. `matching` lines the rows up with a separate record of the exposure.
`observations` makes keys and looks values up by them, as `autocorrelation` does for a plot.
"""

from .autocorrelation import autocorrelation
from .inference import infer_grid, refuse_short_ends, refuse_sparse_rows
from .matching import (
    last_samples,
    record_grid,
    sampling_grid,
    warn_if_dates_may_differ,
    warn_if_weeks_may_end,
)
from .observations import SERIES_SPACING, Observations, axis_keys
from .steps import Grid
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
    "record_grid",
    "refuse_short_ends",
    "refuse_sparse_rows",
    "sampling_grid",
    "warn_if_dates_may_differ",
    "warn_if_weeks_may_end",
]
