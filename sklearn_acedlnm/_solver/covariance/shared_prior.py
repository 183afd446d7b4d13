"""The prior in the middle of a sandwich, where the levels of ``by`` may have one truth.

The penalty S stands there for the bias of smoothing: it is S P S, for the prior covariance P = S^-1
of the true coefficients. That takes each level's truth to be drawn on its own, so that the levels'
biases average out. But groups that share their shocks also share their season, or the shape of
their lag curve. The penalty then shrinks them all the same way, and the biases add up.

So let like coefficients of two levels have the prior correlation r. Between levels g and h, S P S
is then r sqrt(S[g] S[h]). With b = sqrt(S) times a fitted coefficient, and f its degrees of
freedom, E b[g] b[h] = r f[g] f[h], which gives r by the method of moments.
"""

from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from ..._common.aliases import Array
from ..._terms import Block


class SplitPenalty(NamedTuple):
    """S P S, as the diagonal ``own`` plus ``common @ common.T``."""

    own: Array  # (n_coef,)
    common: Array  # (n_coef, n_common)


def split_penalty(
    blocks: list[Block], slices: list[slice], penalty: Array, coef: Array, edf: Array, weight: float
) -> SplitPenalty:
    """Split the diagonal ``penalty``. Each r is scaled by the ``weight`` of shared shocks."""
    own, parts = penalty.copy(), [np.zeros((len(penalty), 0))]
    if not weight:
        return SplitPenalty(own, parts[0])
    for index in _like_coefficients(blocks, slices):
        root = np.sqrt(penalty[index])
        expected = _between_levels(edf[index].clip(0.0, 1.0))
        observed = _between_levels(root * coef[index])
        if not (expected > 0 and observed > 0):
            continue
        correlation = weight * min(observed / expected, 1.0)
        own[index] *= 1 - correlation
        part = np.zeros((len(penalty), index.shape[1]))
        part[index, np.arange(index.shape[1])] = np.sqrt(correlation) * root
        parts.append(part)
    return SplitPenalty(own, np.hstack(parts))


def _between_levels(values: Array) -> float:
    """Return the sum of products of different rows of ``values``."""
    return float((values.sum(axis=0) ** 2).sum() - (values**2).sum())


def _like_coefficients(blocks: list[Block], slices: list[slice]) -> list[Array]:
    """Return, for each block that levels repeat, its penalized positions, with a row a level.

    Terms list their blocks in the same order at each level, so the k-th of each level are alike.
    """
    n_seen: Counter[tuple[int, int]] = Counter()
    alike: defaultdict[tuple[int, int, bytes], list[Array]] = defaultdict(list)
    for block, run in zip(blocks, slices, strict=True):
        if block.level is None or not len(block.penalties):
            continue
        column, penalized = id(block.level.codes), np.any(block.penalties, axis=0)
        n_seen[column, block.level.code] += 1
        positions = run.start + np.flatnonzero(penalized)
        alike[column, n_seen[column, block.level.code], penalized.tobytes()].append(positions)
    return [np.array(positions) for positions in alike.values() if len(positions) > 1]
