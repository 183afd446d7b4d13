"""The solver's entry, `fit_blocks`, and what a fit leaves behind.

A family with a scale is fitted at the scale that maximizes LAML, exp(psi), but reports Pearson's.
``inflation`` is the second over the first. It multiplies covariances and divides precisions.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._common.aliases import Array
from .._common.threads import serial_blas
from .._families import Family
from .._saving.state import record
from .._terms import Block
from .algebra import Arrow, TangentSystem
from .covariance import Covariance, aliased, degrees_of_freedom, sandwich_covariance
from .latent import Process, ProcessPrior, ProfileLikelihood
from .likelihood import LikelihoodPoint, NumericalFailure, Outcome, WorkingModel
from .optimize import PSI, Evaluation, Problem
from .search import RIVAL_TOLERANCE, Iterate, Laplace, Options, Search

# A process with fewer degrees of freedom has faded out. Its rho then means nothing, so it is
# reported as absent.
FADED_EDF = 1e-3
# Added to the curvature of LAML in psi, which vanishes at theta = infinity. It keeps the posterior
# SD of psi below one.
PSI_PRIOR_PRECISION = 1.0


@record("rival")
@dataclass
class Rival:
    """Another mode of the posterior, with the fields of `Solution`."""

    coef: Array
    covariance: Covariance
    precisions: list[tuple[Array, Array]]
    laml: float


@dataclass
class Solution:
    """A fitted model, as arrays."""

    coef: Array  # (n_coef,)
    slices: list[slice]  # where each block's coefficients are
    covariance: Covariance
    # For each penalty: the positions of its block's coefficients, and the diagonal of lambda S.
    precisions: list[tuple[Array, Array]]
    estimated: Array  # (n_penalties,); which lambdas were not fixed
    smoothing: Array  # (n_penalties,); the lambdas
    psi: float  # log theta, or the log of the scale in the likelihood
    coef_by_psi: Array  # (n_coef,); how the coefficients move with one posterior SD of psi
    scale: float  # Pearson's estimate, or one if the family has no scale
    eta: Array  # (n_rows,); the linear predictor, with the process or the strata
    loglik: float  # given the process, and conditional on the totals of the strata
    laml: float
    edf: Array  # (n_coef,)
    aic_df: float
    aliased: Array  # (n_coef,); true where only the negligible ridge holds a coefficient
    rivals: list[Rival]
    rival_gaps: Array  # (n_lag_blocks,); how far behind in LAML the best different w is
    converged: bool
    n_iter: int  # the outer steps of the best ascent
    n_hessians: int  # the passes over the rows that made a Hessian, in all ascents
    working: WorkingModel
    sandwich: Covariance | None = None
    process: Process | None = None
    strata: Array | None = None  # by code; deviations from the intercept, which holds their mean


def fit_blocks(
    blocks: list[Block],
    outcome: Outcome,
    family: Family,
    fixed: Array,
    options: Options,
    *,
    paper: bool = False,
) -> Solution:
    """Fit the blocks; see `Problem` for the arguments."""
    # A trial step may overflow. The line search sees that in the likelihood, and backs off.
    with serial_blas(), np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        problem = Problem(blocks, outcome, family, fixed, paper, options.start)
        search = Search(problem, options)
        search.run()
        return _summarize(search)


def with_sandwich(solution: Solution, blocks: list[Block], keys: Array) -> Solution:
    """Return the solution with its sandwich; ``keys`` are the rows' places in series and time."""
    with serial_blas(), np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        sandwich = sandwich_covariance(
            solution.working, solution.covariance, blocks, keys, solution.edf
        )
    return replace(solution, sandwich=sandwich)


def _summarize(search: Search) -> Solution:
    """Return the solution at the end of the best ascent."""
    problem, best = search.problem, search.best
    final, likelihood, n = best.current, problem.likelihood, len(problem.owners)
    point, free = final.mode.expansion.point, problem.box.free
    eta, df = likelihood.linear_predictor(point), degrees_of_freedom(problem, final)

    scale, inflation = 1.0, 1.0
    if problem.family.extra == "scale":
        scale = _pearson_scale(problem, eta, df.by_coefficient.sum() + df.process + df.strata)
        if likelihood.n_process_parameters:  # a smaller scale would narrow the process's part too
            scale = max(scale, np.exp(point.psi))
        inflation = scale / np.exp(point.psi)

    psi_sd = 0.0
    if free[PSI]:
        psi_sd = 1 / np.sqrt(abs(final.curvature[PSI, PSI]) + PSI_PRIOR_PRECISION)
    last_step = _last_step(final.mode.step, best.converged)
    solution = Solution(
        coef=problem.finder.spheres.move(point.coef, last_step),
        slices=problem.slices,
        covariance=_covariance(problem, final.system, final.inverse, inflation),
        precisions=_precisions(problem, final.parameters, inflation),
        estimated=free[:n],
        smoothing=np.exp(final.parameters[:n]),
        psi=point.psi,
        coef_by_psi=psi_sd * final.mode.system.solve(final.forces[:, PSI]),
        scale=scale,
        eta=eta,
        loglik=point.loglik,
        laml=final.value,
        edf=df.by_coefficient,
        aic_df=df.for_aic,
        aliased=aliased(problem, final),
        rivals=_rivals(search, inflation),
        rival_gaps=search.rival_gaps(),
        converged=best.converged,
        n_iter=max(best.n_iter, 1),
        n_hessians=likelihood.n_hessians,
        working=WorkingModel(likelihood, point, final.system, inflation),
    )
    if isinstance(likelihood, ProfileLikelihood) and point.latent:
        # The profile likelihood includes the states' prior, -u'Qu / 2. Take that out.
        states = point.latent.values
        solution.loglik += 0.5 * float(states @ point.latent.prior.times(states))
        if problem.has_strata:
            intercepts, labels = point.latent.strata, likelihood.stratum_labels
            level = np.average(intercepts.values, weights=intercepts.weight)
            solution.strata = np.full(labels.max() + 1, np.nan)
            solution.strata[labels] = intercepts.values - level
            solution.coef[problem.intercept] = level
            for rival in solution.rivals:
                rival.coef[problem.intercept] = level
        if likelihood.n_process_parameters:
            solution.process = _process(likelihood, final, df.process, inflation)
    return solution


