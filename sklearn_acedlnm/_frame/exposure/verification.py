"""Reading lag columns, and refusing those that a step of the pipeline has spoiled.

A scaler between the interpolator and the model would change each lag on its own, and the fit would
be wrong with no sign of it. But the columns are redundant: integrals follow from the window, and
the windows of consecutive rows overlap. A change shows as a break in those relations.
"""

import numpy as np

from ..._common.aliases import Array
from ..._splines import N_EDGES, Edges, integral_operator
from ..table import Table
from .lag_columns import LagColumns

_ROWS_VERIFIED = 400  # a scaler changes every row, so the first ones show it
_ROWS_SEARCHED_FOR_FLAG = 500
# Two numbers agree within this share of the exposure's spread, plus this share of its size.
_SPREAD_TOLERANCE, _SIZE_TOLERANCE = 1e-3, 1e-5

# The rows may be shuffled, gapped or tied, so no relation holds in all of them. These thresholds
# are judgements that lean towards letting a change pass, since a refusal stops a valid fit.
_FEWEST_PAIRS = 30  # of rows, to judge by
_REPEATS = 0.9  # the share of equal pairs from which one column is a copy of another
_BROKEN = 0.8  # the share of unequal pairs above which it is not the copy that it should be
# The concordance above which one column is an increasing function of another, and that below
# which it is not.
_CONCORDANT, _NOT_CONCORDANT = 0.95, 0.8


def read_lag_columns(table: Table, columns: LagColumns) -> tuple[Array, Array | None]:
    """Return the lags beside the ``spline`` columns, and any integrals."""
    window = table.matrix(columns.lags + columns.spline)
    integrals = table.matrix(columns.integrals) if columns.n_integrals else None
    if not table.bare:
        _verify(table, columns, [window] if integrals is None else [window, integrals])
    return window, integrals


def _verify(table: Table, columns: LagColumns, parts: list[Array]) -> None:
    """Refuse lag columns that a later step has changed.

    On a few hundred rows, the integrals must follow from the window, and the windows of
    consecutive rows must lie on one spline.
    """
    flags = table.matrix([columns.complete])[:, 0]
    changed = ((flags != 0) & (flags != 1) & ~np.isnan(flags)).any()
    if not changed:
        rows = np.flatnonzero(flags == 1) if (flags == 1).any() else np.arange(len(flags))
        index = table.frame.index
        if index.dtype.kind in "iuM" and not index.is_monotonic_increasing and index.is_unique:
            rows = rows[index[rows].argsort()]  # undoes a shuffle
        changed = _were_changed(np.hstack([each[rows[:_ROWS_VERIFIED]] for each in parts]), columns)
    if changed:
        raise ValueError(
            f"For {columns.exposure!r}, the lag columns have been changed, as by a scaler: they no "
            f"longer agree with each other, or {columns.complete!r} is not 0 or 1. Put any "
            "scaling before ExposureSplineInterpolator; the model itself needs none."
        )


def _were_changed(values: Array, columns: LagColumns) -> bool:
    """Say whether rows of lags, ``spline`` columns and integrals contradict themselves."""
    known = ~np.isnan(values).any(axis=1)
    values, n_lags = values[known], columns.n_lags
    if not len(values):
        return False
    n_samples = columns.n_samples
    first_integral = values.shape[1] - columns.n_integrals
    lags = values[:, :n_lags]
    window = values[:, first_integral - n_samples - N_EDGES : first_integral]
    if columns.n_integrals:
        expected = n_lags * window @ integral_operator(n_samples, columns.n_integrals)
        if _differ(values[:, first_integral:], expected, expected).any():
            return True
    if columns.per_step > 1:
        means = window[:, :n_samples].reshape(len(window), n_lags, -1).mean(axis=2)
        return bool(_differ(lags, means, means).any())
    # The rows may run forwards or backwards in time.
    return n_lags > 1 and (
        _overlap_is_broken(window[:-1], window[1:], n_lags)
        or _overlap_is_broken(window[1:], window[:-1], n_lags)
    )


