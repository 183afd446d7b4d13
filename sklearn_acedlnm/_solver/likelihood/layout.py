"""Where each block's coefficients lie, and the map between them and the raw columns."""

import numpy as np
from scipy.linalg import block_diag

from ..._terms import Block, CurveBlock, DenseBlock, LagBlock, SplineBlock
from ..._typing import Array
from ..algebra import Arrow, Pattern, flat, transposed
from .partition import partition

_TILE = 64  # neighbouring blocks share one product up to this many raw columns


def _basis(block: Block) -> Array | None:
    return block.basis if isinstance(block, SplineBlock | CurveBlock) else None


def _n_raw(block: Block) -> int:
    basis = _basis(block)
    return block.size if basis is None else len(basis)


def _slots(groups: Array) -> tuple[Array, int]:
    """Number the members of each group in order; return the numbers and the largest size."""
    order = np.argsort(groups, kind="stable")
    slots = np.empty(len(groups), int)
    slots[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return slots, int(slots.max(initial=0)) + 1


class Layout:
    """The order is the core's dense blocks, its sparse blocks, then the blocks in groups.

    In the raw columns every spline has its plain B-spline basis, so a row of the design stays
    sparse; constraints are applied to the small matrices afterwards. ``raw`` gives each block's
    raw columns, in which every group has room for the largest. A raw vector ends with one more
    entry, for padding. A raw matrix has the core's columns and then those of the row's own group.
    """

    def __init__(self, blocks: list[Block]) -> None:
        self.partition = partition(blocks)
        groups = self.partition.groups
        core = [block for block in blocks if block not in groups]
        core.sort(key=lambda block: not isinstance(block, DenseBlock | LagBlock))
        grouped = [block for block in blocks if block in groups]
        ends = np.cumsum([block.size for block in core + grouped]).tolist()
        runs = {b: slice(end - b.size, end) for b, end in zip(core + grouped, ends, strict=True)}
        self.slices, self.size = [runs[block] for block in blocks], ends[-1]
        self.n_core = n_core = ends[len(core) - 1]

        ends = np.cumsum([_n_raw(block) for block in core]).tolist()
        self.raw = {b: np.arange(end - _n_raw(b), end) for b, end in zip(core, ends, strict=True)}
        self.n_raw_core = self.n_raw = ends[-1]
        self._tiles = self._core_tiles(core)
        curved = [runs[b].stop for b in core if isinstance(b, LagBlock | CurveBlock)]
        self._n_curve_tiles = sum(run.start < max(curved, default=1) for _, run, _ in self._tiles)
        self.pattern, self._n_raw_slots = Pattern(n_core, 0, 1, np.zeros(0, int)), 1
        self._group_bases: Array | None = None
        if grouped:
            self._place_groups(grouped, runs)

    def _core_tiles(self, core: list[Block]) -> list[tuple[slice, slice, Array | None]]:
        """Return runs of raw columns and of coefficients, with the matrix between them."""
        batches: list[list[Block]] = []
        for block in core:
            batch = [*batches[-1], block] if batches else []
            plain = all(_basis(each) is None for each in batch)
            if batch and (plain or sum(map(_n_raw, batch)) <= _TILE):
                batches[-1] = batch
            else:
                batches.append([block])
        tiles, raw, run = [], slice(0, 0), slice(0, 0)
        for batch in batches:
            raw = slice(raw.stop, raw.stop + sum(map(_n_raw, batch)))
            run = slice(run.stop, run.stop + sum(block.size for block in batch))
            matrix = None
            if any(_basis(block) is not None for block in batch):
                matrix = block_diag(*(getattr(b, "basis", np.eye(b.size)) for b in batch))
            tiles.append((raw, run, matrix))
        return tiles

    def _place_groups(self, grouped: list[Block], runs: dict[Block, slice]) -> None:
        groups = self.partition.groups
        group = np.concatenate([groups[block] for block in grouped])
        raw_group = np.concatenate([np.resize(groups[b], _n_raw(b)) for b in grouped])
        (slot, n_slots), (raw_slot, n_raw_slots) = _slots(group), _slots(raw_group)
        n_groups = int(group.max()) + 1
        self.pattern = Pattern(self.n_core, n_groups, n_slots, group * n_slots + slot)
        self._n_raw_slots, self.n_raw = n_raw_slots, self.n_raw_core + n_groups * n_raw_slots
        places = np.split(
            raw_group * n_raw_slots + raw_slot, np.cumsum([_n_raw(b) for b in grouped])[:-1]
        )
        self.raw |= {b: self.n_raw_core + at for b, at in zip(grouped, places, strict=True)}
        if self.partition.diagonal:
            return
        self._group_bases = np.zeros((n_groups, n_raw_slots, n_slots))
        for block, rows in zip(grouped, places, strict=True):
            own, basis = slot[np.r_[runs[block]] - self.n_core], _basis(block)
            if basis is None:
                flat(self._group_bases)[rows, own] = 1.0
            else:
                flat(self._group_bases)[rows[:, None], own] = basis

    def raw_matrix(self) -> Array:
        return np.zeros((self.n_raw, self.n_raw_core + self._n_raw_slots))

    def _raise_core(self, array: Array) -> Array:
        """Map the first axis from the core's coefficients to its raw columns."""
        out = np.empty((self.n_raw_core, *array.shape[1:]))
        for raw, run, tile in self._tiles:
            out[raw] = array[run] if tile is None else tile @ array[run]
        return out

    def _lower_core(self, array: Array, n_tiles: int | None = None) -> Array:
        """Apply the transpose of `_raise_core`, or of its first tiles."""
        tiles = self._tiles[:n_tiles]
        out = np.empty((tiles[-1][1].stop, *array.shape[1:]))
        for raw, run, tile in tiles:
            out[run] = array[raw] if tile is None else tile.T @ array[raw]
        return out

    def _raise_groups(self, stack: Array) -> Array:
        return stack if self._group_bases is None else self._group_bases @ stack

    def _lower_groups(self, stack: Array) -> Array:
        return stack if self._group_bases is None else transposed(self._group_bases) @ stack

    def to_raw(self, array: Array) -> Array:
        """Map a vector, or each column of a matrix, from coefficients to raw columns."""
        raw = np.zeros((self.n_raw + 1, *array.shape[1:]))
        raw[: self.n_raw_core] = self._raise_core(array)
        if self.pattern.n_groups:
            grouped = self._raise_groups(self.pattern.grouped(array.reshape(len(array), -1)))
            raw[self.n_raw_core : -1] = grouped.reshape(-1, *array.shape[1:])
        return raw

    def from_raw(self, raw: Array) -> Array:
        """Apply the transpose of `to_raw`."""
        core = self._lower_core(raw)
        if not self.pattern.n_groups:
            return core
        grouped = raw[self.n_raw_core : -1].reshape(self.pattern.n_groups, self._n_raw_slots, -1)
        grouped = self._lower_groups(grouped)
        return self.pattern.join(core, grouped.reshape(*grouped.shape[:2], *raw.shape[1:]))

    def matrix_to_raw(self, matrix: Arrow) -> Array:
        """Return T V T', where T is `to_raw`."""
        raw, n = self.raw_matrix(), self.n_raw_core
        raw[:n, :n] = self._raise_core(self._raise_core(matrix.core).T)
        if self.pattern.n_groups:
            raw[n:, :n] = self._raise_core(flat(self._raise_groups(matrix.cross)).T).T
            raw[n:, n:] = flat(self._raise_groups(transposed(self._raise_groups(matrix.within))))
        return raw

    def matrix_from_raw(self, raw: Array, curves_only: bool = False) -> Arrow:
        """Return T' H T, where T is `to_raw`; H may be zero but for lag blocks and curves."""
        pattern, n = self.pattern, self.n_raw_core
        n_tiles = self._n_curve_tiles if curves_only else len(self._tiles)
        stop = self._tiles[n_tiles - 1][0].stop
        core = leading = self._lower_core(self._lower_core(raw[:stop, :stop], n_tiles).T, n_tiles)
        if len(leading) < self.n_core:
            core = np.zeros((self.n_core, self.n_core))
            core[: len(leading), : len(leading)] = leading
        shape = pattern.n_groups, self._n_raw_slots
        if not pattern.n_groups:
            return Arrow(core, np.zeros((*shape, self.n_core)), np.zeros((*shape, 1)), pattern)
        cross = np.ascontiguousarray(self._lower_core(raw[n:, :n].T).T).reshape(*shape, -1)
        within = self._lower_groups(transposed(self._lower_groups(raw[n:, n:].reshape(*shape, -1))))
        return Arrow(core, self._lower_groups(cross), within.copy(), pattern)
