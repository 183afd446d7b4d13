"""The departures of areas from their means, as a structure of pooling's Gaussian model.

Each area has k departures u_i = f_i + e_i, of which f is smooth over the map and e is its own:

    Omega = ((1 - own) C + own I) kron Psi.

That is the BYM2 of Riebler and others (2016), with the smoother C of `correlation`. First each e_i
is integrated out, which leaves the weights W_i on f_i. With (1 - own) Psi = F F', let f_i = F a_i.
The a then have the sparse posterior precision C^-1 kron I + diag(F' W_i F), which is factored.
"""

from functools import cached_property

import numpy as np

from .._common.aliases import Array
from .._common.linalg import square_root
from .._pooling.meta_regression import Departures, SiteEstimates
from .correlation import MapCorrelation


def transposed(stack: Array) -> Array:
    return stack.swapaxes(-1, -2)


class MapDepartures(Departures):
    """The departures at a given Psi, which is ``between``, ``own`` share and ``correlation``."""

    def __init__(
        self, estimates: SiteEstimates, between: Array, own: float, correlation: MapCorrelation
    ) -> None:
        self.estimates, self.between, self.own = estimates, between, own
        self.correlation, pattern = correlation, correlation.pattern
        root, identity = estimates.root, np.eye(estimates.size)

        # 1. Integrate out e_i. With I + own R_i Psi R_i' = L_i L_i', multiply the data by L_i^-1.
        lower = np.linalg.cholesky(identity + own * root @ between @ transposed(root))
        self._whiten = np.linalg.inv(lower)
        self._root = self._whiten @ root
        self._weights = transposed(self._root) @ self._root
        self._kept = (
            identity - own * between @ self._weights
        )  # the weight of f_i in the mean of u_i

        # 2. Factor the precision of the a.
        self._loading = square_root((1 - own) * between)
        blocks = correlation.precision[:, None, None] * identity
        blocks[pattern.diagonal] += self._loading @ self._weights @ self._loading
        self._factor = pattern.joint.factor(blocks)

        of_own = 2 * np.log(np.einsum("iaa->ia", lower)).sum()
        of_field = self._factor.log_determinant + estimates.size * correlation.log_determinant
        self.log_determinant = float(of_own + of_field)

    def _field(self, forces: Array) -> Array:
        """Return the covariance of f given the data, times the columns."""
        right = (self._loading @ forces).reshape(-1, forces.shape[2])
        return self._loading @ self._factor.solve(right).reshape(forces.shape)

    def weigh(self, columns: Array) -> Array:
        weighted = self._weights @ columns
        return weighted - self._weights @ self._field(weighted)

    def spread(self, columns: Array) -> Array:
        return self.between @ self.mixed(columns)

    def mixed(self, columns: Array) -> Array:
        """Return (1 - own) C + own I, times the columns."""
        return (1 - self.own) * self.correlation.times(columns) + self.own * columns

    def score(self, residuals: Array) -> tuple[Array, float]:
        whitened = self._whiten @ residuals[..., None]
        forces = transposed(self._root) @ whitened
        field = self._field(forces)
        squares = np.sum(whitened**2) - np.sum(forces * field)
        return (forces - self._weights @ field)[..., 0], float(squares)

    @cached_property
    def _inverse(self) -> tuple[Array, Array]:
        """Given the data: each a_i's covariance, and the trace of that of a_i and a_j, by entry."""
        pattern = self.correlation.pattern
        blocks = pattern.joint.inverse(self._factor)
        return blocks[pattern.diagonal], np.einsum("eaa->e", blocks)

    @property
    def _variances(self) -> Array:
        return self._inverse[0]

    def own_covariances(self) -> Array:
        of_field = self._kept @ self._loading
        own = self.own * self._kept @ self.between
        return (own + transposed(own)) / 2 + of_field @ self._variances @ transposed(of_field)

    def covariance_times(self, columns: Array) -> Array:
        """Return the covariance of u given the data and B, times the columns."""
        shared = self._field(transposed(self._kept) @ columns)
        return self._kept @ (self.own * self.between @ columns + shared)

    def errors(self, n_draws: int, rng: np.random.Generator) -> Array:
        """Return columns that are drawn with that covariance."""
        n_areas, k = self.estimates.whitened.shape
        field = self._factor.colour(rng.standard_normal((n_areas * k, n_draws)))
        errors = self._kept @ self._loading @ field.reshape(n_areas, k, n_draws)
        errors += square_root(self.own * self._kept @ self.between) @ rng.standard_normal(
            errors.shape
        )
        return errors

    def determinant_slopes(self) -> tuple[Array, Array]:
        """Return the derivatives of log|V| in the covariance of f_i, and in that of e_i.

        The second adds up the diagonal blocks of W. For the first, a change dF in the root moves
        log|V| by twice the sum of tr(F' W_i dF Var a_i).
        """
        weighted = self._weights @ self._loading
        of_own = self._weights - weighted @ self._variances @ transposed(weighted)
        of_field = np.linalg.solve(self._loading, (self._variances @ transposed(weighted)).sum(0))
        return of_field, of_own.sum(axis=0)

    def determinant_change(self, other: MapCorrelation) -> float:
        """Return how log|V| changes with another correlation, to first order in its inverse."""
        own, (_, traces) = self.correlation, self._inverse
        slopes = traces - self.estimates.size * own.entries
        return float(slopes @ (other.precision - own.precision))
