"""An exposure that is made from the outcome.

The spline at a row passes through the next rows' exposure. If that is a lagged copy of the
outcome, or a moving average or other function of its past, the row reads its own outcome.

Here x is the exposure and y the outcome. Each is an array of shape (n_rows, n_lags), whose column
j holds lag j.
"""

import numpy as np
import pandas as pd

from .._common.aliases import Array, RowValues
from .._common.warn import warn
from .._frame.exposure import LagColumns
from .._frame.grid import Observations

_MOST_ROWS = 300  # a leak is all but exact, so few rows show it
_LONGEST_LAG = 31  # of y; it covers a moving average of a month
_OWN_LAGS = 3  # of x, for what it owes to its own past, as an exponential average does
_REACH = 7  # the pull of an exposure further ahead is below 1e-4
# The regression needs this many rows for each column, and some more, lest it fit by chance.
_ROWS_PER_COLUMN, _SPARE_ROWS = 3, 10
# The share of x's remaining variance that one lag of y must explain. It is set high, so that an
# exposure that merely responds to the outcome raises no warning.
_EXPLAINED = 0.9
_RIDGE = 1e-10  # lets Cholesky's method pass columns that depend on each other exactly
_NOTHING_LEFT = 1e-6  # a share of x's variance so small that the ridge could account for it
_NEXT_TO_NO_NOISE = 0.002  # a share of y's variance, as a simulated outcome may have


def _first_explaining_lag(x: Array, y: Array) -> int | None:
    """Return the lag of y that explains what x's own past and y's older values leave of x.

    x[t] is regressed on x[t - 1], x[t - 2], ..., and then on the lags of y, the oldest first.
    """
    # 1. Put the response after the regressors, and scale each column to unit sum of squares.
    design = np.column_stack([x[:, 1:], y[:, :0:-1], x[:, 0]])
    design -= design.mean(axis=0)
    design /= np.maximum(np.linalg.norm(design, axis=0), 1e-300)  # a constant column stays zero
    # 2. The squares in the last row of the Cholesky factor of the Gram matrix are the sequential
    # sums of squares. Reversed, entry k is the drop from lag k of y, and entry 0 the residual.
    gram = design.T @ design + _RIDGE * np.eye(design.shape[1])
    drops = np.linalg.cholesky(gram)[-1, ::-1] ** 2
    # 3. Compare each drop with the residual sum of squares before that lag entered.
    before = np.cumsum(drops)
    for lag in range(1, min(_REACH, y.shape[1] - 1) + 1):
        if before[lag] > _NOTHING_LEFT and drops[lag] > _EXPLAINED * before[lag]:
            return lag
    return None


def _ranks(values: Array) -> Array:
    """Return each value's place among the distinct values of the whole array."""
    return np.unique(values, return_inverse=True)[1].reshape(values.shape).astype(float)


def _is_monotone_function(first: Array, second: Array) -> bool:
    """Say whether two vectors that vary have the same order, or the opposite one."""
    first, second = _ranks(first), _ranks(second)
    same, opposite = np.array_equal(first, second), np.array_equal(first, second.max() - second)
    return bool(first.max() > 0 and (same or opposite))


def _is_all_but_determined(outcome: Array, x: Array) -> bool:
    """Say whether an outcome has next to no noise, so that it reveals the exposure behind it."""
    design = np.column_stack([np.ones(len(outcome)), np.nan_to_num(x)])
    residuals = outcome - design @ np.linalg.lstsq(design, outcome, rcond=None)[0]
    return bool(residuals.var() < _NEXT_TO_NO_NOISE * outcome.var())


def _lags(series: Observations, keys: Array, longest: int) -> Array:
    """Return lags 0 to ``longest`` behind each key, with NaN for what is unknown."""
    earlier = keys - np.arange(longest + 1)[:, None]
    return series.at(earlier.ravel()).reshape(earlier.shape).T


def _usable_rows(exposure: Observations, outcome: Observations) -> tuple[Array, int] | None:
    """Return the keys of some rows whose lags are all known, and the longest lag of y in them."""
    keys = outcome.keys[:: len(outcome.keys) // _MOST_ROWS + 1]
    x = _lags(exposure, keys, _OWN_LAGS)
    for longest in (_LONGEST_LAG, _REACH, 2):  # short or gapped series allow fewer lags
        known = ~np.isnan(x.sum(axis=1) + _lags(outcome, keys, longest).sum(axis=1))
        if known.sum() >= _ROWS_PER_COLUMN * (longest + _OWN_LAGS) + _SPARE_ROWS:
            return keys[known], longest
    return None


def warn_if_outcome_leaks(
    columns: LagColumns, exposure: Observations, keys: Array, outcome: RowValues
) -> None:
    """Warn if rows, which lie at ``keys``, would read their own outcome in this exposure."""
    if columns.causal:  # no row reads a later exposure
        return
    cells = np.asarray(outcome)
    if cells.shape not in ((len(keys),), (len(keys), 1)):
        return  # the regressor says what is wrong with it
    values = pd.to_numeric(pd.Series(cells.ravel()), errors="coerce").to_numpy(float)
    observed = Observations.from_rows(keys, np.where(np.isfinite(values), values, np.nan))
    usable = _usable_rows(exposure, observed)
    if usable is None:
        return
    keys, longest = usable
    x, y = _lags(exposure, keys, _OWN_LAGS), _lags(observed, keys, longest)

    # 1. x is made from an earlier y: linearly, or else linearly in the ranks.
    lag = _first_explaining_lag(x, y) or _first_explaining_lag(_ranks(x), _ranks(y))
    if lag is None:
        return
    # 2. A y without noise can explain the x that drives it, so there only a plain copy counts.
    is_copy = _is_monotone_function(x[:, 0], y[:, lag])
    if is_copy or not _is_all_but_determined(y[:, 0], _lags(exposure, keys, longest)):
        steps = "step" if lag == 1 else "steps"
        warn(
            f"The exposure {columns.exposure!r} is made from the outcome {lag} {steps} "
            "earlier. The spline passes through the next rows, so each row reads its own "
            "outcome, and the fit looks better than it is. Set causal=True."
        )
