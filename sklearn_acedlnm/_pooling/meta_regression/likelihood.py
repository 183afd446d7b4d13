"""The restricted likelihood of a multivariate meta-regression.

Site i has coefficients theta_i = B' x_i + u_i with u_i ~ N(0, between), and estimates them with
a known covariance (Gasparrini, Armstrong and Kenward 2012, Statistics in Medicine 31:3821).
B is held as one vector: all the intercepts, then all the slopes of each moderator in turn.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, stats

from ..._state import public, record
from ..._typing import Array

_RANK_TOLERANCE = 1e-9


@dataclass
class Estimates:
    """What the sites know, as ``whitened[i] = root[i] @ theta_i + N(0, I)``.

    A site that says nothing of some directions, such as the curve beyond its own exposures,
    has rows of zeros.
    """

    root: Array
    whitened: Array

    @classmethod
    def of(cls, sites: Sequence[tuple[Array, Array, Array]]) -> "Estimates":
        """Take for each site an estimate of ``seen @ theta``, its covariance, and ``seen``."""
        size = sites[0][2].shape[1]
        both = np.zeros((len(sites), size, size + 1))
        for rows, (estimate, covariance, seen) in zip(both, sites, strict=True):
            factor, known = np.linalg.cholesky(covariance), np.column_stack([seen, estimate])
            rows[: len(estimate)] = linalg.solve_triangular(factor, known, lower=True)
        return cls(both[..., :-1], both[..., -1])

    def reduced(self, mapping: Array) -> "Estimates":
        """Return what the sites know of ``mapping @ theta``, whatever the rest of theta is."""
        inverse, rest, size = np.linalg.pinv(mapping), linalg.null_space(mapping), len(mapping)
        both = np.zeros((len(self.root), size, size + 1))
        for rows, root, whitened in zip(both, self.root, self.whitened, strict=True):
            floor = _RANK_TOLERANCE * np.linalg.norm(root)
            absorbed = _column_space(root @ rest, floor)
            known = np.column_stack([root @ inverse, whitened])
            known -= absorbed @ (absorbed.T @ known)
            kept = _column_space(known[:, :-1], floor * np.linalg.norm(inverse))
            rows[: kept.shape[1]] = kept.T @ known
        return Estimates(both[..., :-1], both[..., -1])

    @property
    def size(self) -> int:
        return self.root.shape[2]

    @property
    def n_known(self) -> int:
        return int(self.root.any(axis=2).sum())


def _column_space(matrix: Array, floor: float) -> Array:
    vectors, singular, _ = np.linalg.svd(matrix, full_matrices=False)
    return vectors[:, singular > floor]


def kronecker_sum(design: Array, matrices: Array) -> Array:
    """Return the sum over sites of (x_i x_i') kron matrices[i]."""
    size = design.shape[1] * matrices.shape[1]
    summed = np.tensordot(design[:, :, None] * design[:, None, :], matrices, (0, 0))
    return summed.transpose(0, 2, 1, 3).reshape(size, size)


class WeightedFit:
    """Generalized least squares at one value of ``between``, with an optional penalty on B."""

    def __init__(
        self, estimates: Estimates, design: Array, between: Array, penalty: Array | float = 0.0
    ) -> None:
        self.design, self.between = design, between
        root = estimates.root
        factor = np.linalg.cholesky(np.eye(estimates.size) + root @ between @ root.swapaxes(1, 2))
        both = np.linalg.solve(factor, np.concatenate([root, estimates.whitened[..., None]], 2))
        root, whitened = both[..., :-1], both[..., -1]
        self.weights = root.swapaxes(1, 2) @ root  # the inverse of (within + between)
        information = linalg.cho_factor(kronecker_sum(design, self.weights) + penalty)
        self.covariance = linalg.cho_solve(information, np.eye(len(information[0])))
        score = design.T @ np.einsum("irk,ir->ik", root, whitened)
        self.coef = linalg.cho_solve(information, score.ravel())
        self.means = design @ self.coef.reshape(score.shape)
        residuals = whitened - np.einsum("irk,ik->ir", root, self.means)
        self.scores = np.einsum("irk,ir->ik", root, residuals)
        self.sum_of_squares = float(np.sum(residuals**2))
        # Minus twice the restricted log-likelihood, less a constant and the penalty's determinant.
        self.deviance = float(
            self.sum_of_squares
            + np.sum(penalty * np.outer(self.coef, self.coef))
            + 2 * np.log(factor.diagonal(0, 1, 2)).sum()
            + 2 * np.log(information[0].diagonal()).sum()
        )

    def mean_covariances(self) -> Array:
        """Return the covariance of each site's fitted mean."""
        (_, p), k = self.design.shape, len(self.between)
        products = self.design[:, :, None] * self.design[:, None, :]
        return np.tensordot(products, self.covariance.reshape(p, k, p, k), ((1, 2), (0, 2)))

    def gradient(self) -> Array:
        """Return the derivative of the deviance in ``between``."""
        projected = self.weights - self.weights @ self.mean_covariances() @ self.weights
        return projected.sum(axis=0) - self.scores.T @ self.scores

    def blups(self) -> Array:
        return self.means + self.scores @ self.between

    def shrinkage(self) -> Array:
        """Return the weight of the fitted mean in each site's BLUP."""
        return np.eye(len(self.between)) - self.between @ self.weights


@public
@record("heterogeneity")
@dataclass(frozen=True)
class Heterogeneity:
    """Cochran's test that the sites differ by no more than chance and the moderators explain.

    Parameters
    ----------
    q : float
        The multivariate Q statistic.
    df : int
        Its degrees of freedom.
    pvalue : float
        The chi-squared probability of so large a Q.
    i2 : float
        I², the percentage of the variation that is beyond chance.
    """

    q: float
    df: int
    pvalue: float
    i2: float


def heterogeneity(estimates: Estimates, design: Array) -> Heterogeneity:
    fit = WeightedFit(estimates, design, np.zeros((estimates.size,) * 2))
    q, df = fit.sum_of_squares, estimates.n_known - len(fit.coef)
    return Heterogeneity(q, df, float(stats.chi2.sf(q, df)), 100 * (1 - df / q) if q > df else 0.0)
