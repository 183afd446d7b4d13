"""Choose which coefficients are eliminated in groups, and which form the dense core."""

from typing import NamedTuple

import numpy as np

from ..._frame.grid import SERIES_SPACING
from ..._terms import Block, IndexBlock, ProcessBlock, StrataBlock
from ..._typing import Array

LARGE_FACTOR = 32  # levels; fewer are quicker in the core
LARGE_BY = 100  # coefficients in all levels of ``by``, likewise


class Partition(NamedTuple):
    """The group of each coefficient of the blocks outside the core, and of each row.

    With ``diagonal``, the one such block is a factor and each of its levels is a group. A row
    that meets no group has -1.
    """

    groups: dict[Block, Array]
    of_rows: Array | None = None
    diagonal: IndexBlock | None = None

    def shape(self, blocks: list[Block]) -> tuple[int, int, int]:
        """Return the size of the core, the number of groups and the size of the largest."""
        counts = np.bincount(np.concatenate([np.zeros(0, int), *self.groups.values()]))
        n_core = sum(block.size for block in blocks if block not in self.groups)
        return n_core, len(counts), int(counts.max(initial=0))

    def cost(self, blocks: list[Block]) -> float:
        n_core, n_groups, n_slots = map(float, self.shape(blocks))
        return n_core**3 + 3 * n_groups * n_slots * (n_slots + n_core) ** 2


def latent_block(blocks: list[Block]) -> ProcessBlock | StrataBlock | None:
    """Return the process or the strata, of which a model has at most one."""
    found = [block for block in blocks if isinstance(block, ProcessBlock | StrataBlock)]
    if len(found) > 1:
        raise ValueError(
            "A model takes one Autoregressive term or one Strata term, not several or both. "
            'Beside Strata, allow for serial correlation with covariance="robust"; or put a '
            "Factor in place of the strata."
        )
    return found[0] if found else None


def enclosing(fine: Array, coarse: Array, size: int) -> Array | None:
    """Return the coarse code of each fine one, or None if the codes are not nested.

    Negative coarse codes do not count, and a fine code that has no other gets -1.
    """
    counted = coarse >= 0
    if not counted.all():
        fine, coarse = fine[counted], coarse[counted]
    owner = np.full(size, -1)
    owner[fine] = coarse
    return owner if (owner[fine] == coarse).all() else None


def _by_levels(codes: Array, blocks: list[Block], factors: list[IndexBlock]) -> Partition:
    """Give each of the ``codes`` a group, with all levels and factors that are nested in them."""
    groups, of_rows = {}, np.unique(codes, return_inverse=True)[1]
    owners: dict[int, dict[int, int]] = {}
    for block, level in ((block, block.level) for block in blocks if block.level):
        if id(level.codes) not in owners:
            present, fine = np.unique(level.codes, return_inverse=True)
            owner = enclosing(fine, of_rows, len(present))
            pairs = () if owner is None else zip(present.tolist(), owner.tolist(), strict=True)
            owners[id(level.codes)] = dict(pairs)
        if level.code in owners[id(level.codes)]:
            groups[block] = np.full(block.size, owners[id(level.codes)][level.code])
    for factor in factors:
        owner = enclosing(factor.index, np.where(factor.values != 0, of_rows, -1), factor.size)
        if factor not in groups and owner is not None:
            groups[factor] = np.maximum(owner, 0)
    return Partition(groups, of_rows)


def partition(blocks: list[Block]) -> Partition:
    """Return the cheapest partition in which no series or stratum reaches two groups."""
    factors = [b for b in blocks if isinstance(b, IndexBlock) and b.size > LARGE_FACTOR]
    candidates = [
        Partition(
            {block: np.arange(block.size)}, np.where(block.values != 0, block.index, -1), block
        )
        for block in factors
    ]
    if sum(block.size for block in blocks if block.level) >= LARGE_BY:
        columns = {id(b.level.codes): b.level.codes for b in blocks if b.level}
        candidates += [_by_levels(codes, blocks, factors) for codes in columns.values()]
    latent = latent_block(blocks)
    for candidate in sorted(candidates, key=lambda each: each.cost(blocks)):
        if latent is None:
            return candidate
        units = independent_units(latent)
        assert candidate.of_rows is not None
        owner = enclosing(units, candidate.of_rows, units.max() + 1)
        if owner is not None:
            return candidate._replace(of_rows=owner[units])
    return Partition({})


def independent_units(latent: ProcessBlock | StrataBlock) -> Array:
    """Return the number of each row's series or stratum."""
    if isinstance(latent, StrataBlock):
        return latent.index
    return series_of(latent.keys)


def series_of(keys: Array) -> Array:
    """Return a number from zero for the series of each key; a step may be negative."""
    series = (keys + SERIES_SPACING // 2) // SERIES_SPACING
    return series - series.min()
