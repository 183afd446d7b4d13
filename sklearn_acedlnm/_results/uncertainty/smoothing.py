"""The posterior of one smoothing parameter, and how the coefficients' posterior moves with it.

With a quadratic log-likelihood, multiplying one lambda by c changes LAML, the mode and the
covariance V in closed form, along the eigenvectors of P^(1/2) V P^(1/2) for that penalty P. The
other lambdas stay at their estimates. Results are averaged over the posterior of c, as in INLA
(Rue, Martino and Chopin 2009). A first-order correction (Wood, Pya and Säfken 2016) would vanish
at lambda = infinity, where a curve that was shrunk to a line gets the interval of a line.

LAML is flat out there, so the prior matters. Each is a log density of log c, and none has units.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ..._typing import Array

USUAL_LAG_DF = 4.0  # with the line, about the size of the lag bases that analysts choose by hand
MOST_LAG_SD = 100.0  # times the prior SD that gives half a df
N_NODES = 13  # equally likely values of each lambda
PAIRING = np.arange(N_NODES) * 8 % N_NODES  # with two lambdas, they form a Fibonacci lattice
_STEP = 0.25
LOG_FACTORS = np.arange(-32, 20, _STEP)
_NEGLIGIBLE = 15.0  # a fall in LAML; what rises again beyond it is rounding error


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


class Profile:
    """LAML and the penalized df along one lambda, at `LOG_FACTORS`.

    It takes the lambda's diagonal ``penalty``, the ``others`` there, the covariance and the
    coefficients, all at ``positions``.
    """

    def __init__(
        self, positions: Array, covariance: Array, coef: Array, penalty: Array, others: Array
    ) -> None:
        root, factors = np.sqrt(penalty), np.exp(LOG_FACTORS)[:, None]
        shrinkage, vectors = linalg.eigh(covariance * np.outer(root, root), check_finite=False)
        self.positions, self.directions = positions, root[:, None] * vectors
        self.shrinkage, self.pull = shrinkage.clip(0.0, 1.0), coef @ self.directions

        posterior = (1 - self.shrinkage) + factors * self.shrinkage
        prior = (others + factors * penalty) / (others + penalty)
        fit = (1 - factors) / posterior @ self.pull**2
        self.laml = 0.5 * (np.log(prior / posterior).sum(axis=1) + fit)
        df = (1 - self.shrinkage) / posterior - others / (others + penalty) / prior
        self.df = np.maximum(df.sum(axis=1), 1e-300)

    def curve_prior(self) -> Array:
        """Return the prior for a curve, which may well be straight.

        Near a line it is uniform on the prior SD, lambda^(-1/2), as Gelman (2006) advises. Once
        the data can resolve a bend, it turns to the scale-free prior, uniform on log lambda.
        """
        return 0.5 * np.log(self.df / (1 + self.df))

    def lag_prior(self) -> Array:
        """Return the prior for lag weights, which nobody expects to be straight.

        It is uniform on the prior SD up to `USUAL_LAG_DF`, and on its reciprocal beyond. A window
        of very few lags may never reach that df, and turns at `MOST_LAG_SD`.
        """
        rising = np.maximum.accumulate(self.df[::-1])
        half, usual = np.interp([0.5, USUAL_LAG_DF], rising, LOG_FACTORS[::-1])
        return -0.5 * np.abs(LOG_FACTORS - max(usual, half - 2 * np.log(MOST_LAG_SD)))

    def line_prior(self) -> Array:
        """Return the prior that a curve is straight."""
        return np.where(np.arange(len(LOG_FACTORS)) == len(LOG_FACTORS) - 1, 0.0, -np.inf)

    def largest_bend(self) -> float:
        """Return an upper 97.5% limit for how far a curve departs from a line, in standard errors.

        The estimate is that of the smoothest bend without its penalty, or of all bends with it.
        """
        shrinkage = self.shrinkage.clip(1e-15, 1 - 1e-15)
        smoothest = abs(self.pull[0]) / np.sqrt(shrinkage[0] * (1 - shrinkage[0]))
        fitted = np.sqrt(self.pull**2 @ (1 / shrinkage - 1))
        return float(max(smoothest, fitted) + special.ndtri(0.975))

    def nodes(self, log_prior: Array) -> Nodes:
        """Return the midpoints of equally likely ranges of the posterior."""
        downwards = self.laml[LOG_FACTORS <= 0][::-1]
        fallen = np.maximum.accumulate(downwards) - downwards > _NEGLIGIBLE
        first = len(downwards) - 1 - fallen.argmax() if fallen.any() else 0
        density = (self.laml + log_prior)[first:]
        mass = special.softmax(density)
        edges = LOG_FACTORS[first] + _STEP * (np.arange(len(mass) + 1) - 0.5)
        found = np.interp((np.arange(N_NODES) + 0.5) / N_NODES, np.append(0, mass.cumsum()), edges)

        # Where the data see none of what is penalized, lambda has no posterior.
        factors = np.exp(found * (self.df.max() > 0.5))[:, None]
        posterior = (1 - self.shrinkage) + factors * self.shrinkage
        growths = (1 - factors) / posterior
        stretches = (1 - factors) / (posterior + np.sqrt(posterior))
        return Nodes(self.positions, self.directions, growths * self.pull, growths, stretches)
