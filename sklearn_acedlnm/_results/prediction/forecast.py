"""Robust forecast variances for the latent process.

An AR(1) is fitted to the steps between neighbours, but an epidemic gathers momentum over many. So,
as the sandwich does for coefficients, the errors that the process's own forecasts make within the
training data stand in for the model's variance wherever they are the larger.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._common.aliases import Array
from ..._solver import Process
from ..._solver.latent import steps_between

_N_HORIZONS = 16  # evenly spaced in the logarithm; the factor is interpolated between them
_LONGEST_HORIZON = 2  # in units of the process's memory, 1 / (1 - rho)
_MOST_STATES = 100_000  # whose forecasts are scored, which bounds the cost
_LEAST_WINDOWS = 3  # disjoint ones, that a horizon needs for a variance to be estimated
_OVERLAP_DF = 1.5  # the degrees of freedom of overlapping windows, over those of disjoint ones
_MOST_COMMON_SHARE = 0.999  # of the posterior variance, so that its local part is not zero


class ForecastErrors(NamedTuple):
    """How well the process forecasts itself in training, at one horizon."""

    horizon: int
    ratio: float  # the observed mean squared error, over what the AR(1) expects
    df: float  # the degrees of freedom of that ratio


def forecast_errors(process: Process) -> list[ForecastErrors]:
    """Score the AR(1) forecasts of the fitted states, at each horizon that the data support.

    The forecast of u(t + h) is rho^h u(t), with the expected squared error sd² (1 - rho^2h). The
    states are not observed, so the actual squared error is taken as its posterior mean: the square
    of the smoothed states' error, plus the posterior variance of that error.
    """
    neighbours = np.flatnonzero(np.diff(process.keys) == 1)
    if not process.sd or not len(neighbours):
        return []
    keys, mean, rho = process.keys[:_MOST_STATES], process.mean[:_MOST_STATES], process.rho

    # 1. Approximate the states' posterior covariance at lag h by common + local decay^h. The common
    #    part is shared with the trend, and the decay matches the covariance of neighbours.
    variance = process.variance.mean()
    common = np.clip(-process.with_fixed.mean(), 0.0, _MOST_COMMON_SHARE * variance)
    local = variance - common
    lost_in_a_step = (process.variance[neighbours] - process.next_covariance[neighbours]).mean()
    decay = np.clip(1 - lost_in_a_step / local, 0.0, 1.0)

    found = []
    longest = 1 + _LONGEST_HORIZON / (1 - rho)
    for horizon in np.unique(np.geomspace(1, longest, _N_HORIZONS).astype(np.int64)):
        # 2. Pair each state with the one that many steps later.
        later = np.searchsorted(keys, keys + horizon).clip(max=len(keys) - 1)
        pairs = np.flatnonzero(keys[later] == keys + horizon)
        if len(pairs) < _LEAST_WINDOWS * horizon:
            break

        # 3. Compare their mean squared error with the model's.
        carried = rho**horizon
        covariance = common + local * decay**horizon
        observed = np.mean((mean[later[pairs]] - carried * mean[pairs]) ** 2)
        observed += variance * (1 + carried**2) - 2 * carried * covariance
        expected = process.sd**2 * (1 - carried**2)
        df = _OVERLAP_DF * len(pairs) / horizon
        found.append(ForecastErrors(horizon, observed / expected, df))
    return found


def inflation(process: Process, keys: Array, level: float) -> Array:
    """Return the factor, one or more, for the variance of a prediction at each key.

    It does not fall with the distance from the data, and it takes Student's quantile for the
    normal one, since few long windows stand behind a long forecast.
    """
    errors = forecast_errors(process)
    if not errors:
        return np.ones(len(keys))
    horizons, ratios, df = np.array(errors).T
    tail = (1 + level) / 2
    factors = np.maximum(ratios, 1.0) * (special.stdtrit(df, tail) / special.ndtri(tail)) ** 2

    # The distance is to the nearest fitted state of the series. Past the last state, ``after`` is
    # that state, and so lies before the key.
    after = np.searchsorted(process.keys, keys).clip(max=len(process.keys) - 1)
    before = (after - 1).clip(0)
    to_next = steps_between(keys, process.keys[after])
    from_last = steps_between(process.keys[after], keys)
    from_previous = steps_between(process.keys[before], keys)
    distance = np.minimum(to_next, np.minimum(from_last, from_previous))
    return np.interp(distance, np.r_[0, horizons], np.maximum.accumulate(np.r_[1.0, factors]))
