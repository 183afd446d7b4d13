"""An exposure that is made from the outcome.

The spline at a row passes through the next rows' exposure. If that is a lagged copy of the
outcome, or a moving average or other function of its past, the row reads its own outcome.
"""

from typing import Any

import numpy as np
import pandas as pd

from .._frame.exposure import LagColumns
from .._frame.grid import Observations
from .._typing import Array
from .._warn import warn

_MOST_ROWS = 300
_LONGEST_LAG = 31  # covers a moving average of a month
_OWN_LAGS = 3
_REACH = 7  # the pull of an exposure further ahead is below 1e-4
_EXPLAINED = 0.9


def _first_explaining_lag(x: Array, y: Array) -> int | None:
    """Return the lag of y that explains what x's own past and y's older values leave of x.

    Column j of each array is lag j. The squares in the last row of the Cholesky factor of the
    Gram matrix are the sequential sums of squares of that regression.
    """
    design = np.column_stack([x[:, 1:], y[:, :0:-1], x[:, 0]])
    design -= design.mean(axis=0)
    design /= np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    gram = design.T @ design + 1e-10 * np.eye(design.shape[1])
    # Entry k is the drop in the residual from lag k; entry 0 is what remains after them all.
    drops = np.linalg.cholesky(gram)[-1, ::-1] ** 2
    before = np.cumsum(drops)
    for lag in range(1, min(_REACH, y.shape[1] - 1) + 1):
        if before[lag] > 1e-6 and drops[lag] > _EXPLAINED * before[lag]:
            return lag
    return None


def _ranks(values: Array) -> Array:
    return np.unique(values, return_inverse=True)[1].reshape(values.shape).astype(float)


def _is_monotone_function(x: Array, y: Array) -> bool:
    x, y = _ranks(x), _ranks(y)
    return bool(x.max() > 0 and (np.array_equal(x, y) or np.array_equal(x, y.max() - y)))


def _is_all_but_determined(y: Array, history: Array) -> bool:
    """Say whether y has next to no noise, so that it would reveal any exposure that drives it."""
    design = np.column_stack([np.ones(len(y)), np.nan_to_num(history)])
    residuals = y - design @ np.linalg.lstsq(design, y, rcond=None)[0]
    return bool(residuals.var() < 0.002 * y.var())


def warn_if_outcome_leaks(
    columns: LagColumns, exposure: Observations, keys: Array, outcome: Any
) -> None:
    """Warn if rows, which lie at ``keys``, would read their own outcome in this exposure."""
    outcome = np.asarray(outcome)
    if outcome.shape not in ((len(keys),), (len(keys), 1)):
        return  # the regressor says what is wrong with it
    values = pd.to_numeric(pd.Series(outcome.ravel()), errors="coerce").to_numpy(float)
    known = Observations.from_rows(keys, np.where(np.isfinite(values), values, np.nan))
    if not len(known.keys):
        return
    at = known.keys[:: len(known.keys) // _MOST_ROWS + 1]
    for longest in (_LONGEST_LAG, _REACH, 2):  # short or gapped series allow fewer lags
        back = (at - np.arange(longest + 1)[:, None]).ravel()
        x = exposure.at((at - np.arange(_OWN_LAGS + 1)[:, None]).ravel()).reshape(-1, len(at)).T
        y = known.at(back).reshape(-1, len(at)).T
        whole = ~np.isnan(x.sum(axis=1) + y.sum(axis=1))
        if whole.sum() >= 3 * (longest + _OWN_LAGS) + 10:
            break
    else:
        return
    x, y, name, message = x[whole], y[whole], columns.exposure, None
    if _is_monotone_function(x[:, 0], y[:, 0]) and not _is_monotone_function(x[:, 1], y[:, 0]):
        message = (
            f"The exposure {name!r} is a copy of the outcome, which it would explain with itself. "
            "To use past outcomes, shift them by a step and set causal=True."
        )
    elif not columns.causal:
        lag = _first_explaining_lag(x, y) or _first_explaining_lag(_ranks(x), _ranks(y))
        if lag and (
            _is_monotone_function(x[:, 0], y[:, lag])
            or not _is_all_but_determined(y[:, 0], exposure.at(back).reshape(-1, len(at)).T[whole])
        ):
            message = (
                f"The exposure {name!r} is made from the outcome {lag} step{'s' * (lag > 1)} "
                "earlier. The spline passes through the next rows, so each row reads its own "
                "outcome, and the fit looks better than it is. Set causal=True."
            )
    if message:
        warn(message)
