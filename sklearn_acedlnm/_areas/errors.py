"""The areas' departures from the common fit, and their errors.

The common fit estimates the areas' average effect, weighted by their information:

    A s = (sum of H_i)^-1 (sum of H_i s_i).

It alone knows how certain that is, since the season and the process compete with it. The areas'
scores, which hold those, are left to tell the departures s_i - A s. The mean of the s_i has a flat
prior, so the errors of the two are independent.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from .._common.aliases import Array
from .._common.linalg import square_root
from .._pooling.meta_regression import GaussianFit
from .departures import MapDepartures, transposed
from .search import FieldOptimum


@dataclass
class AreaErrors:
    """The posterior of s_i - A s.

    ``doubt``, of shape (n_areas, k, m), has how the BLUPs move with each of m independent errors in
    the variances and the reach (Kass and Steffey 1989).
    """

    fit: GaussianFit[MapDepartures]
    doubt: Array

    @classmethod
    def of(cls, optimum: FieldOptimum) -> Self:
        return cls(optimum.fit, optimum.blup_slopes @ square_root(optimum.covariance))

    @cached_property
    def _information(self) -> Array:
        root = self.fit.departures.estimates.root
        return transposed(root) @ root

    @cached_property
    def _of_average(self) -> Array:
        """The covariance of A s."""
        return np.linalg.inv(self._information.sum(axis=0))

    def centred(self, columns: Array) -> Array:
        """Return the columns less their average."""
        return columns - self._of_average @ (self._information @ columns).sum(axis=0)

    def departures(self, held: Array) -> Array:
        """Return the estimates, beside a common fit that had ``held`` as its departures.

        That fit has settled the areas' average, so the step from there leaves it as it is.
        """
        return held + self.centred((self.fit.blups - held)[..., None])[..., 0]

    @cached_property
    def _shared(self) -> Array:
        """A root of the errors that all areas have a part in: those of B, and then the doubt."""
        of_coef = self.fit.loadings @ square_root(self.fit.covariance)
        return np.concatenate([of_coef, self.centred(self.doubt)], axis=2)

    def covariances(self) -> Array:
        """Return the covariance of each area's departure."""
        shared = self._shared @ transposed(self._shared)
        return self.fit.departures.own_covariances() + shared - self._of_average

    def covariance_times(self, columns: Array) -> Array:
        """Return the covariance of all departures, times the columns."""
        shared = self._shared @ np.tensordot(self._shared, columns, ((0, 1), (0, 1)))
        own = self.fit.departures.covariance_times(columns)
        return own + shared - self._of_average @ columns.sum(axis=0)

    def with_slopes(self, columns: Array) -> Array:
        """Return the covariance of B's slopes on the moderators with the columns' sums."""
        k = self.fit.blups.shape[1]
        total = np.tensordot(self.fit.loadings, columns, ((0, 1), (0, 1)))
        return (self.fit.covariance @ total)[k:]

    def draws(self, n_draws: int, rng: np.random.Generator) -> Array:
        """Return errors of the departures, as columns."""
        errors = self.fit.departures.errors(n_draws, rng)
        errors += self._shared @ rng.standard_normal((self._shared.shape[2], n_draws))
        return self.centred(errors)
