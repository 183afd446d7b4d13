"""The result of the second stage, from which the pooled effect and each site's BLUP are read.

As in `unpenalized`, theta holds the n coefficients of the common forms, and c = T theta the k of
the cumulative curve. Adaptive forms are pooled whole: for them c is as in `adaptive`, and theta is
T^+ c. Sites are given by their position among those that were pooled.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._common.aliases import Array
from ..._common.linalg import square_root
from ..._saving.state import record
from ..meta_regression import Distribution, Heterogeneity, PooledCoefficients
from .shared_errors import SharedErrors, with_excess
from .wald import CurveTests

# The share of a contrast's length that may lie in directions that a site does not see. Above zero,
# since a natural spline gives a little weight even to far knots; small, since that part is lost.
_MOST_UNSEEN = 0.01


# What each of some independent N(0, I) adds to an error, by the key of its stream of draws.
Sources: TypeAlias = dict[tuple[int, ...], Array]


class Conditioned(NamedTuple):
    theta: Distribution
    gain: Array  # (n, k): the change in theta for a unit change in c


def conditioned(whole: Distribution, part: Distribution, to_part: Array) -> Conditioned:
    """Return the theta of ``whole``, changed so that c = T theta is distributed as ``part``."""
    # 1. Regress theta on T theta. With V the covariance of theta, G = V T' (T V T')^-1.
    cross = to_part @ whole.model_covariance
    gain = np.linalg.solve(cross @ to_part.T, cross).T
    size = len(gain)

    # 2. Then theta = G (T theta) + (I - G T) theta, and the two terms are uncorrelated. Keep the
    #    second. In the first, put the part's own c in place of T theta.
    of_part, rest = part.mapped(gain), whole.mapped(np.eye(size) - gain @ to_part)

    # 3. Add them. Each lists alternative covariances, the model-based one first, so take the sum of
    #    every pair. The first sum is then the model-based one.
    sums = (of_part.covariances[:, None] + rest.covariances).reshape(-1, size, size)
    return Conditioned(Distribution(of_part.estimate + rest.estimate, sums, part.df), gain)


@record("pooled_effect")
@dataclass
class PooledEffect:
    """The meta-regressions of the cumulative curve and of the whole effect.

    Attributes
    ----------
    curve : PooledCoefficients
        The meta-regression of c.
    whole : PooledCoefficients or None
        That of theta, or None where the curve is all there is.
    to_curve : ndarray of shape (k, n)
        T.
    design : ndarray of shape (n_sites, p)
        An intercept and each site's moderators.
    heterogeneity : Heterogeneity
        Cochran's test of the curves.
    structured : bool
        Whether the curves' covariance between sites has a structure.
    unpenalized : ndarrays of shapes (p k,) and (p k, p k), or None
        What an old saved study has in place of ``tests``: their coefficients and covariance.
    first_stage : ndarrays of shapes (n_sites, k, k) and (n_sites, k), or None
        The sites' unpenalized estimates of c, as the ``root`` and ``whitened`` of `SiteEstimates`.
    curve_excess, whole_excess : SharedErrors or None
        What the errors that sites share add to those of the two meta-regressions.
    tests : CurveTests or None
        The tests of moderators and modifiers, if there are any and they can be made.
    streams : ndarray of shape (n_sites,), or None
        The number of each site's stream of random numbers. None takes its position.
    """

    curve: PooledCoefficients
    whole: PooledCoefficients | None
    to_curve: Array
    design: Array
    heterogeneity: Heterogeneity
    structured: bool
    unpenalized: tuple[Array, Array] | None
    first_stage: tuple[Array, Array] | None
    curve_excess: SharedErrors | None = None
    whole_excess: SharedErrors | None = None
    tests: CurveTests | None = None
    streams: Array | None = None

    def __post_init__(self) -> None:
        if self.tests is None and self.unpenalized is not None:
            coef, covariance = self.unpenalized
            self.tests = CurveTests(coef, [covariance], self.curve.df)

    def mean(self, row: Array) -> Distribution:
        """Return the pooled theta of sites that have this row of the design."""
        return self._conditioned_mean(row).theta

    def blup(self, site: int) -> Distribution:
        """Return the BLUP of a site's theta."""
        return self._conditioned_blup(site).theta

    def _conditioned_mean(self, row: Array) -> Conditioned:
        def mean(pooled: PooledCoefficients, excess: SharedErrors | None) -> Distribution:
            if excess is None:
                return pooled.mean(row)
            select = np.kron(row, np.eye(len(pooled.between)))
            return with_excess(pooled.mean(row), select @ excess.of_coef @ select.T)

        whole = None if self.whole is None else mean(self.whole, self.whole_excess)
        return self._conditioned(whole, mean(self.curve, self.curve_excess))

    def _conditioned_blup(self, site: int) -> Conditioned:
        def blup(pooled: PooledCoefficients, excess: SharedErrors | None) -> Distribution:
            own = pooled.blup(site, self.design[site])
            return own if excess is None else with_excess(own, excess.of_blups[site])

        whole = None if self.whole is None else blup(self.whole, self.whole_excess)
        return self._conditioned(whole, blup(self.curve, self.curve_excess))

    def _conditioned(self, whole: Distribution | None, curve: Distribution) -> Conditioned:
        """Return the theta of ``whole``, changed so that T theta is distributed as ``curve``."""
        if whole is None:
            gain = np.linalg.pinv(self.to_curve)
            return Conditioned(curve.mapped(gain), gain)
        return conditioned(whole, curve, self.to_curve)

    def mean_draws(self, row: Array, n_draws: int, seed: int) -> Array:
        """Return the pooled theta and then draws about it, as (1 + n_draws, n)."""
        mean, gain = self._conditioned_mean(row)
        covariance = mean.model_covariance
        if self.curve_excess is not None:
            common = gain @ np.kron(row, np.eye(gain.shape[1])) @ self.curve_excess.common
            covariance = covariance + common @ common.T
        widened = Distribution(mean.estimate, covariance[None], mean.df)
        return widened.draws(n_draws, np.random.default_rng(seed))

    def blup_draws(self, site: int, n_draws: int, seed: int) -> Array:
        """Return a site's BLUP and then draws about it, as (1 + n_draws, n).

        The errors of BLUPs are correlated, which matters to a total over sites. Given the same
        ``seed``, their draws are too: each source of error has its own stream of random numbers.
        """
        estimate, sources = self._sources(site)
        draws = np.tile(estimate, (1 + n_draws, 1))
        for key, loading in sources.items():
            rng = np.random.default_rng([seed, *key])
            draws[1:] += rng.standard_normal((n_draws, loading.shape[1])) @ loading.T
        return draws

    def variances_of_sums(self, gradients: Mapping[int, Array]) -> Array:
        """Return the variance of the sum over sites of ``gradients[site]`` times its BLUP.

        Each of those has the shape (n_values, n). As for one BLUP, the errors that sites share
        count only where they add to the variance.
        """
        variances = []
        for excess in (False, True):
            by_source: Sources = {}
            for site, gradient in gradients.items():
                for key, loading in self._sources(site, excess)[1].items():
                    by_source[key] = by_source.get(key, 0.0) + gradient @ loading
            variances.append(np.sum([(each**2).sum(axis=1) for each in by_source.values()], axis=0))
        return np.max(variances, axis=0)

    def _sources(self, site: int, excess: bool = True) -> tuple[Array, Sources]:
        """Return a BLUP, and the sources of its error, with or without `SharedErrors`."""
        (blup, gain), curve, row = self._conditioned_blup(site), self.curve, self.design[site]
        streams = np.arange(len(self.design)) if self.streams is None else self.streams
        covariance = blup.model_covariance

        # 1. All BLUPs lean on the pooled curve, and on their cluster's. An error in every site's
        #    data moves them in full.
        sources: Sources = {}
        sources[()] = gain @ curve.loading(site, row) @ square_root(curve.model_covariance)
        if curve.clusters is not None and curve.cluster_roots is not None:
            stream = streams[curve.clusters == curve.clusters[site]].min()
            sources[stream + 1, 1] = gain @ curve.cluster_roots[site]
        if excess and self.curve_excess is not None:
            sources[0, 2] = gain @ np.kron(row, np.eye(gain.shape[1])) @ self.curve_excess.common
            covariance = covariance + gain @ self.curve_excess.of_blups[site] @ gain.T

        # 2. The rest of the covariance is the site's own.
        shared = np.hstack(list(sources.values()))
        sources[streams[site] + 1,] = square_root(covariance - shared @ shared.T)
        return blup.estimate, sources

    def between_sd(self, contrast: Array) -> float:
        """Return the SD between sites of ``contrast @ theta``, a ratio of sustained exposures."""
        row = contrast @ np.linalg.pinv(self.to_curve)
        return float(np.sqrt(max(float(row @ self.curve.between @ row), 0.0)))

    def alone(self, site: int, contrast: Array) -> tuple[float, float]:
        """Return a site's own unpenalized estimate of such a contrast, and its standard error.

        Both are NaN if the site's exposures do not reach far enough to estimate it.
        """
        assert self.first_stage is not None
        roots, whitened = self.first_stage
        row = contrast @ np.linalg.pinv(self.to_curve)
        # The site has z = R c + N(0, I). If a' R is the row, a' z estimates it with error |a|.
        weights = row @ np.linalg.pinv(roots[site])
        if np.linalg.norm(weights @ roots[site] - row) > _MOST_UNSEEN * np.linalg.norm(row):
            return np.nan, np.nan
        return float(weights @ whitened[site]), float(np.linalg.norm(weights))
