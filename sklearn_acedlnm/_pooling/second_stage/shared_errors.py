"""Allow for errors that sites share, since they have the same weather and epidemics on one date.

B and every BLUP are linear in the sites' scores, and each score is a sum over time. So the error of
each is a sum over spells of time, to which all sites contribute. The variance of that sum is
estimated with Bartlett's weights, however the sites are correlated (Driscoll and Kraay 1998, Review
of Economics and Statistics 80:549). The *excess* is that estimate less what the model expects.
"""

from dataclasses import dataclass

import numpy as np

from ..._linalg import square_root
from ..._solver.covariance import bartlett_gram
from ..._state import record
from ..._typing import Array
from ..meta_regression import Distribution
from .hierarchy import Hierarchy


@record("shared_errors")
@dataclass
class SharedErrors:
    """The excess covariance of B, as (p k, p k), and of each BLUP, as (n_sites, k, k).

    ``common`` is a root of the part of B's excess that is positive, for draws.
    """

    of_coef: Array
    of_blups: Array
    common: Array


def with_excess(distribution: Distribution, excess: Array) -> Distribution:
    """Add an alternative covariance. It counts only where it is the larger, so it never narrows."""
    covariances = [*distribution.covariances, distribution.model_covariance + excess]
    return Distribution(distribution.estimate, np.array(covariances), distribution.df)


def shared_errors(fit: Hierarchy) -> SharedErrors | None:
    """Return the excess covariances of a fit, or None if no site has a time.

    With g_i a site's score, h_i = A_i' g_i is its force on its mean. The error of B is
    b = V (sum of E_i' h_i), and that of a BLUP is A_i E_i b + A_i D_c (its cluster's sum of h) +
    Psi h_i. In the model the h_i are independent, with the covariances M_i = A_i' R_i' R_i A_i.
    """
    sample, shrinkage, covariance = fit.sample, fit.shrinkage, fit.covariance
    if not sample.dated:
        return None
    spells = np.unique(np.concatenate([each.spells for each in sample.dated.values()]))
    # Residuals add up to zero, which takes from the estimate the mean of Bartlett's weights.
    lost = (
        bartlett_gram(spells, np.ones((len(spells), 1)), sample.bandwidth)[0, 0] / len(spells) ** 2
    )

    def sandwich(series: Array) -> Array:
        return bartlett_gram(spells, series, sample.bandwidth) / (1 - lost)

    def force(site: int) -> tuple[Array, Array]:
        """Return h_i in each spell, and M_i. A site without a time has no part in either."""
        series, root = np.zeros((len(spells), k)), np.zeros((k, k))
        if site in sample.dated:
            own = sample.dated[site]
            series[np.searchsorted(spells, own.spells)] = own.scores @ shrinkage[site]
            root = sample.estimates.root[site] @ shrinkage[site]
        return series, root.T @ root

    # 1. Add up the sites, for B and for each cluster.
    n_clusters, k, size = fit.pulls.shape
    of_coef, expected = np.zeros((len(spells), size)), np.zeros((size, size))
    of_cluster = np.zeros((n_clusters, len(spells), k))
    within, with_coef = np.zeros((n_clusters, k, k)), np.zeros((n_clusters, k, size))
    for site, cluster in enumerate(fit.codes):
        (series, model), to_coef = force(site), fit.loading(site) @ covariance
        of_coef += series @ to_coef
        expected += to_coef.T @ model @ to_coef
        of_cluster[cluster] += series
        within[cluster] += model
        with_coef[cluster] += model @ to_coef

    # 2. Each BLUP is a map of b, of its cluster's sum and of its own h_i.
    of_blups = np.empty_like(shrinkage)
    for site, cluster in enumerate(fit.codes):
        (series, model), loading = force(site), fit.loading(site)
        own = model @ loading @ covariance
        by_mean = shrinkage[site] @ np.hstack([loading, fit.of_clusters[cluster]])
        mapping = np.hstack([by_mean, fit.between])
        joint = np.block(
            [
                [expected, with_coef[cluster].T, own.T],
                [with_coef[cluster], within[cluster], model],
                [own, model, model],
            ]
        )
        errors = np.hstack([of_coef, of_cluster[cluster], series]) @ mapping.T
        of_blups[site] = sandwich(errors) - mapping @ joint @ mapping.T

    # 3. Take the positive part where V is the identity, so that it does not depend on the basis.
    excess, lower = sandwich(of_coef) - expected, np.linalg.cholesky(covariance)
    relative = np.linalg.solve(lower, np.linalg.solve(lower, excess).T)
    root = lower @ square_root((relative + relative.T) / 2)
    return SharedErrors(excess, of_blups, square_root(root @ root.T))