def _overlap_is_broken(earlier: Array, later: Array, n_lags: int) -> bool:
    """Compare windows with those of the next rows, if the two turn out to overlap.

    Both arrays have shape (n_pairs, n_lags + N_EDGES). If a row lies k steps after another, its
    lags k, k + 1, ... are the other's lags 0, 1, ...
    """
    # 1. Leave out the pairs in which the exposure stands still, since they fit any shift.
    moves = (earlier[:, 0] != later[:, 0]) & (later[:, 1] != later[:, 2])
    earlier, later = earlier[moves], later[moves]
    if len(earlier) < _FEWEST_PAIRS:
        return False
    # 2. Find the shifts k at which the later rows repeat the earlier ones' lag 0.
    now = earlier[:, 0]
    share_equal = (later[:, :n_lags] == now[:, None]).mean(axis=0)
    shifts = np.flatnonzero(share_equal >= _REPEATS)
    if not len(shifts):
        # Lag 1 that rises with the last row's lag 0, yet differs from it, was scaled on its own;
        # unless lag 0 rises with it too, as in any smooth series.
        rescaled = share_equal[1] < 0.5 and _concordance(now, later[:, 1]) > _CONCORDANT
        return rescaled and _concordance(now, later[:, 0]) < _NOT_CONCORDANT
    # 3. Lengthen the later windows by one lag, which tests their edges too. Midway between two
    # knots, a cubic spline is their mean less an eighth of its curvature.
    edges = Edges(*later[:, n_lags:].T)
    mean_of_neighbours = edges.far_value + edges.far_curvature / 8
    longer = np.column_stack([later[:, :n_lags], 2 * mean_of_neighbours - later[:, n_lags - 1]])
    # 4. The windows are intact if, at one of the shifts, every lag agrees.
    for shift in shifts:
        differs = _differ(longer[:, shift:], earlier[:, : n_lags + 1 - shift], now)
        if not (differs.mean(axis=0) > _BROKEN).any():
            return False
    return True


def _differ(found: Array, expected: Array, typical: Array) -> Array:
    """Say where two arrays differ by more than single precision or a text file would explain."""
    tolerance = _SPREAD_TOLERANCE * typical.std() + _SIZE_TOLERANCE * np.abs(typical).max()
    return np.abs(found - expected) > tolerance


def _concordance(x: Array, y: Array) -> float:
    """Return the share of neighbouring values of x for which y rises too."""
    order = np.argsort(x, kind="stable")
    rises = np.diff(y[order])[np.diff(x[order]) > 0] > 0
    return float(rises.mean()) if len(rises) >= _FEWEST_PAIRS else 0.0


def refuse_unnamed_window(values: Array, owner: str) -> None:
    """Refuse a bare array that is the interpolator's output with its names stripped.

    That has a column of 0 and 1, which is 0 just where the edges before it are missing. Before the
    edges come the two longest lags, of which one is the other a row later.
    """
    flags = np.flatnonzero(np.isin(values[:_ROWS_SEARCHED_FOR_FLAG], (0, 1)).all(axis=0))
    if len(values) <= 10:  # so few rows could match by chance
        return
    for flag in flags[flags > N_EDGES]:
        first_edge = flag - N_EDGES
        last_lag = first_edge - 1
        incomplete = np.isnan(values[:, first_edge:flag]).any(axis=1)
        shifted = values[1:, last_lag] == values[:-1, last_lag - 1]
        if np.array_equal(incomplete, values[:, flag] == 0) and np.mean(shifted) > 0.5:
            raise ValueError(
                f"{owner} got the interpolator's columns as a bare array, without the names that "
                "say what they are. Keep them in a frame; for a ColumnTransformer, call "
                '.set_output(transform="pandas").'
            )
