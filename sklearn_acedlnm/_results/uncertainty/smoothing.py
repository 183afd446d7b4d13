"""The posterior of one smoothing parameter, and how the coefficients' posterior moves with it.

Let b be the coefficients' mode, V their covariance and P one diagonal penalty, with its lambda.
Multiply that lambda by c, and hold the others at their estimates. With a quadratic log-likelihood
the precision becomes V⁻¹ + (c - 1) P, so all that depends on c has a closed form. Decompose

    P^(1/2) V P^(1/2) = U diag(s) U',   and put   D = P^(1/2) U,   u = D'b,   r = 1 - s + c s.

Along each of the ``directions`` D, the ``shrinkage`` s is the penalty's share of the precision, the
``pull`` u is the estimate in units of the penalty, and r is the factor by which the precision
changes. By Woodbury's identity, with g = (1 - c) / r,

    b(c) = b + V D (g u),
    V(c) = V + V D diag(g) D' V,
    LAML(c) - LAML(1) = (Σ log q - Σ log r + Σ g u²) / 2,

where q is the factor by which each coefficient's total penalty changes: c, unless another penalty
overlaps P.

Results are averaged over the posterior of c, as in INLA (Rue, Martino and Chopin 2009). A
first-order correction (Wood, Pya and Säfken 2016) would vanish at lambda = infinity, where a curve
that was shrunk to a line gets the interval of a line. LAML is flat out there, so the prior matters.
Each prior here is a log density of log c, and none has units.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ..._common.aliases import Array
from ..._common.linalg import TINY
from ..._terms.core import sd_prior

# The equally likely values that stand for each lambda. Every interval costs in proportion to it.
N_NODES = 13
# With two lambdas, node k of the first goes with node PAIRING[k] of the second. Since 8 and 13 are
# successive Fibonacci numbers, these 13 points cover the square evenly, in place of all 169.
PAIRING = np.arange(N_NODES) * 8 % N_NODES

# The grid of log c. It reaches further down than up, since an estimate at "infinity" lies far
# above the values at which a curve starts to bend.
_GRID_STEP = 0.25
LOG_FACTORS = np.arange(-32, 20, _GRID_STEP)

USUAL_LAG_DF = 4.0  # with the line, about the size of the lag bases that analysts choose by hand
_VISIBLE_DF = 0.5  # the penalized df from which the data are said to see a bend
MOST_LAG_SD = 100.0  # times the prior SD that gives `_VISIBLE_DF`
_NEGLIGIBLE_FALL = 15.0  # in LAML; what rises again beyond such a fall is rounding error
# A rise in LAML of less than this is put down to the terms that a quadratic log-likelihood lacks.
_REAL_RISE = 1.0
_SHRINKAGE_MARGIN = 1e-15  # keeps a shrinkage off 0 and 1, by about its rounding error
_BEND_LEVEL = 0.975  # of the upper limit for a bend: the upper end of a 95% interval


class SmoothingNodes(NamedTuple):
    """The normal posterior at each node, as a change from the one at the estimate.

    With the loadings G = V[:, positions] @ directions, at node k the mode moves by G @ shifts[k],
    and the covariance by G diag(growths[k]) G'. A deviation d from the mode becomes one with that
    covariance on adding G @ (stretches[k] * (d[positions] @ directions)).
    """

    positions: Array  # (n_penalized,): the coefficients that the lambda penalizes
    directions: Array  # (n_penalized, n_penalized): D
    shifts: Array  # (N_NODES, n_penalized): g u
    growths: Array  # (N_NODES, n_penalized): g
    stretches: Array  # (N_NODES, n_penalized): (1 - c) / (r + sqrt(r))


class SmoothingPath:
    """LAML and the penalized degrees of freedom along one lambda, at each of `LOG_FACTORS`.

    Parameters
    ----------
    positions : ndarray of shape (n_penalized,)
        The coefficients that the lambda penalizes. The other arguments are at these positions.
    covariance : ndarray of shape (n_penalized, n_penalized)
        V.
    coef : ndarray of shape (n_penalized,)
        b.
    penalty : ndarray of shape (n_penalized,)
        The diagonal of P.
    others : ndarray of shape (n_penalized,)
        The sum of the other penalties' diagonals.
    """

    def __init__(
        self, positions: Array, covariance: Array, coef: Array, penalty: Array, others: Array
    ) -> None:
        root = np.sqrt(penalty)
        shrinkage, vectors = linalg.eigh(covariance * np.outer(root, root), check_finite=False)
        self.positions = positions
        self.directions = root[:, None] * vectors
        self.shrinkage = shrinkage.clip(0.0, 1.0)
        self.pull = coef @ self.directions

        factors = np.exp(LOG_FACTORS)[:, None]
        precision_ratio = self._precision_ratio(factors)
        penalty_ratio = (others + factors * penalty) / (others + penalty)
        gain = (1 - factors) / precision_ratio @ self.pull**2
        self.laml = 0.5 * (np.log(penalty_ratio / precision_ratio).sum(axis=1) + gain)

        # The df are the share of the precision that is not this penalty's, less the share of the
        # total penalty that is the others'.
        df = (1 - self.shrinkage) / precision_ratio - others / (others + penalty) / penalty_ratio
        self.df = np.maximum(df.sum(axis=1), TINY)

    def _precision_ratio(self, factors: Array) -> Array:
        """Return r for a column of values of c."""
        return (1 - self.shrinkage) + factors * self.shrinkage

    def rises_again(self) -> Array:
        """Say where LAML, going up from c = 1, has risen well above the least that it has been."""
        upwards = np.where(LOG_FACTORS >= 0, self.laml, np.inf)
        return (LOG_FACTORS >= 0) & (self.laml - np.minimum.accumulate(upwards) > _REAL_RISE)

    def correct_by(self, held: "SmoothingPath") -> None:
        """Above c = 1, take the LAML of an Ace's f with w ``held``, if ours cannot be right.

        The data may fix the shape of w but hardly its length, which f makes up for by stretching.
        The likelihood then has a curved ridge, and its quadratic a straight one, along which f
        seems to lose its bends at no cost. So LAML seems to rise towards a line, where in truth it
        falls by tens. With w held the model is linear in f, and has no such ridge.
        """
        if (held.laml[self.rises_again()] < -_NEGLIGIBLE_FALL).any():
            self.laml = np.where(LOG_FACTORS > 0, held.laml, self.laml)

    def curve_prior(self) -> Array:
        """Return the prior for a curve, which may well be straight: sqrt(df / (1 + df)).

        Near a line it is uniform on the prior SD, lambda^(-1/2), as Gelman (2006) advises. Once
        the data can resolve a bend, it turns to the scale-free prior, uniform on log lambda.
        """
        return 0.5 * np.log(self.df / (1 + self.df))

    def lag_prior(self) -> Array:
        """Return the prior for lag weights, which nobody expects to be straight.

        It is uniform on the prior SD up to `USUAL_LAG_DF`, and on its reciprocal beyond. A window
        of very few lags may never reach that df, and turns at `MOST_LAG_SD`.
        """
        rising_df = np.maximum.accumulate(self.df[::-1])
        at_visible, at_usual = np.interp([_VISIBLE_DF, USUAL_LAG_DF], rising_df, LOG_FACTORS[::-1])
        peak = max(at_usual, at_visible - 2 * np.log(MOST_LAG_SD))
        return -0.5 * np.abs(LOG_FACTORS - peak)

    def sd_prior(self, log_lambda: float) -> Array:
        """Return the prior of a component of an adaptive surface, whose lambda is this at c = 1."""
        return sd_prior.log_density(log_lambda + LOG_FACTORS)

    def line_prior(self) -> Array:
        """Return the prior that a curve is straight: all its mass is on the largest lambda."""
        log_prior = np.full(len(LOG_FACTORS), -np.inf)
        log_prior[-1] = 0.0
        return log_prior

    def largest_bend(self) -> float:
        """Return an upper limit for how far a curve departs from a line, in standard errors.

        The departure is estimated twice, and the larger counts: as the smoothest bend without its
        penalty, and as all bends with it.
        """
        shrinkage = self.shrinkage.clip(_SHRINKAGE_MARGIN, 1 - _SHRINKAGE_MARGIN)
        smoothest = abs(self.pull[0]) / np.sqrt(shrinkage[0] * (1 - shrinkage[0]))
        fitted = np.sqrt(self.pull**2 @ (1 / shrinkage - 1))
        return float(max(smoothest, fitted) + special.ndtri(_BEND_LEVEL))

    def _first_plausible(self) -> int:
        """Return the place on the grid at which LAML, going down from c = 1, becomes negligible."""
        downwards = self.laml[LOG_FACTORS <= 0][::-1]
        fallen = np.maximum.accumulate(downwards) - downwards > _NEGLIGIBLE_FALL
        return len(downwards) - 1 - int(fallen.argmax()) if fallen.any() else 0

    def log_occam_factor(self, log_lambda: float) -> float:
        """Return the log of the mean of exp(LAML(c) - LAML(1)) under `sd_prior`."""
        density = (self.laml + self.sd_prior(log_lambda))[self._first_plausible() :]
        # Beyond the grid LAML is level, and the prior has the tail exp(-POWER log(c) / 2).
        beyond = density[-1] + np.log(2 / sd_prior.POWER)
        return float(np.logaddexp(special.logsumexp(density) + np.log(_GRID_STEP), beyond))

    def nodes(self, log_prior: Array, is_proper: bool = False) -> SmoothingNodes:
        """Return the normal posteriors at `N_NODES` equally likely values of lambda."""
        # 1. End the grid where LAML has become negligible.
        first = self._first_plausible()

        # 2. Cut the posterior of log c into equally likely ranges, and take the median of each.
        mass = special.softmax((self.laml + log_prior)[first:])
        edges = LOG_FACTORS[first] + _GRID_STEP * (np.arange(len(mass) + 1) - 0.5)
        levels = (np.arange(N_NODES) + 0.5) / N_NODES
        log_factors = np.interp(levels, np.append(0, mass.cumsum()), edges)
        if self.df.max() <= _VISIBLE_DF and not is_proper:
            # The data see none of what is penalized, so under an improper prior lambda has no
            # posterior. It stays put.
            log_factors = np.zeros(N_NODES)

        # 3. Move the mode and the covariance to each of those values.
        factors = np.exp(log_factors)[:, None]
        ratio = self._precision_ratio(factors)
        growths = (1 - factors) / ratio
        return SmoothingNodes(
            positions=self.positions,
            directions=self.directions,
            shifts=growths * self.pull,
            growths=growths,
            stretches=(1 - factors) / (ratio + np.sqrt(ratio)),
        )
