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
        whole = exposure.window(rows.everything)
        self.observed = whole
        replaced = (whole.values >= low) & (whole.values <= high)
        self.indicator = Window(exposure.columns, replaced.astype(float))
        self.removed = Window(exposure.columns, np.where(replaced, whole.values, 0.0))
        if whole.spline is not None:
            self.indicator.spline, self.removed.spline = _splines(whole, replaced, rows.everything)

    def window(self, rows: Rows, reference: float) -> Window:
        """Return these rows' histories, with the replaced steps at ``reference``."""

        def changed(own: Array, indicator: Array, removed: Array) -> Array:
            return rows.take(own) - rows.take(removed) + reference * rows.take(indicator)

        windows = (self.observed, self.indicator, self.removed)
        splines = [each.spline for each in windows if each.spline is not None]
        values = changed(*(each.values for each in windows))
        return Window(self.observed.columns, values, changed(*splines) if splines else None)


def _splines(whole: Window, replaced: Array, rows: Rows) -> list[Array]:
    """Return `Window.spline` for the indicator's series, and for the removed values'."""
    assert whole.spline is not None
    per_step, n_lags = whole.columns.per_step, whole.columns.n_lags
    n_samples = n_lags * per_step

    # 1. Put all rows on one axis, in samples. The series are packed closer than their keys, so that
    #    the samples still have exact positions, but with more than a window between them.
    series = np.rint(rows.keys / SERIES_SPACING).astype(np.int64)
    steps = rows.keys - series * SERIES_SPACING
    gap = n_lags + 2
    anchors = (series * (np.ptp(steps) + gap) + steps) * per_step
    if len(np.unique(anchors)) < len(anchors):  # rows share a time: each is a series of its own
        anchors = np.arange(len(anchors)) * gap * per_step

    # 2. Recover the series from the rows' windows. A row brings its own step, and the older ones
    #    too if no row lies just before it.
    follows_gap = ~np.isin(anchors - per_step, anchors)
    wanted = follows_gap[:, None] | (np.arange(n_samples) < per_step)
    row, sample = np.nonzero(wanted & ~np.isnan(whole.spline[:, :n_samples]))
    knots, first_seen = np.unique(anchors[row] - sample, return_index=True)
    row, sample = row[first_seen], sample[first_seen]

    # 3. Interpolate the two new series as the exposure was, and cut each row's window from them.
    indicator = replaced[row, sample // per_step].astype(float)
    removed = indicator * whole.spline[row, sample]
    return [
        np.vstack(sample_windows(knots, values, anchors, n_samples, 0, whole.columns.causal)).T
        for values in (indicator, removed)
    ]
