"""Departures that are nested: a sum of one effect for each level, which a unit's sites share.

    Omega = sum over levels of J_l kron Psi_l,

where J_l[i, j] is one if sites i and j are in the same unit of level l. The effects are integrated
out one level at a time, from the innermost, so the cost is linear in the number of sites however
they are grouped. A *cluster* is a unit of the outermost level. Clusters are independent.

Each level adds a factor to a square root of V^-1. Working with that root, and not with W itself,
halves the digits that are lost where units differ by far more than their standard errors.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from scipy import linalg

from ..._common.aliases import Array
from ..._common.linalg import square_root
from .estimates import SiteEstimates
from .gaussian import Departures, GaussianFit, by_moderator
from .levels import NestingLevel

# From this size, LAPACK's inverse of one triangle at a time is faster than NumPy's of all at once.
_LARGE = 12


class SharedLevel(NamedTuple):
    """A level whose units hold several sites, once its effects have been integrated out.

    Let T be the weights with only the levels inside this one integrated out, times a column of
    identities. Given all outside it, a unit's effect has the covariance D = (Psi^-1 + sum of T)^-1.
    Integrating it out takes G G' off the weights within each unit, where G = T D^(1/2).
    """

    level: NestingLevel
    axes: Array  # (n_sites, k, k): Q, such that its factor of the root of V^-1 is I - Q Q'
    covariance: Array  # (n_units, k, k): D
    pull: Array  # (n_sites, k, k): T D
    leverage: Array  # (n_sites, k, k): G

    def standardized(self, columns: Array) -> Array:
        """Return I - Q Q' times the columns."""
        return columns - self.axes @ self.level.shared(self.axes.swapaxes(1, 2) @ columns)


