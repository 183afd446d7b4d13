"""Cut the rows into chunks, in each of which the same blocks are active."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._common.aliases import Array
from ..._terms import Block
from ..kernels import distinct
from .partition import level_columns


class Cut(NamedTuple):
    """The rows of one chunk, and the blocks that act on them."""

    rows: Array
    blocks: list[Block]


class Cells:
    """The combinations of levels of all ``by`` columns. Within one, the same blocks are active.

    Parameters
    ----------
    blocks : list of Block
    n_rows : int
    groups : ndarray of shape (n_rows,) or None
        Each row's group in the `Partition`. Cells are then numbered group after group.

    Attributes
    ----------
    of_rows : ndarray of shape (n_rows,)
        The number of each row's cell.
    """

    def __init__(self, blocks: list[Block], n_rows: int, groups: Array | None) -> None:
        self._columns = level_columns(blocks)
        crossed = list(self._columns.values())
        if groups is not None:
            crossed.insert(0, groups)
        self.of_rows = np.zeros(n_rows, np.intp)
        for codes in crossed:
            present, level_of_rows = distinct(codes.astype(np.intp))
            _, self.of_rows = distinct(self.of_rows * len(present) + level_of_rows)
        self.n_cells = self.of_rows.max() + 1

        # The positions of the blocks that act on all rows, and of those of each column and level.
        self._blocks = blocks
        self._everywhere: list[int] = []
        self._of_level: dict[tuple[int, int], list[int]] = {}
        for number, block in enumerate(blocks):
            if block.level:
                key = id(block.level.codes), int(block.level.code)
                self._of_level.setdefault(key, []).append(number)
            else:
                self._everywhere.append(number)

    def _active_blocks(self, row: int) -> list[Block]:
        numbers = list(self._everywhere)
        for column, codes in self._columns.items():
            numbers += self._of_level.get((column, int(codes[row])), [])
        return [self._blocks[number] for number in sorted(numbers)]

    def split(self, rows: Array, longest: int) -> Iterator[Cut]:
        """Cut ``rows`` by cell, and each cell evenly into chunks of at most ``longest`` rows."""
        if self.n_cells > 1:
            rows = rows[np.argsort(self.of_rows[rows], kind="stable")]
        for cell in np.split(rows, np.flatnonzero(np.diff(self.of_rows[rows])) + 1):
            active = self._active_blocks(cell[0])
            for part in np.array_split(cell, math.ceil(len(cell) / longest)):
                yield Cut(part, active)
