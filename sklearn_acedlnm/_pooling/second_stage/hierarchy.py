"""The hierarchical model of the sites' coefficients, at given variances.

    z_i = R_i theta_i + N(0, I),        theta_i = B' x_i + w_c + u_i,
    u_i ~ N(0, Psi),   w_c ~ N(0, Phi),   B ~ N(0, diag(1 / precision)),

for site i in cluster c. Each u_i and then each w_c is integrated out in turn, so the cost is linear
in the number of sites, and in that of clusters. Without clusters, all are in one with Phi = 0.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._linalg import square_root
from ..._typing import Array
from ..meta_regression import kronecker_sum
from .sample import SiteSample


class Effects(NamedTuple):
    """The posterior means, for one or more sets of data. The last axis runs over those."""

    coef: Array  # (p k, n): B
    means: Array  # (n_sites, k, n): B' x_i + w_c
    scores: Array  # (n_sites, k, n): s_i, such that u_i = Psi s_i and w_c = Phi (sum of s_i)
    blups: Array  # (n_sites, k, n): theta_i


class Hierarchy:
    """The posterior and the marginal likelihood, given Psi, Phi and the precision of B.

    Attributes
    ----------
    weights : ndarray of shape (n_sites, k, k)
        W_i = R_i' (I + R_i Psi R_i')^-1 R_i, a site's information on its mean B' x_i + w_c.
    codes : ndarray of shape (n_sites,)
        Each site's cluster.
    of_clusters : ndarray of shape (n_clusters, k, k)
        D_c = (Phi^-1 + sum of W_i)^-1, the covariance of w_c given B.
    pulls : ndarray of shape (n_clusters, k, p k)
        D_c G_c, where G_c is the sum of x_i' kron W_i: how far w_c falls as B rises.
    covariance : ndarray of shape (p k, p k)
        V, the posterior covariance of B.
    effects : Effects
        The posterior means, with one set of data: the z_i.
    log_evidence : float
        The log marginal likelihood, less the log-likelihood of no effect at any site.
    """

    def __init__(
        self, sample: SiteSample, precision: Array, between: Array, between_clusters: Array
    ) -> None:
        self.sample, self.precision = sample, precision
        self.between, self.between_clusters = between, between_clusters
        design, estimates = sample.design, sample.estimates
        n_sites, k = estimates.whitened.shape
        self.codes = np.zeros(n_sites, int) if sample.clusters is None else sample.clusters

        # 1. Integrate out u_i. With I + R_i Psi R_i' = L_i L_i', multiply R_i and z_i by L_i^-1.
        roots, whitened, log_determinant = np.empty((n_sites, k, k)), np.empty((n_sites, k)), 0.0
        for site, (root, z) in enumerate(zip(estimates.root, estimates.whitened, strict=True)):
            lower = np.linalg.cholesky(np.eye(k) + root @ between @ root.T)
            both = linalg.solve_triangular(lower, np.column_stack([root, z]), lower=True)
            roots[site], whitened[site] = both[:, :-1], both[:, -1]
            log_determinant += 2 * np.log(lower.diagonal()).sum()
        self.weights = roots.swapaxes(1, 2) @ roots

        # 2. Integrate out w_c. With Phi = F F', D_c = F (I + F' (sum of W_i) F)^-1 F'.
        information = kronecker_sum(design, self.weights) + np.diag(precision)
        n_clusters = self.codes.max() + 1
        self.of_clusters = np.zeros((n_clusters, k, k))
        self.pulls = np.zeros((n_clusters, k, len(precision)))
        if sample.clusters is not None:
            factor = square_root(between_clusters)
            for cluster in range(n_clusters):
                cross = self.cross_information(cluster)
                lower = np.linalg.cholesky(np.eye(k) + factor @ cross[:, :k] @ factor)
                half = linalg.solve_triangular(lower, factor, lower=True)
                self.of_clusters[cluster] = half.T @ half
                self.pulls[cluster] = self.of_clusters[cluster] @ cross
                information -= cross.T @ self.pulls[cluster]
                log_determinant += 2 * np.log(lower.diagonal()).sum()

        # 3. What is left is the posterior of B.
        cholesky = linalg.cho_factor(information)
        self.covariance = linalg.cho_solve(cholesky, np.eye(len(information)))
        log_determinant += 2 * np.log(cholesky[0].diagonal()).sum() - np.log(precision).sum()
        self.effects = self.solve(roots.swapaxes(1, 2) @ whitened[..., None])

        # 4. The evidence has the least sum of squares of the data and the priors, and determinants.
        totals = self.by_cluster(self.effects.scores)[..., 0]
        squares = np.sum((whitened[..., None] - roots @ self.effects.means) ** 2)
        squares += np.sum(totals @ between_clusters * totals) + precision @ self.coef**2
        self.log_evidence = float(np.sum(estimates.whitened**2) - squares - log_determinant) / 2

    @property
    def coef(self) -> Array:
        return self.effects.coef[:, 0]

    def cross_information(self, cluster: int) -> Array:
        """Return G_c, of shape (k, p k). Its first k columns are the sum of the W_i."""
        sites = self.codes == cluster
        return np.hstack(list(np.tensordot(self.sample.design[sites], self.weights[sites], (0, 0))))

    def by_cluster(self, values: Array) -> Array:
        """Add up an array over the sites of each cluster."""
        return np.tensordot(np.eye(len(self.pulls))[self.codes], values, (0, 0))

    def solve(self, forces: Array) -> Effects:
        """Return the posterior means for data y_i, given as W_i y_i of shape (n_sites, k, n)."""
        design, (_, k, n) = self.sample.design, forces.shape
        totals = self.by_cluster(forces)
        right = np.tensordot(design, forces, (0, 0)).reshape(-1, n)
        coef = self.covariance @ (right - np.tensordot(self.pulls, totals, ((0, 1), (0, 1))))
        of_clusters = self.of_clusters @ totals - self.pulls @ coef
        means = np.tensordot(design, coef.reshape(-1, k, n), 1) + of_clusters[self.codes]
        scores = forces - self.weights @ means
        return Effects(coef, means, scores, means + self.between @ scores)

    def loading(self, site: int) -> Array:
        """Return E_i, the change in a site's mean for a unit change in B, of shape (k, p k)."""
        direct = np.kron(self.sample.design[site], np.eye(len(self.between)))
        return direct - self.pulls[self.codes[site]]

    @cached_property
    def shrinkage(self) -> Array:
        """A_i = I - Psi W_i, the weight of a site's mean in its BLUP."""
        return np.eye(len(self.between)) - self.between @ self.weights

    def gradient_in_between(self) -> Array:
        """Return the derivative of the evidence in Psi: the sum of (s s' - W + W C W) / 2.

        C_i = E_i V E_i' + D_c is the posterior covariance of a site's mean.
        """
        scores = self.effects.scores[..., 0]
        gradient = scores.T @ scores - self.weights.sum(axis=0)
        by_row: dict[tuple[bytes, int], Array] = {}  # sites that are alike have the same C_i
        for site, weight in enumerate(self.weights):
            cluster = self.codes[site]
            key = (self.sample.design[site].tobytes(), cluster)
            if key not in by_row:
                loading = self.loading(site)
                by_row[key] = loading @ self.covariance @ loading.T + self.of_clusters[cluster]
            gradient += weight @ by_row[key] @ weight
        return gradient / 2

    def gradient_in_clusters(self) -> Array:
        """Return the derivative in Phi, which has the same form for each cluster as a whole."""
        totals, k = self.by_cluster(self.effects.scores)[..., 0], len(self.between)
        gradient = totals.T @ totals
        for cluster, pull in enumerate(self.pulls):
            cross = self.cross_information(cluster)
            cross = cross - cross[:, :k] @ pull  # now with w_c integrated out
            gradient += cross @ self.covariance @ cross.T - cross[:, :k]
        return gradient / 2
