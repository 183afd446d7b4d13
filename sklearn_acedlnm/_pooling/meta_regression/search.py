"""The REML search for an unstructured covariance at each level, by Newton's method.

The optimum often has a Psi that is singular. So each step changes a square root of it:

    Psi = U (S + T)^2 U',

where U U' is the total covariance of a typical unit, S is the symmetric root of the present Psi on
that scale, and the step T is any symmetric matrix. Psi then stays positive semi-definite, and an
optimum of any rank is an ordinary minimum in T, so that no rank is ever chosen. Nor does a step
depend on the order of the sites, or on the units or the basis of their estimates.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize
from sklearn.exceptions import ConvergenceWarning

from ..._common.aliases import Array
from ..._common.warn import warn
from .derivatives import deviance_gradient, deviance_hessian, symmetric_basis, typical_axes
from .estimates import SiteEstimates
from .gaussian import GaussianFit
from .levels import NestingLevel
from .nested import NestedDepartures, NestedGaussian

# A descent takes 5 to 30 steps.
_MAX_STEPS = 200
# The longest T. At one, a step can double a typical unit's total standard deviation.
_MAX_RADIUS = 1.0
# A fall in the deviance under this may be lost in its rounding, and so cannot be checked. Newton's
# method is by then so near the optimum that its steps need no check.
_UNCHECKED_GAIN = 1e-8
# A fall under this moves the estimates by about 1e-10 of their standard errors.
_FINAL_GAIN = 1e-20
# A curvature under this is a direction on which the data say nothing, such as the covariance of two
# estimates that no site has both of. Steps leave it alone. Each informative unit adds about one.
_FLAT = 1e-7
# A standard deviation under this share of a typical unit's total is on its way to exactly zero.
_VANISHED = 1e-7
# Two optima whose deviances differ by less are the same one, and the earlier is kept.
_SAME_OPTIMUM = 1e-7
# The standard deviations of the starts, over that of a typical estimate about the mean. Precise
# sites that agree beside vague ones that do not give one optimum near zero and one far from it.
_START_SDS = (0.0, 0.5, 10.0)


def nested_reml(
    estimates: SiteEstimates, design: Array, levels: Sequence[NestingLevel]
) -> NestedGaussian:
    """Return the fit whose Psi_l maximize the restricted likelihood.

    Parameters
    ----------
    estimates : SiteEstimates
        The sites' estimates of k coefficients.
    design : ndarray of shape (n_sites, p)
        Their moderators.
    levels : list of NestingLevel
        Their units, outermost first.

    Raises
    ------
    LinAlgError
        If the sites together do not determine B.
    """
    estimates.require_determined(design)

    # 1. Search in a basis in which the sites' total precision is I, where rounding harms least.
    balanced, to_original = estimates.balanced()
    nothing = np.zeros((len(levels), estimates.size, estimates.size))
    homogeneous = GaussianFit(NestedDepartures(balanced, levels, nothing), design)

    # 2. The likelihood may have several optima, so descend from each start and keep the best.
    best, converged = None, False
    for start in _starts(homogeneous):
        found, arrived = _descend(start)
        if best is None or found.deviance < best.deviance - _SAME_OPTIMUM:
            best, converged = found, arrived
    assert best is not None
    if not converged:
        message = "The REML search for the covariance between sites did not converge."
        warn(message, ConvergenceWarning)

    # 3. Make zero what has vanished, and return to the basis of the estimates.
    axes, roots = _scaled_roots(best, floor=_VANISHED)
    return GaussianFit(NestedDepartures(estimates, levels, to_original @ axes @ roots), design)


def _refit(fit: NestedGaussian, factors: Array) -> NestedGaussian:
    """Return the same model at Psi_l = F_l F_l'."""
    departures = NestedDepartures(fit.departures.estimates, fit.departures.levels, factors)
    return GaussianFit(departures, fit.design)


def _starts(homogeneous: NestedGaussian) -> list[NestedGaussian]:
    """Return fits with no variance, with some and with much, and with some at each level alone."""
    estimates, (n_levels, k, _) = (
        homogeneous.departures.estimates,
        homogeneous.departures.factors.shape,
    )

    # A site's mean precision is I / n_sites. The mean square says by what factor its total
    # covariance exceeds the inverse of that.
    inflation = max(homogeneous.sum_of_squares / estimates.n_known, 1.0)
    typical = np.sqrt(inflation * estimates.n_sites) * np.eye(k)
    shares = [np.full(n_levels, sd) for sd in _START_SDS]
    if n_levels > 1:
        shares += list(np.eye(n_levels))
    return [_refit(homogeneous, share[:, None, None] * typical) for share in shares]


