"""A model that is ready for the search: assembled, and with its pilot fit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._common.aliases import Array
from ..._families import Family
from ..._terms import MANY_ROWS, Block
from ..kernels import aligned_zeros, as_slice, padded_size
from ..latent import CrossedLikelihood, LeanProfileLikelihood, ProfileLikelihood
from ..likelihood import (
    Expansion,
    Likelihood,
    Outcome,
    StreamedLikelihood,
    is_crossed,
    latent_block,
)
from .component_start import start_components
from .parameters import Guess
from .penalized_model import LagBlocks, PenalizedModel
from .pilot import lambdas_from_posterior, pilot_fit


class Start(NamedTuple):
    """Where an ascent begins."""

    expansion: Expansion
    parameters: Array  # (n_parameters,)


def _likelihood(blocks: list[Block], outcome: Outcome, family: Family) -> Likelihood:
    many_rows = len(outcome.y) >= MANY_ROWS
    if is_crossed(blocks):
        return CrossedLikelihood(blocks, outcome, family)
    if latent_block(blocks):
        return (LeanProfileLikelihood if many_rows else ProfileLikelihood)(blocks, outcome, family)
    return (StreamedLikelihood if many_rows else Likelihood)(blocks, outcome, family)


class Problem(PenalizedModel):
    """A model with a first start, and with what the search needs to make other starts.

    Parameters
    ----------
    blocks : list of Block
        The first is the intercept.
    outcome : Outcome
        The response, with its weights and offset.
    family : Family
        Its distribution.
    fixed : ndarray of shape (n_penalties + 1,)
        Each log lambda and then psi, with NaN for those to estimate. A process is always estimated.
    paper : bool, default=False
        Whether LAML is the paper's: see `Criterion`.
    guess : Guess, optional
        Starting values that replace the pilot's.

    Attributes
    ----------
    pilot : Start
        The fit with flat lag weights.
    box : Box
        The limits of the parameters.
    """

    def __init__(
        self,
        blocks: list[Block],
        outcome: Outcome,
        family: Family,
        fixed: Array,
        paper: bool = False,
        guess: Guess | None = None,
    ) -> None:
        super().__init__(blocks, _likelihood(blocks, outcome, family), fixed, paper)
        guess = guess or Guess()
        expansion, parameters, box = pilot_fit(self, guess)
        parameters, self.box = start_components(self, expansion, parameters, box)
        if (smoothing := guess.smoothing) is not None:
            given = np.flatnonzero(~np.isnan(smoothing))
            parameters[given] = smoothing[given].clip(self.box.lower[given], self.box.upper[given])
        self.pilot = Start(expansion, parameters)
        # By the id of a column of codes: the order of its rows, and the codes in that order.
        self._sorted: dict[int, tuple[Array, Array]] = {}
        self._integrals: dict[int, tuple[Array, Array]] = {}  # by lag block

    def rows_of(self, term: LagBlocks) -> Array:
        """Return the rows on which a term acts. The levels of a column are sorted once."""
        level = self.lag_block(term).level
        if level is None:
            return np.arange(len(self.likelihood.outcome.y))
        if id(level.codes) not in self._sorted:
            order = np.argsort(level.codes, kind="stable")
            self._sorted[id(level.codes)] = order, level.codes[order]
        order, codes = self._sorted[id(level.codes)]
        first, stop = np.searchsorted(codes, [level.code, level.code + 1])
        return order[first:stop]

    def rows_and_integrals(self, term: LagBlocks) -> tuple[Array, Array]:
        """Return `rows_of`, and their lag integrals, padded. They are kept for the next screen."""
        if term.lag not in self._integrals:
            lag, rows = self.lag_block(term), self.rows_of(term)
            integrals = aligned_zeros(len(rows), padded_size(lag.size))
            lag.integrals(as_slice(rows), out=integrals[:, : lag.size])
            self._integrals[term.lag] = rows, integrals
        return self._integrals[term.lag]

    def moderate_smoothing(
        self, expansion: Expansion, parameters: Array, blocks: Sequence[int]
    ) -> Array:
        """Return ``parameters`` with each lambda of ``blocks`` set to leave a few df."""
        chosen = np.flatnonzero(np.isin(self.owners, blocks))
        return lambdas_from_posterior(self, expansion, parameters, chosen)
