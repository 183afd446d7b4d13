"""The pilot fit, which gives every parameter a starting value and limits."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from ..._jit import kernel
from ..._terms import SplineBlock
from ..._typing import Array
from ..latent import ProfileLikelihood
from ..likelihood import Expansion
from .ascent import Box
from .process_start import needs_pearson_scale, process_start

if TYPE_CHECKING:
    from .problem import Problem

RELATIVE_RIDGE = 1e-9
LOG_LAMBDA_RANGE = 25.0
START_DF = 2.0  # for w and f
SLOW_TREND_DF = 8.0  # beside a process, which a flexible trend would hide from the pilot
PILOT_DECREMENT, PILOT_DECREMENT_A_ROW = 10.0, 2e-3
_LOWEST_STEP, _HIGHEST_STEP = -36, 4  # of log lambda, from the largest ratio
_LONGEST_UPDATE = 4.0  # of log lambda
# How many updates are made at most, and how short the last one is.
_ROUGHLY, _CLOSELY = (4, 0.3), (10, 0.1)


@kernel
def log_lambda_for(ratios: Array, df: float) -> float:
    """Return the log lambda that leaves ``df``, or half, of directions with these ratios.

    A ratio is that of the information to the penalty in one direction. The answer is interpolated
    between whole steps of log lambda.
    """
    largest, df, before = 1e-100, min(df, len(ratios) / 2), 0.0
    for ratio in ratios:
        largest = max(largest, ratio)
    for step in range(_HIGHEST_STEP, _LOWEST_STEP - 1, -1):
        smoothing, left = largest * math.exp(step), 0.0
        for ratio in ratios:
            left += max(ratio, 1e-100) / (max(ratio, 1e-100) + smoothing)
        if left >= df:
            return math.log(smoothing) + (step < _HIGHEST_STEP) * (left - df) / (left - before)
        before = left
    return math.log(smoothing)


def _is_long_spline(problem: "Problem", k: int) -> bool:
    block = problem.blocks[problem.owners[k]]
    beside_process = problem.likelihood.n_process_parameters > 0
    return beside_process and isinstance(block, SplineBlock) and block.size > 2 * SLOW_TREND_DF


def balanced(
    problem: "Problem", information: Array, parameters: Array, chosen: Iterable[int]
) -> Array:
    """Return ``parameters`` with the ``chosen`` lambdas set from the information's diagonal."""
    parameters, own = parameters.copy(), set(problem.lag_term_penalties)
    information = information + problem.finder.spheres.mask
    for k in chosen:
        active, penalty = problem.criterion.penalties.row(k)
        df = START_DF if k in own else SLOW_TREND_DF if _is_long_spline(problem, k) else np.inf
        parameters[k] = log_lambda_for(information[active] / penalty, df)
    return np.where(np.isnan(problem.fixed), parameters, problem.fixed)


def _loosened(problem: "Problem", expansion: Expansion, parameters: Array, free: Array) -> Array:
    """Lower the ``free`` lambdas by Fellner-Schall updates (Wood and Fasiolo 2017).

    They use the quadratic model, so they need no pass over the rows. None is raised: LAML levels
    off as lambda grows, and an ascent from there could not see a maximum below.
    """
    penalties, finder = problem.criterion.penalties, problem.finder
    parameters, columns, start = parameters.copy(), penalties.columns, expansion.point.coef
    # Lag weights are yet to be fitted, and will move the best values.
    n_updates, settled = _ROUGHLY if problem.lag_terms else _CLOSELY
    for _ in range(n_updates if free.any() else 0):
        scaled = penalties.scaled(parameters)
        prior = penalties.by_coefficient(scaled)
        precision = prior + problem.criterion.ridge
        system = finder.held_system(expansion, precision, finder.spheres.mask)
        coef = start + system.solve(expansion.gradient - precision * start)
        variances = system.variances()
        df = penalties.by_penalty(scaled * (1 / prior[columns] - variances[columns]))
        roughness = penalties.by_penalty(scaled * coef[columns] ** 2)
        rough = free & (df > 0.01) & (roughness > df)
        step = np.log(np.divide(df, roughness, out=np.ones(len(df)), where=rough))
        step = np.maximum(step, -_LONGEST_UPDATE)
        parameters[: len(step)] += step
        if step.min() > -settled:
            break
    return parameters


