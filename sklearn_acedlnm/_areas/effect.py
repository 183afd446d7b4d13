"""Each area's effect with its error: all that is saved of the areas, beside the common fit.

Area i has the n coefficients theta + S d_i, where theta is the common fit's, and d_i = s_i - A s is
the departure of `errors`. The *pooled* effect is the plain mean of those over the areas with data.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from .._common.aliases import Array
from .._common.linalg import square_root
from .._maps import MatchedMap
from .._pooling.meta_regression import Distribution, Heterogeneity, SiteEstimates
from .._pooling.second_stage import CurveTests
from .._saving.state import record
from .correlation import MapPattern
from .departures import transposed
from .errors import AreaErrors
from .search import OWN, REACH, FieldOptimum, FieldProblem

_DRAWS_AT_ONCE = 100  # which bounds the memory beside the draws themselves


class Spread(NamedTuple):
    """Some contrasts in each area, of shape (n_areas, n_contrasts), with their standard errors."""

    estimates: Array
    errors: Array


@record("area_field")
@dataclass
class Field:
    """What rebuilds the posterior of the departures, which is too large to save."""

    matched: MatchedMap
    root: Array
    whitened: Array
    design: Array
    components: Array
    parameters: Array
    doubt: Array

    @classmethod
    def of(cls, matched: MatchedMap, problem: FieldProblem, optimum: FieldOptimum) -> Self:
        estimates, doubt = problem.estimates, AreaErrors.of(optimum).doubt
        return cls(
            matched,
            estimates.root,
            estimates.whitened,
            problem.design,
            problem.components,
            optimum.x,
            doubt,
        )

    @property
    def own_share(self) -> float:
        return float(special.expit(self.parameters[OWN]))

    @property
    def reach(self) -> float:
        return float(np.exp(self.parameters[REACH]))

    @cached_property
    def errors(self) -> AreaErrors:
        pattern = MapPattern(self.matched, self.whitened.shape[1])
        estimates = SiteEstimates(self.root, self.whitened)
        problem = FieldProblem(estimates, self.design, pattern, self.components)
        return AreaErrors(problem.fit(self.parameters), self.doubt)


@record("area_effect")
@dataclass
class AreaEffect:
    """The distribution of the effect in each area, and of the pooled one.

    Attributes
    ----------
    common, covariances : ndarrays of shapes (n,) and (n_covariances, n, n)
        theta, and its error as in `Distribution`.
    directions : ndarray of shape (n, k)
        S.
    departures, of_departures : ndarrays of shapes (n_areas, k) and (n_areas, k, k)
        The d_i, and the covariance of each.
    with_mean : ndarray of shape (n_areas, k, k)
        The covariance of each d_i with their mean.
    tests : CurveTests
        That mean and then the slopes on the moderators, with their covariance.
    """

    common: Array
    covariances: Array
    directions: Array
    departures: Array
    of_departures: Array
    with_mean: Array
    tests: CurveTests
    heterogeneity: Heterogeneity
    field: Field

    @classmethod
    def of(
        cls,
        common: Distribution,
        directions: Array,
        field: Field,
        held: Array,
        has_data: Array,
        heterogeneity: Heterogeneity,
    ) -> Self:
        errors = field.errors
        departures = errors.departures(held)
        k, shares = directions.shape[1], has_data / has_data.sum()
        to_mean = shares[:, None, None] * np.eye(k)
        with_mean, with_slopes = errors.covariance_times(to_mean), errors.with_slopes(to_mean)
        coef = np.append(shares @ departures, errors.fit.coef[k:])
        covariance = np.block(
            [
                [np.tensordot(shares, with_mean, 1), with_slopes.T],
                [with_slopes, errors.fit.covariance[k:, k:]],
            ]
        )
        return cls(
            common=common.estimate,
            covariances=common.covariances,
            directions=directions,
            departures=departures,
            of_departures=errors.covariances(),
            with_mean=with_mean,
            tests=CurveTests(coef, [covariance], np.inf),
            heterogeneity=heterogeneity,
            field=field,
        )

    @property
    def design(self) -> Array:
        return self.field.design

    def _departure_at(self, row: Array) -> Distribution:
        select = np.kron(row, np.eye(self.directions.shape[1]))
        return Distribution(self.tests.coef, np.array(self.tests.covariances)).mapped(select)

    def _plus_common(self, departure: Distribution) -> Distribution:
        moved = departure.mapped(self.directions)
        return Distribution(self.common + moved.estimate, self.covariances + moved.covariances)

    def mean(self, row: Array) -> Distribution:
        """Return the pooled coefficients of areas that have this row of the design."""
        return self._plus_common(self._departure_at(row))

    def blup(self, area: int) -> Distribution:
        return self._plus_common(Distribution(self.departures[area], self.of_departures[[area]]))

    def spread(self, contrasts: Array, areas: Array | slice) -> Spread:
        """Return each row of ``contrasts`` in these areas, less that of the pooled effect."""
        mean, with_mean = self._departure_at(np.eye(len(self.design.T))[0]), self.with_mean[areas]
        covariances = self.of_departures[areas] + mean.model_covariance
        covariances -= with_mean + transposed(with_mean)
        loadings = contrasts @ self.directions
        variances = np.einsum("va,iab,vb->iv", loadings, covariances, loadings)
        estimates = (self.departures[areas] - mean.estimate) @ loadings.T
        return Spread(estimates, np.sqrt(variances.clip(0)))

    def errors_of(self, contrasts: Array, areas: Array | slice) -> Array:
        """Return the standard errors that `blup` gives each row of ``contrasts`` in these areas."""
        loadings = contrasts @ self.directions
        own = np.einsum("va,iab,vb->iv", loadings, self.of_departures[areas], loadings)
        return np.sqrt(
            own.clip(0) + Distribution(self.common, self.covariances).variances(contrasts)
        )

    def mean_draws(self, row: Array, n_draws: int, seed: int) -> Array:
        """Return the pooled coefficients and then draws about them."""
        return self.mean(row).draws(n_draws, np.random.default_rng(seed))

    def blup_draws(self, area: int, n_draws: int, seed: int) -> Array:
        """Return an area's coefficients and then draws. With one seed, all areas' are joint."""
        common, errors = self._draws(n_draws, seed)
        estimate = self.blup(area).estimate
        return np.vstack([estimate, estimate + common + (self.directions @ errors[area]).T])

    def _draws(self, n_draws: int, seed: int) -> tuple[Array, Array]:
        """Return errors of theta and of all departures. They are kept, but as no field, unsaved."""
        key, draws = vars(self).get("_last_draws", (None, None))
        if key != (n_draws, seed):
            rng = np.random.default_rng(seed)
            common = rng.standard_normal((n_draws, len(self.common)))
            sizes = np.diff([*range(0, n_draws, _DRAWS_AT_ONCE), n_draws])
            errors = [self.field.errors.draws(size, rng).astype(np.float32) for size in sizes]
            draws = common @ square_root(self.covariances[0]), np.concatenate(errors, axis=2)
            vars(self)["_last_draws"] = (n_draws, seed), draws
        return draws

    def variances_of_sums(self, gradients: Mapping[int, Array]) -> Array:
        """Return the variance of the sum over areas of each gradient times the coefficients."""
        total = np.sum(list(gradients.values()), axis=0)
        columns = np.zeros((*self.departures.shape, len(total)))
        for area, gradient in gradients.items():
            columns[area] = (gradient @ self.directions).T
        own = np.sum(columns * self.field.errors.covariance_times(columns), axis=(0, 1))
        return Distribution(self.common, self.covariances).variances(total) + own
