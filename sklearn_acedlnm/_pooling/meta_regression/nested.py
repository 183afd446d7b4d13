"""The meta-regression at given covariances between units, and its derivatives in them.

A *cluster* is a unit of the outermost level. Clusters are independent. Stack the m sites of one,
and it is like a single site with m k coefficients, whose covariance about X coef is

    Omega = sum over levels of J_l kron Psi_l,

where J_l[i, j] is one if sites i and j are in the same unit of level l. With one level and a site
in each unit, m = 1 and Omega = Psi.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from ..._typing import Array
from .estimates import SiteEstimates

# The share of its diagonal that is added to a typical weight, so that it has a Cholesky factor.
_JITTER = 1e-12


@dataclass
class Clusters:
    """The c clusters that have m sites each, which NumPy can treat at once.

    Attributes
    ----------
    sites : ndarray of shape (c, m)
        The positions of their sites.
    same : ndarray of shape (n_levels, c, m, m)
        The J_l.
    root, whitened : ndarrays of shapes (c, m, k, k) and (c, m, k)
        The sites' R_i and z_i.
    design : ndarray of shape (c, m k, p k)
        X, which stacks the x_i' kron I.
    """

    sites: Array
    same: Array
    root: Array
    whitened: Array
    design: Array

    def spread(self, level: int, matrix: Array) -> Array:
        """Return J_l kron ``matrix``, of shape (c, m k, m k)."""
        return np.kron(self.same[level], matrix)

    def changed(self, level: int, changes: Array, columns: Array) -> Array:
        """Return (J_l kron E) ``columns`` for each E of ``changes``, of shape (n, c, m k, -1)."""
        c, m, k = self.whitened.shape
        unit_sums = self.same[level] @ columns.reshape(c, m, -1)
        products = changes[:, None, None] @ unit_sums.reshape(c, m, k, -1)
        return products.reshape(len(changes), *columns.shape)

    def by_site(self, matrices: Array) -> Array:
        """Return matrices of shape (c, m k, m k) as a block for each pair of sites."""
        c, m, k = self.whitened.shape
        return matrices.reshape(c, m, k, m, k).swapaxes(2, 3)

    def standardized(self, factors: Array) -> tuple[Array, Array, float]:
        """Return L^-1 R, L^-1 z and log|L L'|, where L L' = I + R Omega R' is the variance of z."""
        c, m, k = self.whitened.shape
        variance = np.tile(np.eye(m * k), (c, 1, 1))
        for level, factor in enumerate(factors):
            loadings = (self.root @ factor).reshape(c, m * k, k)
            variance += self.spread(level, np.ones((k, k))) * (loadings @ loadings.swapaxes(1, 2))
        lower = np.linalg.cholesky(variance)
        root = np.einsum("ij,cirk->cirjk", np.eye(m), self.root).reshape(c, m * k, m * k)
        both = np.linalg.solve(lower, np.dstack([root, self.whitened.reshape(c, m * k)]))
        return both[..., :-1], both[..., -1], 2 * np.log(lower.diagonal(axis1=1, axis2=2)).sum()


@dataclass
class NestedModel:
    """The sites, their moderators and their units.

    Attributes
    ----------
    estimates : SiteEstimates
        The R_i and z_i.
    design : ndarray of shape (n_sites, p)
        The x_i.
    levels : list of ndarray of shape (n_sites,)
        Each site's unit at each level, outermost first. A unit lies within one outer unit.
    """

    estimates: SiteEstimates
    design: Array
    levels: Sequence[Array]

    @cached_property
    def n_units(self) -> Array:
        return np.array([len(np.unique(units)) for units in self.levels])

    @cached_property
    def batches(self) -> list[Clusters]:
        """The clusters, gathered by their number of sites."""
        k, p = self.estimates.size, self.design.shape[1]
        _, cluster, sizes = np.unique(self.levels[0], return_inverse=True, return_counts=True)
        order = np.argsort(cluster, kind="stable")
        batches = []
        for m in np.unique(sizes):
            sites = order[sizes[cluster[order]] == m].reshape(-1, m)
            units = np.array(self.levels)[:, sites]
            batches.append(
                Clusters(
                    sites=sites,
                    same=(units[..., :, None] == units[..., None, :]).astype(float),
                    root=self.estimates.root[sites],
                    whitened=self.estimates.whitened[sites],
                    design=np.kron(self.design[sites], np.eye(k)).reshape(-1, m * k, p * k),
                )
            )
        return batches


