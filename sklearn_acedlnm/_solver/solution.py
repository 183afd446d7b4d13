"""What a fit leaves behind: coefficients, their posterior, and degrees of freedom."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._families import Family
from .._typing import Array
from .._terms.blocks import Block
from .chunk import Outcome
from .inner import SPHERE_RIDGE
from .laml import Evaluation
from .linalg import TangentSystem
from .problem import Problem
from .search import Options, Search
from .threads import serial_blas

# A weak prior on each log lambda, so that one at a flat limit has a finite variance.
_LOG_LAMBDA_PRECISION = 0.1


@dataclass
class Solution:
    """A fitted model, as arrays. ``slices`` says where each block's coefficients are.

    The core coefficients have covariance R'R for a root R. Given them, the tail's deviate by
    ``-tail_regression @ core deviation`` plus independent noise.
    """

    coef: Array
    slices: list[slice]
    root: Array
    corrected_root: Array  # with the uncertainty of lambda and psi
    penalties: Array
    estimated: Array
    psi_shift: Array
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
        search = Search(Problem(blocks, outcome, family, strata, fixed, paper), options)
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
    return Solution(
        coef=spheres.move(point.coef, best.converged * final.mode.step),
        slices=problem.slices,
        root=inflation * root,
        corrected_root=inflation * _corrected_root(problem, final, root),
        penalties=np.exp(final.parameters[:-1, None]) * problem.criterion.penalties[:, : len(root)] / inflation**2,
        estimated=free[:-1],
        psi_shift=free[-1] * final.system.factor.T @ final.coef_by_parameter[: len(root), -1] / np.sqrt(abs(final.curvature[-1, -1]) + 1.0),
        tail_regression=final.system.regression,
        tail_deviation=inflation / np.sqrt(final.system.tail),
        smoothing=np.exp(final.parameters[:-1]),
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


def _corrected_root(problem: Problem, final: Evaluation, root: Array) -> Array:
    """Return a root of the covariance of Wood, Pya and Säfken (2016), for the core.

    It adds the variance of the mode, and of the covariance's root, over the uncertainty of the
    parameters. With diagonal penalties the second part is V (V o P'UP) V / 4, for the
    parameters' covariance U.
    """
    free = problem.box.lower < problem.box.upper
    if not free.any():
        return root
    values, vectors = linalg.eigh(final.curvature[np.ix_(free, free)], check_finite=False)
    spread = vectors / np.sqrt(np.maximum(values, 0.0) + _LOG_LAMBDA_PRECISION)
    n_core, covariance = len(root), final.inverse.core
    scaled = np.exp(final.parameters[:-1, None]) * problem.criterion.penalties[:, :n_core]
    moves = spread.T @ np.vstack([scaled, np.zeros(n_core)])[free]
    shift = final.coef_by_parameter[:n_core, free] @ spread
    # In the coordinates that whiten V, the total is the identity plus a well-scaled term.
    whitened = final.system.factor.T @ shift
    total = np.eye(n_core) + whitened @ whitened.T
    total += 0.25 * root @ (covariance * (moves.T @ moves)) @ root.T
    return linalg.cholesky(total, check_finite=False) @ root
