"""What a fit leaves behind: coefficients, their posterior, and degrees of freedom."""

from dataclasses import dataclass

import numpy as np

from .._families import Family
from .._state import record
from .._terms import Block
from .._threads import serial_blas
from .._typing import Array
from .algebra import Arrow, TangentSystem
from .covariance import Covariance, aliased, degrees_of_freedom, sandwich_covariance
from .latent import Process, ProcessPrior, ProfileLikelihood
from .likelihood import NumericalFailure, Outcome, Point, WorkingModel
from .optimize import Evaluation, Problem
from .search import RIVAL_TOLERANCE, Iterate, Laplace, Options, Search

FADED_EDF = 1e-3  # a process with fewer degrees of freedom is reported as absent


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
    """A fitted model, as arrays. ``slices`` says where each block's coefficients are.

    ``loglik`` is given the process, and conditional on the totals of the strata.
    """

    coef: Array
    slices: list[slice]
    covariance: Covariance
    precisions: list[tuple[Array, Array]]  # for each lambda: positions, and lambda S there
    estimated: Array  # which lambdas were not fixed
    smoothing: Array
    psi: float
    coef_by_psi: Array  # how the coefficients move with one posterior SD of psi
    scale: float
    eta: Array
    loglik: float
    laml: float
    edf: Array
    aic_df: float
    aliased: Array  # by coefficient: only the negligible ridge holds it
    rivals: list[Rival]
    rival_gaps: Array  # by lag block: how far behind in LAML the best different w is
    converged: bool
    n_iter: int
    n_hessians: int
    working: WorkingModel
    sandwich: Covariance | None = None
    process: Process | None = None
    strata: Array | None = None  # by code, beside the intercept, which holds their mean


def fit_blocks(
    blocks: list[Block],
    outcome: Outcome,
    family: Family,
    fixed: Array,
    options: Options,
    *,
    paper: bool = False,
    sandwich_keys: Array | None = None,
) -> Solution:
    """Fit the blocks; see `Problem` for the arguments.

    With ``sandwich_keys``, the rows' places in series and time, the sandwich is computed too.
    """
    with serial_blas(), np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        search = Search(Problem(blocks, outcome, family, fixed, paper), options)
        search.run()
        solution = _summarize(search)
        if sandwich_keys is not None:
            edf = solution.edf.sum()
            solution.sandwich = sandwich_covariance(
                solution.working, solution.covariance, sandwich_keys, edf
            )
        return solution


def _summarize(search: Search) -> Solution:
    problem, best = search.problem, search.best
    final, likelihood, n = best.current, problem.likelihood, len(problem.owners)
    point = final.mode.expansion.point
    eta, df = likelihood.linear_predictor(point), degrees_of_freedom(problem, final)
    scale, inflation = 1.0, 1.0
    if problem.family.extra == "scale":
        scale = _pearson_scale(problem, eta, df.by_coefficient.sum() + df.latent)
        if likelihood.n_process_parameters:  # a smaller scale would narrow the process's part too
            scale = max(scale, np.exp(point.psi))
        inflation = scale / np.exp(point.psi)

    free = problem.box.lower < problem.box.upper
    psi_deviation = free[-1] / np.sqrt(abs(final.curvature[-1, -1]) + 1.0)
    solution = Solution(
        coef=problem.finder.spheres.move(point.coef, best.converged * final.mode.step),
        slices=problem.slices,
        covariance=_covariance(problem, final.system, final.inverse, inflation),
        precisions=_precisions(problem, final.parameters, inflation),
        estimated=free[:n],
        smoothing=np.exp(final.parameters[:n]),
        psi=point.psi,
        coef_by_psi=psi_deviation * final.mode.system.solve(final.forces[:, -1]),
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
        states, intercept = point.latent.values, problem.slices[0]
        solution.loglik += 0.5 * float(states @ point.latent.prior.times(states))
        if problem.has_strata:
            solution.coef[intercept] = np.average(states, weights=point.latent.weight)
            solution.strata = np.full(likelihood.labels.max() + 1, np.nan)
            solution.strata[likelihood.labels] = states - solution.coef[intercept]
            for rival in solution.rivals:
                rival.coef[intercept] = solution.coef[intercept]
        else:
            solution.process = _process(likelihood, final, df.latent, inflation)
    return solution


def _pearson_scale(problem: Problem, eta: Array, edf: float) -> float:
    """Return Pearson's estimate, which unlike the deviance's needs only the variance law."""
    outcome, mu = problem.likelihood.outcome, problem.family.mean(eta)
    variance = problem.family.variance(mu, 0.0) + 1e-300  # a mean can underflow in a run of zeros
    pearson = outcome.weight @ ((outcome.y - mu) ** 2 / variance)
    return pearson / max(outcome.weight.sum() - edf, 1.0)


def _process(
    likelihood: ProfileLikelihood, final: Evaluation, edf: float, inflation: float
) -> Process:
    mode, moments = final.mode.expansion.point.latent, final.moments
    assert mode and moments and isinstance(mode.prior, ProcessPrior)
    order, present = np.argsort(likelihood.labels), float(edf >= FADED_EDF)
    with_fixed = moments.with_fixed / np.bincount(likelihood.of_rows)
    return Process(
        present * float(mode.prior.rho),
        present * float(np.sqrt(mode.prior.variance)),
        present * edf,
        likelihood.labels[order],
        present * moments.mean[order],
        *(
            present * inflation * v[order]
            for v in (moments.variance, moments.next_covariance, with_fixed)
        ),
    )


def _covariance(
    problem: Problem, system: TangentSystem, inverse: Arrow, inflation: float
) -> Covariance:
    core = inflation * inverse.core
    if problem.has_strata:
        core[problem.slices[0]] = 0.0
    return Covariance(core, system.regression, inflation * system.noise, system.pattern.places)


def _precisions(problem: Problem, parameters: Array, inflation: float) -> list[tuple[Array, Array]]:
    pairs = zip(problem.slices, problem.blocks, strict=True)
    penalties = [(np.r_[run], row) for run, block in pairs for row in block.penalties]
    factors = np.exp(parameters[: len(penalties)]) / inflation
    return [(at, factor * row) for (at, row), factor in zip(penalties, factors, strict=True)]


def _laplace(problem: Problem, rival: Iterate, near: Point) -> tuple[Array, Laplace]:
    """Return a rival's mode, found closely enough to report, and its Laplace approximation."""
    if rival.laplace:
        return rival.coef, rival.laplace
    start = problem.expand_at(rival.coef, rival.parameters, near)
    precision = problem.criterion.precision(rival.parameters)
    mode = problem.finder.solve(start, precision, RIVAL_TOLERANCE)
    system = problem.criterion.laplace_system(mode)
    return mode.expansion.point.coef, Laplace(mode.converged * mode.step, system, system.inverse())


def _rivals(search: Search, inflation: float) -> list[Rival]:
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
