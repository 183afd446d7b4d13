"""Effective degrees of freedom (Wood 2017, section 6.1.2), and coefficients that have none."""

from typing import NamedTuple

from ..._typing import Array
from ..algebra import Penalties, TangentSystem
from ..latent import ProcessPrior
from ..optimize import Evaluation, Problem


class DegreesOfFreedom(NamedTuple):
    """With M the inverse Hessian times the information: diag M, and tr(2M - M^2) for AIC.

    AIC charges a process its part of tr M (Vaida and Blanchard 2005), and strata nothing.
    """

    by_coefficient: Array
    latent: float  # of the process, or the number of strata
    for_aic: float


def degrees_of_freedom(problem: Problem, final: Evaluation) -> DegreesOfFreedom:
    # With S all that was added to the information, M = (projection on the tangent) - V S.
    point, spheres = final.mode.expansion.point, problem.finder.spheres
    added = final.system.added if problem.criterion.poles is None else final.mode.precision
    edf = 1 - spheres.mask * point.coef**2 - final.inverse.full_diagonal() * added
    whole = Penalties.of([(slice(0, len(edf)), added)], final.system.pattern)
    square = whole.trace_products(whole.values, final.system, final.inverse)[0, 0]
    for_aic = len(edf) - len(spheres.slices) - square
    if point.latent and final.moments and isinstance(point.latent.prior, ProcessPrior):
        mean, prior = final.moments.mean, point.latent.prior
        latent = max(2 * prior.score(final.moments)[0] + mean @ prior.times(mean), 0.0)
        return DegreesOfFreedom(edf, latent, for_aic + latent)
    return DegreesOfFreedom(edf, len(point.latent.values) if point.latent else 0, for_aic)


def aliased(problem: Problem, final: Evaluation) -> Array:
    """Find the unpenalized coefficients that the data leave free, with all others held."""
    ridge, held = problem.criterion.ridge, ~problem.unpenalized
    held[problem.slices[0]] = problem.has_strata
    system = TangentSystem(final.mode.expansion.information, ridge, held=held)
    return system.inverse().full_diagonal() * ridge > 1e-3
