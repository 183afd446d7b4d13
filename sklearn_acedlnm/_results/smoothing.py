"""The posterior of one smoothing parameter, and how the coefficients' posterior moves with it.

With a quadratic log-likelihood, multiplying one lambda by c changes LAML, the mode and the
covariance V in closed form, along the eigenvectors of P^(1/2) V P^(1/2) for that penalty P. The
other lambdas stay at their estimates. Results are averaged over the posterior of c, as in INLA
(Rue, Martino and Chopin 2009). A first-order correction (Wood, Pya and Säfken 2016) would vanish
at lambda = infinity, where a curve that was shrunk to a line gets the interval of a line.

LAML is flat out there, so the prior matters. Near a line it is uniform on the prior SD,
lambda^(-1/2), as Gelman (2006) advises. How far that holds is stated in penalized degrees of
freedom, df, which have no units:

- Nobody expects lag weights to be straight. Their prior stays uniform up to `USUAL_LAG_DF`, and is
  uniform on the reciprocal beyond: a Laplace distribution of log lambda.
- Any other curve may well be straight. Its prior turns to the scale-free one, uniform on log
  lambda, once the data can resolve a bend: the density of log lambda is sqrt(df / (1 + df)).
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._typing import Array

USUAL_LAG_DF = 4.0  # with the line, about the size of the lag bases that analysts choose by hand
N_NODES = 13  # equally likely values of each lambda
PAIRING = np.arange(N_NODES) * 8 % N_NODES  # with two lambdas, they form a Fibonacci lattice
_LOG_FACTORS = np.arange(-32, 20, 0.25)
_NEGLIGIBLE = 10.0  # a fall in log density; what rises again beyond it is rounding error


class Nodes(NamedTuple):
    """The normal posterior at each node, as a change from the one at the estimate.

    With G = V[:, positions] @ directions, the mode moves by G @ shifts[k], and the covariance by
    G diag(growths[k]) G'. A deviation d from the mode becomes one with that covariance on adding
    G @ (stretches[k] * (d[positions] @ directions)).
    """

    positions: Array
    directions: Array
    shifts: Array
    growths: Array
    stretches: Array


def smoothing_nodes(
    positions: Array, covariance: Array, coef: Array, penalty: Array, others: Array, of_lags: bool
) -> Nodes:
    """Return the nodes of one lambda, given its diagonal ``penalty`` and the ``others`` there.

    ``covariance`` and ``coef`` are those at ``positions``; ``of_lags`` chooses the prior.
    """
    root = np.sqrt(penalty)
    shrinkage, vectors = linalg.eigh(covariance * np.outer(root, root), check_finite=False)
    shrinkage, directions = shrinkage.clip(0.0, 1.0), root[:, None] * vectors
    pull = coef @ directions

    factors = np.exp(_LOG_FACTORS)[:, None]
    posterior = (1 - shrinkage) + factors * shrinkage
    prior = (others + factors * penalty) / (others + penalty)
    laml = 0.5 * (np.log(prior / posterior).sum(axis=1) + (1 - factors) / posterior @ pull**2)
    df = ((1 - shrinkage) / posterior - others / (others + penalty) / prior).sum(axis=1)
    df = np.maximum(df, 1e-300)
    log_prior = _lag_prior(df) if of_lags else 0.5 * np.log(df / (1 + df))

    # Where the data see none of what is penalized, lambda has no posterior.
    factors = np.exp(_quantiles(laml + log_prior) * (df.max() > 0.5))[:, None]
    posterior = (1 - shrinkage) + factors * shrinkage
    growths = (1 - factors) / posterior
    stretches = (1 - factors) / (posterior + np.sqrt(posterior))
    return Nodes(positions, directions, growths * pull, growths, stretches)


def _lag_prior(df: Array) -> Array:
    usual = min(USUAL_LAG_DF, df.max() / 2)
    centre = np.interp(usual, np.maximum.accumulate(df[::-1]), _LOG_FACTORS[::-1])
    return -0.5 * np.abs(_LOG_FACTORS - centre)


def _quantiles(log_density: Array) -> Array:
    """Return the midpoints of equally likely ranges of the log factor."""
    downwards = log_density[_LOG_FACTORS <= 0][::-1]
    fallen = np.maximum.accumulate(downwards) - downwards > _NEGLIGIBLE
    first = len(downwards) - 1 - fallen.argmax() if fallen.any() else 0
    mass = np.exp(log_density[first:] - log_density[first:].max())
    levels = (np.arange(N_NODES) + 0.5) / N_NODES * mass.sum()
    return np.interp(levels, np.cumsum(mass) - mass / 2, _LOG_FACTORS[first:])
