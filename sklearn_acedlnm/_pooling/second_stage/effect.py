"""The result of the second stage, from which the pooled effect and each site's BLUP are read.

As in `pool`, theta holds the n coefficients of the common forms, and c = T theta the k of the
cumulative curve. Sites are given by their position among those that were pooled.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

from ..._linalg import square_root
from ..._state import record
from ..._typing import Array
from ..meta_regression import Distribution, Heterogeneity, PooledCoefficients

# The share of a contrast's length that may lie in directions that a site does not see. Above zero,
# since a natural spline gives a little weight even to far knots; small, since that part is lost.
_MOST_UNSEEN = 0.01


class _Conditioned(NamedTuple):
    theta: Distribution
    gain: Array  # (n, k): the change in theta for a unit change in c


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
        Whether the pooled curve is penalized, with a structured covariance between sites.
    unpenalized : ndarrays of shapes (p k,) and (p k, p k)
        The coefficients of ``curve`` without any penalty, and their covariance.
    first_stage : ndarrays of shapes (n_sites, k, k) and (n_sites, k)
        The sites' own estimates of c, as the ``root`` and ``whitened`` of `SiteEstimates`.
    """

    curve: PooledCoefficients
    whole: PooledCoefficients | None
    to_curve: Array
    design: Array
    heterogeneity: Heterogeneity
    structured: bool
    unpenalized: tuple[Array, Array]
    first_stage: tuple[Array, Array]

    def mean(self, row: Array) -> Distribution:
        """Return the pooled theta of sites that have this row of the design."""
        whole = None if self.whole is None else self.whole.mean(row)
        return self._conditioned(whole, self.curve.mean(row)).theta

    def blup(self, site: int) -> Distribution:
        """Return the BLUP of a site's theta."""
        return self._conditioned_blup(site).theta

    def _conditioned_blup(self, site: int) -> _Conditioned:
        row = self.design[site]
        whole = None if self.whole is None else self.whole.blup(site, row)
        return self._conditioned(whole, self.curve.blup(site, row))

    def _conditioned(self, whole: Distribution | None, curve: Distribution) -> _Conditioned:
        """Return the theta of ``whole``, changed so that T theta is distributed as ``curve``."""
        if whole is None:  # T is square
            gain = np.linalg.inv(self.to_curve)
            return _Conditioned(curve.mapped(gain), gain)

        # 1. Regress theta on T theta. With V the covariance of theta, G = V T' (T V T')^-1.
        cross = self.to_curve @ whole.model_covariance
        gain = np.linalg.solve(cross @ self.to_curve.T, cross).T
        size = len(gain)

        # 2. Then theta = G (T theta) + (I - G T) theta, and the two parts are uncorrelated. Keep
        #    the second, which only moves the effect between lags. In the first, put the curve's
        #    own c in place of T theta.
        of_curve = curve.mapped(gain)
        between_lags = whole.mapped(np.eye(size) - gain @ self.to_curve)

        # 3. Add the parts. Each lists alternative covariances, the model-based one first, so take
        #    the sum of every pair. The first sum is then the model-based one.
        sums = of_curve.covariances[:, None] + between_lags.covariances
        estimate = of_curve.estimate + between_lags.estimate
        return _Conditioned(Distribution(estimate, sums.reshape(-1, size, size), curve.df), gain)

    def shared_errors(self, n_draws: int, rng: np.random.Generator) -> Array:
        """Return draws of the error in the pooled curve's coefficients, as (n_draws, p k)."""
        noise = rng.standard_normal((n_draws, len(self.curve.coef)))
        return noise @ square_root(self.curve.model_covariance)

    def blup_draws(self, site: int, shared: Array, rng: np.random.Generator) -> Array:
        """Return a site's BLUP and then draws about it, as (1 + n_draws, n).

        All BLUPs lean on one pooled curve, so their errors are correlated, which matters to a total
        over sites. Given the same ``shared``, from `shared_errors`, their draws are too.
        """
        blup, gain = self._conditioned_blup(site)
        # An error in the pooled coefficients reaches the site's theta through G (x_i' kron A_i).
        loading = gain @ np.kron(self.design[site], self.curve.shrinkage[site])
        own = blup.covariances - loading @ self.curve.model_covariance @ loading.T
        draws = Distribution(blup.estimate, own).draws(len(shared), rng)
        draws[1:] += shared @ loading.T
        return draws

    def between_sd(self, contrast: Array) -> float:
        """Return the SD between sites of ``contrast @ theta``, a ratio of sustained exposures."""
        row = contrast @ np.linalg.pinv(self.to_curve)
        return float(np.sqrt(max(float(row @ self.curve.between @ row), 0.0)))

    def alone(self, site: int, contrast: Array) -> tuple[float, float]:
        """Return a site's own unpenalized estimate of such a contrast, and its standard error.

        Both are NaN if the site's exposures do not reach far enough to estimate it.
        """
        roots, whitened = self.first_stage
        row = contrast @ np.linalg.pinv(self.to_curve)
        # The site has z = R c + N(0, I). If a' R is the row, a' z estimates it with error |a|.
        weights = row @ np.linalg.pinv(roots[site])
        if np.linalg.norm(weights @ roots[site] - row) > _MOST_UNSEEN * np.linalg.norm(row):
            return np.nan, np.nan
        return float(weights @ whitened[site]), float(np.linalg.norm(weights))

    def wald_test(self, columns: Array) -> tuple[float, int, float]:
        """Test that the curve does not change along the columns of the design that are True here.

        Return the statistic, its degrees of freedom and the p-value. The statistic is chi-squared,
        or a multiple of F where intervals use Student's t.
        """
        all_coef, all_covariance = self.unpenalized
        tested = np.repeat(columns, len(self.to_curve))
        coef, covariance = all_coef[tested], all_covariance[np.ix_(tested, tested)]
        statistic, df = float(coef @ np.linalg.solve(covariance, coef)), len(coef)
        null = stats.chi2(df) if np.isinf(self.curve.df) else stats.f(df, self.curve.df, scale=df)
        return statistic, df, float(null.sf(statistic))
