"""Pooled coefficients and BLUPs, with errors that allow for an estimated covariance between sites.

Plugging in that estimate makes intervals too narrow. The corrections are those of Kenward and
Roger (1997, Biometrics 53:983) for the pooled coefficients, and of Prasad and Rao (1990, JASA
85:163) for the BLUPs. The symbols are those of `GlsFit`, and V is its covariance of B.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import stats

from ..._linalg import inverse_root, square_root
from ..._state import record
from ..._typing import Array
from .levels import level_dfs
from .likelihood import GlsFit, kronecker_sum
from .nested import NestedFit, WeightedClusters, symmetric_basis
from .reml import RemlFit

# The directions in which Psi can vary may repeat each other, as two components may. An eigenvalue
# of their information under this share of the largest is such a repeat.
_REPEATED_DIRECTION = 1e-8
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
    def of_levels(cls, fit: NestedFit, between_uncertainty: bool) -> Self:
        """Work out the errors of a fit. Without ``between_uncertainty``, Psi counts as known."""
        model, k = fit.model, fit.between.shape[1]
        n_sites, covariance, df = len(model.design), fit.covariance, np.inf

        # 1. B takes some of each level's degrees of freedom, and the rest are left to estimate its
        #    Psi. Intervals for B use Student's t on those of the outermost level.
        dfs = level_dfs(model.levels, model.design)
        shares = dfs / model.n_units
        if between_uncertainty:
            errors = _errors_of_levels(fit, shares)
            spreads = [_spread_of_errors(batch, errors) for batch in fit.batches]
            covariance, df = covariance + _kenward_roger_levels(fit, errors, spreads), dfs[0]

        shrinkage, own, cluster_roots = np.zeros((3, n_sites, k, k))
        loadings = np.zeros((n_sites, k, len(fit.coef)))
        for position, batch in enumerate(fit.batches):
            # 2. With A = I - Omega W, the BLUPs of a cluster have the error A X (error of B), plus
            #    one of their own with the covariance A Omega, and more for the error in Psi.
            clusters, omega = batch.clusters, fit.omega(batch.clusters)
            kept = np.eye(omega.shape[1]) - omega @ batch.weights
            joint = kept @ omega
            if between_uncertainty:
                prasad_rao = _capped(2 * spreads[position], batch.weights, shares[-1])
                joint += kept @ prasad_rao @ kept.swapaxes(1, 2)
            sites = clusters.sites
            own[sites] = np.einsum("ciiab->ciab", clusters.by_site(joint))
            shrinkage[sites] = clusters.by_site(kept).sum(axis=2)
            loadings[sites] = (kept @ clusters.design).reshape(*sites.shape, k, -1)

            # 3. With Psi_1 = F F', the cluster's effect is F u with u ~ N(0, I). The error in u has
            #    the covariance I - F' (sum of W's blocks) F, and the covariance A_i F with BLUP i.
            factor = fit.factors[0]
            total = clusters.by_site(batch.weights).sum(axis=(1, 2))
            inverse = np.linalg.pinv(np.eye(k) - factor.T @ total @ factor, hermitian=True)
            cluster_roots[sites] = shrinkage[sites] @ factor @ square_root(inverse)[:, None]

        between = fit.between.sum(axis=0)
        pooled = cls(fit.coef, covariance[None], float(df), between, fit.blups(), shrinkage, own)
        if model.n_units[0] < n_sites:
            pooled.by_level, pooled.loadings = fit.between, loadings
            pooled.clusters = np.unique(model.levels[0], return_inverse=True)[1]
            pooled.cluster_roots = cluster_roots
        return pooled

    @classmethod
    def of(cls, found: RemlFit, between_uncertainty: bool) -> Self:
        """The same for a Psi that is a sum of components."""
        # 1. With Psi known, B has the covariance V, and a BLUP's own error has A_i Psi.
        gls, shrinkage = found.gls, found.gls.shrinkage()
        covariances, own, df = [gls.covariance], shrinkage @ gls.between, np.inf

        if between_uncertainty:
            # 2. B takes p of the sites' degrees of freedom, and the rest are left to estimate Psi.
            #    Intervals for B use Student's t on those.
            n_sites, p = gls.design.shape
            df = n_sites - p
            residual_share = df / n_sites

            # 3. Add what the error in Psi does to B and to the BLUPs.
            errors = _errors_of_between(gls.weights, found.components, residual_share)
            by_site = np.zeros_like(gls.weights)
            for error in errors:
                by_site += error @ gls.weights @ error
            covariances = [gls.covariance + _kenward_roger(gls, errors, by_site)]
            prasad_rao = _capped(2 * by_site, gls.weights, residual_share)
            own = own + shrinkage @ prasad_rao @ shrinkage.swapaxes(1, 2)

            # 4. A structure imposed on Psi may be wrong. The sandwich V (sum of g_i g_i') V, with
            #    g_i = x_i kron s_i, takes the scatter of the sites as it is.
            scores = (gls.design[:, :, None] * gls.scores[:, None]).reshape(n_sites, -1)
            covariances.append(gls.covariance @ scores.T @ scores @ gls.covariance / residual_share)
        return cls(
            coef=gls.coef,
            covariances=np.array(covariances),
            df=float(df),
            between=gls.between,
            blups=gls.blups(),
            shrinkage=shrinkage,
            own=own,
        )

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


def _errors_of_levels(fit: NestedFit, shares: Array) -> Array:
    """Return E_lr such that the error of Psi_l is the sum over r of E_lr times a N(0, 1).

    The expected information on two changes D_a and D_b of Omega is tr(W D_a W D_b) / 2. Each
    level's is multiplied by its share of degrees of freedom, as an approximation to that of the
    restricted likelihood. The E_lr are the changes times its inverse square root.
    """
    n_levels, k, _ = fit.between.shape
    axes = fit.typical_axes()[:, None]
    changes = axes @ symmetric_basis(k) @ axes.swapaxes(2, 3)
    scaled = changes * np.sqrt(shares / 2)[:, None, None, None]
    information = np.sum([batch.traces(scaled) for batch in fit.batches], axis=0)
    root = inverse_root(information, _REPEATED_DIRECTION)
    return np.einsum("lnr,lnab->lrab", root.reshape(n_levels, changes.shape[1], -1), changes)


def _spread_of_errors(batch: WeightedClusters, errors: Array) -> Array:
    """Return M, the sum over r of D_r W D_r, where D_r is the error that the E_lr give Omega."""
    spread = np.zeros_like(batch.weights)
    for error in errors.swapaxes(0, 1):
        spread += _times_error(
            batch, error, _times_error(batch, error, batch.weights).swapaxes(1, 2)
        )
    return spread


def _times_error(batch: WeightedClusters, error: Array, columns: Array) -> Array:
    """Return D ``columns``, where D is the change in Omega from an ``error`` in each Psi_l."""
    parts = [batch.clusters.changed(level, each[None], columns) for level, each in enumerate(error)]
    return np.sum(parts, axis=(0, 1))


def _kenward_roger_levels(fit: NestedFit, errors: Array, spreads: list[Array]) -> Array:
    """Return what the error in Psi adds to the covariance of B: 2 V (Q - sum of P_r V P_r) V.

    Over the clusters, Q sums X' W M W X, and P_r sums X' W D_r W X.
    """
    covariance, both = fit.covariance, ((0, 1), (0, 1))
    q, p = np.zeros_like(covariance), np.zeros((errors.shape[1], *covariance.shape))
    for batch, spread in zip(fit.batches, spreads, strict=True):
        weighted = batch.weights @ batch.clusters.design
        q += np.tensordot(weighted, spread @ weighted, both)
        for p_r, error in zip(p, errors.swapaxes(0, 1), strict=True):
            p_r += np.tensordot(weighted, _times_error(batch, error, weighted), both)
    return 2 * covariance @ (q - (p @ covariance @ p).sum(axis=0)) @ covariance


def _errors_of_between(weights: Array, directions: Array, residual_share: float) -> Array:
    """Return matrices E_r such that the error of Psi is the sum of E_r times independent N(0, 1).

    The expected information on the ``directions`` D_a and D_b is the sum over sites of
    tr(W_i D_a W_i D_b) / 2. It is multiplied by ``residual_share``, as an approximation to that
    of the restricted likelihood. The E_r are the directions times its inverse square root.
    """
    information = np.zeros((len(directions), len(directions)))
    for weight in weights:
        products = weight @ directions
        information += residual_share / 2 * np.tensordot(products, products, ((1, 2), (2, 1)))
    root = inverse_root(information, _REPEATED_DIRECTION, information.diagonal())
    return np.tensordot(root, directions, (0, 0))


def _kenward_roger(gls: GlsFit, errors: Array, by_site: Array) -> Array:
    """Return what the error in Psi adds to the covariance of B: 2 V (Q - sum of P_r V P_r) V.

    ``errors`` holds the E_r, and ``by_site`` holds M_i, the sum over r of E_r W_i E_r. Over the
    sites, Q sums (x_i x_i') kron (W_i M_i W_i), and P_r sums (x_i x_i') kron (W_i E_r W_i).
    """
    weights, covariance = gls.weights, gls.covariance
    q = kronecker_sum(gls.design, weights @ by_site @ weights)
    explained = np.zeros_like(covariance)
    for error in errors:
        p_r = kronecker_sum(gls.design, weights @ error @ weights)
        explained += p_r @ covariance @ p_r
    return 2 * covariance @ (q - explained) @ covariance


def _capped(corrections: Array, weights: Array, residual_share: float) -> Array:
    """Return each site's correction, cut down in every direction to ``residual_share`` W_i^-1.

    Prasad and Rao add A_i (2 M_i) A_i' to a BLUP's covariance. With few sites that expansion
    overshoots, though no BLUP need be worse than the site's own estimate. With W_i^-1 in place of
    2 M_i, the BLUP's own error would be exactly S_i. The share leaves room for the error of B.
    """
    root = square_root(corrections)
    ratios, vectors = np.linalg.eigh(root @ weights @ root)  # of the correction to W_i^-1
    capped_root = root @ vectors / np.sqrt(np.maximum(ratios / residual_share, 1.0))[:, None, :]
    return capped_root @ capped_root.swapaxes(1, 2)
