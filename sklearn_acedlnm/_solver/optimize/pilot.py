"""The pilot fit, which gives every parameter a starting value and limits.

`pilot_fit` lists the steps. A lambda has no natural unit, so each is started by the degrees of
freedom that it leaves. The constants that choose a start are judgements: the ascent corrects them.
"""

import math
from collections.abc import Iterable

import numpy as np
from scipy.linalg import lapack

from ..._common.aliases import Array
from ..._jit import kernel
from ..._terms import SplineBlock
from ..algebra import fellner_schall_step
from ..latent import ProfileLikelihood
from ..likelihood import Expansion, latent_block
from .parameters import PSI, Box, Guess
from .penalized_model import PenalizedModel
from .process_start import needs_pearson_scale, pearson_psi, process_start

# The penalized df with which a term starts. Other terms start with half of their directions.
START_DF = 2.0  # for w and f: enough to show a shape, and too few to follow noise
SLOW_TREND_DF = 8.0  # beside a process, which a flexible trend would hide from the pilot
# Each log lambda stays within this of its start. A factor of 7e10 is as good as zero or infinity.
LOG_LAMBDA_RANGE = 25.0

# The pilot's mode need only serve estimates by moments, so it stops at the larger of these.
PILOT_DECREMENT = 10.0
PILOT_DECREMENT_A_ROW = 2e-3
# In a plain GLM no parameter moves the mode, so the pilot's is the last, and is found closely.
GLM_DECREMENT = 1e-9
_LEAST_RESIDUAL_SHARE = 0.01  # of the rows; keeps its scale finite if they are all but used up

# The ridge on unpenalized coefficients is this share of their information: too little to move an
# estimate, and enough above rounding error for collinear columns to be factored.
RELATIVE_RIDGE = 1e-9
# Two shares of sum(W), which is the information of a column of ones.
LEAST_INFORMATION = 1e-3  # a column with less, or none, has the ridge of one with this
ABSORBED_INFORMATION = 1e-6  # beside strata, less than this may be only rounding error

# Fellner-Schall updates of the covariates' lambdas: how many at most, and the change in log lambda
# that counts as settled. Lag weights that are yet to be fitted will move the best values, so
# beside them fewer are worth making.
MAX_UPDATES, SETTLED_UPDATE = 10, 0.1
MAX_ROUGH_UPDATES, SETTLED_ROUGH_UPDATE = 4, 0.3
LONGEST_UPDATE = 4.0  # in log lambda; the update holds the df fixed, which is wrong far away
LEAST_UPDATED_DF = 0.01  # with fewer df, the update is a ratio of two numbers near zero

# `log_lambda_for` searches between these, relative to the log of the largest ratio. At the top no
# direction keeps 2% of a df, and the bottom is the precision of a float.
_HIGHEST_STEP, _LOWEST_STEP = 4, -36
_LEAST_RATIO = 1e-100  # stands in for zero, and for a rounding error below it
_LEAST_SHRINKAGE, _MOST_SHRINKAGE = 1e-12, 1 - 1e-9  # keep a ratio finite and positive


