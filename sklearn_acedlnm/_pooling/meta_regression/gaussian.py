"""The one Gaussian model of pooling, at given variances. The package defines the symbols.

Stack the sites' z_i, theta_i and u_i, and let R be block diagonal with the R_i. The model is

    z = R theta + N(0, I),    theta = X B + u,    u ~ N(0, Omega),    B ~ N(0, diag(1 / precision)),

where X stacks the x_i' kron I. Only Omega depends on how the sites are related: by nesting, or by a
map. `Departures` is what such a structure must supply, and `GaussianFit` does the rest.

No matrix has a row and a column for each site. *Columns* are arrays of shape (n_sites, k, m): that
is, m vectors with an entry for each coefficient of each site.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy import linalg

from ..._common.aliases import Array
from .estimates import SiteEstimates


class Departures(ABC):
    """The sites' departures u from their means, integrated out of their estimates.

    About R X B, z then has the covariance V = I + R Omega R'. Its *weights* W = R' V^-1 R
    are (S + Omega)^-1 if each site sees all of its coefficients.

    Attributes
    ----------
    estimates : SiteEstimates
        The R_i and z_i.
    between : ndarray of shape (k, k)
        The covariance of a typical site's u_i.
    log_determinant : float
        log|V|.
    """

    estimates: SiteEstimates
    between: Array
    log_determinant: float

    @abstractmethod
    def weigh(self, columns: Array) -> Array:
        """Return W times the columns."""

    @abstractmethod
    def spread(self, columns: Array) -> Array:
        """Return Omega times the columns."""

    @abstractmethod
    def score(self, residuals: Array) -> tuple[Array, float]:
        """Return R' V^-1 r and r' V^-1 r, for residuals r of z that have the shape (n_sites, k)."""

    @abstractmethod
    def own_covariances(self) -> Array:
        """Return the covariance of each u_i given z and B: the blocks of Omega - Omega W Omega."""

    def weigh_design(self, design: Array) -> Array:
        """Return W X."""
        return self.weigh(by_moderator(design, np.eye(self.estimates.size)))


def by_moderator(design: Array, blocks: Array) -> Array:
    """Return x_i' kron ``blocks[i]`` for each site, as columns. One block serves all sites."""
    products = design[:, None, :, None] * blocks[..., None, :]
    return products.reshape(*products.shape[:2], -1)


class Effects(NamedTuple):
    """What the model makes of m sets of data. The last axis runs over those."""

    coef: Array  # (p k, m)
    scores: Array  # (n_sites, k, m)
    blups: Array  # (n_sites, k, m)


Structured = TypeVar("Structured", bound=Departures, covariant=True)


class GaussianFit(Generic[Structured]):
    """Generalized least squares for B, the BLUPs of the theta_i, and the marginal likelihood.

    Parameters
    ----------
    departures : Departures
        The estimates, and the structure between their sites.
    design : ndarray of shape (n_sites, p)
        The x_i.
    precision : ndarray of shape (p k,), optional
        That of the prior of B. Without it the prior is flat, as for REML.

    Attributes
    ----------
    weighted_design : ndarray of shape (n_sites, k, p k)
        W X.
    coef, covariance : ndarrays of shapes (p k,) and (p k, p k)
        B, and its covariance (X' W X + diag(precision))^-1, which takes Omega as known.
    scores : ndarray of shape (n_sites, k)
        s = W (estimates - X B).
    sum_of_squares : float
        The weighted sum of the squared residuals.
    deviance : float
        Minus twice the log marginal likelihood, without what depends on ``precision`` alone. With
        a flat prior, that likelihood is REML's.
    """

    def __init__(
        self, departures: Structured, design: Array, precision: Array | None = None
    ) -> None:
        estimates = departures.estimates
        self.departures, self.design = departures, design
        self.precision = (
            np.zeros(design.shape[1] * estimates.size) if precision is None else precision
        )

        # 1. Solve the normal equations H B = X' R' V^-1 z, where H = X' W X + diag(precision).
        self.weighted_design = departures.weigh_design(design)
        upper = linalg.cholesky(
            self._totals(self.weighted_design) + np.diag(self.precision), check_finite=False
        )
        self._covariance_root, _ = linalg.lapack.dtrtri(upper)
        self.covariance = self._covariance_root @ self._covariance_root.T
        forces, _ = departures.score(estimates.whitened)
        self.coef = self._covariance_root @ (
            self._totals(forces[..., None])[:, 0] @ self._covariance_root
        )

        # 2. Take the residuals.
        fitted = estimates.root @ self.means(self.coef[:, None])
        self.scores, self.sum_of_squares = departures.score(estimates.whitened - fitted[..., 0])

        # 3. deviance = sum of squares + B' diag(precision) B + log|V| + log|H|.
        squares = self.sum_of_squares + self.precision @ self.coef**2
        log_information = 2 * np.log(upper.diagonal()).sum()
        self.deviance = float(squares + departures.log_determinant + log_information)

    def _totals(self, columns: Array) -> Array:
        """Return X' times the columns."""
        return (self.design.T @ columns.reshape(len(columns), -1)).reshape(-1, columns.shape[2])

    def means(self, coef: Array) -> Array:
        """Return X times each column of ``coef``."""
        (n_sites, p), (size, m) = self.design.shape, coef.shape
        return (self.design @ coef.reshape(p, size // p * m)).reshape(n_sites, size // p, m)

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood, less the log-likelihood of no effect at any site."""
        at_zero = np.sum(self.departures.estimates.whitened**2)
        return float(at_zero - self.deviance + np.log(self.precision).sum()) / 2

    @cached_property
    def blups(self) -> Array:
        """The best linear unbiased predictions of the theta_i, X B + Omega s, as (n_sites, k)."""
        departures = self.departures.spread(self.scores[..., None])
        return (self.means(self.coef[:, None]) + departures)[..., 0]

    @cached_property
    def loadings(self) -> Array:
        """X - Omega W X: the change in the BLUPs for a unit change in B, as columns."""
        stacked = by_moderator(self.design, np.eye(self.departures.estimates.size))
        return stacked - self.departures.spread(self.weighted_design)

    @cached_property
    def leverage(self) -> Array:
        """Columns A, such that the weights with B integrated out too are P = W - A A'."""
        flat = self.weighted_design.reshape(-1, len(self.coef))
        return (flat @ self._covariance_root).reshape(self.weighted_design.shape)

    def solve(self, forces: Array) -> Effects:
        """Return the fit to other estimates y, which are given as the columns W y."""
        coef = self.covariance @ self._totals(forces)
        scores = forces - self.weighted_design @ coef
        return Effects(coef, scores, self.means(coef) + self.departures.spread(scores))
