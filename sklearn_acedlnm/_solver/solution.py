"""What a fit leaves behind: coefficients, their posterior, and degrees of freedom."""

from dataclasses import dataclass

import numpy as np

from .._families import Family
from .._terms.blocks import Block
from .._threads import serial_blas
from .._typing import Array
from .backfitting import BackfittingSearch
from .chunk import Outcome
from .inner import SPHERE_RIDGE
from .laml import Evaluation
from .linalg import TangentSystem
from .problem import Problem
from .search import Options, Search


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


def solve(
    blocks: list[Block],
    outcome: Outcome,
    family: Family,
    strata: Array | None,
    fixed: Array,
    options: Options,
    paper: bool = False,
) -> Solution:
    """Fit the blocks; see `Problem` for the arguments."""
    with serial_blas(), np.errstate(over="ignore", invalid="ignore"):
        problem = Problem(blocks, outcome, family, strata, fixed, paper)
        search = (BackfittingSearch if len(problem.lag_terms) > 1 else Search)(problem, options)
        search.run()
        return _summarize(search)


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
    )


def _aliased(problem: Problem, final: Evaluation) -> Array:
    """Find the unpenalized coefficients that the data leave free, with all others held."""
    information, ridge = final.mode.expansion.information, problem.criterion.ridge
    held = 1e6 * (information.full_diagonal() + 1.0)
    precision = np.where(problem.unpenalized, ridge, held)
    system = TangentSystem(information.core, information, precision, final.system.normals[:, :0])
    return system.inverse().full_diagonal() * ridge > 1e-3
