"""Robust forecast variances for the latent process.

An AR(1) is fitted to the steps between neighbours, but an epidemic gathers momentum over many. So,
as the sandwich does for coefficients, the errors that the process's own forecasts make within the
training data stand in for the model's variance wherever they are the larger.
"""

from typing import Any

import numpy as np
from scipy import special

from ..._solver.latent import steps_between
from ..._typing import Array

_N_HORIZONS = 16
_MOST_STATES = 100_000


def variance_ratios(process: Any) -> Array:
    """Return a row for each horizon: its length, observed over expected squared error, and df."""
    keys, mean, rho = process.keys[:_MOST_STATES], process.mean[:_MOST_STATES], process.rho
    neighbours, found = np.flatnonzero(np.diff(process.keys) == 1), []
    if not len(neighbours):
        return np.zeros((0, 3))
    # The smoothed process lacks its posterior variance. Part of that is shared with the trend and
    # so common to all states; the rest is local, and its correlation decays.
    total = process.variance.mean()
    common = np.clip(-process.with_fixed.mean(), 0.0, 0.999 * total)
    step = (process.variance[neighbours] - process.next_covariance[neighbours]).mean()
    decay = np.clip(1 - step / (total - common), 0.0, 1.0)
    for horizon in np.unique(np.geomspace(1, 1 + 2 / (1 - rho), _N_HORIZONS).astype(np.int64)):
        later = np.searchsorted(keys, keys + horizon).clip(max=len(keys) - 1)
        pairs, carried = np.flatnonzero(keys[later] == keys + horizon), rho**horizon
        if len(pairs) < 3 * horizon:
            break
        covariance = common + (total - common) * decay**horizon
        observed = np.mean((mean[later[pairs]] - carried * mean[pairs]) ** 2)
        observed += total * (1 + carried**2) - 2 * carried * covariance
        # Overlapping windows have half as many degrees of freedom again as disjoint ones.
        df = 1.5 * len(pairs) / horizon
        found.append((horizon, observed / (process.sd**2 * (1 - carried**2)), df))
    return np.reshape(found, (-1, 3))


def inflation(process: Any, keys: Array, level: float) -> Array:
    """Return the factor, one or more, for the variance of a prediction at each key.

    It does not fall with the distance from the data, and it takes Student's quantile for the
    normal one, since few long windows stand behind a long forecast.
    """
    table = variance_ratios(process) if process.sd else np.zeros((0, 3))
    if not len(table):
        return np.ones(len(keys))
    horizons, ratios, df = table.T
    tail = (1 + level) / 2
    factors = np.maximum(ratios, 1.0) * (special.stdtrit(df, tail) / special.ndtri(tail)) ** 2
    after = np.searchsorted(process.keys, keys).clip(max=len(process.keys) - 1)
    distance = np.minimum(
        steps_between(keys, process.keys[after]),
        np.minimum(*(steps_between(process.keys[k], keys) for k in (after, (after - 1).clip(0)))),
    )
    return np.interp(distance, np.r_[0, horizons], np.maximum.accumulate(np.r_[1.0, factors]))
