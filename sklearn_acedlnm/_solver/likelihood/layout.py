"""Where each block's coefficients lie, and the map between them and the raw columns.

A spline's coefficients are those of a constrained basis with a diagonal penalty, in which a row of
the design is dense. In its plain B-splines a row has only four non-zeros. So the passes over the
rows work in *raw columns*, where every spline has its plain B-splines and any other block is as it
is. With T the block diagonal matrix of the splines' bases,

    raw coefficients = T coefficients,    gradient = T' raw gradient,    H = T' (raw H) T.

T is thus applied to a few small matrices, and never to the rows.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..._common.aliases import Array
from ..._terms import Block
from ..algebra import Arrow, Pattern, flat, transposed
from .partition import partition

# Neighbouring blocks share one product with T, up to this many raw columns. Wider panels take fewer
# calls, but multiply more zeros.
_WIDEST_PANEL = 64


class _Panel(NamedTuple):
    """The diagonal block of T for a few neighbouring blocks of the core."""

    raw: slice
    coefficients: slice
    basis: Array | None  # (n_raw, n_coefficients), or None for the identity


def _basis_or_identity(block: Block) -> Array:
    basis = block.to_bsplines
    return np.eye(block.size) if basis is None else basis


def _n_raw(block: Block) -> int:
    basis = block.to_bsplines
    return block.size if basis is None else len(basis)


def _end_to_end(sizes: dict[Block, int]) -> dict[Block, slice]:
    """Give the blocks consecutive slices of these sizes."""
    slices, start = {}, 0
    for block, size in sizes.items():
        slices[block] = slice(start, start + size)
        start += size
    return slices


def _slots(groups: Array) -> tuple[Array, int]:
    """Number the members of each group in order; return the numbers and the largest size."""
    order = np.argsort(groups, kind="stable")
    group_starts = np.searchsorted(groups[order], groups[order])
    slots = np.empty(len(groups), int)
    slots[order] = np.arange(len(groups)) - group_starts
    return slots, int(slots.max(initial=0)) + 1


def _panels(core: list[Block], runs: dict[Block, slice], raw: dict[Block, slice]) -> list[_Panel]:
    """Divide the core's part of T into panels. One that is the identity may be of any width."""

    def is_identity(blocks: list[Block]) -> bool:
        return all(block.to_bsplines is None for block in blocks)

    batches = [core[:1]]
    for block in core[1:]:
        joined = [*batches[-1], block]
        if is_identity(joined) or sum(map(_n_raw, joined)) <= _WIDEST_PANEL:
            batches[-1] = joined
        else:
            batches.append([block])
    return [
        _Panel(
            raw=slice(raw[batch[0]].start, raw[batch[-1]].stop),
            coefficients=slice(runs[batch[0]].start, runs[batch[-1]].stop),
            basis=None if is_identity(batch) else block_diag(*map(_basis_or_identity, batch)),
        )
        for batch in batches
    ]


