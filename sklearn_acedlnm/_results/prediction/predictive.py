"""The distribution of a new outcome: the family's, averaged over a normal linear predictor."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from ..._families import FAMILIES, Family
from ..._typing import Array

_BATCH_CELLS = 200_000
# A log-normal mean that varies less than this is as good as a gamma one, and so the mixture is a
# negative binomial with the same two moments.
_NEARLY_GAMMA = 0.05
_MOST_NODES = 401
_TOLERANCE = 1e-6  # of a continuous outcome's quantile, in standard deviations


def _quadratures(
    family: Family, psi: float, eta: Array, deviation: Array
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield rows, with nodes and weights for a standard normal that are fine enough for them.

    The integrand turns over within one standard deviation of the outcome's own noise.
    """
    above = eta + 2 * deviation
    mu = family.mean(above)
    slope = (family.mean(above + 1e-4) - mu) / 1e-4
    sharpness = deviation * slope / np.sqrt(family.variance(mu, psi) + 1e-300)
    grade = np.ceil(np.log2(np.maximum(np.maximum(sharpness, deviation), 0.25)))
    for each in np.unique(grade):
        if each < 0:  # Gauss-Hermite, while the integrand is nearly a polynomial
            nodes, weights = special.roots_hermitenorm(3 if each < -1 else 5)
        else:
            nodes = np.linspace(-5, 5, min(int(12 * 2 ** min(each, 6)) + 1, _MOST_NODES))
            weights = np.exp(-0.5 * nodes**2)
        rows = np.flatnonzero(grade == each)
        for part in np.array_split(rows, -(-len(rows) * len(nodes) // _BATCH_CELLS)):
            yield part, nodes, weights / weights.sum()


def log_density_gain(family: Family, psi: float, y: Array, eta: Array, deviation: Array) -> Array:
    """Return how much averaging over the predictor adds to each row's log density."""
    gain, scale = np.zeros(len(y)), np.exp(psi) if family.extra == "scale" else 1.0
    loose = np.flatnonzero(deviation > 0)
    for part, nodes, weights in _quadratures(family, psi, eta[loose], deviation[loose]):
        rows = loose[part]
        mu = family.mean(eta[rows, None] + deviation[rows, None] * np.append(nodes, 0.0))
        log_density = -0.5 * family.deviance(y[rows, None], mu, psi) / scale
        gain[rows] = special.logsumexp(log_density[:, :-1], 1, weights) - log_density[:, -1]
    return gain


def limits(family: Family, psi: float, eta: Array, deviation: Array, level: float) -> Array:
    """Return the two central quantiles of each row's outcome."""
    found = np.empty((2, len(eta)))
    for rows, law, own, mu, weights in _mixtures(family, psi, eta, deviation):
        for side, probability in enumerate([(1 - level) / 2, (1 + level) / 2]):
            found[side, rows] = _quantile(law, own, mu, weights, probability)
    return found


def _mixtures(
    family: Family, psi: float, eta: Array, deviation: Array
) -> Iterator[tuple[Any, ...]]:
    """Yield rows with a family, its psi, its means by row and node, and the nodes' weights."""
    narrow = (deviation < _NEARLY_GAMMA) & (family.name in ("poisson", "negbin"))
    if narrow.any():
        variance = deviation[narrow, None] ** 2
        excess = np.expm1(variance) + np.exp(variance - psi) * (family.extra == "theta")
        mu = np.exp(eta[narrow, None] + variance / 2)
        log_theta = -np.log(np.maximum(excess, 1e-9 / np.maximum(mu, 1.0)))
        yield np.flatnonzero(narrow), FAMILIES["negbin"], log_theta, mu, np.ones(1)
    others = np.flatnonzero(~narrow)
    for part, nodes, weights in _quadratures(family, psi, eta[others], deviation[others]):
        rows = others[part]
        yield (
            rows,
            family,
            psi,
            family.mean(eta[rows, None] + deviation[rows, None] * nodes),
            weights,
        )


def _quantile(family: Family, psi: Any, mu: Array, weights: Array, probability: float) -> Array:
    """Return the least outcome at which each row's mixture reaches ``probability``."""
    mean = mu @ weights
    spread = np.sqrt((family.variance(mu, psi) + (mu - mean[:, None]) ** 2) @ weights)
    z = special.ndtri(probability)
    guess, step = mean + z * spread, 0.1 * spread
    if family.link_name != "identity":  # Wilson and Hilferty's cube root allows for the skew
        third = spread / (3 * mean + 1e-300)
        guess = mean * np.maximum(1 - third**2 + z * third, 0.0) ** 3
    if family.discrete:  # counts are less skewed than a gamma variable, by this much
        guess = guess - (z * z - 1) / 6 * mean / (spread**2 + 1e-300)
        guess, step = np.rint(guess), np.maximum(np.floor(0.3 * step), 1.0)
    tolerance = np.ones(len(mu)) if family.discrete else _TOLERANCE * spread

    # Step outwards until the quantile is bracketed, and then bisect.
    low, high = np.full(len(mu), -np.inf), np.full(len(mu), np.inf)
    rows = np.arange(len(mu))
    for _ in range(200):
        law = family.distribution(mu[rows], psi[rows] if np.ndim(psi) else psi)
        reached = law.cdf(guess[:, None]) @ weights >= probability
        high[rows[reached]], low[rows[~reached]] = guess[reached], guess[~reached]
        rows = rows[high[rows] - low[rows] > tolerance[rows]]
        if not len(rows):
            break
        guess = np.where(np.isinf(low[rows]), high[rows] - step[rows], low[rows] + step[rows])
        bracketed = np.isfinite(low[rows]) & np.isfinite(high[rows])
        guess[bracketed] = (low[rows[bracketed]] + high[rows[bracketed]]) / 2
        guess, step = np.floor(guess) if family.discrete else guess, 2 * step
    return high