def pilot_fit(model: PenalizedModel, guess: Guess) -> tuple[Expansion, Array, Box]:
    """Return a first fit, its parameters and their limits; also set the criterion's ridge.

    1. Begin with a constant mean and flat lag weights, and choose lambdas there.
    2. Fit roughly, with the lag weights held and no process.
    3. Estimate psi, and then the process, by moments. A ``guess`` replaces either.
    4. Choose the lambdas again from the information at that fit, and centre their limits there.
    """
    likelihood, family, outcome = model.likelihood, model.family, model.likelihood.outcome
    n, free = len(model.owners), np.isnan(model.fixed)
    covariates = free[:n] & ~np.isin(np.arange(n), model.lag_term_penalties)
    if free[PSI]:
        psi_bounds = family.psi_bounds(outcome.y, outcome.weight)
    else:
        psi_bounds = model.fixed[PSI], model.fixed[PSI]

    def psi_at(eta: Array) -> float:
        return np.clip(family.initial_psi(outcome.y, family.mean(eta), outcome.weight), *psi_bounds)

    # 1.
    level = family.link(np.average(outcome.y, weights=outcome.weight))
    level -= np.average(outcome.offset, weights=outcome.weight)
    coef = model.flat_weights()
    if not model.has_strata:
        coef[model.intercept] = level
    expansion = likelihood.expand(likelihood.evaluate(coef, psi_at(outcome.offset + level)))
    information = _set_ridge(model, expansion)
    parameters = _lambdas_from_diagonal(model, information, model.fixed, range(n))

    # 2. A trend that could hide the process stays stiff for now.
    stiff = np.array([_could_hide_process(model, k) for k in range(n)], dtype=bool)
    loosened = _loosened(model, expansion, parameters, covariates & ~stiff)
    precision = model.criterion.precision(loosened)
    tolerance = max(PILOT_DECREMENT, PILOT_DECREMENT_A_ROW * len(outcome.y))
    is_glm = not (n or model.lag_terms or family.extra == "theta" or latent_block(model.blocks))
    if is_glm:
        tolerance = GLM_DECREMENT
    point = model.finder.solve(expansion, precision, tolerance, hold_weights=True).expansion.point
    del expansion  # its rows would stay in memory

    # 3.
    lower, upper = np.empty((2, len(parameters)))
    parameters[PSI] = psi_at(likelihood.linear_predictor(point))
    lower[PSI], upper[PSI] = psi_bounds
    if is_glm:  # LAML's scale is the deviance over n - p, and not over n
        residual_share = max(1 - likelihood.size / outcome.weight.sum(), _LEAST_RESIDUAL_SHARE)
        parameters[PSI] = np.clip(parameters[PSI] - np.log(residual_share), *psi_bounds)
    if isinstance(likelihood, ProfileLikelihood) and likelihood.n_process_parameters:
        if free[PSI] and needs_pearson_scale(family, outcome):
            parameters[PSI] = np.clip(pearson_psi(likelihood, point), *psi_bounds)
        point = likelihood.evaluate(point.coef, parameters[PSI])
        parameters[n:], lower[n:], upper[n:] = process_start(likelihood, point, psi_bounds)
        if guess.process is not None:
            rho, sd = guess.process
            given = [-2 * np.log(sd), -np.log1p(-rho)]  # the log precision and the memory
            parameters[n:PSI] = np.clip(given, lower[n:PSI], upper[n:PSI])
        parameters = model.with_fixed_values(parameters)

    if guess.psi is not None and free[PSI]:
        parameters[PSI] = np.clip(guess.psi, lower[PSI], upper[PSI])

    # 4.
    expansion = model.expand_at(point.coef, parameters, point)
    information = _set_ridge(model, expansion)
    parameters = _lambdas_from_diagonal(model, information, parameters, range(n))
    lower[:n], upper[:n] = parameters[:n] - LOG_LAMBDA_RANGE, parameters[:n] + LOG_LAMBDA_RANGE
    box = Box(model.with_fixed_values(lower), model.with_fixed_values(upper))
    return expansion, _loosened(model, expansion, parameters, covariates), box


def _set_ridge(model: PenalizedModel, expansion: Expansion) -> Array:
    """Scale the ridge to the diagonal of the information, and return that diagonal."""
    information = expansion.information.full_diagonal()
    total_weight, _ = model.likelihood.weight_sums(expansion.point)
    if model.has_strata:
        least = np.delete(information, model.intercept).min(initial=np.inf)
        if least < ABSORBED_INFORMATION * total_weight:
            information = model.likelihood.gross_information(expansion)
    floored = np.maximum(information, LEAST_INFORMATION * total_weight)
    ridge = RELATIVE_RIDGE * floored * model.unpenalized
    # Beside strata the intercept has no column. With a precision of 2 pi, its part in log|H|
    # cancels its part in LAML's constant.
    ridge[model.intercept] = 2 * np.pi if model.has_strata else 0.0
    model.criterion.ridge = ridge
    return information


@kernel
def log_lambda_for(ratios: Array, df: float) -> float:
    """Return the log lambda that leaves ``df``, or half of the directions if that is fewer.

    A ratio r is that of the information to the penalty in one direction, so the df that are left
    are sum(r / (r + lambda)). Log lambda falls by whole steps until that is enough, and the answer
    is interpolated within the last step.
    """
    df = min(df, len(ratios) / 2)
    largest = _LEAST_RATIO
    for ratio in ratios:
        largest = max(largest, ratio)
    left_before = 0.0
    for step in range(_HIGHEST_STEP, _LOWEST_STEP - 1, -1):
        smoothing, left = largest * math.exp(step), 0.0
        for ratio in ratios:
            left += max(ratio, _LEAST_RATIO) / (max(ratio, _LEAST_RATIO) + smoothing)
        if left >= df:
            if step == _HIGHEST_STEP:
                return math.log(smoothing)
            return math.log(smoothing) + (left - df) / (left - left_before)
        left_before = left
    return math.log(smoothing)


