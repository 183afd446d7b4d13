"""REML estimates of the covariance between sites, and of the smoothness of the pooled curve.

The covariance between sites is a sum of known components C_j and of free factors F:

    Psi = sum of v_j C_j + F F',    with v_j >= 0, and F of shape (k, rank).

With no components and rank k it is unstructured, as in mixmeta. Given a roughness matrix K, the
pooled curve and each moderator's curve b_m also have a penalty lambda_m b_m' K b_m. That is a
normal prior on b_m, so the lambda_m are estimated along with Psi (Wood 2011, JRSS B 73:3), by
minimizing

    D(v, F, lambda) = `GlsFit.deviance` - rank(K) * sum of log(lambda_m).
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize
from sklearn.exceptions import ConvergenceWarning

from ..._typing import Array
from .estimates import SiteEstimates
from .likelihood import GlsFit
from .search import nested_reml

# The most runs of L-BFGS. At least two are made, since one can only be confirmed by the next.
_MAX_ROUNDS = 10
# A change in the deviance that counts as none; the rounds stop at this much for each site.
_TOLERANCE = 1e-6
# The deviance is flat in a variance near zero, so L-BFGS gets tight tolerances and a long memory.
_LBFGS_OPTIONS = {"maxiter": 300, "ftol": 1e-13, "gtol": 1e-6, "maxcor": 30}

# The next two are standard deviations between sites, in units of a typical site's total one.
# The first round starts half way between sites that agree and sites that differ in all they show.
_START_SD = 0.5
# Zero is a stationary point of every standard deviation and factor, so a search cannot leave it.
# Later rounds add this: enough to leave a false zero, and little enough to stay near the optimum.
_RESTART_SD = 0.05

# lambda is relative to the information in the data. It starts as a light penalty, and its bounds
# stand for no penalty and for an infinite one.
_START_LOG_SMOOTHING = -5.0
_LOG_SMOOTHING_BOUNDS = (-20.0, 15.0)

# Two guards against rounding: the share of its trace under which an eigenvalue of K is zero, and
# the share of its diagonal that is added to the mean weight so that it has a Cholesky factor.
_ROUGHNESS_RANK_TOLERANCE = 1e-10
_JITTER = 1e-12


@dataclass
class RemlFit:
    """The meta-regression at one value of the parameters.

    Attributes
    ----------
    gls : GlsFit
        B, Psi and all that follows from them.
    deviance : float
        The criterion D.
    components : ndarray of shape (n_components, k, k)
        The C_j.
    variances : ndarray of shape (n_components,)
        The v_j.
    factors : ndarray of shape (k, rank)
        F.
    """

    gls: GlsFit
    deviance: float
    components: Array
    variances: Array
    factors: Array

    def directions(self) -> Array:
        """Return matrices that span the derivatives of Psi in its parameters, as (n, k, k).

        For the v_j they are the C_j. For F they are a b' + b a', with a in the span of F and any b.
        """
        size, rank = self.factors.shape
        if rank == 0:
            return self.components
        left_vectors, _, _ = np.linalg.svd(self.factors)
        axes = left_vectors.T  # the first `rank` of them span F
        pairs = np.array([np.outer(axes[a], axes[b]) for a in range(rank) for b in range(a, size)])
        return np.concatenate([self.components, pairs + pairs.swapaxes(1, 2)])


def reml(
    estimates: SiteEstimates,
    design: Array,
    rank: int,
    components: Sequence[Array] = (),
    roughness: Array | None = None,
    ridge: float = 0.0,
) -> RemlFit:
    """Minimize the criterion D, by rounds of L-BFGS with the analytic gradient.

    Parameters
    ----------
    estimates : SiteEstimates
        The sites' estimates of k coefficients.
    design : ndarray of shape (n_sites, p)
        Their moderators.
    rank : int
        The number of free factors, from 0 to k.
    components : list of ndarray of shape (k, k)
        The C_j, in any scale. Those that are zero are left out.
    roughness : ndarray of shape (k, k), optional
        K, in any scale.
    ridge : float, default=0
        A fixed penalty on each coefficient, as a share of the information on it.
    """
    size = estimates.size
    if rank == size and not len(components) and roughness is None and ridge == 0:
        free = nested_reml(estimates, design)
        gls = GlsFit(estimates, design, free.between[0])
        return RemlFit(gls, gls.deviance, np.zeros((0, size, size)), np.zeros(0), free.factors[0])
    nonzero = np.array([each for each in components if each.any()]).reshape(-1, size, size)
    criterion = _RemlCriterion(estimates, design, nonzero, rank, roughness, ridge)

    # 1. Fit with Psi = 0. Its mean square says roughly by what factor a site's total covariance,
    #    S_i + Psi, exceeds S_i.
    homogeneous = criterion.without_variance()
    inflation = max(homogeneous.gls.sum_of_squares / estimates.n_known, 1.0)

    # 2. Measure the parameters against that total, so that the search does not depend on units.
    criterion.rescale(homogeneous.gls.weights / inflation)
    x = criterion.start(homogeneous.gls)
    best = criterion.fit(x)

    for round_number in range(_MAX_ROUNDS):
        # 3. Minimize, and keep the best fit of all rounds.
        x = optimize.minimize(
            criterion,
            x,
            jac=True,
            method="L-BFGS-B",
            bounds=criterion.bounds,
            options=_LBFGS_OPTIONS,
        ).x
        found = criterion.fit(x)
        gain = best.deviance - found.deviance
        if gain > 0:
            best = found
        # 4. Stop once a restart has gained nothing.
        if round_number > 0 and gain < _TOLERANCE * len(design):
            break
        # 5. Else rescale by the total covariance just found, and restart a little away from zero.
        x = criterion.restart(found, criterion.unpack(x).log_smoothing)
    else:
        message = "The REML search for the covariance between sites did not converge."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)

    # 6. The search only approaches Psi = 0, so return that exactly if it is as good. With a
    #    roughness penalty the fit of step 1 is no candidate, since its lambdas are only starts.
    if roughness is None and homogeneous.deviance < best.deviance + _TOLERANCE:
        return homogeneous
    return best


class _ScaledParameters(NamedTuple):
    """The parameters as the optimizer sees them, or the gradient in them."""

    deviations: Array  # (n_components,): v_j = units[j] * deviations[j]^2
    factors: Array  # (k, rank): F = axes @ factors
    log_smoothing: Array  # (p,), or empty without a roughness penalty

    def packed(self) -> Array:
        return np.concatenate([self.deviations, self.factors.ravel(), self.log_smoothing])


class _RemlCriterion:
    """D as a function of one vector x, the packed `_ScaledParameters`.

    Attributes
    ----------
    penalties : ndarray of shape (p, p k, p k)
        K on the coefficients of each column of the design. It is empty without a roughness.
    ridge : ndarray of shape (p k, p k)
        The fixed penalty.
    axes, units : ndarray of shapes (k, k) and (n_components,)
        The present scale of the factors and of the variances; see `rescale`.
    """

    def __init__(
        self,
        estimates: SiteEstimates,
        design: Array,
        components: Array,
        rank: int,
        roughness: Array | None,
        ridge: float,
    ) -> None:
        self.estimates, self.design = estimates, design
        self.components, self.rank = components, rank
        k, p = estimates.size, design.shape[1]

        self.penalties, self.penalty_rank = np.zeros((0, p * k, p * k)), 0
        if roughness is not None and roughness.any():
            # At lambda = 1 the penalty has the same trace as the sites' total precision.
            unit = np.sum(estimates.root**2) / np.trace(roughness)
            self.penalties = np.array(
                [np.kron(np.diag(indicator), unit * roughness) for indicator in np.eye(p)]
            )
            floor = _ROUGHNESS_RANK_TOLERANCE * np.trace(roughness)
            self.penalty_rank = int(np.linalg.matrix_rank(roughness, floor))
        self.ridge = ridge * np.kron(np.eye(p), np.diag(estimates.total_precision()))

        self.n_unbounded = len(components) + k * rank
        self.bounds = [(-np.inf, np.inf)] * self.n_unbounded
        self.bounds += [_LOG_SMOOTHING_BOUNDS] * len(self.penalties)
        self.axes, self.units = np.eye(k), np.ones(len(components))

    def rescale(self, weights: Array) -> None:
        """Scale the parameters so that one means as much variance as a typical site has in all.

        With W the mean of the sites' weights, axes axes' = W^-1 and tr(units[j] C_j W) = 1.
        """
        typical = weights.mean(axis=0)
        typical += _JITTER * np.diag(typical.diagonal())
        self.axes = np.linalg.inv(np.linalg.cholesky(typical)).T
        self.units = 1 / np.sum(self.components * typical, axis=(1, 2))

    def without_variance(self) -> RemlFit:
        """Return the fit at Psi = 0."""
        zero = _ScaledParameters(
            deviations=np.zeros(len(self.components)),
            factors=np.zeros((self.estimates.size, self.rank)),
            log_smoothing=np.full(len(self.penalties), _START_LOG_SMOOTHING),
        )
        return self.fit(zero.packed())

    def start(self, homogeneous: GlsFit) -> Array:
        """Return the x of the first round, given the fit at Psi = 0."""
        return _ScaledParameters(
            deviations=np.full(len(self.components), _START_SD),
            factors=_START_SD * self._steepest_directions(homogeneous),
            log_smoothing=np.full(len(self.penalties), _START_LOG_SMOOTHING),
        ).packed()

    def restart(self, found: RemlFit, log_smoothing: Array) -> Array:
        """Rescale, and return the x of ``found`` with a little more variance in every parameter."""
        self.rescale(found.gls.weights)
        deviations = np.sqrt(found.variances / self.units + _RESTART_SD**2)
        # Add small factors where the likelihood wants them, and keep the leading `rank` of all.
        present = np.linalg.solve(self.axes, found.factors)
        added = _RESTART_SD * self._steepest_directions(found.gls)
        vectors, singular, _ = np.linalg.svd(np.hstack([present, added]), full_matrices=False)
        factors = (vectors * singular)[:, : self.rank]
        return _ScaledParameters(deviations, factors, log_smoothing).packed()

    def _steepest_directions(self, gls: GlsFit) -> Array:
        """Return the ``rank`` scaled directions in which more variance lowers D the fastest."""
        _, vectors = np.linalg.eigh(self.axes.T @ gls.gradient() @ self.axes)
        return vectors[:, : self.rank]

    def unpack(self, x: Array) -> _ScaledParameters:
        deviations, factors, log_smoothing = np.split(x, [len(self.components), self.n_unbounded])
        factors = factors.reshape(self.estimates.size, self.rank)
        return _ScaledParameters(deviations, factors, log_smoothing)

    def fit(self, x: Array) -> RemlFit:
        scaled = self.unpack(x)
        variances = self.units * scaled.deviations**2
        factors = self.axes @ scaled.factors
        between = np.tensordot(variances, self.components, 1) + factors @ factors.T
        penalty = np.tensordot(np.exp(scaled.log_smoothing), self.penalties, 1) + self.ridge
        gls = GlsFit(self.estimates, self.design, between, penalty)
        deviance = gls.deviance - self.penalty_rank * scaled.log_smoothing.sum()
        return RemlFit(gls, deviance, self.components, variances, factors)

    def __call__(self, x: Array) -> tuple[float, Array]:
        """Return D and its gradient, both divided by the number of sites.

        With G = dD/dPsi, dD/dv_j = tr(C_j G) and dD/dF = 2 G F. For the penalties,
        dD/dlog(lambda_m) = lambda_m tr(K_m (covariance + coef coef')) - rank(K).
        """
        try:
            found = self.fit(x)
        except np.linalg.LinAlgError:  # a trial step so long that rounding takes over
            return np.inf, np.zeros_like(x)
        scaled, gls = self.unpack(x), found.gls
        by_between = gls.gradient()
        by_variance = np.sum(self.components * by_between, axis=(1, 2))
        second_moment = gls.covariance + np.outer(gls.coef, gls.coef)
        expected_roughness = np.sum(self.penalties * second_moment, axis=(1, 2))
        gradient = _ScaledParameters(
            deviations=2 * self.units * scaled.deviations * by_variance,
            factors=2 * self.axes.T @ by_between @ found.factors,
            log_smoothing=np.exp(scaled.log_smoothing) * expected_roughness - self.penalty_rank,
        )
        return found.deviance / len(self.design), gradient.packed() / len(self.design)