class Layout:
    """The places of the blocks among the coefficients and among the raw columns.

    In both, the core's dense blocks come first, then its sparse blocks, and then the groups of the
    `Partition`. In the raw columns every group has as many *slots* as the largest.

    A *raw vector* has n_raw + 1 entries, of which the last is a spare for the chunks' padding. A
    *raw matrix* has n_raw rows. Its columns are the core's, and then the slots of the row's own
    group.

    Attributes
    ----------
    size, n_core : int
        The number of coefficients in all, and in the core.
    n_raw, n_raw_core : int
        The number of raw columns in all, and in the core.
    slices : list of slice
        The coefficients of each block, in the order in which the blocks were given.
    raw : dict
        The raw columns of each block.
    pattern : Pattern
        The shape of the arrow matrices in the coefficients.
    """

    def __init__(self, blocks: list[Block]) -> None:
        self.partition = partition(blocks)
        groups = self.partition.groups
        core = [block for block in blocks if block not in groups]
        core.sort(key=lambda block: not block.is_dense)
        grouped = [block for block in blocks if block in groups]

        runs = _end_to_end({block: block.size for block in core + grouped})
        self.slices = [runs[block] for block in blocks]
        self.size = sum(block.size for block in blocks)
        self.n_core: int = runs[core[-1]].stop

        raw_runs = _end_to_end({block: _n_raw(block) for block in core})
        self.raw = {block: np.arange(run.start, run.stop) for block, run in raw_runs.items()}
        self.n_raw_core: int = raw_runs[core[-1]].stop
        self._panels = _panels(core, runs, raw_runs)
        # The leading panels that hold every lag block and curve of the core; at least one.
        curve_stops = [runs[b].stop for b in core if b.is_in_ace]
        stop = max(curve_stops, default=1)
        self._curve_panels = [panel for panel in self._panels if panel.coefficients.start < stop]

        self.n_raw, self._n_raw_slots = self.n_raw_core, 1
        self.pattern = Pattern(self.n_core, 0, 1, np.zeros(0, int))
        # (n_groups, n_raw_slots, n_slots): each group's part of T, or None for the identity.
        self._group_bases: Array | None = None
        if grouped:
            self._place_groups(grouped, runs)

    def _place_groups(self, grouped: list[Block], runs: dict[Block, slice]) -> None:
        # 1. Give each coefficient outside the core a slot in its group.
        groups = self.partition.groups
        group = np.concatenate([groups[block] for block in grouped])
        slot, n_slots = _slots(group)
        n_groups = int(group.max()) + 1
        self.pattern = Pattern(self.n_core, n_groups, n_slots, group * n_slots + slot)

        # 2. Do the same for the raw columns. A spline has more of those, all in one group.
        raw_group = np.concatenate([np.resize(groups[b], _n_raw(b)) for b in grouped])
        raw_slot, n_raw_slots = _slots(raw_group)
        self._n_raw_slots, self.n_raw = n_raw_slots, self.n_raw_core + n_groups * n_raw_slots
        block_stops = np.cumsum([_n_raw(block) for block in grouped])
        raw_places = np.split(raw_group * n_raw_slots + raw_slot, block_stops[:-1])
        for block, places in zip(grouped, raw_places, strict=True):
            self.raw[block] = self.n_raw_core + places

        # 3. Put each block's basis in its group's part of T. A lone factor needs none.
        if self.partition.diagonal:
            return
        self._group_bases = np.zeros((n_groups, n_raw_slots, n_slots))
        for block, places in zip(grouped, raw_places, strict=True):
            run, basis = runs[block], block.to_bsplines
            own_slots = slot[run.start - self.n_core : run.stop - self.n_core]
            if basis is None:
                flat(self._group_bases)[places, own_slots] = 1.0
            else:
                flat(self._group_bases)[places[:, None], own_slots] = basis

    def raw_matrix(self) -> Array:
        """Return a raw matrix of zeros."""
        return np.zeros((self.n_raw, self.n_raw_core + self._n_raw_slots))

    def _core_to_raw(self, array: Array) -> Array:
        """Multiply by the core's part of T."""
        out = np.empty((self.n_raw_core, *array.shape[1:]))
        for raw, run, basis in self._panels:
            out[raw] = array[run] if basis is None else basis @ array[run]
        return out

    def _core_from_raw(self, array: Array, panels: list[_Panel]) -> Array:
        """Multiply by the part of T' in these leading panels of the core."""
        out = np.empty((panels[-1].coefficients.stop, *array.shape[1:]))
        for raw, run, basis in panels:
            out[run] = array[raw] if basis is None else basis.T @ array[raw]
        return out

    def _groups_to_raw(self, stack: Array) -> Array:
        """Multiply each group's matrix by its part of T."""
        return stack if self._group_bases is None else self._group_bases @ stack

    def _groups_from_raw(self, stack: Array) -> Array:
        """Multiply each group's matrix by its part of T'."""
        return stack if self._group_bases is None else transposed(self._group_bases) @ stack

    def to_raw(self, array: Array) -> Array:
        """Return T ``array``: coefficients, or each column of them, as a raw vector."""
        raw = np.zeros((self.n_raw + 1, *array.shape[1:]))
        raw[: self.n_raw_core] = self._core_to_raw(array)
        if self.pattern.n_groups:
            grouped = self._groups_to_raw(self.pattern.grouped(array.reshape(len(array), -1)))
            raw[self.n_raw_core : -1] = grouped.reshape(-1, *array.shape[1:])
        return raw

    def from_raw(self, raw: Array) -> Array:
        """Return T' ``raw``: a raw gradient, or each column of them, in the coefficients."""
        core = self._core_from_raw(raw, self._panels)
        if not self.pattern.n_groups:
            return core
        grouped = raw[self.n_raw_core : -1].reshape(self.pattern.n_groups, self._n_raw_slots, -1)
        grouped = self._groups_from_raw(grouped)
        return self.pattern.join(core, grouped.reshape(*grouped.shape[:2], *raw.shape[1:]))

    def matrix_to_raw(self, matrix: Arrow) -> Array:
        """Return T V T': a covariance V as a raw matrix."""
        raw, n = self.raw_matrix(), self.n_raw_core
        raw[:n, :n] = self._core_to_raw(self._core_to_raw(matrix.core).T)
        if self.pattern.n_groups:
            cross, within = self._groups_to_raw(matrix.cross), self._groups_to_raw(matrix.within)
            raw[n:, :n] = self._core_to_raw(flat(cross).T).T
            raw[n:, n:] = flat(self._groups_to_raw(transposed(within)))
        return raw

    def matrix_from_raw(self, raw: Array, curves_only: bool = False) -> Arrow:
        """Return T' H T: a raw Hessian H in the coefficients.

        ``curves_only`` promises that H is zero but for lag blocks and curves, which saves work.
        """
        pattern, n = self.pattern, self.n_raw_core
        panels = self._curve_panels if curves_only else self._panels
        stop = panels[-1].raw.stop
        core = self._core_from_raw(self._core_from_raw(raw[:stop, :stop], panels).T, panels)
        if len(core) < self.n_core:
            leading, core = core, np.zeros((self.n_core, self.n_core))
            core[: len(leading), : len(leading)] = leading

        by_group = pattern.n_groups, self._n_raw_slots
        if not pattern.n_groups:
            return Arrow(
                core, np.zeros((*by_group, self.n_core)), np.zeros((*by_group, 1)), pattern
            )
        cross = np.ascontiguousarray(self._core_from_raw(raw[n:, :n].T, self._panels).T)
        cross = self._groups_from_raw(cross.reshape(*by_group, -1))
        within = self._groups_from_raw(raw[n:, n:].reshape(*by_group, -1))
        within = self._groups_from_raw(transposed(within))
        return Arrow(core, cross, within.copy(), pattern)
