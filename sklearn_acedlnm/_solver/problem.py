"""A model assembled for fitting, with its first guess and the limits of its parameters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._families import Family
from .._typing import Array
from .._terms.blocks import Block, CurveBlock, LagBlock
from .chunk import Outcome
from .inner import ModeFinder, Spheres
from .laml import Criterion
from .likelihood import Expansion, Likelihood
from .outer import Box

RELATIVE_RIDGE = 1e-9
LOG_LAMBDA_RANGE = 25.0
_START_DF = {CurveBlock: 2.0, LagBlock: 3.0}


def log_lambda_for(information: Array, penalty: Array, df: float) -> float:
    """Return the log lambda that leaves about ``df``, or half, of a diagonal penalty's rank."""
    ratios = np.maximum(information[penalty > 0], 1e-100) / penalty[penalty > 0]
    grid = np.log(ratios.max()) + np.linspace(-20.0, 4.0, 49)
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
        strata: Array | None,
        fixed: Array,
        paper: bool = False,
    ) -> None:
        self.blocks, self.family = blocks, family
        self.likelihood = likelihood = Likelihood(blocks, outcome, family, strata)
        self.slices = likelihood.slices
        self.lag_terms = [
            LagTerm(i, [j for j, curve in enumerate(blocks) if getattr(curve, "lag", None) is lag])
            for i, lag in enumerate(blocks)
            if isinstance(lag, LagBlock)
        ]
        runs = [self.slices[term.lag] for term in self.lag_terms]
        self.finder = ModeFinder(likelihood, Spheres(runs, likelihood.n_core, likelihood.size))

        self.owners = np.array([i for i, b in enumerate(blocks) for _ in b.penalties], dtype=int)
        penalties = np.zeros((len(self.owners), likelihood.size))
        for i, block in enumerate(blocks):
            penalties[self.owners == i, self.slices[i]] = block.penalties
        self.fixed = fixed.copy()
        if family.extra is None:
            self.fixed[-1] = 0.0
        poles = None
        if paper and runs:
            poles = np.zeros(likelihood.size)
            for run, term in zip(runs, self.lag_terms, strict=True):
                poles[run] = self.lag_block(term).shapes[0]
        self.criterion = Criterion(self.finder, penalties, np.zeros(likelihood.size), poles)
        self.pilot, self.box = self._pilot()

    def lag_block(self, term: LagTerm) -> LagBlock:
        block = self.blocks[term.lag]
        assert isinstance(block, LagBlock)
        return block

    def _pilot(self) -> tuple[Start, Box]:
        """Fit with flat lag weights and moderate smoothing, and estimate psi by moments."""
        likelihood, outcome = self.likelihood, self.likelihood.outcome
        coef = np.zeros(likelihood.size)
        mean = np.average(outcome.y, weights=outcome.weight)
        offset = np.average(outcome.offset, weights=outcome.weight)
        coef[self.slices[0]] = self.family.link(mean) - offset
        for term in self.lag_terms:
            coef[self.slices[term.lag]] = self.lag_block(term).shapes[0]
        psi_bounds = self.family.psi_bounds(outcome.y, outcome.weight)
        eta = outcome.offset + coef[self.slices[0]]
        parameters = np.zeros(len(self.fixed))
        for tolerance in (10.0, None):
            psi = self.family.initial_psi(outcome.y, self.family.mean(eta), outcome.weight)
            psi = np.clip(psi, *psi_bounds) if np.isnan(self.fixed[-1]) else self.fixed[-1]
            expansion = likelihood.expand(likelihood.evaluate(coef, psi))
            information = expansion.information.full_diagonal()
            typical = information[self.slices[0]]
            self.criterion.ridge = RELATIVE_RIDGE * np.maximum(information, 1e-3 * typical)
            self.criterion.ridge[self.slices[0]] = 0.0
            self.criterion.ridge *= 1 - self.finder.spheres.mask
            parameters[-1] = psi
            parameters = self.moderate_smoothing(expansion, parameters, range(len(self.blocks)))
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
        self, expansion: Expansion, parameters: Array, blocks: Sequence[int]
    ) -> Array:
        """Return ``parameters`` with each lambda of ``blocks`` set to leave a few df."""
        parameters = parameters.copy()
        information = expansion.information.full_diagonal() + self.finder.spheres.mask
        for k in np.flatnonzero(np.isin(self.owners, blocks)):
            penalty = self.criterion.penalties[k]
            df = _START_DF.get(type(self.blocks[self.owners[k]]), np.inf)
            parameters[k] = log_lambda_for(information, penalty, df)
        return np.where(np.isnan(self.fixed), parameters, self.fixed)
