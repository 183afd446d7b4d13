"""What a fit leaves behind: coefficients, their posterior, and degrees of freedom."""

from dataclasses import dataclass

import numpy as np

from .._families import Family
from .._state import record
from .._terms.blocks import Block, Level
from .._threads import serial_blas
from .._typing import Array
from .chunk import Outcome
from .covariance import Covariance
from .inner import SPHERE_RIDGE, NumericalFailure
from .laml import Evaluation
from .linalg import TangentSystem
from .problem import Problem
from .process import Process
from .sandwich import sandwich_covariance
from .search import Options, Search
from .working import WorkingModel

MAX_RIVALS = 3
RIVAL_TOLERANCE = 0.01  # of the Newton decrement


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

    The core coefficients have covariance R'R for a root R. Given them, the tail's deviate by
    ``-tail_regression @ core deviation`` plus independent noise.
    """

    coef: Array
    slices: list[slice]
    root: Array
    penalties: Array  # the core's diagonal for each lambda, on the scale of the covariance
    estimated: Array  # which lambdas were not fixed
    psi_shift: Array  # the core moves by psi_shift @ root with one standard deviation of psi
    tail_regression: Array
    tail_deviation: Array
    smoothing: Array
    psi: float
    scale: float
    eta: Array
    loglik: float
    laml: float
    edf: Array
    aic_df: float
    aliased: Array  # by coefficient: only the negligible ridge holds it
    rival_gaps: Array  # by lag block: how far behind in LAML the best different w is
    converged: bool
    n_iter: int
    n_hessians: int
    covariance: Covariance
    precisions: list[tuple[Array, Array]]  # for each lambda: positions, and lambda S there
    coef_by_psi: Array  # how the coefficients move with one posterior SD of psi
    rivals: list[Rival]
    working: WorkingModel
    sandwich: Covariance | None = None
    process: Process | None = None
    strata: Array | None = None


def solve(
    blocks: list[Block],
    outcome: Outcome,
    family: Family,
    strata: Array | None,
    fixed: Array,
    options: Options,
    paper: bool = False,
) -> Solution:
    """Call `fit_blocks` on blocks that name their stratum."""
    for block in blocks:
        if strata is not None and block.stratum is not None:
            block.level = Level(strata, block.stratum)
    return fit_blocks(blocks, outcome, family, fixed, options, paper=paper)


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
    with serial_blas(), np.errstate(over="ignore", invalid="ignore"):
        problem = Problem(blocks, outcome, family, fixed, paper)
        search = Search(problem, options)
        search.run()
        solution = _summarize(search)
        if sandwich_keys is not None:
            working = solution.working
            precision = search.best.current.mode.precision / working.inflation
            solution.sandwich = sandwich_covariance(
                working, solution.covariance, precision, sandwich_keys
            )
        return solution


def _summarize(search: Search) -> Solution:
    problem, best = search.problem, search.best
    final, family, spheres = best.current, problem.family, problem.finder.spheres
    point, outcome = final.mode.expansion.point, problem.likelihood.outcome
    eta = problem.likelihood.linear_predictor(point)

    # With S all that was added to the information, M = (projection on the tangent) - V S.
    added = final.mode.precision + SPHERE_RIDGE * spheres.mask * (problem.criterion.poles is None)
    variances = final.inverse.full_diagonal()
    edf = 1 - spheres.mask * point.coef**2 - variances * added
    n_free = len(edf) - len(spheres.slices)
    aic_df = n_free - final.system.trace_products(final.inverse, added[None])[0, 0]

    scale, inflation = 1.0, 1.0
    if family.extra == "scale":
        # Pearson's estimate, unlike the deviance's, is consistent under the variance law alone.
        mu = family.mean(eta)
        pearson = outcome.weight @ ((outcome.y - mu) ** 2 / family.variance(mu, 0.0))
        scale = pearson / max(outcome.weight.sum() - edf.sum(), 1.0)
        inflation = np.sqrt(scale / np.exp(point.psi))

    root, free = final.system.root(), problem.box.lower < problem.box.upper
    smoothing, n_core = np.exp(final.parameters[:-1]), len(root)
    psi_deviation = free[-1] / np.sqrt(abs(final.curvature[-1, -1]) + 1.0)
    return Solution(
        coef=spheres.move(point.coef, best.converged * final.mode.step),
        slices=problem.slices,
        root=inflation * root,
        penalties=smoothing[:, None] * problem.criterion.penalties[:, :n_core] / inflation**2,
        estimated=free[:-1],
        psi_shift=psi_deviation * final.system.factor.T @ final.coef_by_parameter[:n_core, -1],
        tail_regression=final.system.regression,
        tail_deviation=inflation / np.sqrt(final.system.tail),
        smoothing=smoothing,
        psi=point.psi,
        scale=scale,
        eta=eta,
        loglik=point.loglik,
        laml=final.value,
        edf=edf,
        aic_df=aic_df,
        aliased=_aliased(problem, final),
        rival_gaps=search.rival_gaps(),
        converged=best.converged,
        n_iter=max(best.n_iter, 1),
        n_hessians=problem.likelihood.n_hessians,
        covariance=_covariance(final, inflation**2),
        precisions=_precisions(problem, final, inflation**2),
        coef_by_psi=psi_deviation * final.coef_by_parameter[:, -1],
        rivals=_rivals(search, inflation**2),
        working=WorkingModel(problem.likelihood, point, final.system, inflation**2),
    )


def _covariance(final: Evaluation, inflation: float) -> Covariance:
    system = final.system
    within = inflation / system.tail[:, None, None]
    places = np.arange(len(within))
    return Covariance(inflation * final.inverse.core, system.regression[:, None], within, places)


def _precisions(problem: Problem, final: Evaluation, inflation: float) -> list[tuple[Array, Array]]:
    precisions = []
    for k, owner in enumerate(problem.owners):
        run, factor = problem.slices[owner], np.exp(final.parameters[k]) / inflation
        precisions.append((np.r_[run], factor * problem.criterion.penalties[k, run]))
    return precisions


def _rivals(search: Search, inflation: float) -> list[Rival]:
    problem, rivals = search.problem, []
    for rival in search.rivals()[:MAX_RIVALS]:
        precision = problem.criterion.precision(rival.parameters)
        try:
            start = problem.expand_at(rival.coef, rival.parameters)
            mode = problem.finder.solve(start, precision, RIVAL_TOLERANCE)
            final = problem.criterion.evaluate(rival.parameters, mode)
        except NumericalFailure:
            continue
        coef = problem.finder.spheres.move(mode.expansion.point.coef, mode.converged * mode.step)
        precisions = _precisions(problem, final, inflation)
        rivals.append(Rival(coef, _covariance(final, inflation), precisions, final.value))
    return rivals


def _aliased(problem: Problem, final: Evaluation) -> Array:
    """Find the unpenalized coefficients that the data leave free, with all others held."""
    information, ridge = final.mode.expansion.information, problem.criterion.ridge
    held = 1e6 * (information.full_diagonal() + 1.0)
    precision = np.where(problem.unpenalized, ridge, held)
    system = TangentSystem(information.core, information, precision, final.system.normals[:, :0])
    return system.inverse().full_diagonal() * ridge > 1e-3
