"""Choose which coefficients are eliminated in groups, and which form the dense core.

No row lies in two levels of a factor, or of a ``by`` column. So the coefficients of different
levels never meet in the Hessian, which is an arrow matrix: a dense core, and a small block for each
*group*. Eliminating the groups one by one takes time in proportion to their number (see `Arrow`).

Only one set of groups can be eliminated, so `partition` lists the candidates and takes the
cheapest. Profiling out a latent state links all the rows of its series or stratum, which must
therefore lie within one group.
"""

from typing import NamedTuple

import numpy as np

from ..._common.aliases import Array
from ..._frame.grid import SERIES_SPACING
from ..._terms import Block, IndexBlock, ProcessBlock, StrataBlock, of_kind
from ..algebra import NO_GROUP

# Groups have an overhead, so small terms are quicker in the core. These may be eliminated:
LARGE_FACTOR = 32  # a factor with more levels than this
LARGE_BY = 100  # the levels of ``by``, if all together have at least this many coefficients


class Partition(NamedTuple):
    """The groups of coefficients outside the core."""

    # For each block outside the core, the group of each of its coefficients.
    groups: dict[Block, Array]
    # (n_rows,): the group that each row meets, or `NO_GROUP`. None if there are no groups.
    of_rows: Array | None = None
    # The factor, if that is the only block outside the core and each of its levels is a group.
    diagonal: IndexBlock | None = None

    def shape(self, blocks: list[Block]) -> tuple[int, int, int]:
        """Return the size of the core, the number of groups and the size of the largest."""
        counts = np.bincount(np.concatenate([np.zeros(0, int), *self.groups.values()]))
        n_core = sum(block.size for block in blocks if block not in self.groups)
        return n_core, len(counts), int(counts.max(initial=0))

    def cost(self, blocks: list[Block]) -> float:
        """Return about three times the operations that it takes to factor the Hessian.

        Cholesky's factor of the core takes n_core^3 / 3. Each coefficient of a group updates a
        matrix as large as its group and the core together.
        """
        n_core, n_groups, n_slots = map(float, self.shape(blocks))
        return n_core**3 + 3 * n_groups * n_slots * (n_slots + n_core) ** 2


def latent_block(blocks: list[Block]) -> ProcessBlock | StrataBlock | None:
    """Return the process, or else the strata. A model has at most one of each."""
    found: list[ProcessBlock | StrataBlock] = [*of_kind(ProcessBlock, blocks)]
    found += of_kind(StrataBlock, blocks)
    return found[0] if found else None


def has_strata(blocks: list[Block]) -> bool:
    return any(isinstance(block, StrataBlock) for block in blocks)


def is_crossed(blocks: list[Block]) -> bool:
    """Say whether a model has both a process and strata."""
    return has_strata(blocks) and isinstance(latent_block(blocks), ProcessBlock)


def level_columns(blocks: list[Block]) -> dict[int, Array]:
    """Return the codes of each ``by`` column, by the id of the array that its levels share."""
    return {id(block.level.codes): block.level.codes for block in blocks if block.level}


def is_first_level(block: Block) -> bool:
    """Say whether a block acts on all rows, or is the first level of its term.

    A row meets one level of each term, so these blocks together are as wide as a row.
    """
    return block.level is None or block.level.code == 0


def large_factors(blocks: list[Block]) -> list[IndexBlock]:
    return [factor for factor in of_kind(IndexBlock, blocks) if factor.size > LARGE_FACTOR]


def series_of(keys: Array) -> Array:
    """Return a number from zero for the series of each key.

    A key is the series times `SERIES_SPACING` plus a step. That may be negative, so the quotient
    is rounded to the nearest.
    """
    series = (keys + SERIES_SPACING // 2) // SERIES_SPACING
    return series - series.min()


def steps_of(keys: Array) -> Array:
    """Return each key's step without its series, on the grid that all series have in common."""
    return (keys + SERIES_SPACING // 2) % SERIES_SPACING - SERIES_SPACING // 2


def _enclosing_groups(codes: Array, group_of_rows: Array, n_codes: int) -> Array | None:
    """Return the group that holds all rows of each code, or None if a code reaches two groups.

    Rows with `NO_GROUP` do not count, and a code that has no others gets `NO_GROUP`.
    """
    counted = group_of_rows != NO_GROUP
    if not counted.all():
        codes, group_of_rows = codes[counted], group_of_rows[counted]
    group = np.full(n_codes, NO_GROUP)
    group[codes] = group_of_rows
    return group if (group[codes] == group_of_rows).all() else None


def _by_factor(factor: IndexBlock) -> Partition:
    """Make a group of each level of a factor."""
    of_rows = np.where(factor.values != 0, factor.index, NO_GROUP)
    return Partition({factor: np.arange(factor.size)}, of_rows, diagonal=factor)


def _by_levels(codes: Array, blocks: list[Block]) -> Partition:
    """Make a group of each level of a ``by`` column, with all that is nested in that level."""
    _, of_rows = np.unique(codes, return_inverse=True)

    # 1. For each ``by`` column that is nested in this one, find the group of each level.
    group_of_level: dict[tuple[int, int], int] = {}
    for column, own_codes in level_columns(blocks).items():
        levels, level_of_rows = np.unique(own_codes, return_inverse=True)
        enclosing = _enclosing_groups(level_of_rows, of_rows, len(levels))
        if enclosing is not None:
            for level, group in zip(levels.tolist(), enclosing.tolist(), strict=True):
                group_of_level[column, level] = group

    # 2. The blocks of those levels join their groups.
    groups: dict[Block, Array] = {}
    for block in blocks:
        if block.level and (key := (id(block.level.codes), block.level.code)) in group_of_level:
            groups[block] = np.full(block.size, group_of_level[key])

    # 3. So do the levels of nested large factors. A level without rows joins the first group.
    for factor in large_factors(blocks):
        where_active = np.where(factor.values != 0, of_rows, NO_GROUP)
        enclosing = _enclosing_groups(factor.index, where_active, factor.size)
        if factor not in groups and enclosing is not None:
            groups[factor] = np.maximum(enclosing, 0)
    return Partition(groups, of_rows)


def partition(blocks: list[Block]) -> Partition:
    """Return the cheapest partition in which no series or stratum reaches two groups."""
    if is_crossed(blocks):
        return Partition({})
    candidates = [_by_factor(factor) for factor in large_factors(blocks)]
    if len(factors := large_factors(blocks)) > 1:  # such as random slopes beside their intercepts
        indices = {id(factor.index): factor.index for factor in factors}
        candidates += [_by_levels(index, blocks) for index in indices.values()]
    if sum(block.size for block in blocks if block.level) >= LARGE_BY:
        candidates += [_by_levels(codes, blocks) for codes in level_columns(blocks).values()]
    latent = latent_block(blocks)
    for candidate in sorted(candidates, key=lambda each: each.cost(blocks)):
        if latent is None:
            return candidate
        # The series or stratum of each row.
        units = latent.index if isinstance(latent, StrataBlock) else series_of(latent.keys)
        assert candidate.of_rows is not None
        enclosing = _enclosing_groups(units, candidate.of_rows, units.max() + 1)
        if enclosing is not None:
            return candidate._replace(of_rows=enclosing[units])
    return Partition({})