def _last_step(step: Array, converged: bool) -> Array:
    """Return the Newton step that is left at a mode, which is safe to take only at convergence."""
    return step if converged else np.zeros_like(step)


def _pearson_scale(problem: Problem, eta: Array, edf: float) -> float:
    """Return Pearson's estimate, which unlike the deviance's needs only the variance law."""
    outcome, mu = problem.likelihood.outcome, problem.family.mean(eta)
    variance = problem.family.variance(mu, 0.0) + 1e-300  # a mean can underflow in a run of zeros
    pearson = outcome.weight @ ((outcome.y - mu) ** 2 / variance)
    return pearson / max(outcome.weight.sum() - edf, 1.0)


def _process(
    likelihood: ProfileLikelihood, final: Evaluation, edf: float, inflation: float
) -> Process:
    """Return the posterior of the process in the order of its keys; all zero if it has faded."""
    mode, moments = final.mode.expansion.point.latent, final.moments
    assert mode and moments and isinstance(mode.prior, ProcessPrior)
    order = np.argsort(likelihood.labels)
    keys = likelihood.labels[order]
    if not edf >= FADED_EDF:
        mean, variance, next_covariance, with_fixed = np.zeros((4, len(keys)))
        return Process(0.0, 0.0, 0.0, keys, mean, variance, next_covariance, with_fixed)
    rows_in_state = np.bincount(likelihood.of_rows)
    return Process(
        rho=float(mode.prior.rho),
        sd=float(np.sqrt(mode.prior.variance)),
        edf=edf,
        keys=keys,
        mean=moments.mean[order],
        variance=inflation * moments.variance[order],
        next_covariance=inflation * moments.next_covariance[order],
        with_fixed=inflation * (moments.with_fixed / rows_in_state)[order],
    )


def _covariance(
    problem: Problem, system: TangentSystem, inverse: Arrow, inflation: float
) -> Covariance:
    core = inflation * inverse.core
    if problem.has_strata:  # the intercept has no column, and its variance is only its ridge's
        core[problem.intercept] = 0.0
    return Covariance(core, system.regression, inflation * system.noise, system.pattern.places)


def _precisions(problem: Problem, parameters: Array, inflation: float) -> list[tuple[Array, Array]]:
    """Return `Solution.precisions` at these parameters."""
    lambdas = np.exp(parameters[: len(problem.owners)]) / inflation
    precisions: list[tuple[Array, Array]] = []
    for run, block in zip(problem.slices, problem.blocks, strict=True):
        for diagonal in block.penalties:
            positions = np.arange(run.start, run.stop)
            precisions.append((positions, lambdas[len(precisions)] * diagonal))
    return precisions


def _laplace(problem: Problem, rival: Iterate, near: LikelihoodPoint) -> tuple[Array, Laplace]:
    """Return a rival's mode, found closely enough to report, and its Laplace approximation."""
    if rival.laplace:
        return rival.coef, rival.laplace
    start = problem.expand_at(rival.coef, rival.parameters, near)
    precision = problem.criterion.precision(rival.parameters)
    mode = problem.finder.solve(start, precision, RIVAL_TOLERANCE)
    system = problem.criterion.laplace_system(mode)
    step = _last_step(mode.step, mode.converged)
    return mode.expansion.point.coef, Laplace(step, system, system.inverse())


def _rivals(search: Search, inflation: float) -> list[Rival]:
    """Return the other modes that the search found, without any that cannot be refined."""
    problem, rivals = search.problem, []
    near = search.best.current.mode.expansion.point
    for rival in search.rivals():
        try:
            coef, (step, system, inverse) = _laplace(problem, rival, near)
        except NumericalFailure:
            continue
        coef = problem.finder.spheres.move(coef, step)
        covariance = _covariance(problem, system, inverse, inflation)
        precisions = _precisions(problem, rival.parameters, inflation)
        rivals.append(Rival(coef, covariance, precisions, rival.value))
    return rivals