def _could_hide_process(model: PenalizedModel, k: int) -> bool:
    """Say whether penalty ``k`` is that of a long spline, in a model with a process."""
    block = model.blocks[model.owners[k]]
    beside_process = model.likelihood.n_process_parameters > 0
    return beside_process and isinstance(block, SplineBlock) and block.size > 2 * SLOW_TREND_DF


def _lambdas_from_diagonal(
    model: PenalizedModel, information: Array, parameters: Array, chosen: Iterable[int]
) -> Array:
    """Return ``parameters`` with the ``chosen`` lambdas set to leave their starting df.

    ``information`` is a diagonal, so this ignores all correlation between coefficients.
    """
    parameters, of_lag_terms = parameters.copy(), set(model.lag_term_penalties)
    # The unit ridge on the spheres: while f is zero, the data have no information on w.
    information = information + model.finder.spheres.mask
    for k in chosen:
        if k in of_lag_terms:
            df = START_DF
        elif _could_hide_process(model, k):
            df = SLOW_TREND_DF
        else:
            df = np.inf  # half of its directions
        reached, penalty = model.criterion.penalties.entries_of(k)
        parameters[k] = log_lambda_for(information[reached] / penalty, df)
    return model.with_fixed_values(parameters)


def lambdas_from_posterior(
    model: PenalizedModel, expansion: Expansion, parameters: Array, chosen: Array
) -> Array:
    """Return ``parameters`` with the ``chosen`` lambdas set to leave their starting df.

    The diagonal of the information overstates what the data know of f and w, so their lambdas are
    then corrected by the posterior covariance V. For a penalty S, the eigenvalues of
    S^(1/2) V S^(1/2) are 1 / (1 + r), where r is the ratio of information to penalty.
    """
    information = expansion.information.full_diagonal()
    parameters = _lambdas_from_diagonal(model, information, parameters, chosen)
    precision = model.criterion.precision(parameters)
    inverse = model.finder.gauss_newton_system(expansion, precision).inverse()
    for k in np.intersect1d(chosen, model.lag_term_penalties):
        reached, _ = model.criterion.penalties.entries_of(k)
        root = np.sqrt(precision[reached])
        whitened = root[:, None] * inverse.submatrix(reached) * root
        shrinkage, _, _ = lapack.dsyevd(whitened, compute_v=0)
        ratios = 1 / np.clip(shrinkage, _LEAST_SHRINKAGE, _MOST_SHRINKAGE) - 1
        parameters[k] += log_lambda_for(ratios, START_DF)
    return model.with_fixed_values(parameters)


def _loosened(
    model: PenalizedModel, expansion: Expansion, parameters: Array, chosen: Array
) -> Array:
    """Lower the lambdas where ``chosen`` is true, by Fellner-Schall updates.

    They use the quadratic model, so they need no pass over the rows. None is raised: LAML levels
    off as lambda grows, and an ascent from there could not see a maximum below.
    """
    parameters = parameters.copy()
    if not chosen.any():
        return parameters
    penalties, finder = model.criterion.penalties, model.finder
    columns, start = penalties.columns, expansion.point.coef
    n_updates, settled = MAX_UPDATES, SETTLED_UPDATE
    if model.lag_terms:
        n_updates, settled = MAX_ROUGH_UPDATES, SETTLED_ROUGH_UPDATE
    for _ in range(n_updates):
        # 1. Find the mode and the variances of the quadratic model, with the lag weights held.
        scaled = penalties.scaled(parameters)
        prior = penalties.by_coefficient(scaled)
        precision = prior + model.criterion.ridge
        system = finder.held_system(expansion, precision, finder.spheres.mask)
        coef = start + system.solve(expansion.gradient - precision * start)
        variances = system.variances()

        # 2. Update the lambdas of terms that are rougher than their df allow.
        df = penalties.by_penalty(scaled * (1 / prior[columns] - variances[columns]))
        roughness = penalties.by_penalty(scaled * coef[columns] ** 2)
        rough = chosen & (df > LEAST_UPDATED_DF) & (roughness > df)
        step = np.zeros(len(df))
        step[rough] = np.maximum(fellner_schall_step(df[rough], roughness[rough]), -LONGEST_UPDATE)
        parameters[: len(step)] += step
        if step.min() > -settled:
            break
    return parameters
