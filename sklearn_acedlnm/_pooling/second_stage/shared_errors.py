"""Allow for errors that sites share, since they have the same weather and epidemics on one date.

B and every BLUP are linear in the sites' scores, and each score is a sum over time. So the error of
each is a sum over spells of time, to which all sites contribute. The variance of that sum is
estimated with Bartlett's weights, however the sites are correlated (Driscoll and Kraay 1998, Review
of Economics and Statistics 80:549). The *excess* is that estimate less what the model expects.

`shared_errors` finds the excess after a fit, for its intervals. A fit that shrinks must know of it
beforehand, or it takes an epidemic in ten sites for ten times the evidence: see `common_error`.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..._common.aliases import Array
from ..._common.linalg import inverse_root, square_root
from ..._saving.state import record
from ..._solver.covariance import LEAST_WINDOWS, bartlett_gram
from ..meta_regression import Distribution, NestedGaussian, by_moderator
from .sample import SiteSample

# A site's own process takes the memory out of its own errors, but not out of their correlation with
# other sites', which in real deaths lasts for weeks. So intervals take this times its bandwidth.
_LONGER = 2
_UNSEEN = 1e-12  # information under this share of the largest is rounding error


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


def _spells(sample: SiteSample) -> Array:
    return np.unique(np.concatenate([each.spells for each in sample.dated.values()]))


def _mean_weight(spells: Array, bandwidth: int) -> float:
    """Return the mean of Bartlett's weights over all pairs of spells."""
    return bartlett_gram(spells, np.ones((len(spells), 1)), bandwidth)[0, 0] / len(spells) ** 2


def common_error(sample: SiteSample, prior_sd: Array) -> Array:
    """Return L, of shape (k, r), such that all sites' estimates share the error L w, w ~ N(0, I).

    The sites' total score has the covariance I + I L L' I, where I is their total information. It
    is compared with I only where an effect of about ``prior_sd`` could be seen, and only an excess
    beyond the noise of its estimate counts. That sets in gradually, so L L' is smooth in the data.
    """
    if not sample.dated:
        return np.zeros((len(prior_sd), 0))

    # 1. Add up the scores and the information, in units of the prior.
    spells = _spells(sample)
    scores = np.zeros((len(spells), len(prior_sd)))
    for own in sample.dated.values():
        scores[np.searchsorted(spells, own.spells)] += own.scores * prior_sd
    roots = np.concatenate(sample.estimates.root[list(sample.dated)]) * prior_sd
    information, share = roots.T @ roots, _mean_weight(spells, sample.bandwidth)
    excess = bartlett_gram(spells, scores, sample.bandwidth) / (1 - share) - information

    # 2. Take the excess relative to the posterior's precision.
    precision = information + np.eye(len(information))
    values, vectors = linalg.eigh(excess, precision)
    vectors *= np.where(vectors.sum(axis=0) < 0, -1, 1)  # LAPACK's signs are arbitrary

    # 3. With d directions, n = 1.5 / share independent stretches of time and g = d / n, noise alone
    #    gives eigenvalues up to g + 2 sqrt(g) (Marchenko and Pastur 1967), and adds about g to one
    #    that stands out. This takes off the one, and passes smoothly to taking off the other.
    g = np.sum(vectors * (information @ vectors)) * share / 1.5
    real = values > g + 2 * np.sqrt(g)
    return prior_sd[:, None] * vectors[:, real] * ((values[real] - g) ** 2 - 4 * g) ** 0.25


def overcount(sample: SiteSample) -> float:
    """Return the trace of I^-1 C, for the information I on B and the covariances C between sites.

    Cochran's Q is the sites' sum of squares less g' I^-1 g, where g is their total score. So this
    is what the mean of Q lacks. Over the size of B, it is the mean design effect, less one.
    """
    if len(sample.dated) < 2:
        return 0.0
    spells, estimates = _spells(sample), sample.estimates
    roots = np.concatenate(by_moderator(sample.design, estimates.root))
    information = roots.T @ roots
    whiten = inverse_root(information, _UNSEEN, information.diagonal())
    total, within = np.zeros((len(spells), whiten.shape[1])), 0.0
    for site, own in sample.dated.items():
        scores = np.kron(sample.design[site], own.scores) @ whiten
        total[np.searchsorted(spells, own.spells)] += scores
        within += np.trace(bartlett_gram(own.spells, scores, sample.bandwidth))
    between = np.trace(bartlett_gram(spells, total, sample.bandwidth)) - within
    return float(max(between, 0.0) / (1 - _mean_weight(spells, sample.bandwidth)))


