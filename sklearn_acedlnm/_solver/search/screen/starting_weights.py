"""Starting values for the lag weights.

The `starting_weights` are smooth. Rough weights that single out a few extreme days can have a
higher LAML, but they describe those days and not the exposure. So `matched_filters` serve only
to report such a mode, or to improve on a fit that has no outliers left.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.linalg import lapack

from ...._common.aliases import Array
from ...._terms import LagBlock
from ...optimize import START_DF, log_lambda_for
from .single_index import SingleIndexModel

# The degrees of freedom of a matched filter. More single out a row better, with rougher weights.
FILTER_DF = 6.0
# Coordinate j of a random start has standard deviation (1 + j)^-p. Later coordinates are rougher,
# so p in this range gives anything from wiggly weights to nearly straight ones.
_DECAY_POWERS = (0.5, 2.0)
# A ridge, as a share of the largest information, for what neither the data nor the penalty fix.
_RIDGE_SHARE = 1e-6
# Floors for the diagonal of the information, which rounding can leave at zero or below: a share of
# its largest entry, and a number for when that is zero too.
_ROUNDING_SHARE, _LEAST_INFORMATION = 1e-12, 1e-200


def _unit(vector: Array, lag: LagBlock) -> Array:
    """Return ``vector`` at unit length and with a positive integral, or flat weights for zero."""
    length, flat = np.linalg.norm(vector), lag.shapes["flat"]
    return vector / np.copysign(length, vector @ flat) if length > 0 else flat


def _dlm_covariance_root(model: SingleIndexModel, factor: Array, df: float) -> Array:
    """Return R, where RR' is the posterior covariance of a in the distributed lag model F = D a.

    Its inverse is D'(W - GG')D with G = ``factor``, plus the penalty of w that leaves about ``df``.
    No eigenvalue of that is below the least prior precision, but for rounding. So unlike
    `inverse_root`, this raises those that are, and keeps every direction.
    """
    with_factor = factor.T @ model.integrals
    information = model.gram - with_factor.T @ with_factor
    floor = _ROUNDING_SHARE * np.abs(information).max() + _LEAST_INFORMATION
    diagonal = np.maximum(information.diagonal(), floor)
    prior = np.full(model.lag.size, _RIDGE_SHARE * diagonal.max())
    for penalty in model.lag.penalties:
        ratios = diagonal[penalty > 0] / penalty[penalty > 0]
        prior += np.exp(log_lambda_for(ratios, df)) * penalty
    values, vectors, _ = lapack.dsyevd(information + np.diag(prior))
    return vectors / np.sqrt(np.maximum(values, prior.min()))


def matched_filters(model: SingleIndexModel, rows: Iterable[int]) -> Iterator[Array]:
    """Yield, for each row, the weights under which it stands out most from the others.

    With d the row's integrals less their mean, and V their penalized covariance, a = V^-1 d
    maximizes (a'd)^2 / a'Va.
    """
    weight = model.likelihood.weight
    centring = weight[:, None] / np.sqrt(weight.sum())  # the G of an intercept alone
    root = _dlm_covariance_root(model, centring, FILTER_DF)
    mean = weight @ model.integrals / weight.sum()
    for row in rows:
        yield _unit(root @ ((model.integrals[row] - mean) @ root), model.lag)


def _principal_hessian_direction(model: SingleIndexModel, root: Array, dlm_coef: Array) -> Array:
    """Return the weights along which the outcome bends most (Li 1992, JASA 87, 1025-1039).

    They find a U-shaped f, which has no slope for a linear model to see. With r the residuals of
    the linear model ``dlm_coef``, they are the eigenvector of D' diag(r) D with the largest
    absolute eigenvalue, after D is whitened by ``root``.
    """
    likelihood, fitted = model.likelihood, model.integrals @ dlm_coef
    explained = likelihood.factor @ (fitted @ likelihood.factor)
    residual = likelihood.linear - likelihood.weight * fitted + explained
    values, vectors, _ = lapack.dsyevd(root.T @ model.weighted_gram(residual) @ root)
    return root @ vectors[:, np.abs(values).argmax()]


def starting_weights(model: SingleIndexModel, seed: int | list[int]) -> Iterator[Array]:
    """Yield six fixed starts, the most often useful first, and then random ones without end."""
    lag, likelihood = model.lag, model.likelihood
    yield lag.shapes["decay"]
    yield lag.shapes["flat"]

    # The estimate of a smooth distributed lag model, which is right if f is a line.
    root = _dlm_covariance_root(model, likelihood.factor, START_DF)
    dlm_coef = root @ (likelihood.linear @ model.integrals @ root)
    yield _unit(dlm_coef, lag)
    yield _unit(_principal_hessian_direction(model, root, dlm_coef), lag)

    yield lag.shapes["rebound"]
    yield lag.shapes["immediate"]

    rng = np.random.default_rng(seed)
    while True:
        decay = (1.0 + np.arange(lag.size)) ** -rng.uniform(*_DECAY_POWERS)
        yield _unit(rng.normal(size=lag.size) * decay, lag)
