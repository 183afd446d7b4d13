"""What is kept of a fit: the pooled coefficients and the BLUPs, with their errors."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import stats

from ..._common.aliases import Array
from ..._common.linalg import square_root
from ..._saving.state import record
from .gaussian import Departures, GaussianFit
from .nested import NestedDepartures

# So many normal distributions, out to this tail, give a 95% limit of Student's t to three digits.
_N_FACTORS, _FAR_TAIL = 31, 1e-6


@dataclass
class Distribution:
    """An estimate of n coefficients, and its error.

    Attributes
    ----------
    estimate : ndarray of shape (n,)
        The estimate.
    covariances : ndarray of shape (n_covariances, n, n)
        The model's covariance, then any alternatives to it. An interval takes the widest.
    df : float
        The error is Student's t with these degrees of freedom, or normal if they are infinite.
    """

    estimate: Array
    covariances: Array
    df: float = np.inf

    @property
    def model_covariance(self) -> Array:
        return self.covariances[0]

    def mapped(self, matrix: Array) -> "Distribution":
        """Return the distribution of ``matrix`` times the coefficients."""
        return Distribution(matrix @ self.estimate, matrix @ self.covariances @ matrix.T, self.df)

    def variances(self, contrasts: Array) -> Array:
        """Return the greatest variance that any of the covariances gives each row."""
        return ((contrasts @ self.covariances) * contrasts).sum(axis=2).max(axis=0).clip(0)

    def half_widths(self, contrasts: Array, level: float) -> Array:
        """Return half the width of the interval for each row of ``contrasts``."""
        return stats.t.ppf((1 + level) / 2, self.df) * np.sqrt(self.variances(contrasts))

    def variance_factors(self) -> tuple[Array, Array]:
        """Return weights, and factors on the variance, whose mixture of normals is Student's t.

        The factor is df / u for a chi-squared u, over which this is the trapezoid rule in log u.
        """
        if np.isinf(self.df):
            return np.ones(1), np.ones(1)
        least, most = stats.chi2.ppf([_FAR_TAIL, 1 - _FAR_TAIL], self.df)
        u = np.geomspace(least, most, _N_FACTORS)
        weights = u * stats.chi2.pdf(u, self.df)
        return weights / weights.sum(), self.df / u

    def draws(self, n_draws: int, rng: np.random.Generator) -> Array:
        """Return the estimate and then draws from the model's covariance, as (1 + n_draws, n)."""
        standard = rng.standard_normal((n_draws, len(self.estimate)))
        noise = standard @ square_root(self.model_covariance)
        if np.isfinite(self.df):
            noise /= np.sqrt(rng.chisquare(self.df, (n_draws, 1)) / self.df)
        return np.vstack([self.estimate, self.estimate + noise])


@record("pooled")
@dataclass
class PooledCoefficients:
    """What is kept of a meta-regression: B and the BLUPs, with their errors.

    The error of site i's BLUP has two independent parts. One is A_i times the error of its fitted
    mean, which comes from B and so is shared with all other sites. The other is the site's own.
    Within clusters, a BLUP leans on the fitted means of its whole cluster, and some of the second
    part is the error of the cluster's effect.

    Attributes
    ----------
    coef : ndarray of shape (p k,)
        B.
    covariances, df : ndarray of shape (n_covariances, p k, p k), and float
        The error of B, as in `Distribution`.
    between : ndarray of shape (k, k)
        Psi, or its sum over the levels.
    blups : ndarray of shape (n_sites, k)
        The BLUPs.
    shrinkage : ndarray of shape (n_sites, k, k)
        A_i, the weight of the fitted mean in the BLUP.
    own : ndarray of shape (n_sites, k, k)
        The covariance of the site's own part of the BLUP's error.
    by_level : ndarray of shape (n_levels, k, k), or None
        The Psi_l. This and the rest are None where each site is a cluster.
    loadings : ndarray of shape (n_sites, k, p k), or None
        The change in each BLUP's error for a unit error in B.
    clusters : ndarray of shape (n_sites,), or None
        Each site's cluster, as a code from zero.
    cluster_roots : ndarray of shape (n_sites, k, k), or None
        The part of a site's own error that its cluster shares is this times the cluster's N(0, I).
    """

    coef: Array
    covariances: Array
    df: float
    between: Array
    blups: Array
    shrinkage: Array
    own: Array
    by_level: Array | None = None
    loadings: Array | None = None
    clusters: Array | None = None
    cluster_roots: Array | None = None

    @classmethod
    def of(cls, fit: GaussianFit[Departures]) -> Self:
        """Work out the errors of a fit, with its variances taken as known."""
        departures = fit.departures
        pooled = cls(
            coef=fit.coef,
            covariances=fit.covariance[None],
            df=np.inf,
            between=departures.between,
            blups=fit.blups,
            shrinkage=fit.loadings[..., : len(departures.between)],
            own=departures.own_covariances(),
        )
        if not isinstance(departures, NestedDepartures):
            pooled.loadings = fit.loadings
        elif departures.shared:
            pooled.by_level, pooled.loadings = departures.by_level, fit.loadings
            pooled.clusters, pooled.cluster_roots = (
                departures.levels[0].codes,
                departures.cluster_roots(),
            )
        return pooled

    @property
    def model_covariance(self) -> Array:
        return self.covariances[0]

    def mean(self, row: Array) -> Distribution:
        """Return B' x, the mean over sites whose row of the design is x."""
        select = np.kron(row, np.eye(len(self.between)))
        return Distribution(self.coef, self.covariances, self.df).mapped(select)

    def blup(self, site: int, row: Array) -> Distribution:
        """Return the BLUP of a site, given its row of the design. Its error is normal."""
        loading = self.loading(site, row)
        shared = loading @ self.model_covariance @ loading.T
        return Distribution(self.blups[site], (shared + self.own[site])[None])

    def loading(self, site: int, row: Array) -> Array:
        """Return the change in a BLUP's error for a unit error in B, of shape (k, p k)."""
        if self.loadings is None:
            return np.kron(row, self.shrinkage[site])
        return self.loadings[site]
