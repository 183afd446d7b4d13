"""The likelihood of very many rows, which keeps nothing by row between passes.

Each pass lays its chunks out afresh from the blocks, as `mgcv::bam` does (Wood, Goude and Shaw
2015). That costs a third more time, and saves most of the memory.
"""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._terms import Block
from ..._threads import T
from ..._typing import Array
from .chunk import Chunk, RowState
from .joint import Likelihood, Point


class _OnDemand(Sequence[T]):
    """A sequence whose items are made when asked for. Each thread keeps its latest."""

    def __init__(self, make: Callable[[int], T], length: int) -> None:
        self._make, self._length, self._latest = make, length, threading.local()

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, index: Any) -> Any:
        if not 0 <= index < self._length:
            raise IndexError(index)
        if getattr(self._latest, "index", None) != index:
            self._latest.index = self._latest.item = None
            self._latest.item, self._latest.index = self._make(index), index
        return self._latest.item


@dataclass(kw_only=True)
class _StreamedPoint(Point):
    weight_sums: Array
    accumulated: Any = None


class StreamedLikelihood(Likelihood):
    """Nearly every point is expanded, so the pass that evaluates it does that too."""

    keeps_rows = False

    def _make_chunks(self, cuts: list[tuple[Array, list[Block]]]) -> Sequence[Chunk]:
        cuts = [(rows.astype(np.int32), blocks) for rows, blocks in cuts]
        make = partial(Chunk, layout=self.layout, outcome=self.outcome, family=self.family)
        return _OnDemand(lambda i: make(*cuts[i]), len(cuts))

    def evaluate(
        self, coef: Array, psi: float, near: Point | None = None, process: Array | None = None
    ) -> Point:
        psi, raw, chunks = float(psi), self.layout.to_raw(coef), self.chunks
        sums, weights = np.zeros((len(chunks), 3)), np.zeros((len(chunks), 2))

        def state(i: int) -> RowState:
            rows = chunks[i].evaluate(*chunks[i].predict(raw), psi)
            sums[i], weights[i] = rows.sums, rows.weight_sums()
            return rows

        states = _OnDemand(state, len(chunks))
        point = _StreamedPoint(coef, psi, states, 0.0, (0.0, 0.0), weight_sums=weights)
        point.accumulated = super()._accumulate(point)
        point.loglik, first, second = self._total(sums, psi)
        point.loglik_by_psi = first, second
        return point

    def _accumulate(self, point: Point) -> tuple[Array, Array, Array | None]:
        assert isinstance(point, _StreamedPoint)
        return point.accumulated

    def weight_sums(self, point: Point) -> Array:
        assert isinstance(point, _StreamedPoint)
        return point.weight_sums.sum(axis=0)
