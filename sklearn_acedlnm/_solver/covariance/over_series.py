"""The meat of Driscoll and Kraay (1998): that of the scores summed over all series at each time."""

import numpy as np
import pandas as pd

from ..._common.aliases import Array
from ..algebra import Pattern
from ..latent import kalman
from ..likelihood import steps_of
from .bandwidth import bandwidth_for, kept_share
from .bartlett import bartlett_gram

# With levels, each has sums of its own. To keep those few, a window moves by this part of its width
# and not by a step. On average that gives the same weights.
_MOVES_IN_WINDOW = 3
# Nor does it move more often than this. A long series then gets wider windows, which it can bear.
_MOST_MOVES = 256


class OverSeries:
    """Sums the scores by period: a step, or with ``levels`` of ``by``, a part of a bandwidth."""

    def __init__(self, keys: Array, pattern: Pattern, levels: Array | None) -> None:
        self.pattern, self.levels = pattern, levels
        steps = steps_of(keys)
        n_times, length = len(pd.unique(steps)), 1
        bandwidth = bandwidth_for(n_times)
        if levels is not None:
            length = max(bandwidth // _MOVES_IN_WINDOW, -(-n_times // _MOST_MOVES))
        self.width = max(round(bandwidth / length), 1)  # of a window, in periods
        # Counting from the first time makes the periods the same whatever the grid's origin.
        periods = (steps - steps.min()) // length
        self.periods, self.of_rows = np.unique(periods, return_inverse=True)
        self.kept = kept_share(periods, self.width)
        self.core = np.zeros((len(self.periods), pattern.n_core))
        n_levels = 0 if levels is None else pattern.n_groups
        self.of_levels = np.zeros((n_levels, len(self.periods), pattern.n_slots))

    def add(self, rows: Array, scores: Array) -> None:
        """Take the scores of rows of one level: the core's, and then the level's own."""
        core, own = map(np.ascontiguousarray, np.split(scores, [self.pattern.n_core], axis=1))
        periods, ones = self.of_rows[rows], np.ones(len(rows))
        kalman.add_weighted(periods, ones, core, self.core)
        if self.levels is not None and 0 <= (level := self.levels[rows[0]]) < len(self.of_levels):
            kalman.add_weighted(periods, ones, own, self.of_levels[level])

    def core_meat(self) -> Array:
        """Return the core's meat, made up for what it loses because the scores add up to zero."""
        return bartlett_gram(self.periods, self.core, self.width) / self.kept

    def root(self) -> Array:
        """Return R, of shape (n_coef, n_periods), for which R R' is the whole meat."""
        weights = np.maximum(1 - np.abs(self.periods[:, None] - self.periods) / self.width, 0.0)
        sums = self.pattern.join(self.core.T, self.of_levels.transpose(0, 2, 1))
        return sums @ np.linalg.cholesky(weights / self.kept)
