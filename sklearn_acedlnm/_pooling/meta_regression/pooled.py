"""Pooled coefficients and BLUPs, with errors that allow for an estimated covariance between sites.

Plugging in that estimate makes intervals too narrow. The corrections are those of Kenward and
Roger (1997, Biometrics 53:983) for the pooled coefficients, and of Prasad and Rao (1990, JASA
85:163) for the BLUPs.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from ..._state import record
from ..._typing import Array
from .likelihood import WeightedFit, kronecker_sum
from .reml import RemlFit


@dataclass
class Distribution:
    """An estimate and its error: Student's t with ``df`` degrees of freedom, or normal.

    ``covariances`` holds the model's, then any other; an interval takes the widest.
    """

    estimate: Array
    covariances: Array
    df: float = np.inf

    def mapped(self, matrix: Array) -> "Distribution":
        return Distribution(matrix @ self.estimate, matrix @ self.covariances @ matrix.T, self.df)

    def half_widths(self, design: Array, level: float) -> Array:
        """Return those of the intervals for ``design`` times the estimate."""
        variances = ((design @ self.covariances) * design).sum(axis=2).max(axis=0)
        return stats.t.ppf((1 + level) / 2, self.df) * np.sqrt(variances.clip(0))

    def draws(self, n_draws: int, rng: np.random.Generator) -> Array:
        """Return the estimate, then draws from the model's covariance."""
        noise = rng.standard_normal((n_draws, len(self.estimate))) @ matrix_root(
            self.covariances[0]
        )
        if np.isfinite(self.df):
            noise /= np.sqrt(rng.chisquare(self.df, (n_draws, 1)) / self.df)
        return np.vstack([self.estimate, self.estimate + noise])


@record("pooled")
@dataclass
class Pooled:
    """A meta-regression's answer.

    The error of site i's BLUP is ``shrinkage[i]`` times the error of its fitted mean, which
    all sites share, plus an error of its own with covariance ``own[i]``.
    """

    coef: Array
    covariances: Array
    df: float
    between: Array
    blups: Array
    shrinkage: Array
    own: Array

    @classmethod
    def of(cls, found: RemlFit, between_uncertainty: bool, sandwich: bool) -> "Pooled":
        """``sandwich`` adds the covariance that the scatter of the sites shows, whatever its
        structure.
        """
        fit, shrinkage = found.fit, found.fit.shrinkage()
        covariances, own, df = [fit.covariance], shrinkage @ fit.between, np.inf
        if between_uncertainty:
            df = len(fit.design) - fit.design.shape[1]
            share = df / len(fit.design)
            of_coef, of_blups = _corrections(fit, found.directions(), share)
            covariances = [fit.covariance + of_coef]
            own = own + shrinkage @ of_blups @ shrinkage.swapaxes(1, 2)
            if sandwich:
                scores = (fit.design[:, :, None] * fit.scores[:, None]).reshape(len(own), -1)
                covariances.append(fit.covariance @ scores.T @ scores @ fit.covariance / share)
        return cls(
            fit.coef, np.array(covariances), float(df), fit.between, fit.blups(), shrinkage, own
        )

    def mean(self, row: Array) -> Distribution:
        """Return the mean over sites whose moderators are ``row``."""
        select = np.kron(row, np.eye(len(self.between)))
        return Distribution(self.coef, self.covariances, self.df).mapped(select)

    def site(self, index: int, row: Array) -> Distribution:
        """Return the BLUP of a site, whose moderators are ``row``."""
        shared = self.mean(row).mapped(self.shrinkage[index]).covariances[:1]
        return Distribution(self.blups[index], shared + self.own[index])


def matrix_root(covariance: Array) -> Array:
    """Return the symmetric square root, which unlike Cholesky's exists at any rank."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(values.clip(0))[..., None, :]) @ vectors.swapaxes(-1, -2)


def _standard_errors(weights: Array, directions: Array, share: float) -> Array:
    """Return independent changes in ``between`` of one standard error each."""
    information = np.zeros((len(directions),) * 2)
    for weight in weights:
        products = weight @ directions
        information += share / 2 * np.tensordot(products, products, ((1, 2), (2, 1)))
    scale = information.diagonal() ** -0.5
    values, vectors = np.linalg.eigh(information * np.outer(scale, scale))
    kept = values > 1e-8 * values[-1]  # the directions may repeat each other
    return np.tensordot(
        scale[:, None] * vectors[:, kept] / np.sqrt(values[kept]), directions, (0, 0)
    )


def _corrections(fit: WeightedFit, directions: Array, share: float) -> tuple[Array, Array]:
    """Return what the error in ``between`` adds for the coefficients, and before shrinkage for
    the BLUPs. ``share`` is the part of the sites' degrees of freedom that is left to estimate it.
    """
    weights, covariance = fit.weights, fit.covariance
    of_sites, explained = np.zeros_like(weights), np.zeros_like(covariance)
    for change in _standard_errors(weights, directions, share):
        of_sites += change @ weights @ change
        moved = kronecker_sum(fit.design, weights @ change @ weights)
        explained += moved @ covariance @ moved
    total = kronecker_sum(fit.design, weights @ of_sites @ weights)
    # With few sites the expansion overshoots: no BLUP need be worse than the site's own estimate.
    root = matrix_root(2 * of_sites)
    values, vectors = np.linalg.eigh(root @ weights @ root)
    capped = root @ vectors / np.sqrt(np.maximum(values / share, 1.0))[:, None, :]
    return 2 * covariance @ (total - explained) @ covariance, capped @ capped.swapaxes(1, 2)
