"""The meta-regression at a given covariance between sites. The package defines the symbols."""

import numpy as np
from scipy import linalg

from ..._typing import Array
from .estimates import SiteEstimates


def kronecker_sum(design: Array, matrices: Array) -> Array:
    """Return the sum over sites of (x_i x_i') kron ``matrices[i]``, of shape (p k, p k)."""
    size = design.shape[1] * matrices.shape[1]
    summed = np.tensordot(design[:, :, None] * design[:, None, :], matrices, (0, 0))
    return summed.transpose(0, 2, 1, 3).reshape(size, size)


class GlsFit:
    """Generalized least squares for B at one value of Psi, with an optional penalty coef' P coef.

    Parameters
    ----------
    estimates : SiteEstimates
        The R_i and z_i.
    design : ndarray of shape (n_sites, p)
        The x_i.
    between : ndarray of shape (k, k)
        Psi.
    penalty : ndarray of shape (p k, p k), default=0
        P.

    Attributes
    ----------
    weights : ndarray of shape (n_sites, k, k)
        W_i = (S_i + Psi)^-1.
    coef : ndarray of shape (p k,)
        B.
    covariance : ndarray of shape (p k, p k)
        The covariance of ``coef``, with Psi taken as known.
    means : ndarray of shape (n_sites, k)
        The fitted means, mu_i = B' x_i.
    scores : ndarray of shape (n_sites, k)
        s_i = W_i (estimate_i - mu_i).
    sum_of_squares : float
        The sum over sites of (estimate_i - mu_i)' W_i (estimate_i - mu_i).
    deviance : float
        Minus twice the restricted log-likelihood, without its constant and without log|P|.
    """

    def __init__(
        self, estimates: SiteEstimates, design: Array, between: Array, penalty: Array | float = 0.0
    ) -> None:
        self.design, self.between = design, between

        # 1. About R_i mu_i, z_i has the covariance I + R_i Psi R_i' = L_i L_i'. Multiply R_i and
        #    z_i by the inverse of L_i, which leaves an ordinary least squares problem.
        root = estimates.root
        factor = np.linalg.cholesky(np.eye(estimates.size) + root @ between @ root.swapaxes(1, 2))
        augmented = np.concatenate([root, estimates.whitened[..., None]], axis=2)
        augmented = np.linalg.solve(factor, augmented)
        root, whitened = augmented[..., :-1], augmented[..., -1]
        self.weights = root.swapaxes(1, 2) @ root

        # 2. Solve the normal equations H coef = sum of x_i kron (W_i estimate_i), where
        #    H = sum of (x_i x_i') kron W_i + P.
        cholesky = linalg.cho_factor(kronecker_sum(design, self.weights) + penalty)
        triangle, _ = cholesky
        self.covariance = linalg.cho_solve(cholesky, np.eye(len(triangle)))
        right_side = design.T @ np.einsum("irk,ir->ik", root, whitened)
        self.coef = linalg.cho_solve(cholesky, right_side.ravel())

        # 3. Take each site's residual.
        self.means = design @ self.coef.reshape(right_side.shape)
        residuals = whitened - np.einsum("irk,ik->ir", root, self.means)
        self.scores = np.einsum("irk,ir->ik", root, residuals)
        self.sum_of_squares = float(np.sum(residuals**2))

        # 4. deviance = sum of squares + coef' P coef + sum of log|L_i L_i'| + log|H|.
        self.deviance = float(
            self.sum_of_squares
            + np.sum(penalty * np.outer(self.coef, self.coef))
            + 2 * np.log(factor.diagonal(axis1=1, axis2=2)).sum()
            + 2 * np.log(triangle.diagonal()).sum()
        )

    def mean_covariances(self) -> Array:
        """Return C_i, the covariance of each site's fitted mean, of shape (n_sites, k, k)."""
        p, k = self.design.shape[1], len(self.between)
        products = self.design[:, :, None] * self.design[:, None, :]
        return np.tensordot(products, self.covariance.reshape(p, k, p, k), ((1, 2), (0, 2)))

    def gradient(self) -> Array:
        """Return the deviance's derivative in Psi: the sum of W_i - W_i C_i W_i - s_i s_i'."""
        projected = self.weights - self.weights @ self.mean_covariances() @ self.weights
        return projected.sum(axis=0) - self.scores.T @ self.scores

    def blups(self) -> Array:
        """Return the best linear unbiased predictions of the theta_i: mu_i + Psi s_i."""
        return self.means + self.scores @ self.between

    def shrinkage(self) -> Array:
        """Return A_i = I - Psi W_i, so that BLUP_i = A_i mu_i + (I - A_i) estimate_i."""
        return np.eye(len(self.between)) - self.between @ self.weights
