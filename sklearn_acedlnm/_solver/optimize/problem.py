"""A model assembled for fitting."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._families import Family
from ..._terms import MANY_ROWS, Block, CurveBlock, LagBlock, StrataBlock
from ..._typing import Array
from ..algebra import Penalties, Spheres
from ..kernels import aligned_zeros, as_slice, padded_size
from ..latent import ProfileLikelihood
from ..likelihood import Expansion, Likelihood, Outcome, Point, StreamedLikelihood, latent_block
from .laml import Criterion
from .mode import ModeFinder
from .pilot import START_DF, balanced, log_lambda_for, pilot_fit


class LagBlocks(NamedTuple):
    """A lag block and the curves that use it, by position in the list of blocks."""

    lag: int
    curves: list[int]


class Start(NamedTuple):
    """Where an ascent begins."""

    expansion: Expansion
    parameters: Array


def _likelihood(blocks: list[Block], outcome: Outcome, family: Family) -> Likelihood:
    if latent_block(blocks):
        return ProfileLikelihood(blocks, outcome, family)
    kind = StreamedLikelihood if len(outcome.y) >= MANY_ROWS else Likelihood
    return kind(blocks, outcome, family)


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
        self._sorted: dict[int, tuple[Array, Array]] = {}
        self._integrals: dict[int, tuple[Array, Array]] = {}
        self.likelihood = likelihood = _likelihood(blocks, outcome, family)
        self.slices, pattern = likelihood.slices, likelihood.layout.pattern
        terms = {b: LagBlocks(i, []) for i, b in enumerate(blocks) if isinstance(b, LagBlock)}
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
        expansion, parameters, self.box = pilot_fit(self)
        self.pilot = Start(expansion, parameters)

    def lag_block(self, term: LagBlocks) -> LagBlock:
        block = self.blocks[term.lag]
        assert isinstance(block, LagBlock)
        return block

    def rows_of(self, term: LagBlocks) -> Array:
        """Return the rows on which a term acts. The levels of a column are sorted once."""
        level = self.lag_block(term).level
        if level is None:
            return np.arange(len(self.likelihood.outcome.y))
        if id(level.codes) not in self._sorted:
            order = np.argsort(level.codes, kind="stable")
            self._sorted[id(level.codes)] = order, level.codes[order]
        order, ordered = self._sorted[id(level.codes)]
        return order[slice(*np.searchsorted(ordered, [level.code, level.code + 1]))]

    def rows_and_integrals(self, term: LagBlocks) -> tuple[Array, Array]:
        """Return `rows_of`, and their lag integrals, padded. They are kept for the next screen."""
        if term.lag not in self._integrals:
            lag, rows = self.lag_block(term), self.rows_of(term)
            integrals = aligned_zeros(len(rows), padded_size(lag.size))
            lag.integrals(as_slice(rows), out=integrals[:, : lag.size])
            self._integrals[term.lag] = rows, integrals
        return self._integrals[term.lag]

    def expand_at(self, coef: Array, parameters: Array, near: Point | None = None) -> Expansion:
        """Expand the likelihood; a point ``near`` these coefficients saves work on a process."""
        return self.likelihood.expand(self.finder.point_at(coef, parameters, near))

    def moderate_smoothing(
        self, expansion: Expansion, parameters: Array, blocks: Sequence[int]
    ) -> Array:
        """Return ``parameters`` with each lambda of ``blocks`` set to leave a few df."""
        chosen = np.flatnonzero(np.isin(self.owners, blocks))
        parameters = balanced(self, expansion.information.full_diagonal(), parameters, chosen)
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