def shared_errors(
    sample: SiteSample, fit: NestedGaussian, modelled: Array | None = None
) -> SharedErrors | None:
    """Return the excess covariances of a fit to this sample, or None if no site has a time.

    Let g_i be a site's score, L_i its loadings and C_i its cluster root. The error of B is
    b = V (sum of L_i' g_i), and that of a BLUP is L_i b + C_i (its cluster's sum of C' g) +
    A_i Psi g_i. In the model the g_i are independent, with the covariances R_i' R_i.

    The columns of ``modelled`` are errors in all sites' estimates for which the fit has allowed.
    """
    if not sample.dated:
        return None
    spells = _spells(sample)
    bandwidth = int(
        np.clip(len(spells) // LEAST_WINDOWS, sample.bandwidth, _LONGER * sample.bandwidth)
    )
    lost = _mean_weight(spells, bandwidth)  # since residuals add up to zero

    def sandwich(series: Array) -> Array:
        return bartlett_gram(spells, series, bandwidth) / (1 - lost)

    def terms(site: int) -> Array:
        """Return g_i in each spell, and below that R_i. A site without a time has neither."""
        rows = np.zeros((n_spells + k, k))
        if site in sample.dated:
            own = sample.dated[site]
            rows[np.searchsorted(spells, own.spells)] = own.scores
            rows[n_spells:] = sample.estimates.root[site]
        return rows

    # 1. Add up the sites, for B and for each cluster.
    departures, covariance, clusters = fit.departures, fit.covariance, sample.levels[0]
    roots, n_spells, k = departures.cluster_roots(), len(spells), sample.estimates.size
    to_coef, size, r = fit.loadings @ covariance, len(covariance), roots.shape[2]
    of_coef, expected = np.zeros((n_spells, size)), np.zeros((size, size))
    of_cluster = np.zeros((clusters.n_units, n_spells, r))
    with_cluster = np.zeros((clusters.n_units, r, size + r))
    for site, cluster in enumerate(clusters.codes):
        series, model = np.split(terms(site) @ np.hstack([to_coef[site], roots[site]]), [n_spells])
        of_coef += series[:, :size]
        expected += model[:, :size].T @ model[:, :size]
        of_cluster[cluster] += series[:, size:]
        with_cluster[cluster] += model[:, size:].T @ model

    # 2. Each BLUP is a map of those two sums, and of its own g_i.
    of_blups = np.empty((len(roots), k, k))
    for site, cluster in enumerate(clusters.codes):
        series, model = np.split(terms(site), [n_spells])
        of_sums = np.hstack([fit.loadings[site], roots[site]])
        of_own = departures.within @ departures.shrinkage[site].T
        errors = np.hstack([of_coef, of_cluster[cluster]]) @ of_sums.T + series @ of_own.T

        sums = np.vstack(
            [np.hstack([expected, with_cluster[cluster, :, :size].T]), with_cluster[cluster]]
        )
        direct = model @ of_own.T
        cross = direct.T @ model @ np.hstack([to_coef[site], roots[site]]) @ of_sums.T
        in_model = of_sums @ sums @ of_sums.T + cross + cross.T + direct.T @ direct
        of_blups[site] = sandwich(errors) - in_model

    # 3. Take off what the model has already.
    excess = sandwich(of_coef) - expected
    if modelled is not None and modelled.size:
        moved = fit.solve(departures.weigh(modelled))
        excess -= moved.coef @ moved.coef.T
        of_blups -= moved.blups @ moved.blups.swapaxes(1, 2)

    # 4. Take the positive part where V is the identity, so that it does not depend on the basis.
    lower = np.linalg.cholesky(covariance)
    relative = np.linalg.solve(lower, np.linalg.solve(lower, excess).T)
    root = lower @ square_root((relative + relative.T) / 2)
    return SharedErrors(excess, of_blups, square_root(root @ root.T))
