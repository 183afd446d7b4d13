"""Starting values and limits for the variances of an adaptive surface's components."""

import numpy as np

from ..._common.aliases import Array
from ..._terms.core import sd_prior
from ..algebra import fellner_schall_step
from ..likelihood import Expansion
from .parameters import Box
from .penalized_model import PenalizedModel

# These lambdas have a natural unit, so their limits are absolute. They allow standard deviations
# from 1e-9 to 2e4 times the outcome's, and the prior keeps every maximum well inside.
LOWEST_LOG_LAMBDA, HIGHEST_LOG_LAMBDA = -20.0, 40.0
# Each update costs one factorization and no pass over the rows. A few bring the lambdas near
# enough for Newton's method, and further ones would crawl.
N_UPDATES, SETTLED_UPDATE = 6, 0.2


def start_components(
    model: PenalizedModel, expansion: Expansion, parameters: Array, box: Box
) -> tuple[Array, Box]:
    """Return the pilot's parameters and limits, with those of the components settled.

    On the quadratic model, the slope of LAML in a component's log lambda is half of

        df - roughness + 2 p - a,     with p = 1 / (1 + lambda),

    where the last two terms come from `sd_prior`. The Fellner-Schall update then sets the ratio of
    the positive terms to the negative ones to one. Unlike for a spline, it may also raise lambda,
    since the prior leaves LAML no plateau on which to get lost.
    """
    components = model.criterion.components
    chosen = components[np.isnan(model.fixed[components])]
    if not len(chosen):
        return parameters, box
    penalties, finder = model.criterion.penalties, model.finder
    columns, start = penalties.columns, expansion.point.coef
    parameters, lower, upper = parameters.copy(), box.lower.copy(), box.upper.copy()
    lower[chosen], upper[chosen] = LOWEST_LOG_LAMBDA, HIGHEST_LOG_LAMBDA
    parameters[chosen] = np.clip(parameters[chosen], 0.0, HIGHEST_LOG_LAMBDA)

    for _ in range(N_UPDATES):
        scaled = penalties.scaled(parameters)
        precision = model.criterion.precision(parameters)
        system = finder.held_system(expansion, precision, finder.spheres.mask)
        coef = start + system.solve(expansion.gradient - precision * start)
        df = penalties.by_penalty(1 - scaled * system.variances()[columns])[chosen]
        roughness = penalties.by_penalty(scaled * coef[columns] ** 2)[chosen]
        from_prior = 2 * sd_prior.slope(parameters[chosen]) + sd_prior.POWER
        step = fellner_schall_step(df.clip(0.0) + from_prior, roughness + sd_prior.POWER)
        parameters[chosen] = np.clip(parameters[chosen] + step, lower[chosen], upper[chosen])
        if np.abs(step).max() < SETTLED_UPDATE:
            break
    return parameters, Box(lower, upper)
