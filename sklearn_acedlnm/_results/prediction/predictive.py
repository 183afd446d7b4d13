"""The distribution of a new outcome: the family's, averaged over a normal linear predictor."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from ..._common.aliases import Array
from ..._common.linalg import TINY
from ..._families import FAMILIES, Family

_BATCH_CELLS = 200_000  # rows times nodes that are held at once

# The quadrature. Each size trades accuracy against time; see `_quadratures` for the grade.
_LOWEST_GRADE = -2
_HERMITE_NODES = {-2: 3, -1: 5}  # by grade
_GRID_REACH = 5  # in standard deviations; less than 1e-6 of a normal lies beyond
_GRID_INTERVALS = 12  # at grade 0, and twice as many at each further one
_MOST_NODES = 401
_HIGHEST_GRADE = 6  # the first at which `_MOST_NODES` binds
_SLOPE_STEP = 1e-4  # of the finite difference for the slope of the inverse link

# A log-normal mean that varies less than this is as good as a gamma one, and so the mixture is a
# negative binomial with the same two moments.
_NEARLY_GAMMA = 0.05
_LEAST_OVERDISPERSION = 1e-9  # as a share of Poisson's variance: it keeps theta finite

# The search for a quantile. The first steps are short, since the first guess is usually near.
_FIRST_STEP = 0.1  # in standard deviations of the outcome
_FIRST_COUNT_STEP = 0.3  # as a share of that, for a count
_TOLERANCE = 1e-6  # of a continuous outcome's quantile, in standard deviations
_MAX_STEPS = 200  # a guard only: each step doubles the reach or halves the bracket


class _Quadrature(NamedTuple):
    """A rule for averaging over a standard normal, and the rows for which it is fine enough."""

    rows: Array
    nodes: Array  # (n_nodes,)
    weights: Array  # (n_nodes,), with a sum of one


class _OutcomeMixture(NamedTuple):
    """For each of some rows, a mixture of the family's distribution over several means."""

    rows: Array
    family: Family
    psi: float | Array  # one for all, or of shape (n_rows, 1)
    mu: Array  # (n_rows, n_nodes)
    weights: Array  # (n_nodes,)


def _quadratures(
    family: Family, psi: float, eta: Array, deviation: Array, trials: Array | float = 1.0
) -> Iterator[_Quadrature]:
    """Yield rules that together cover all rows, whose predictors have this mean and deviation.

    The integrand turns over within one standard deviation of the outcome's own noise. So a row
    needs nodes in proportion to its sharpness: how far the mean moves with one standard deviation
    of the predictor, in standard deviations of that noise. Rows are graded by its logarithm.
    The noise of a proportion falls with its ``trials``.
    """
    above = eta + 2 * deviation  # with the log link, sharpness grows with the mean
    mu = family.mean(above)
    slope = (family.mean(above + _SLOPE_STEP) - mu) / _SLOPE_STEP
    sharpness = deviation * slope / np.sqrt(family.variance(mu, psi) / trials + TINY)
    sharpness = np.maximum(sharpness, deviation)  # the link itself bends on a scale of one
    grades = np.ceil(np.log2(np.maximum(sharpness, 2.0**_LOWEST_GRADE)))
    for grade in np.unique(grades):
        if grade < 0:  # Gauss-Hermite, while the integrand is nearly a polynomial
            nodes, weights = special.roots_hermitenorm(_HERMITE_NODES[int(grade)])
        else:  # the trapezoidal rule
            n_nodes = int(_GRID_INTERVALS * 2 ** min(grade, _HIGHEST_GRADE)) + 1
            nodes = np.linspace(-_GRID_REACH, _GRID_REACH, min(n_nodes, _MOST_NODES))
            weights = np.exp(-0.5 * nodes**2)
        rows = np.flatnonzero(grades == grade)
        for part in np.array_split(rows, math.ceil(len(rows) * len(nodes) / _BATCH_CELLS)):
            yield _Quadrature(part, nodes, weights / weights.sum())


def log_density_gain(family: Family, psi: float, y: Array, eta: Array, deviation: Array) -> Array:
    """Return how much averaging over the predictor adds to each row's log density.

    That is log E p(y | eta + deviation z) - log p(y | eta), for a standard normal z. The densities'
    constants cancel, so deviances are enough.
    """
    scale = np.exp(psi) if family.extra == "scale" else 1.0
    gain = np.zeros(len(y))
    uncertain = np.flatnonzero(deviation > 0)
    for part, nodes, weights in _quadratures(family, psi, eta[uncertain], deviation[uncertain]):
        rows = uncertain[part]
        mu = family.mean(eta[rows, None] + deviation[rows, None] * np.append(nodes, 0.0))
        log_density = -0.5 * family.deviance(y[rows, None], mu, psi) / scale
        at_nodes, at_estimate = log_density[:, :-1], log_density[:, -1]
        gain[rows] = special.logsumexp(at_nodes, axis=1, b=weights) - at_estimate
    return gain


