"""A model assembled for fitting, with its first guess and the limits of its parameters."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._families import Family
from .._terms.blocks import Block, CurveBlock, LagBlock
from .._typing import Array
from .chunk import Outcome
from .inner import ModeFinder, Spheres
from .laml import Criterion
from .likelihood import Expansion, Likelihood, Point
from .outer import Box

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

    ``fixed`` holds each log lambda and then psi, with NaN for those to estimate.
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
        self.likelihood = likelihood = Likelihood(blocks, outcome, family)
        self.slices = likelihood.slices
        self.lag_terms = [
            LagTerm(i, [j for j, curve in enumerate(blocks) if getattr(curve, "lag", None) is lag])
            for i, lag in enumerate(blocks)
            if isinstance(lag, LagBlock)
        ]
        self.curves = [index for term in self.lag_terms for index in term.curves]
        runs = [self.slices[term.lag] for term in self.lag_terms]
        self.finder = ModeFinder(likelihood, Spheres(runs, likelihood.n_core, likelihood.size))

        self.owners = np.array([i for i, b in enumerate(blocks) for _ in b.penalties], dtype=int)
        own = [isinstance(blocks[owner], LagBlock | CurveBlock) for owner in self.owners]
        self.lag_term_penalties = np.flatnonzero(own)
        penalties = np.zeros((len(self.owners), likelihood.size))
        for i, block in enumerate(blocks):
            penalties[self.owners == i, self.slices[i]] = block.penalties
        self.unpenalized = ~penalties.any(axis=0) & (self.finder.spheres.mask == 0)
        self.fixed = fixed.copy()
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
        return self.likelihood.expand_at(coef, parameters[-1])

    def parameters_of(self, blocks: Sequence[int]) -> Array:
        """Return which parameters belong to these blocks; psi is always among them."""
        return np.append(np.isin(self.owners, blocks), True)

    def subproblem(self, blocks: Sequence[int], offset: Array) -> "Problem":
        """Return the problem of some of the blocks, the intercept first, with another offset."""
        outcome = replace(self.likelihood.outcome, offset=offset)
        fixed, paper = self.fixed[self.parameters_of(blocks)], self.criterion.poles is not None
        return Problem([self.blocks[i] for i in blocks], outcome, self.family, fixed, paper)

    def _pilot(self) -> tuple[Start, Box]:
        """Fit with flat lag weights and moderate smoothing, and estimate psi by moments."""
        likelihood, outcome = self.likelihood, self.likelihood.outcome
        coef = np.zeros(likelihood.size)
        mean = np.average(outcome.y, weights=outcome.weight)
        offset = np.average(outcome.offset, weights=outcome.weight)
        coef[self.slices[0]] = self.family.link(mean) - offset
        for term in self.lag_terms:
            coef[self.slices[term.lag]] = self.lag_block(term).shapes["flat"]
        psi_bounds = self.family.psi_bounds(outcome.y, outcome.weight)
        eta = outcome.offset + coef[self.slices[0]]
        parameters = np.zeros(len(self.fixed))
        for tolerance in (10.0, None):
            psi = self.family.initial_psi(outcome.y, self.family.mean(eta), outcome.weight)
            psi = np.clip(psi, *psi_bounds) if np.isnan(self.fixed[-1]) else self.fixed[-1]
            expansion = likelihood.expand_at(coef, psi)
            information = expansion.information.full_diagonal()
            typical = information[self.slices[0]]
            self.criterion.ridge = RELATIVE_RIDGE * np.maximum(information, 1e-3 * typical)
            self.criterion.ridge[self.slices[0]] = 0.0
            self.criterion.ridge *= self.unpenalized
            parameters[-1] = psi
            parameters = self.moderate_smoothing(
                expansion, parameters, range(len(self.blocks)), False
            )
            if tolerance is not None:
                precision = self.criterion.precision(parameters)
                point = self.finder.solve(expansion, precision, tolerance, True).expansion.point
                coef, eta = point.coef, likelihood.linear_predictor(point)
        lower = np.append(parameters[:-1] - LOG_LAMBDA_RANGE, psi_bounds[0])
        upper = np.append(parameters[:-1] + LOG_LAMBDA_RANGE, psi_bounds[1])
        free = np.isnan(self.fixed)
        box = Box(np.where(free, lower, self.fixed), np.where(free, upper, self.fixed))
        return Start(expansion, parameters), box

    def moderate_smoothing(
        self, expansion: Expansion, parameters: Array, blocks: Sequence[int], refine: bool = True
    ) -> Array:
        """Return ``parameters`` with each lambda of ``blocks`` set to leave a few df."""
        parameters, penalties = parameters.copy(), self.criterion.penalties
        chosen = [k for k, owner in enumerate(self.owners) if owner in blocks]
        targets = [START_DF if k in self.lag_term_penalties else np.inf for k in chosen]
        information = expansion.information.full_diagonal() + self.finder.spheres.mask
        for k, df in zip(chosen, targets, strict=True):
            active = penalties[k] > 0
            parameters[k] = log_lambda_for(information[active] / penalties[k, active], df)

        # The diagonal overstates what the data know of f and w; their posterior does not.
        refined = [(k, df) for k, df in zip(chosen, targets, strict=True) if refine and df < np.inf]
        if refined:
            precision = self.criterion.precision(parameters)
            root = self.finder.gauss_newton_system(expansion, precision).root()
        for k, df in refined:
            active = np.flatnonzero(penalties[k])
            part = root[:, active] * np.sqrt(precision[active])
            shrinkage = np.clip(lapack.dsyevd(part.T @ part, compute_v=0)[0], 1e-12, 1 - 1e-9)
            parameters[k] += log_lambda_for(1 / shrinkage - 1, df)
        return np.where(np.isnan(self.fixed), parameters, self.fixed)
