"""The blocks of a model, assembled into a likelihood, penalties and spheres."""

from typing import NamedTuple

import numpy as np

from ..._common.aliases import Array
from ..._terms import Block, CurveBlock, LagBlock, of_kind
from ..algebra import Penalties, Spheres
from ..likelihood import Expansion, Likelihood, LikelihoodPoint, has_strata
from .laml import Criterion
from .mode import ModeFinder
from .parameters import PSI


class LagBlocks(NamedTuple):
    """A lag block and the curves that use it, by position in the list of blocks."""

    lag: int
    curves: list[int]


def _lag_terms(blocks: list[Block]) -> list[LagBlocks]:
    places = {block: i for i, block in enumerate(blocks)}
    terms = {lag: LagBlocks(places[lag], []) for lag in of_kind(LagBlock, blocks)}
    for curve in of_kind(CurveBlock, blocks):
        terms[curve.lag].curves.append(places[curve])
    return list(terms.values())


class PenalizedModel:
    """All that is known of a model before anything is fitted. See `Problem` for the arguments.

    Attributes
    ----------
    slices : list of slice
        Where each block's coefficients are. ``intercept`` is the first.
    lag_terms : list of LagBlocks
        Each w with its curves f.
    owners : ndarray of shape (n_penalties,)
        The block of each penalty.
    lag_term_penalties : ndarray of int
        The penalties that act on a w or an f.
    unpenalized : ndarray of shape (n_coef,)
        Which coefficients have no penalty and lie on no sphere.
    fixed : ndarray of shape (n_parameters,)
        The value of each parameter that is fixed, and NaN for each to estimate.
    finder : ModeFinder
        The inner iteration.
    criterion : Criterion
        LAML. Its ridge is zero until the pilot fit sets it.
    """

    def __init__(
        self, blocks: list[Block], likelihood: Likelihood, fixed: Array, paper: bool
    ) -> None:
        self.blocks, self.likelihood, self.family = blocks, likelihood, likelihood.family
        self.slices, self.intercept = likelihood.slices, likelihood.slices[0]
        self.has_strata = has_strata(blocks)
        pattern = likelihood.layout.pattern

        self.lag_terms = _lag_terms(blocks)
        spheres = Spheres([self.slices[term.lag] for term in self.lag_terms], pattern)
        self.finder = ModeFinder(likelihood, spheres)

        self.owners = np.array([i for i, b in enumerate(blocks) for _ in b.penalties], dtype=int)
        self.lag_term_penalties = np.flatnonzero([blocks[owner].is_in_ace for owner in self.owners])
        diagonals = [(self.slices[i], row) for i, b in enumerate(blocks) for row in b.penalties]
        penalties = Penalties.of(diagonals, pattern)
        self.unpenalized = spheres.mask == 0
        self.unpenalized[penalties.columns] = False

        self.fixed = np.insert(fixed, PSI, np.full(likelihood.n_process_parameters, np.nan))
        if self.family.extra is None:
            self.fixed[PSI] = 0.0
        poles = self.flat_weights() if paper and self.lag_terms else None
        components = np.flatnonzero([blocks[owner].role == "components" for owner in self.owners])
        ridge = np.zeros(likelihood.size)
        self.criterion = Criterion(self.finder, penalties, ridge, components, poles)

    def lag_block(self, term: LagBlocks) -> LagBlock:
        block = self.blocks[term.lag]
        assert isinstance(block, LagBlock)
        return block

    def flat_weights(self) -> Array:
        """Return coefficients in which every w is constant over the lags, and all else is zero."""
        coef = np.zeros(self.likelihood.size)
        for term in self.lag_terms:
            coef[self.slices[term.lag]] = self.lag_block(term).shapes["flat"]
        return coef

    def with_fixed_values(self, parameters: Array) -> Array:
        """Return a copy of ``parameters`` in which those that are fixed have their values."""
        return np.where(np.isnan(self.fixed), parameters, self.fixed)

    def expand_at(
        self, coef: Array, parameters: Array, near: LikelihoodPoint | None = None
    ) -> Expansion:
        """Expand the likelihood; a point ``near`` these coefficients saves work on a process."""
        return self.likelihood.expand(self.finder.point_at(coef, parameters, near))
