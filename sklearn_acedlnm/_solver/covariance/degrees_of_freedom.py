"""Effective degrees of freedom (Wood 2017, section 6.1.2), and coefficients that have none.

Let V be the posterior covariance, and M = V times the information. If S is all that was added to
the information, and P projects on the spheres' tangent space, then M = P - V S.
"""

from typing import NamedTuple

from ..._common.aliases import Array
from ..algebra import Penalties, TangentSystem
from ..latent import ProcessPrior
from ..optimize import Evaluation, Problem

# Variance times ridge is near the relative ridge, 1e-9, for a coefficient that the data determine,
# and of the order of one for a coefficient that they do not. This lies far from both.
ALIASED_SHRINKAGE = 1e-3


class DegreesOfFreedom(NamedTuple):
    """What a fit has used."""

    by_coefficient: Array  # (n_coef,); the diagonal of M
    process: float
    strata: int  # their number
    # tr(2M - M^2), plus the df of a process (Vaida and Blanchard 2005). Strata are not charged,
    # since the likelihood is conditional on their totals.
    for_aic: float


def degrees_of_freedom(problem: Problem, final: Evaluation) -> DegreesOfFreedom:
    """Count the degrees of freedom at the ``final`` point of an ascent."""
    point, spheres = final.mode.expansion.point, problem.finder.spheres
    # Under the paper's criterion the system also has the spheres' curvature, which is no penalty.
    added = final.system.added if problem.criterion.poles is None else final.mode.precision
    projection = 1 - spheres.mask * point.coef**2  # the diagonal of P
    edf = projection - final.inverse.full_diagonal() * added

    # 2M - M^2 = P - (V S)^2, and the trace of P is the number of coefficients less the spheres.
    whole = Penalties.of([(slice(0, len(edf)), added)], final.system.pattern)
    square = whole.trace_products(whole.values, final.system, final.inverse)[0, 0]
    for_aic = len(edf) - len(spheres.slices) - square

    if point.latent is None:
        return DegreesOfFreedom(edf, 0.0, 0, for_aic)
    prior, n_strata = point.latent.prior, len(point.latent.strata.values)
    if final.moments is None or not isinstance(prior, ProcessPrior):
        return DegreesOfFreedom(edf, 0.0, n_strata, for_aic)
    # The states u have a prior precision Q, and the slope of LAML in its logarithm is
    # (df - u'Qu) / 2, as for any penalty. Solve that for the df.
    mean = final.moments.mean
    by_log_precision, _ = prior.score(final.moments)
    process = max(2 * by_log_precision + mean @ prior.times(mean), 0.0)
    return DegreesOfFreedom(edf, process, n_strata, for_aic + process)


def aliased(problem: Problem, final: Evaluation) -> Array:
    """Find the unpenalized coefficients that the data leave free, with all others held."""
    ridge, held = problem.criterion.ridge, ~problem.unpenalized
    held[problem.intercept] = problem.has_strata
    system = TangentSystem(final.mode.expansion.information, ridge, held=held)
    return system.inverse().full_diagonal() * ridge > ALIASED_SHRINKAGE
