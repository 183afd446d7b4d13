"""What it adds to the errors of B and of the BLUPs, that the Psi_l were estimated by REML.

Plugging in those estimates makes intervals too narrow. The corrections are those of Kenward and
Roger (1997, Biometrics 53:983) for B, and of Prasad and Rao (1990, JASA 85:163) for the BLUPs.
The error of Psi_l is written as the sum over r of E_lr times independent N(0, 1), and D_r is what
the E_lr of all levels add to Omega. The levels are the sites, or clusters and their sites.
"""

from dataclasses import replace

import numpy as np

from ..._common.aliases import Array
from ..._common.linalg import inverse_root
from .derivatives import symmetric_basis, traces, typical_axes
from .levels import level_dfs
from .nested import NestedDepartures, NestedGaussian
from .uncertainty import PooledCoefficients

# The directions in which Psi can vary may repeat each other, as two components may. An eigenvalue
# of their information under this share of the largest is such a repeat.
_REPEATED_DIRECTION = 1e-8

# A direction whose weight is under this share of the largest is one that no site sees.
_UNSEEN = 1e-14

# Each sweep of `_beyond` at least halves the error of its vectors, and so quarters that of its
# eigenvalues. It stops once those change by less than the second number.
_MOST_SWEEPS, _SETTLED = 30, 1e-13


def with_reml_errors(fit: NestedGaussian, components: Array | None = None) -> PooledCoefficients:
    """Return B and the BLUPs with both corrections.

    Each Psi_l is unstructured, or a sum of the ``components``, which are of about equal weight.
    """
    departures, pooled = fit.departures, PooledCoefficients.of(fit)

    # 1. B takes some of each level's degrees of freedom, and the rest are left to estimate its
    #    Psi. Intervals for B use Student's t on those of the outermost level.
    dfs = level_dfs(departures.levels, fit.design)
    shares = dfs / [level.n_units for level in departures.levels]

    # 2. The expected information on two changes is tr(W D_a W D_b) / 2. Each level's is multiplied
    #    by its share of degrees of freedom, as an approximation to that of the restricted
    #    likelihood. The E_lr are the changes times its inverse square root.
    if components is None:
        axes = typical_axes(departures)[:, None]
        changes = axes @ symmetric_basis(axes.shape[2]) @ axes.swapaxes(2, 3)
    else:
        changes = np.array([components] * len(dfs))
    information = traces(departures, changes * np.sqrt(shares / 2)[:, None, None, None])
    root = inverse_root(information, _REPEATED_DIRECTION).reshape(*changes.shape[:2], -1)
    errors = np.einsum("lnr,lnab->rlab", root, changes)

    covariance = fit.covariance + _kenward_roger(fit, errors)
    own = pooled.own + _prasad_rao(departures, errors, shares[-1])
    return replace(pooled, covariances=covariance[None], df=float(dfs[0]), own=own)


def scatter_covariance(fit: NestedGaussian, df: float) -> Array:
    """Return a sandwich for B, which takes the clusters' scatter as it is.

    It holds even if a structure that was imposed on Psi is wrong.
    """
    scores = fit.design[:, :, None] * fit.scores[:, None]
    by_cluster = fit.departures.levels[0].sums(scores.reshape(len(scores), -1))
    by_cluster = by_cluster - by_cluster.mean(axis=0)
    meat = by_cluster.T @ by_cluster * len(by_cluster) / df + np.diag(fit.precision)
    return fit.covariance @ meat @ fit.covariance


def _kenward_roger(fit: NestedGaussian, errors: Array) -> Array:
    """Return 2 C (sum over r of Q_r - P_r C P_r) C, where C is the covariance of B.

    P_r = X' W D_r W X, and Q_r = X' W D_r W D_r W X.
    """
    covariance, both = fit.covariance, ((0, 1), (0, 1))
    total = np.zeros_like(covariance)
    for error in errors:
        moved = fit.departures.times(error, fit.weighted_design)
        p_r = np.tensordot(fit.weighted_design, moved, both)
        total += np.tensordot(moved, fit.departures.weigh(moved), both) - p_r @ covariance @ p_r
    return 2 * covariance @ total @ covariance