def _scaled_roots(fit: NestedGaussian, floor: float = 0.0) -> tuple[Array, Array]:
    """Return U and S of each level, without the eigenvalues of S that are under ``floor``."""
    axes = typical_axes(fit.departures)
    vectors, singular, _ = np.linalg.svd(np.linalg.solve(axes, fit.departures.factors))
    singular[singular < floor] = 0.0
    return axes, vectors * singular[:, None] @ vectors.swapaxes(1, 2)


class _Quadratic(NamedTuple):
    """The deviance to second order in the entries of T, along the eigenvectors of its Hessian."""

    slopes: Array
    curvatures: Array  # in rising order
    vectors: Array

    def step(self, radius: float) -> tuple[Array, float]:
        """Return the best step up to a length of ``radius``, and the fall that it should bring.

        That is -(H + shift I)^-1 g, with the least shift that leaves the matrix positive definite
        and the step short enough (Nocedal and Wright 2006, Numerical Optimization, section 4.3).
        """
        curvatures = np.where(np.abs(self.curvatures) < _FLAT, _FLAT, self.curvatures)
        at_saddle = curvatures[0] < 0
        shifted = curvatures - curvatures[0] + _FLAT if at_saddle else curvatures

        def excess(shift: float) -> float:
            return float(1 / radius - 1 / np.linalg.norm(self.slopes / (shifted + shift)))

        step = -self.slopes / shifted
        if np.linalg.norm(step) > radius:
            enough = 2 * np.linalg.norm(self.slopes) / radius
            step = -self.slopes / (shifted + optimize.brentq(excess, 0, enough, disp=False))
        elif at_saddle:
            # A variance of zero that should grow has no slope in T, only a negative curvature.
            step[0] = np.copysign(np.sqrt(max(radius**2 - step[1:] @ step[1:], 0)), step[0])
        return self.vectors @ step, -float(self.slopes @ step + curvatures @ step**2 / 2)


def _expand(fit: NestedGaussian, axes: Array, roots: Array, basis: Array) -> _Quadratic:
    """Return the deviance about ``fit``, where each T is a combination of the ``basis`` B_a.

    Psi changes by U (S T + T S) U' + U T T U'. With G the deviance's gradient in Psi, the second
    of those adds 2 tr(U' G U B_a B_b) to the Hessian.
    """
    half = (axes @ roots)[:, None] @ basis @ axes.swapaxes(1, 2)[:, None]
    changes, gradient = half + half.swapaxes(2, 3), deviance_gradient(fit)
    slopes = np.einsum("lnab,lab->ln", changes, gradient).ravel()
    bends = [
        2 * np.tensordot(scaled @ basis, basis, ((1, 2), (1, 2)))
        for scaled in axes.swapaxes(1, 2) @ gradient @ axes
    ]
    curvatures, vectors = np.linalg.eigh(deviance_hessian(fit, changes) + linalg.block_diag(*bends))
    return _Quadratic(vectors.T @ slopes, curvatures, vectors)


def _descend(fit: NestedGaussian) -> tuple[NestedGaussian, bool]:
    """Follow trust-region steps from ``fit`` to an optimum, and say whether they reached it."""
    n_levels, k, _ = fit.departures.factors.shape
    basis, radius, last_gain = symmetric_basis(k), _MAX_RADIUS / 2, np.inf
    for _ in range(_MAX_STEPS):
        # 1. Expand the deviance about the present Psi.
        axes, roots = _scaled_roots(fit)
        quadratic = _expand(fit, axes, roots, basis)

        # 2. Shorten the step until it brings a quarter of the fall that it promised.
        while True:
            step, gain = quadratic.step(radius)
            factors = axes @ (roots + np.tensordot(step.reshape(n_levels, -1), basis, 1))
            trial = _fit_if_possible(fit, factors)
            fall = -np.inf if trial is None else fit.deviance - trial.deviance
            if fall > gain / 4 or not gain > _UNCHECKED_GAIN:
                break
            radius = float(np.linalg.norm(step)) / 4
        if trial is None:
            return fit, False

        # 3. Stop once the gains are nil, or are rounding errors and so no longer shrink.
        if gain < _FINAL_GAIN or last_gain <= gain <= _UNCHECKED_GAIN:
            return trial, True
        if fall > 3 * gain / 4:
            radius = min(2 * radius, _MAX_RADIUS)
        fit, last_gain = trial, gain
    return fit, last_gain < _UNCHECKED_GAIN


def _fit_if_possible(before: NestedGaussian, factors: Array) -> NestedGaussian | None:
    """Return the fit, or None after a step so long that rounding takes over."""
    try:
        fit = _refit(before, factors)
    except np.linalg.LinAlgError:
        return None
    return fit if np.isfinite(fit.deviance) else None
