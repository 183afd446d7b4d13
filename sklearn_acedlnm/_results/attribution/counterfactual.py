"""The rows' exposure histories, had some days been at a reference instead."""

from functools import cache

import numpy as np

from ..._common.aliases import Array
from ..._frame.exposure import Exposure, Rows, Window
from ..._frame.grid import SERIES_SPACING
from ..._splines import sample_windows
from .burden import Change
from .references import SharedReference
from .targets import Target

# A value's pull on a cubic spline falls to 0.27 with each step, and so to 1e-7 over this many.
SPLINE_REACH = 12


def to_reference(
    rows: Rows,
    target: Target,
    reference: SharedReference,
    within: tuple[float, float] | None,
    forward: bool,
) -> Change:
    """Return the change that sets a column to a reference in these rows.

    Backward, a row has its own history. Forward, it has its own step's exposure, sustained.
    """
    exposure = target.exposure
    low, high = within or (-np.inf, np.inf)

    def sustained(part: Rows, value: float) -> tuple[Window, Window]:
        values = exposure.observed(part)[:, 0]
        replaced = np.where((values >= low) & (values <= high), value, values)
        return exposure.histories(values), exposure.histories(replaced)

    @cache
    def replacement() -> Replacement:
        # Many minima each replace other days, so each reads only the rows about its own.
        if len(reference.curves) > 1:
            return Replacement(exposure, rows, surroundings(rows), low, high)
        whole = rows.everything  # all levels of ``by`` that replace the same days share this
        key = ("replacement", exposure.name, within)
        return rows.once(key, lambda: Replacement(exposure, whole, whole, low, high))

    def own(part: Rows, value: float) -> tuple[Window, Window]:
        if within is None:
            return exposure.window(part), exposure.histories(np.array([value]))
        return exposure.window(part), replacement().window(part, value)

    return Change(target, sustained if forward else own, reference, within)


class Replacement:
    """Sets the steps whose exposure lies from ``low`` to ``high`` to a reference, in some rows.

    The spline is linear in the series, so each window changes by ``reference`` times the window
    of the replaced steps' indicator, less that of their values. Those two series are recovered from
    the rows of ``source``, which must hold ``rows``.
    """

    def __init__(
        self, exposure: Exposure, rows: Rows, source: Rows, low: float, high: float
    ) -> None:
        whole, columns = exposure.window(source.everything), exposure.columns
        values = source.take(whole.values)
        replaced = (values >= low) & (values <= high)
        parts = [values, replaced.astype(float), np.where(replaced, values, 0.0)]
        self.columns, self.positions = columns, _positions(rows)
        kept = np.searchsorted(_positions(source), self.positions)
        # Each of these has the observed histories, the indicator's and the removed values'.
        self.values = [part[kept] for part in parts]
        self.splines = []
        if whole.spline is not None:
            observed = Window(columns, values, source.take(whole.spline))
            parts = [source.take(whole.spline), *_splines(observed, replaced, source)]
            self.splines = [part[kept] for part in parts]

    def window(self, rows: Rows, reference: float) -> Window:
        """Return these rows' histories, with the replaced steps at ``reference``."""
        at = np.searchsorted(self.positions, _positions(rows))

        def changed(own: Array, indicator: Array, removed: Array) -> Array:
            return own[at] - removed[at] + reference * indicator[at]

        spline = changed(*self.splines) if self.splines else None
        return Window(self.columns, changed(*self.values), spline)


def surroundings(rows: Rows) -> Rows:
    """Return the rows, with those near enough in time to bend the splines of their windows."""
    whole = rows.everything
    near = np.unique(rows.keys[:, None] + np.arange(-SPLINE_REACH, SPLINE_REACH + 1))
    return whole[np.isin(whole.keys, near)]


def _positions(rows: Rows) -> Array:
    return np.arange(len(rows)) if rows.positions is None else rows.positions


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