def _set_ridge(problem: "Problem", expansion: Expansion) -> Array:
    """Scale the ridge to the diagonal of the information, and return that diagonal."""
    information = expansion.information.full_diagonal()
    typical = problem.likelihood.weight_sums(expansion.point)[0]
    if problem.has_strata and np.delete(information, problem.slices[0]).min(initial=np.inf) < (
        1e-6 * typical
    ):  # the strata may have left nothing of a column but rounding error
        information = problem.likelihood.gross_information(expansion)
    ridge = RELATIVE_RIDGE * np.maximum(information, 1e-3 * typical) * problem.unpenalized
    # Beside strata the intercept has no column, and with this precision no part in LAML.
    ridge[problem.slices[0]] = 2 * np.pi * problem.has_strata
    problem.criterion.ridge = ridge
    return information


def pilot_fit(problem: "Problem") -> tuple[Expansion, Array, Box]:
    """Fit with flat lag weights and no process; estimate psi and the process by moments."""
    likelihood, family, n = problem.likelihood, problem.family, len(problem.owners)
    outcome, free = likelihood.outcome, np.isnan(problem.fixed)
    psi_bounds = family.psi_bounds(outcome.y, outcome.weight)
    if not free[-1]:
        psi_bounds = problem.fixed[-1], problem.fixed[-1]

    def psi_at(eta: Array) -> float:
        return np.clip(family.initial_psi(outcome.y, family.mean(eta), outcome.weight), *psi_bounds)

    level = family.link(np.average(outcome.y, weights=outcome.weight))
    level -= np.average(outcome.offset, weights=outcome.weight)
    coef = np.zeros(likelihood.size)
    coef[problem.slices[0]] = 0.0 if problem.has_strata else level
    for term in problem.lag_terms:
        coef[problem.slices[term.lag]] = problem.lag_block(term).shapes["flat"]
    expansion = likelihood.expand(likelihood.evaluate(coef, psi_at(outcome.offset + level)))
    parameters = balanced(problem, _set_ridge(problem, expansion), problem.fixed, range(n))
    covariates = free[:n] & ~np.isin(np.arange(n), problem.lag_term_penalties)
    short = np.array([not _is_long_spline(problem, k) for k in range(n)], dtype=bool)
    precision = problem.criterion.precision(
        _loosened(problem, expansion, parameters, covariates & short)
    )
    tolerance = max(PILOT_DECREMENT, PILOT_DECREMENT_A_ROW * len(outcome.y))
    point = problem.finder.solve(expansion, precision, tolerance, True).expansion.point
    del expansion  # its rows would stay in memory

    lower, upper = np.empty((2, len(parameters)))
    parameters[-1], (lower[-1], upper[-1]) = psi_at(likelihood.linear_predictor(point)), psi_bounds
    if isinstance(likelihood, ProfileLikelihood) and not problem.has_strata:
        if free[-1] and needs_pearson_scale(family, outcome):
            mu = family.mean(likelihood.linear_predictor(point))
            pearson = np.average((outcome.y - mu) ** 2 / mu, weights=outcome.weight)
            parameters[-1] = np.clip(np.log(pearson), *psi_bounds)
        point = likelihood.evaluate(point.coef, parameters[-1])
        parameters[n:], lower[n:], upper[n:] = process_start(likelihood, point, psi_bounds)
        parameters = np.where(free, parameters, problem.fixed)
    expansion = problem.expand_at(point.coef, parameters, point)
    parameters = balanced(problem, _set_ridge(problem, expansion), parameters, range(n))
    lower[:n], upper[:n] = parameters[:n] - LOG_LAMBDA_RANGE, parameters[:n] + LOG_LAMBDA_RANGE
    box = Box(np.where(free, lower, problem.fixed), np.where(free, upper, problem.fixed))
    return expansion, _loosened(problem, expansion, parameters, covariates), box
