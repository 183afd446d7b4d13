"""When an ascent is bound for a maximum that is already known, and so can stop.

This is the rule of the clustering methods of Rinnooy Kan and Timmer (1987), Mathematical
Programming 39, 27-56.
"""

from typing import NamedTuple

from ..._jit import kernel
from ..._typing import Array

SAME_COSINE = 0.98  # weights as alike as this belong to one mode
SAME_LAML = 0.3  # unless one is higher by more than this
NEAR_GAIN = 3.0  # beyond this, the predicted gain says little about where an ascent ends
SAME_PATH_COSINE, SAME_LOG_LAMBDA = 0.995, 0.7  # how near two ascents must pass to be one


class Basins(NamedTuple):
    """Earlier iterates. A row begins with the weights, and ends with the log lambdas and LAML."""

    visited: Array
    maxima: Array


@kernel
def _cosine(iterate: Array, weights: Array) -> float:
    product = 0.0
    for i in range(len(weights)):
        product += iterate[i] * weights[i]
    return abs(product)


@kernel
def was_visited(basins: Basins, weights: Array, log_lambda: Array) -> bool:
    """Say whether an earlier ascent passed here."""
    first = basins.visited.shape[1] - 1 - len(log_lambda)
    for row in range(len(basins.visited)):
        near = True
        for j in range(len(log_lambda)):
            near &= abs(basins.visited[row, first + j] - log_lambda[j]) < SAME_LOG_LAMBDA
        if near and _cosine(basins.visited[row], weights) > SAME_PATH_COSINE:
            return True
    return False


@kernel
def nears_maximum(basins: Basins, weights: Array, value: float, gain: float) -> bool:
    """Say whether an earlier ascent ended nearby and no lower."""
    for row in range(len(basins.maxima) if gain < NEAR_GAIN else 0):
        no_lower = value + gain < basins.maxima[row, -1] + SAME_LAML
        if no_lower and _cosine(basins.maxima[row], weights) > SAME_COSINE:
            return True
    return False
