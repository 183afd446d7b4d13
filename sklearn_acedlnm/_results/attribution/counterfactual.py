"""The rows' exposure histories, had some days been at a reference instead."""

import numpy as np

from ..._frame.exposure import Exposure, Rows, Window
from ..._frame.grid import SERIES_SPACING
from ..._splines import sample_windows
from ..._typing import Array


class Replacement:
    """Sets the steps whose exposure lies from ``low`` to ``high`` to a reference.

    The spline is linear in the series, so each window changes by ``reference`` times the window
    of the replaced steps' indicator, less that of their values.
    """

    def __init__(self, exposure: Exposure, rows: Rows, low: float, high: float) -> None:
        self.observed = whole = exposure.window(rows.everything)
        replaced = (whole.values >= low) & (whole.values <= high)
        self.indicator = Window(exposure.columns, replaced.astype(float))
        self.removed = Window(exposure.columns, np.where(replaced, whole.values, 0.0))
        if whole.spline is not None:
            self.indicator.spline, self.removed.spline = _splines(whole, replaced, rows.everything)

    def window(self, rows: Rows, reference: float) -> Window:
        def changed(own: Array, indicator: Array, removed: Array) -> Array:
            return rows.take(own) - rows.take(removed) + reference * rows.take(indicator)

        windows = (self.observed, self.indicator, self.removed)
        splines = [each.spline for each in windows if each.spline is not None]
        values = changed(*(each.values for each in windows))
        return Window(self.observed.columns, values, changed(*splines) if splines else None)


def _splines(whole: Window, replaced: Array, rows: Rows) -> list[Array]:
    """Return the samples and edges of the indicator's series, and of the removed values'."""
    assert whole.spline is not None
    per_step, n_lags, keys = whole.columns.per_step, whole.columns.n_lags, rows.keys
    series = np.rint(keys / SERIES_SPACING).astype(np.int64)
    steps = keys - series * SERIES_SPACING
    # The series are packed closer, so that their finer samples still have exact positions.
    anchors = (series * (np.ptp(steps) + n_lags + 2) + steps) * per_step
    if len(np.unique(anchors)) < len(anchors):  # then each row is taken as a series of its own
        anchors = np.arange(len(keys)) * (n_lags + 2) * per_step

    # A row brings its own step, and the older ones too if no row lies just before it.
    n_samples, first = n_lags * per_step, ~np.isin(anchors - per_step, anchors)
    wanted = first[:, None] | (np.arange(n_samples) < per_step)
    row, sample = np.nonzero(wanted & ~np.isnan(whole.spline[:, :n_samples]))
    knots, one = np.unique(anchors[row] - sample, return_index=True)
    row, sample = row[one], sample[one]
    indicator = replaced[row, sample // per_step].astype(float)
    return [
        np.vstack(sample_windows(knots, values, anchors, n_samples, 0, whole.columns.causal)).T
        for values in (indicator, indicator * whole.spline[row, sample])
    ]