def _prasad_rao(departures: NestedDepartures, errors: Array, share: float) -> Array:
    """Return each site's block of A M A', where A = I - Omega W and M = 2 sum of D_r W D_r.

    With few sites that expansion overshoots, though no BLUP need be worse than the site's own
    estimate. With W^-1 in place of M, a BLUP's own error would be exactly S_i. So in every
    direction M is cut down to ``share`` W^-1, which leaves room for the error of B.
    """
    shrinkage = departures.shrinkage
    moves = np.sum([_variance_of_move(departures, error) for error in errors], axis=0)
    added = 2 * shrinkage @ moves @ shrinkage.swapaxes(1, 2)

    for sites in departures.levels[0].members():
        cluster = departures.of_cluster(sites)
        if (excess := _beyond(cluster, errors, share)).size:
            excess = excess - cluster.spread(cluster.weigh(excess))
            added[sites] -= excess @ excess.swapaxes(1, 2)
    return added


def _variance_of_move(departures: NestedDepartures, error: Array) -> Array:
    """Return the variance of how far one error in the Psi_l moves each site, before shrinkage.

    Site i moves by E s_i for the error E of its own level, and with its cluster's effect. That
    moves by the sum over its sites of Y_j' s_j. The scores s have the covariance W.
    """
    own = error[-1]
    variance = own @ departures.site_weights @ own
    if not departures.shared:
        return variance

    (clusters,) = departures.shared
    moved = error[0] - departures.times(error, clusters.pull)  # Y
    weighed, explained = departures.weigh(moved), own @ clusters.leverage
    variance += own @ weighed + (own @ weighed).swapaxes(1, 2)
    variance += clusters.level.shared(moved.swapaxes(1, 2) @ weighed)
    return variance - explained @ explained.swapaxes(1, 2)


def _beyond(cluster: NestedDepartures, errors: Array, share: float) -> Array:
    """Return columns Y, such that M - Y Y' is a cluster's M cut down to ``share`` W^-1.

    They are the y with M W y = v y and y' W y = 1, times the root of v - ``share``, for each
    eigenvalue v above that. The trace of M W does not grow with the number of sites, so neither
    does the number of those. Subspace iteration finds them.
    """
    n_sites, k = cluster.estimates.whitened.shape
    n_errors, n_levels = errors.shape[:2]
    information = traces(cluster, errors.swapaxes(0, 1)).reshape(n_levels, n_errors, n_levels, -1)
    trace = 2 * np.trace(information.sum(axis=(0, 2)))
    if trace <= share:
        return np.zeros((n_sites, k, 0))

    # 1. With this many columns, any eigenvalue that is left out is under half of ``share``.
    n_columns, both = int(2 * trace / share), ((0, 1), (0, 1))
    if is_whole := n_columns >= n_sites * k:
        columns = np.eye(n_sites * k).reshape(n_sites, k, -1)
    else:
        scale = np.sqrt(cluster.site_weights.mean(axis=0).diagonal())
        columns = np.random.default_rng(0).standard_normal((n_sites, k, n_columns))
        columns /= np.where(scale > 0, scale, np.inf)[:, None]

    before = np.inf
    for _ in range(_MOST_SWEEPS):
        # 2. Make the columns orthonormal under W, and multiply them by M W.
        weighed = cluster.weigh(columns)
        gram = np.tensordot(columns, weighed, both)
        weighed = weighed @ inverse_root(gram, _UNSEEN, gram.diagonal())
        columns = np.zeros_like(weighed)
        for error in errors:
            columns += 2 * cluster.times(error, cluster.weigh(cluster.times(error, weighed)))

        # 3. Turn them to the eigenvectors within their span.
        values, vectors = np.linalg.eigh(np.tensordot(weighed, columns, both))
        columns, excess = columns @ vectors, np.maximum(values - share, 0.0)
        if is_whole or abs(excess.sum() - before) < _SETTLED * trace:
            break
        before = excess.sum()

    passes = excess > 0
    return columns[..., passes] * np.sqrt(excess[passes]) / values[passes]