class NestedDepartures(Departures):
    """Nested effects with the covariances Psi_l = F_l F_l'.

    Parameters
    ----------
    estimates : SiteEstimates
        The R_i and z_i.
    levels : list of NestingLevel
        Outermost first. In the innermost, each site may be a unit.
    factors : ndarray of shape (n_levels, k, k)
        The F_l.

    Attributes
    ----------
    by_level : ndarray of shape (n_levels, k, k)
        The Psi_l.
    within : ndarray of shape (k, k)
        The Psi of the level whose units are the sites, or zero if there is none.
    site_weights : ndarray of shape (n_sites, k, k)
        W_i = (S_i + ``within``)^-1.
    shared : list of SharedLevel
        The other levels, outermost first.
    """

    def __init__(
        self, estimates: SiteEstimates, levels: Sequence[NestingLevel], factors: Array
    ) -> None:
        self.estimates, self.levels, self.factors = estimates, levels, factors
        self.by_level = factors @ factors.swapaxes(1, 2)
        self.between = self.by_level.sum(axis=0)
        n_shared = len(levels) - levels[-1].is_sites
        self.within = self.by_level[n_shared:].sum(axis=0)

        # 1. With I + R_i Psi R_i' = L_i L_i', the inverse of L_i standardizes a site's z_i.
        loadings = estimates.root @ factors[n_shared:].sum(axis=0)
        self._standardize, self.log_determinant = _whitening(loadings @ loadings.swapaxes(1, 2))
        self._root = self._standardize @ estimates.root
        self.site_weights = self._root.swapaxes(1, 2) @ self._root

        # 2. At each other level, let M be the standardized R F, and U diag(v) U' be I + M' M in one
        #    unit. Then D = F U diag(1 / v) U' F', and Q = M U diag(v + sqrt(v))^(-1/2).
        self.shared: list[SharedLevel] = []
        for level, factor in zip(levels[:n_shared][::-1], factors[:n_shared][::-1], strict=True):
            standardized = self._forward(self._root)
            weights, loadings = self._back(standardized), standardized @ factor
            values, vectors = np.linalg.eigh(level.sums(loadings.swapaxes(1, 2) @ loadings))
            values = 1 + np.maximum(values, 0.0)[:, None]
            root = factor @ vectors / np.sqrt(values)
            covariance = root @ root.swapaxes(1, 2)
            own = SharedLevel(
                level,
                axes=loadings @ (vectors / np.sqrt(values + np.sqrt(values)))[level.codes],
                covariance=covariance,
                pull=weights @ covariance[level.codes],
                leverage=weights @ root[level.codes],
            )
            self.shared.insert(0, own)
            self.log_determinant += np.log(values).sum()

    @classmethod
    def of(cls, estimates: SiteEstimates, levels: Sequence[NestingLevel], by_level: Array) -> Self:
        """The same, given the Psi_l."""
        return cls(estimates, levels, np.array([_factor(between) for between in by_level]))

    def of_cluster(self, sites: Array) -> Self:
        """Return the departures of the sites at these positions, which make up a cluster."""
        estimates = SiteEstimates(self.estimates.root[sites], self.estimates.whitened[sites])
        levels = [NestingLevel(level.codes[sites]) for level in self.levels]
        return type(self)(estimates, levels, self.factors)

    def _forward(self, columns: Array, outermost: int = 0) -> Array:
        """Apply the shared levels' factors, from the innermost to that at ``outermost``."""
        for each in reversed(self.shared[outermost:]):
            columns = each.standardized(columns)
        return columns

    def _back(self, columns: Array, outermost: int = 0) -> Array:
        """Apply them in the other order, and then the transpose of the standardized R."""
        for each in self.shared[outermost:]:
            columns = each.standardized(columns)
        return self._root.swapaxes(1, 2) @ columns

    def weigh(self, columns: Array, outermost: int = 0) -> Array:
        """Return W times the columns, as if there were no level outside that at ``outermost``."""
        if outermost >= len(self.shared):
            return self.site_weights @ columns
        return self._back(self._forward(self._root @ columns, outermost), outermost)

    def weigh_design(self, design: Array) -> Array:
        if self.shared:
            return super().weigh_design(design)
        return by_moderator(design, self.site_weights)

    def weights_at(self, position: int) -> Array:
        """Return T, with the level at this position and those inside it integrated out."""
        if position >= len(self.shared):
            return self.site_weights
        return self._back(self._forward(self._root, position), position)

    def spread(self, columns: Array) -> Array:
        return self.times(self.by_level, columns)

    def times(self, by_level: Array, columns: Array) -> Array:
        """Return the sum of J_l kron ``by_level[l]``, times the columns."""
        parts = zip(self.levels, by_level, strict=True)
        return np.sum([(each @ level.sums(columns))[level.codes] for level, each in parts], axis=0)

    def score(self, residuals: Array) -> tuple[Array, float]:
        standardized = self._forward(self._standardize @ residuals[..., None])
        return self._back(standardized)[..., 0], float(np.sum(standardized**2))

    @cached_property
    def shrinkage(self) -> Array:
        """A_i = I - Psi W_i: the weight in a site's BLUP of all that it shares with others."""
        return np.eye(self.estimates.size) - self.within @ self.site_weights

    def own_covariances(self) -> Array:
        own = self.shrinkage @ self.within
        for each, passed_on in self._passed_on():
            own = own + passed_on @ each.covariance[each.level.codes] @ passed_on.swapaxes(1, 2)
        return (own + own.swapaxes(1, 2)) / 2

    def cluster_roots(self) -> Array:
        """Return what takes a cluster's N(0, I) to the error that the BLUPs of its sites share.

        The root of D is the symmetric one, so that draws do not depend on the order of the sites.
        """
        if not self.shared:
            return np.zeros((*self.estimates.whitened.shape, 0))
        *_, (clusters, passed_on) = self._passed_on()
        return passed_on @ square_root(clusters.covariance)[clusters.level.codes]

    def _passed_on(self) -> Iterator[tuple[SharedLevel, Array]]:
        """Yield each shared level, with the change in the BLUPs for a unit change in its effect."""
        passed_on = self.shrinkage
        for each in reversed(self.shared):
            yield each, passed_on
            passed_on = passed_on - passed_on @ each.level.shared(each.pull).swapaxes(1, 2)


NestedGaussian: TypeAlias = GaussianFit[NestedDepartures]


def _whitening(matrices: Array) -> tuple[Array, float]:
    """Return the inverse of each L, where I + matrix = L L', and the sum of their log|L L'|."""
    size = matrices.shape[1]
    lower = np.linalg.cholesky(np.eye(size) + matrices)
    log_determinant = 2 * float(np.log(lower.diagonal(axis1=1, axis2=2)).sum())
    if size < _LARGE:
        return np.linalg.inv(lower), log_determinant
    return np.array([linalg.lapack.dtrtri(each.T)[0].T for each in lower]), log_determinant


def _factor(covariance: Array) -> Array:
    """Return F with F F' = ``covariance``, of any rank and in any units, by pivoted Cholesky."""
    sd = np.sqrt(covariance.diagonal())
    unit = np.where(sd > 0, sd, 1.0)
    upper, pivots, rank, _ = linalg.lapack.dpstrf(covariance / np.outer(unit, unit))
    upper[rank:] = 0.0
    return sd[:, None] * np.triu(upper).T[np.argsort(pivots)]
