"""The covariance of the coefficients, kept in the block structure of their information."""

from dataclasses import dataclass

import numpy as np

from ..._common.aliases import Array
from ..._saving.state import record
from ..algebra import diagonals


@record("covariance")
@dataclass
class Covariance:
    """The covariance of a dense core of coefficients, and of groups that follow it.

    Given the core's deviation d, a group's is ``-regression[group] @ d`` plus noise with the
    covariance ``within[group]``, independent between groups. So the size is linear in the number
    of groups, though the covariance is dense. See `Pattern` for groups and slots.
    """

    core: Array  # (n_core, n_core)
    regression: Array  # (n_groups, n_slots, n_core)
    within: Array  # (n_groups, n_slots, n_slots)
    places: Array  # (n_coef - n_core,); group * n_slots + slot, of each coefficient after the core
    # (n_groups, n_slots, n_core); the covariance of the noise with d, which only a sandwich has
    with_core: Array | None = None
    # (n_coef, rank); a sandwich's R, where shocks that the groups share add R R' to all of that
    shared_root: Array | None = None
    # The weight that a sandwich gives to the scores summed over all series; see `shared_shocks`
    shared_weight: float = 0.0

    def of(self, index: Array) -> Array:
        """Return the dense covariance of the coefficients at ``index``."""
        index = np.asarray(index, dtype=np.intp)
        matrix = self._of_blocks(index)
        if self.shared_root is not None:
            root = self.shared_root[index]
            matrix += root @ root.T
        return matrix

    def _of_blocks(self, index: Array) -> Array:
        n_core = len(self.core)
        grouped = index >= n_core
        if not grouped.any():
            return self.core[np.ix_(index, index)]
        n_slots = self.within.shape[1]
        group, slot = np.divmod(self.places[index[grouped] - n_core], n_slots)

        # 1. Each coefficient is loadings @ d, plus noise if it is in a group.
        loadings = np.zeros((len(index), n_core))
        loadings[~grouped, index[~grouped]] = 1.0
        loadings[grouped] = -self.regression[group, slot]
        matrix = loadings @ self.core @ loadings.T

        # 2. Add the noise, between coefficients of the same group.
        noise = self.within[group[:, None], slot[:, None], slot]
        matrix[np.ix_(grouped, grouped)] += noise * (group[:, None] == group)

        # 3. Add the covariance of the two parts.
        if self.with_core is not None:
            shared = self.with_core[group, slot] @ loadings.T
            matrix[grouped] += shared
            matrix[:, grouped] += shared.T
        return matrix

    def variances(self) -> Array:
        """Return the variance of every coefficient: the diagonal of `of`, in linear time."""
        spread = self.regression @ self.core
        if self.with_core is not None:
            spread -= 2 * self.with_core
        grouped = (spread * self.regression).sum(axis=2) + diagonals(self.within)
        variances = np.concatenate([self.core.diagonal(), grouped.ravel()[self.places]])
        if self.shared_root is not None:
            variances += (self.shared_root**2).sum(axis=1)
        return variances
