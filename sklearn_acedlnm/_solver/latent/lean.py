"""The profile likelihood of very many rows, in which only the latest point keeps them.

The optimizer holds on to a few earlier points: the pilot fit, the best so far, and the one from
which it steps. It seldom reads their rows again. So they keep only their states, from which all
else is computed anew if it is asked for.
"""

import weakref
from collections.abc import Sequence
from functools import partial

from ..._common.aliases import Array
from ..._families import Family
from ..._terms import Block
from ..likelihood import Chunk, ChunkFit, FixedPart, LikelihoodPoint, OnDemand, Outcome
from . import state_sums
from .priors import Prior, ProcessPrior
from .profile import LatentMode, ProfileLikelihood, mode_at

# A chunk, the states of its segment, and which of those each of its rows has.
_ChunkStates = tuple[Chunk, slice, Array]


def _fit_again(
    chunks: Sequence[_ChunkStates], raw_coef: Array, psi: float, mode: LatentMode, number: int
) -> ChunkFit:
    """Return a chunk's fit as `ProfileLikelihood.evaluate` left it, after its last short step."""
    chunk, own, states = chunks[number]
    step = mode.step[own]
    fit = chunk.evaluate(chunk.predict(raw_coef), psi, (mode.values[own] - step).take(states))
    rows = fit.derivatives
    state_sums.shift_rows(states, step, fit.eta, rows.score, rows.weight, rows.score_by_psi)
    return fit


class LeanProfileLikelihood(ProfileLikelihood):
    """A `ProfileLikelihood` that frees the rows of one point before it makes those of the next."""

    def __init__(self, blocks: list[Block], outcome: Outcome, family: Family) -> None:
        super().__init__(blocks, outcome, family)
        self._latest: weakref.ref[LikelihoodPoint] | None = None
        self._chunk_states = [
            (chunk, segment.states, states)
            for segment in self.segments
            for chunk, states in zip(segment.chunks, segment.of_rows, strict=True)
        ]

    def evaluate(
        self,
        coef: Array,
        psi: float,
        near: LikelihoodPoint | None = None,
        process: Array | None = None,
    ) -> LikelihoodPoint:
        point = super().evaluate(coef, psi, near, process)
        if point.latent is not None:
            self._latest = weakref.ref(point)
        return point

    def _first_guess(
        self, fixed: list[FixedPart], prior: Prior, near: LikelihoodPoint | None
    ) -> Array:
        guess = super()._first_guess(fixed, prior, near)
        for point in (near, self._latest() if self._latest else None):
            if point is None or (mode := mode_at(point)) is None:
                continue
            raw_coef = self.layout.to_raw(point.coef)
            fit = partial(_fit_again, self._chunk_states, raw_coef, point.psi, mode)
            point.fits = OnDemand(fit, len(self.chunks))
            mode.forget()
            if isinstance(mode.prior, ProcessPrior) and mode.prior is not prior:
                mode.prior.forget()
        return guess