@dataclass
class WeightedClusters:
    """A batch of clusters in a fit.

    Attributes
    ----------
    clusters : Clusters
        Their data.
    weights : ndarray of shape (c, m k, m k)
        W = (S + Omega)^-1.
    leverage : ndarray of shape (c, m k, p k)
        A = W X V^(1/2), with V the covariance of ``coef``. REML's projection is P = W - A A'.
    scores : ndarray of shape (c, m k, 1)
        s = W (estimates - X coef).
    """

    clusters: Clusters
    weights: Array
    leverage: Array
    scores: Array

    def unit_weights(self) -> Array:
        """Return the sum of the units' weights at each level, of shape (n_levels, k, k)."""
        return np.tensordot(self.clusters.same, self.clusters.by_site(self.weights), 3)

    def traces(self, changes: Array) -> Array:
        """Return tr(W D_a W D_b) for every pair of changes. See `NestedFit.hessian`."""
        n_levels, n, k, _ = changes.shape
        same, flat = self.clusters.same, changes.reshape(n_levels, n, k * k)
        pairs = self.clusters.by_site(self.weights)
        by_entry = pairs.transpose(3, 4, 0, 1, 2)  # (k, k, c, m, m)
        traces = np.zeros((n_levels, n, n_levels, n))
        for a, b in np.ndindex(n_levels, n_levels):
            # The trace is the sum over sites i and j of tr(W_ij' E_a U_ij E_b), where U_ij sums
            # the blocks of W over the unit of i at level a and the unit of j at level b.
            products = np.tensordot(same[a] @ by_entry @ same[b], pairs, 3)
            traces[a, :, b] = flat[a] @ products.swapaxes(1, 2).reshape(k * k, -1) @ flat[b].T
        return traces.reshape(n_levels * n, -1)


