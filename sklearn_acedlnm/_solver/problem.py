"""A model assembled for fitting, with its first guess and the limits of its parameters."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._families import Family
from .._terms.blocks import Block, CurveBlock, LagBlock, StrataBlock
from .._typing import Array
from .chunk import Outcome
from .inner import ModeFinder
from .laml import Criterion
from .likelihood import Expansion, Point
from .outer import Box
from .partition import latent_block
from .penalties import Penalties
from .process_start import ABSENT, process_start
from .profile import ProfileLikelihood, likelihood_of
from .spheres import Spheres

RELATIVE_RIDGE = 1e-9
LOG_LAMBDA_RANGE = 25.0
START_DF = 2.0  # for w and f
_LOG_LAMBDA_GRID = np.linspace(-36.0, 4.0, 41)


def log_lambda_for(ratios: Array, df: float) -> float:
    """Return the log lambda that leaves ``df``, or half, of directions with these ratios.

    A ratio is that of the information to the penalty in one direction.
    """
    ratios = np.maximum(ratios, 1e-100)
    grid = np.log(ratios.max()) + _LOG_LAMBDA_GRID
    left = (ratios / (ratios + np.exp(grid)[:, None])).sum(axis=1)
    return np.interp(-min(df, len(ratios) / 2), -left, grid)


class LagTerm(NamedTuple):
    """A lag block and the curves that use it, by position in the list of blocks."""

    lag: int
    curves: list[int]


class Start(NamedTuple):
    """Where an ascent begins."""

    expansion: Expansion
    parameters: Array


class Problem:
    """Blocks, outcome and criterion. The first block is the intercept.

    ``fixed`` holds each log lambda and then psi, with NaN for those to estimate. Among the
    parameters, the two of a process come between them.
    """

    def __init__(
        self,
        blocks: list[Block],
        outcome: Outcome,
        family: Family,
        fixed: Array,
        paper: bool = False,
    ) -> None:
        self.blocks, self.family = blocks, family
        self.likelihood = likelihood = likelihood_of(blocks, outcome, family)
        self.slices, pattern = likelihood.slices, likelihood.layout.pattern
        terms = {b: LagTerm(i, []) for i, b in enumerate(blocks) if isinstance(b, LagBlock)}
        for i, block in enumerate(blocks):
            if isinstance(block, CurveBlock):
                terms[block.lag].curves.append(i)
        self.lag_terms = list(terms.values())
        self.curves = [index for term in self.lag_terms for index in term.curves]
        runs = [self.slices[term.lag] for term in self.lag_terms]
        self.finder = ModeFinder(likelihood, Spheres(runs, pattern))

        self.owners = np.array([i for i, b in enumerate(blocks) for _ in b.penalties], dtype=int)
        own = [isinstance(blocks[owner], LagBlock | CurveBlock) for owner in self.owners]
        self.lag_term_penalties = np.flatnonzero(own)
        diagonals = [(self.slices[i], row) for i, b in enumerate(blocks) for row in b.penalties]
        penalties = Penalties.of(diagonals, pattern)
        self.unpenalized = self.finder.spheres.mask == 0
        self.unpenalized[penalties.columns] = False
        self.has_strata = isinstance(latent_block(blocks), StrataBlock)
        self.fixed = np.insert(fixed, -1, [np.nan] * likelihood.n_process_parameters)
        if family.extra is None:
            self.fixed[-1] = 0.0
        poles = None
        if paper and runs:
            poles = np.zeros(likelihood.size)
            for run, term in zip(runs, self.lag_terms, strict=True):
                poles[run] = self.lag_block(term).shapes["flat"]
        self.criterion = Criterion(self.finder, penalties, np.zeros(likelihood.size), poles)
        self.pilot, self.box = self._pilot()

    def lag_block(self, term: LagTerm) -> LagBlock:
        block = self.blocks[term.lag]
        assert isinstance(block, LagBlock)
        return block

    def expand_at(self, coef: Array, parameters: Array, near: Point | None = None) -> Expansion:
        """Expand the likelihood; a point ``near`` these coefficients saves work on a process."""
        return self.finder.expand_at(coef, parameters, near)

    def parameters_of(self, blocks: Sequence[int]) -> Array:
        """Return which parameters belong to these blocks; psi is always among them."""
        has_process = latent_block([self.blocks[i] for i in blocks]) is not None
        process = np.full(self.likelihood.n_process_parameters, has_process)
        return np.concatenate([np.isin(self.owners, blocks), process, [True]])

    def subproblem(self, blocks: Sequence[int], offset: Array) -> "Problem":
        """Return the problem of some of the blocks, the intercept first, with another offset."""
        outcome = replace(self.likelihood.outcome, offset=offset)
        fixed = np.append(
            self.fixed[: len(self.owners)][np.isin(self.owners, blocks)], self.fixed[-1]
        )
        paper = self.criterion.poles is not None
        return Problem([self.blocks[i] for i in blocks], outcome, self.family, fixed, paper)

    def _pilot(self) -> tuple[Start, Box]:
        """Fit with flat lag weights and moderate smoothing; estimate the rest by moments."""
        likelihood, outcome, n = self.likelihood, self.likelihood.outcome, len(self.owners)
        level = self.family.link(np.average(outcome.y, weights=outcome.weight))
        level -= np.average(outcome.offset, weights=outcome.weight)
        coef, eta, point = np.zeros(likelihood.size), outcome.offset + level, None
        coef[self.slices[0]] = 0.0 if self.has_strata else level
        for term in self.lag_terms:
            coef[self.slices[term.lag]] = self.lag_block(term).shapes["flat"]
        psi_bounds = self.family.psi_bounds(outcome.y, outcome.weight)
        if not np.isnan(self.fixed[-1]):
            psi_bounds = self.fixed[-1], self.fixed[-1]
        parameters = np.zeros(len(self.fixed))
        parameters[n:-1] = ABSENT[: likelihood.n_process_parameters]
        for tolerance in (10.0, None):
            psi = self.family.initial_psi(outcome.y, self.family.mean(eta), outcome.weight)
            parameters[-1] = np.clip(psi, *psi_bounds)
            expansion = self.expand_at(coef, parameters, point)
            information = self._set_ridge(expansion)
            parameters = self._balanced(information, parameters, range(n))
            if tolerance is not None:
                precision = self.criterion.precision(parameters)
                point = self.finder.solve(expansion, precision, tolerance, True).expansion.point
                coef, eta = point.coef, likelihood.linear_predictor(point)
        lower, upper = parameters - LOG_LAMBDA_RANGE, parameters + LOG_LAMBDA_RANGE
        lower[-1], upper[-1] = psi_bounds
        if isinstance(likelihood, ProfileLikelihood) and not self.has_strata:
            parameters[n:], lower[n:], upper[n:] = process_start(
                likelihood, expansion.point, psi_bounds
            )
        free = np.isnan(self.fixed)
        box = Box(np.where(free, lower, self.fixed), np.where(free, upper, self.fixed))
        if likelihood.n_process_parameters:
            parameters = np.clip(parameters, box.lower, box.upper)
            expansion = self.expand_at(coef, parameters, expansion.point)
        return Start(expansion, parameters), box

    def _set_ridge(self, expansion: Expansion) -> Array:
        """Scale the ridge to the diagonal of the information, and return that diagonal."""
        information = expansion.information.full_diagonal()
        if self.has_strata:  # they may leave nothing but rounding error of a column
            information = self.likelihood.gross_information(expansion)
        typical = sum(state.derivatives[1].sum() for state in expansion.point.states)
        ridge = RELATIVE_RIDGE * np.maximum(information, 1e-3 * typical) * self.unpenalized
        # Beside strata the intercept has no column, and with this precision no part in LAML.
        ridge[self.slices[0]] = 2 * np.pi * self.has_strata
        self.criterion.ridge = ridge
        return information

    def _balanced(self, information: Array, parameters: Array, chosen: Iterable[int]) -> Array:
        """Set the ``chosen`` lambdas from the diagonal of the information."""
        parameters, own = parameters.copy(), set(self.lag_term_penalties)
        information = information + self.finder.spheres.mask
        for k in chosen:
            active, penalty = self.criterion.penalties.row(k)
            df = START_DF if k in own else np.inf
            parameters[k] = log_lambda_for(information[active] / penalty, df)
        return np.where(np.isnan(self.fixed), parameters, self.fixed)

    def moderate_smoothing(
        self, expansion: Expansion, parameters: Array, blocks: Sequence[int]
    ) -> Array:
        """Return ``parameters`` with each lambda of ``blocks`` set to leave a few df."""
        chosen = np.flatnonzero(np.isin(self.owners, blocks))
        parameters = self._balanced(expansion.information.full_diagonal(), parameters, chosen)
        # The diagonal overstates what the data know of f and w; their posterior does not.
        precision = self.criterion.precision(parameters)
        inverse = self.finder.gauss_newton_system(expansion, precision).inverse()
        for k in np.intersect1d(chosen, self.lag_term_penalties):
            active, _ = self.criterion.penalties.row(k)
            root = np.sqrt(precision[active])
            shrinkage = lapack.dsyevd(
                root[:, None] * inverse.submatrix(active) * root, compute_v=0
            )[0]
            parameters[k] += log_lambda_for(1 / np.clip(shrinkage, 1e-12, 1 - 1e-9) - 1, START_DF)
        return np.where(np.isnan(self.fixed), parameters, self.fixed)
