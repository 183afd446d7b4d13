"""The covariance of the coefficients, kept in the block structure of their information."""

from dataclasses import dataclass

import numpy as np

from ..._state import record
from ..._typing import Array


@record("covariance")
@dataclass
class Covariance:
    """The covariance of a dense core of coefficients, and of groups that follow it.

    Given the core's deviation d, a group's is ``-regression[group] @ d`` plus noise with the
    covariance ``within[group]``, independent between groups. ``places`` gives the group, times
    the size of a group, plus the slot, for each coefficient after the core.
    """

    core: Array
    regression: Array  # groups x slots x core
    within: Array  # groups x slots x slots
    places: Array
    with_core: Array | None = None  # the covariance of the noise with d, which a sandwich has

    def of(self, index: Array) -> Array:
        """Return the dense covariance of the coefficients at ``index``."""
        index, n_core = np.asarray(index, dtype=np.intp), len(self.core)
        grouped = index >= n_core
        if not grouped.any():
            return self.core[np.ix_(index, index)]
        group, slot = np.divmod(self.places[index[grouped] - n_core], self.within.shape[1])
        loadings = np.zeros((len(index), n_core))
        loadings[~grouped, index[~grouped]] = 1.0
        loadings[grouped] = -self.regression[group, slot]
        matrix = loadings @ self.core @ loadings.T
        noise = self.within[group[:, None], slot[:, None], slot]
        matrix[np.ix_(grouped, grouped)] += noise * (group[:, None] == group)
        if self.with_core is not None:
            shared = self.with_core[group, slot] @ loadings.T
            matrix[grouped] += shared
            matrix[:, grouped] += shared.T
        return matrix

    def variances(self) -> Array:
        """Return the variance of every coefficient."""
        spread = self.regression @ self.core
        if self.with_core is not None:
            spread -= 2 * self.with_core
        grouped = (spread * self.regression).sum(axis=2) + np.einsum("gii->gi", self.within)
        return np.concatenate([self.core.diagonal(), grouped.ravel()[self.places]])
