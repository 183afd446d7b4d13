"""Sums of products of rows that are near in time, with Bartlett's weights, in linear time."""

import numpy as np

from ..._common.aliases import Array
from ..._jit import kernel

_SLAB = 1024  # windows at a time, so that their sums take little memory


@kernel
def _window_sums(
    scores: Array,
    order: Array,
    entered: Array,
    left: Array,
    roots: Array,
    out: Array,
    running: Array,
) -> None:
    """Write in ``out[k]`` the sum of the scores in window k, times ``roots[k]``.

    That window holds the rows ``order[left[k]:entered[k]]``. Both ends only move forwards.
    ``running`` is a row of zeros, in which the sum is kept.
    """
    first, stop = left[0], left[0]
    for k in range(len(roots)):
        for i in range(stop, entered[k]):
            for j in range(len(running)):
                running[j] += scores[order[i], j]
        for i in range(first, left[k]):
            for j in range(len(running)):
                running[j] -= scores[order[i], j]
        first, stop = left[k], entered[k]
        for j in range(len(running)):
            out[k, j] = roots[k] * running[j]


def bartlett_gram(keys: Array, scores: Array, bandwidth: int) -> Array:
    """Return the sum over pairs of rows of their product, weighted by 1 - distance / bandwidth.

    Slide a window of that width along the times. Two rows share it at bandwidth - distance
    positions, so the result is the Gram matrix of the window's sums, over the bandwidth.
    """
    order, scores = np.argsort(keys, kind="stable"), np.ascontiguousarray(scores)
    keys = keys[order]

    # 1. The sum changes only where a row enters or leaves. Weight each by how long it lasts.
    edges = np.sort(np.concatenate([keys, keys + bandwidth]), kind="stable")
    lengths = np.diff(edges)
    edges, roots = edges[:-1][lengths > 0], np.sqrt(lengths[lengths > 0] / bandwidth)

    # 2. Count the rows that have entered by each edge, and those that have left.
    entered = np.searchsorted(keys, edges, "right")
    left = np.searchsorted(keys, edges - bandwidth, "right")
    roots[entered == left] = 0.0  # a long gap would magnify the rounding error of an empty sum

    # 3. Add up the products.
    n_columns = scores.shape[1]
    gram, space = np.zeros((n_columns, n_columns)), np.empty((_SLAB, n_columns))
    for first in range(0, len(roots), _SLAB):
        run = slice(first, first + _SLAB)
        windows, running = space[: len(roots[run])], np.zeros(n_columns)
        _window_sums(scores, order, entered[run], left[run], roots[run], windows, running)
        gram += windows.T @ windows
    return gram
