"""Results about the outcomes of given rows: intervals, burden, residuals and simulation."""

import numpy as np
from scipy import special

from .._typing import Array
from .intervals import batches, check_level, limits
from .model import Model, Rows


def exposure_limits(model: Model, index: int, rows: Rows, draws: Array, level: float) -> Array:
    """Return the limits of the intercept plus one exposure's term."""
    level_shift = model.centred_intercept(draws) - model.exposures[index].mean_effect(draws)
    return np.hstack(
        [
            limits(model.exposure_effect(index, rows[part], draws) + level_shift[:, None], level)
            for part in batches(len(rows), len(draws))
        ]
    )


def mean_limits(model: Model, rows: Rows, draws: Array, level: float) -> Array:
    parts = batches(len(rows), len(draws))
    etas = [limits(model.linear_predictor(rows[part], draws), level) for part in parts]
    return model.family.mean(np.hstack(etas))


def observation_limits(model: Model, rows: Rows, draws: Array, level: float) -> Array:
    """Return quantiles of a new outcome, drawn once from each draw of the mean."""
    rng, family = np.random.default_rng([model.posterior.seed, 1]), model.family
    k = int(max((1 - check_level(level)) / 2 * len(draws) - 1, 0))
    parts = []
    for part in batches(len(rows), len(draws)):
        mu = family.mean(model.linear_predictor(rows[part], draws))
        outcomes = np.sort(family.distribution(mu[1:].T, model.psi).rvs(random_state=rng), axis=1)
        parts.append([mu[0], outcomes[:, k], outcomes[:, -1 - k]])
    return np.hstack(parts)


def attributable_number(
    model: Model, index: int, rows: Rows, y: Array, weight: Array, baseline: Array, draws: Array
) -> Array:
    """Return, for each draw, the sum of y (1 - mean at the baseline / mean as observed).

    ``baseline`` holds the features of the reference history. With the identity link, this is
    the sum of the differences of the two means instead.
    """
    term, family, total = model.exposures[index], model.family, np.zeros(len(draws))
    n_groups = max(len(model.levels), 1)
    references = np.hstack([term.effect(baseline, draws, group) for group in range(n_groups)])
    for part in batches(len(rows), len(draws)):
        batch, events = rows[part], weight[part] * y[part]
        change = references[:, batch.groups] - model.exposure_effect(index, batch, draws)
        if family.link_name == "identity":
            total -= change @ weight[part]
        elif family.link_name == "log":
            total += events.sum() - np.exp(change, out=change) @ events
        else:
            eta = model.linear_predictor(batch, draws)
            total += (1 - family.mean(eta + change) / family.mean(eta)) @ events
    return total


def residuals(model: Model, y: Array, mu: Array, kind: str) -> Array:
    """Return residuals; the Pearson and deviance ones are scaled by the dispersion."""
    family = model.family
    if kind == "response":
        return y - mu
    if kind == "pearson":
        return (y - mu) / np.sqrt(family.variance(mu, model.psi))
    if kind == "deviance":
        scale = np.exp(model.psi) if family.extra == "scale" else 1.0
        return np.sign(y - mu) * np.sqrt(np.maximum(family.deviance(y, mu, model.psi), 0) / scale)
    if kind != "quantile":
        raise ValueError(
            f'kind must be "quantile", "deviance", "pearson" or "response"; got {kind!r}.'
        )
    distribution = family.distribution(mu, model.psi)
    below, above = distribution.cdf(y), distribution.sf(y)
    if family.discrete:
        if (y != np.rint(y)).any():
            raise ValueError(
                f"Quantile residuals of the {family.name} family need whole numbers in y. Use "
                'kind="deviance".'
            )
        jitter = np.random.default_rng([model.posterior.seed, 2]).random(len(y))
        mass = distribution.pmf(y)
        below, above = below - jitter * mass, above + jitter * mass
    # Working from the nearer tail keeps an outlier finite.
    nearer = special.ndtri(np.clip(np.minimum(below, above), 1e-300, 0.5))
    return np.where(below < above, nearer, -nearer)