class NestedFit:
    """Generalized least squares for B, with Psi_l = F_l F_l' at each level.

    Parameters
    ----------
    model : NestedModel
        The data.
    factors : ndarray of shape (n_levels, k, k)
        The F_l.

    Attributes
    ----------
    between : ndarray of shape (n_levels, k, k)
        The Psi_l.
    coef, covariance : ndarrays of shapes (p k,) and (p k, p k)
        B, and its covariance V with the Psi_l taken as known.
    sum_of_squares : float
        The weighted sum of the squared residuals.
    deviance : float
        Minus twice the restricted log-likelihood, without its constant.
    batches : list of WeightedClusters
        The weights and scores.
    """

    def __init__(self, model: NestedModel, factors: Array) -> None:
        self.model, self.factors = model, factors
        self.between = factors @ factors.swapaxes(1, 2)

        # 1. Standardize each cluster, which leaves an ordinary least squares problem.
        roots, responses, log_determinants = zip(
            *(clusters.standardized(factors) for clusters in model.batches), strict=True
        )
        designs = [root @ each.design for root, each in zip(roots, model.batches, strict=True)]

        # 2. Solve it by QR. The triangle of [design, response] also holds the residuals' norm.
        rows = [np.dstack(pair) for pair in zip(designs, responses, strict=True)]
        stacked = np.vstack([each.reshape(-1, each.shape[2]) for each in rows])
        triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
        size = triangle.shape[1] - 1
        covariance_root = linalg.solve_triangular(
            triangle[:size, :size], np.eye(size), check_finite=False
        )
        self.coef = covariance_root @ triangle[:size, -1]
        self.covariance = covariance_root @ covariance_root.T
        self.sum_of_squares = float(np.sum(triangle[size:, -1] ** 2))

        # 3. deviance = sum of squares + sum of log|L L'| + log|X' W X|.
        log_information = 2 * np.log(np.abs(triangle.diagonal()[:size])).sum()
        self.deviance = float(self.sum_of_squares + sum(log_determinants) + log_information)

        # 4. Keep what the derivatives and the BLUPs need.
        self.batches = []
        for clusters, root, design, z in zip(model.batches, roots, designs, responses, strict=True):
            back, residuals = root.swapaxes(1, 2), z - design @ self.coef
            leverage, scores = back @ design @ covariance_root, back @ residuals[..., None]
            self.batches.append(WeightedClusters(clusters, back @ root, leverage, scores))

    def typical_axes(self) -> Array:
        """Return a U for each level, such that U U' is the inverse of its units' mean weight."""
        total = np.sum([batch.unit_weights() for batch in self.batches], axis=0)
        mean = total / self.model.n_units[:, None, None]
        mean += _JITTER * mean * np.eye(mean.shape[1])
        return np.linalg.inv(np.linalg.cholesky(mean).swapaxes(1, 2))

    def gradient(self) -> Array:
        """Return the deviance's derivative in each Psi_l: W - A A' - s s', summed within units."""
        gradient = np.zeros_like(self.between)
        for batch in self.batches:
            columns = np.dstack([batch.leverage, batch.scores])
            by_cluster = batch.weights - columns @ columns.swapaxes(1, 2)
            gradient += np.tensordot(batch.clusters.same, batch.clusters.by_site(by_cluster), 3)
        return gradient

    def hessian(self, changes: Array) -> Array:
        """Return the deviance's second derivatives along n changes of each Psi_l.

        ``changes`` has shape (n_levels, n, k, k). A change E of Psi_l moves Omega by
        D = J_l kron E, and the derivative is 2 s' D_a P D_b s - tr(P D_a P D_b). With P = W - A A'
        and Y = [A, s], and with < , > for the sum of the products of two matrices' entries, it is

            2 <D_a Y, W D_b Y> - tr(W D_a W D_b) - <A' D_a A, A' D_b A> - 2 <A' D_a s, A' D_b s>.
        """
        n, size = changes.shape[0] * changes.shape[1], len(self.coef)
        hessian, across = np.zeros((n, n)), np.zeros((n, size, size + 1))  # the A' D_a Y
        for batch in self.batches:
            columns = np.dstack([batch.leverage, batch.scores])
            moved = np.concatenate(
                [batch.clusters.changed(level, each, columns) for level, each in enumerate(changes)]
            )
            hessian += 2 * moved.reshape(n, -1) @ (batch.weights @ moved).reshape(n, -1).T
            hessian -= batch.traces(changes)
            across += batch.leverage.reshape(-1, size).T @ moved.reshape(n, -1, size + 1)
        of_leverage, of_scores = across[..., :-1].reshape(n, -1), across[..., -1]
        return hessian - of_leverage @ of_leverage.T - 2 * of_scores @ of_scores.T

    def omega(self, clusters: Clusters) -> Array:
        """Return Omega for a batch of clusters, of shape (c, m k, m k)."""
        return np.sum([clusters.spread(*each) for each in enumerate(self.between)], axis=0)

    def blups(self) -> Array:
        """Return the best linear unbiased predictions of the theta_i: X coef + Omega s."""
        blups = np.zeros_like(self.model.estimates.whitened)
        for batch in self.batches:
            clusters = batch.clusters
            stacked = clusters.design @ self.coef + (self.omega(clusters) @ batch.scores)[..., 0]
            blups[clusters.sites] = stacked.reshape(clusters.whitened.shape)
        return blups


def symmetric_basis(size: int) -> Array:
    """Return an orthonormal basis of the symmetric matrices, of shape (k (k + 1) / 2, k, k)."""
    rows, columns = np.triu_indices(size)
    basis = np.zeros((len(rows), size, size))
    entries, position = np.where(rows == columns, 1.0, np.sqrt(0.5)), np.arange(len(rows))
    basis[position, rows, columns] = basis[position, columns, rows] = entries
    return basis
