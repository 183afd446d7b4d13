"""The likelihood of very many rows, which keeps nothing by row between passes.

Each pass lays its chunks out afresh from the blocks, as `mgcv::bam` does (Wood, Goude and Shaw
2015). That costs a third more time, and saves most of the memory.
"""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import overload

import numpy as np

from ..._common.aliases import Array
from ..._common.threads import T
from .cells import Cut
from .chunk import Chunk, ChunkFit
from .joint import Likelihood, RawSums
from .point import LikelihoodPoint


class OnDemand(Sequence[T]):
    """A sequence whose items are made when asked for. Each thread keeps its latest."""

    def __init__(self, make: Callable[[int], T], length: int) -> None:
        self._make, self._length, self._latest = make, length, threading.local()

    def __len__(self) -> int:
        return self._length

    @overload
    def __getitem__(self, index: int) -> T: ...

    @overload
    def __getitem__(self, index: slice) -> Sequence[T]: ...

    def __getitem__(self, index: int | slice) -> T | Sequence[T]:
        if isinstance(index, slice):
            return [self[number] for number in range(self._length)[index]]
        if not 0 <= index < self._length:
            raise IndexError(index)
        if getattr(self._latest, "index", None) != index:
            self._latest.index = self._latest.item = None  # free the old item before making one
            self._latest.item, self._latest.index = self._make(index), index
        return self._latest.item


@dataclass(kw_only=True)
class _StreamedPoint(LikelihoodPoint):
    """A point with the sums that would otherwise take another pass."""

    weight_sums: Array  # (n_chunks, 2): each `ChunkFit.weight_sums`
    raw_sums: RawSums | None = None


class StreamedLikelihood(Likelihood):
    """A likelihood whose chunks, and their fits, are made again whenever they are needed.

    Nearly every point is later expanded, so the pass that evaluates it adds up its Hessian too.
    """

    keeps_rows = False

    def _make_chunks(self, cuts: list[Cut]) -> Sequence[Chunk]:
        # The rows' positions are all that is kept by row, so they are kept small.
        cuts = [Cut(cut.rows.astype(np.int32), cut.blocks) for cut in cuts]
        # This must not refer to the likelihood, or that cycle would delay freeing the blocks.
        make = partial(Chunk, layout=self.layout, outcome=self.outcome, family=self.family)
        return OnDemand(lambda number: make(cuts[number].rows, cuts[number].blocks), len(cuts))

    def evaluate(
        self,
        coef: Array,
        psi: float,
        near: LikelihoodPoint | None = None,
        process: Array | None = None,
    ) -> LikelihoodPoint:
        psi, raw, chunks = float(psi), self.layout.to_raw(coef), self.chunks
        sums, weight_sums = np.zeros((len(chunks), 3)), np.zeros((len(chunks), 2))

        def fit_chunk(number: int) -> ChunkFit:
            chunk = chunks[number]
            fit = chunk.evaluate(chunk.predict(raw), psi)
            sums[number], weight_sums[number] = fit.sums, fit.weight_sums()
            return fit

        # The pass for the Hessian asks for every chunk's fit, and so fills in those sums.
        fits = OnDemand(fit_chunk, len(chunks))
        point = _StreamedPoint(coef, psi, fits, 0.0, (0.0, 0.0), weight_sums=weight_sums)
        point.raw_sums = super()._accumulate(point)
        point.loglik, first, second = self._total(sums, psi)
        point.loglik_by_psi = first, second
        return point

    def _accumulate(self, point: LikelihoodPoint) -> RawSums:
        assert isinstance(point, _StreamedPoint) and point.raw_sums is not None
        return point.raw_sums

    def weight_sums(self, point: LikelihoodPoint) -> Array:
        assert isinstance(point, _StreamedPoint)
        return point.weight_sums.sum(axis=0)
