"""Effective degrees of freedom (Wood 2017, section 6.1.2), and coefficients that have none."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._typing import Array
from .laml import Evaluation
from .latent import Autoregression
from .linalg import TangentSystem
from .penalties import Penalties
from .problem import Problem
from .spheres import SPHERE_RIDGE

_DIFFERENCE_STEP = 0.02  # of a log precision


class DegreesOfFreedom(NamedTuple):
    """With M the inverse Hessian times the information: diag M, and tr(2M - M^2) for AIC."""

    by_coefficient: Array
    latent: float  # of the process, or the number of strata
    for_aic: float


def degrees_of_freedom(problem: Problem, final: Evaluation) -> DegreesOfFreedom:
    # With S all that was added to the information, M = (projection on the tangent) - V S.
    point, spheres = final.mode.expansion.point, problem.finder.spheres
    added = final.system.added if problem.criterion.poles is None else final.mode.precision
    edf = 1 - spheres.mask * point.coef**2 - final.inverse.full_diagonal() * added
    if point.latent and final.moments and isinstance(point.latent.prior, Autoregression):
        mean, prior = final.moments.mean, point.latent.prior
        latent = max(2 * prior.score(final.moments)[0] + mean @ prior.times(mean), 0.0)
        return DegreesOfFreedom(edf, latent, edf.sum() + latent + _excess(problem, final))
    whole = Penalties.of([(slice(0, len(edf)), added)], final.system.pattern)
    square = whole.trace_products(whole.values, final.system, final.inverse)[0, 0]
    n_strata = len(point.latent.values) if point.latent else 0
    return DegreesOfFreedom(edf, n_strata, len(edf) - len(spheres.slices) - square)


def _excess(problem: Problem, final: Evaluation) -> float:
    """Return tr(M - M^2) for a model with a process.

    It is the second derivative of log det H in the log of a factor on every precision, and a
    central difference needs no entries of the inverse that the filter does not give.
    """
    expansion = final.mode.expansion
    mode, normals = expansion.point.latent, problem.finder.spheres.normals(expansion.point.coef)
    assert mode and isinstance(mode.prior, Autoregression)
    log_determinants = []
    for step in (-_DIFFERENCE_STEP, 0.0, _DIFFERENCE_STEP):
        prior = replace(mode.prior, parameters=mode.prior.parameters + [step, 0.0])
        factor, information = prior.factor(mode.weight), expansion.information
        if step:
            point = replace(expansion.point, latent=replace(mode, factor=factor))
            information = problem.likelihood.expand(point).information
        added = np.exp(step) * (final.mode.precision + SPHERE_RIDGE * problem.finder.spheres.mask)
        system = TangentSystem(information, added, normals)
        log_determinants.append(system.log_determinant() + factor.log_determinant())
    return max(np.diff(log_determinants, 2)[0] / _DIFFERENCE_STEP**2, 0.0)


def aliased(problem: Problem, final: Evaluation) -> Array:
    """Find the unpenalized coefficients that the data leave free, with all others held."""
    ridge, held = problem.criterion.ridge, ~problem.unpenalized
    held[problem.slices[0]] = problem.has_strata
    system = TangentSystem(final.mode.expansion.information, ridge, held=held)
    return system.inverse().full_diagonal() * ridge > 1e-3