def limits(family: Family, psi: float, eta: Array, deviation: Array, level: float) -> Array:
    """Return the two central quantiles of each row's outcome, of shape (2, n_rows)."""
    found = np.empty((2, len(eta)))
    for mixture in _mixtures(family, psi, eta, deviation):
        found[0, mixture.rows] = _quantile(mixture, (1 - level) / 2)
        found[1, mixture.rows] = _quantile(mixture, (1 + level) / 2)
    return found


def proportion_limits(trials: Array, eta: Array, deviation: Array, level: float) -> Array:
    """Return the two central quantiles of each row's share of events, of shape (2, n_rows)."""
    family, found = FAMILIES["binomial"], np.empty((2, len(eta)))
    # The logit is symmetric, and sharpness grows towards even odds.
    for rows, nodes, weights in _quadratures(family, 0.0, -np.abs(eta), deviation, trials):
        risk = family.mean(eta[rows, None] + deviation[rows, None] * nodes)
        for side, probability in enumerate([(1 - level) / 2, (1 + level) / 2]):
            # Bisect for the least number of events at which the mixture reaches the probability.
            low, high = np.full(len(rows), -1.0), trials[rows]
            while (high - low > 1).any():
                middle = np.ceil((low + high) / 2)
                below = stats.binom.cdf(middle[:, None], trials[rows, None], risk) @ weights
                reached = (below >= probability) | (middle == high)
                low, high = np.where(reached, low, middle), np.where(reached, middle, high)
            found[side, rows] = high / trials[rows]
    return found


def _mixtures(
    family: Family, psi: float, eta: Array, deviation: Array
) -> Iterator[_OutcomeMixture]:
    """Yield the distributions of new outcomes, which together cover all rows."""
    narrow = (deviation < _NEARLY_GAMMA) & (family.name in ("poisson", "negbin"))
    if narrow.any():
        # With the predictor's variance v, the count has the mean exp(eta + v / 2) and the
        # dispersion 1 / theta' = exp(v) - 1 + exp(v) / theta.
        variance = deviation[narrow, None] ** 2
        mu = np.exp(eta[narrow, None] + variance / 2)
        dispersion = np.expm1(variance)
        if family.extra == "theta":
            dispersion += np.exp(variance - psi)
        log_theta = -np.log(np.maximum(dispersion, _LEAST_OVERDISPERSION / np.maximum(mu, 1.0)))
        yield _OutcomeMixture(np.flatnonzero(narrow), FAMILIES["negbin"], log_theta, mu, np.ones(1))
    others = np.flatnonzero(~narrow)
    for part, nodes, weights in _quadratures(family, psi, eta[others], deviation[others]):
        rows = others[part]
        mu = family.mean(eta[rows, None] + deviation[rows, None] * nodes)
        yield _OutcomeMixture(rows, family, psi, mu, weights)


def _quantile(mixture: _OutcomeMixture, probability: float) -> Array:
    """Return the least outcome at which each row's mixture reaches ``probability``."""
    family, mu, weights = mixture.family, mixture.mu, mixture.weights
    psi: Any = mixture.psi  # a family's formulas broadcast, so it may be a column

    # 1. Guess from the mixture's mean and standard deviation.
    mean = mu @ weights
    spread = np.sqrt((family.variance(mu, psi) + (mu - mean[:, None]) ** 2) @ weights)
    z = special.ndtri(probability)
    guess, step, tolerance = mean + z * spread, _FIRST_STEP * spread, _TOLERANCE * spread
    if family.link_name != "identity":  # Wilson and Hilferty's cube root allows for the skew
        third = spread / (3 * mean + TINY)
        guess = mean * np.maximum(1 - third**2 + z * third, 0.0) ** 3
    if family.discrete:  # counts are less skewed than a gamma variable, by this much
        guess = np.rint(guess - (z * z - 1) / 6 * mean / (spread**2 + TINY))
        step = np.maximum(np.floor(_FIRST_COUNT_STEP * step), 1.0)
        tolerance = np.ones(len(mu))

    low, high = np.full(len(mu), -np.inf), np.full(len(mu), np.inf)
    rows = np.arange(len(mu))  # those that are not yet solved
    for _ in range(_MAX_STEPS):
        # 2. The guess becomes one end of the bracket.
        law = family.distribution(mu[rows], psi[rows] if np.ndim(psi) else psi)
        reached = law.cdf(guess[:, None]) @ weights >= probability
        high[rows[reached]], low[rows[~reached]] = guess[reached], guess[~reached]
        rows = rows[high[rows] - low[rows] > tolerance[rows]]
        if not len(rows):
            break

        # 3. Step outwards, twice as far each time, until it has both ends. Then bisect.
        guess = np.where(np.isinf(low[rows]), high[rows] - step[rows], low[rows] + step[rows])
        bracketed = np.isfinite(low[rows]) & np.isfinite(high[rows])
        guess[bracketed] = (low[rows[bracketed]] + high[rows[bracketed]]) / 2
        if family.discrete:
            guess = np.floor(guess)
        step = 2 * step
    return high
