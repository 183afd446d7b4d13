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
from .likelihood import GlsFit, kronecker_sum
from .reml import RemlFit

# The directions in which Psi can vary may repeat each other, as a component does that lies within
# the factors. An eigenvalue of their information under this share of the largest is such a repeat.
_REPEATED_DIRECTION = 1e-8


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

    def half_widths(self, contrasts: Array, level: float) -> Array:
        """Return half the width of the interval for each row of ``contrasts``."""
        variances = ((contrasts @ self.covariances) * contrasts).sum(axis=2).max(axis=0)
        return stats.t.ppf((1 + level) / 2, self.df) * np.sqrt(variances.clip(0))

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

    Attributes
    ----------
    coef : ndarray of shape (p k,)
        B.
    covariances, df : ndarray of shape (n_covariances, p k, p k), and float
        The error of B, as in `Distribution`.
    between : ndarray of shape (k, k)
        Psi.
    blups : ndarray of shape (n_sites, k)
        The BLUPs.
    shrinkage : ndarray of shape (n_sites, k, k)
        A_i, the weight of the fitted mean in the BLUP.
    own : ndarray of shape (n_sites, k, k)
        The covariance of the site's own part of the BLUP's error.
    """

    coef: Array
    covariances: Array
    df: float
    between: Array
    blups: Array
    shrinkage: Array
    own: Array

    @classmethod
    def of(cls, found: RemlFit, between_uncertainty: bool, sandwich: bool) -> Self:
        """Work out the errors of a REML fit.

        Without ``between_uncertainty`` Psi counts as known, and ``sandwich`` has no effect.
        """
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
            errors = _errors_of_between(gls.weights, found.directions(), residual_share)
            by_site = np.zeros_like(gls.weights)
            for error in errors:
                by_site += error @ gls.weights @ error
            covariances = [gls.covariance + _kenward_roger(gls, errors, by_site)]
            prasad_rao = _capped(2 * by_site, gls.weights, residual_share)
            own = own + shrinkage @ prasad_rao @ shrinkage.swapaxes(1, 2)

            # 4. A structure imposed on Psi may be wrong. The sandwich V (sum of g_i g_i') V, with
            #    g_i = x_i kron s_i, takes the scatter of the sites as it is.
            if sandwich:
                scores = (gls.design[:, :, None] * gls.scores[:, None]).reshape(n_sites, -1)
                covariances.append(
                    gls.covariance @ scores.T @ scores @ gls.covariance / residual_share
                )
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
        shared = self.mean(row).mapped(self.shrinkage[site]).model_covariance
        return Distribution(self.blups[site], (shared + self.own[site])[None])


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
