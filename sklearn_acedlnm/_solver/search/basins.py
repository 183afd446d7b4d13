"""When an ascent is bound for a maximum that is already known, and so can stop.

Most starts lead to the same few maxima, so most steps would find nothing new. As in the clustering
methods of Rinnooy Kan and Timmer (1987, Mathematical Programming 39, 27-56), an ascent stops

1. where an earlier one passed, since it would go on as that one did (`was_visited`); or
2. near a known maximum that it does not promise to beat (`nears_maximum`).

The screen and the whole model both use this rule. Two sets of lag weights are compared by their
cosine, which is their inner product since both have unit length. Its sign is dropped: -w with a
mirrored f is the same fit.

The limits below are judgements. Looser ones save steps, and risk taking two maxima for one.
"""

from typing import NamedTuple

import numpy as np

from ..._common.aliases import Array
from ..._jit import kernel, subroutine

# Two fits are one mode if their weights have this cosine (an angle of 11 degrees), unless one is
# higher by more than this much LAML (a factor of 1.35 in the marginal likelihood).
SAME_COSINE = 0.98
SAME_LAML = 0.3
# Two ascents pass the same place if their weights have this cosine (6 degrees), and each log lambda
# is this near (a factor of 2). That is stricter, since paths can still part before they end.
SAME_PATH_COSINE = 0.995
SAME_LOG_LAMBDA = 0.7
# An ascent that predicts a larger gain in LAML is too far from its end to say where that will be.
NEAR_GAIN = 3.0


class IterateTable(NamedTuple):
    """Points of ascents, one in each row, as kernels can read them."""

    coef: Array  # (n_iterates, n_coef)
    log_lambda: Array  # (n_iterates, n_lambdas), those of the lag terms
    laml: Array  # (n_iterates,)

    @classmethod
    def empty(cls, n_iterates: int, n_coef: int, n_lambdas: int) -> "IterateTable":
        """Return a table whose rows are yet to be written."""
        coef, log_lambda = np.empty((n_iterates, n_coef)), np.empty((n_iterates, n_lambdas))
        return cls(coef, log_lambda, np.empty(n_iterates))

    def rows(self, first: int, stop: int) -> "IterateTable":
        """Return a view of these rows."""
        run = slice(first, stop)
        return IterateTable(self.coef[run], self.log_lambda[run], self.laml[run])

    def followed_by(self, other: "IterateTable") -> "IterateTable":
        """Return these rows and then those of ``other``."""
        return IterateTable(
            np.concatenate([self.coef, other.coef]),
            np.concatenate([self.log_lambda, other.log_lambda]),
            np.concatenate([self.laml, other.laml]),
        )


class Basins(NamedTuple):
    """What earlier ascents have shown of the basins of attraction."""

    visited: IterateTable  # every point that they passed
    maxima: IterateTable  # where they ended
    # (n_lag_terms,) each. The weights of term j are coef[weights_start[j] : weights_stop[j]].
    weights_start: Array
    weights_stop: Array


@subroutine
def _weights_agree(basins: Basins, coef: Array, other: Array, least_cosine: float) -> bool:
    """Say whether the weights of every lag term have a cosine above ``least_cosine``."""
    for term in range(len(basins.weights_start)):
        cosine = 0.0
        for i in range(basins.weights_start[term], basins.weights_stop[term]):
            cosine += coef[i] * other[i]
        if not abs(cosine) > least_cosine:
            return False
    return True


@kernel
def was_visited(basins: Basins, coef: Array, log_lambda: Array) -> bool:
    """Say whether an earlier ascent passed these weights, with about this smoothing."""
    visited = basins.visited
    for row in range(len(visited.laml)):
        same_smoothing = True
        for j in range(len(log_lambda)):
            same_smoothing &= abs(visited.log_lambda[row, j] - log_lambda[j]) < SAME_LOG_LAMBDA
        if same_smoothing and _weights_agree(basins, visited.coef[row], coef, SAME_PATH_COSINE):
            return True
    return False


@kernel
def nears_maximum(basins: Basins, coef: Array, laml: float, gain: float) -> bool:
    """Say whether an earlier ascent ended near these weights, as high as ``laml + gain``."""
    if not gain < NEAR_GAIN:
        return False
    maxima = basins.maxima
    for row in range(len(maxima.laml)):
        no_lower = laml + gain < maxima.laml[row] + SAME_LAML
        if no_lower and _weights_agree(basins, maxima.coef[row], coef, SAME_COSINE):
            return True
    return False
