"""Cochran's Q and I², over the directions on which each site has information."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from ..._common.aliases import Array
from ..._saving.state import public, record
from .estimates import RANK_TOLERANCE, SiteEstimates

# A site says nothing of a direction in which its standard error is this many times that of the
# second most precise site: it would need 250,000 times its data to match that one. The second,
# since a difference takes two. It is no round number, which a made-up variance could hit exactly.
_UNINFORMED = 512.0
# The least share of its mean that Q is taken to keep. The shortfall is itself an estimate.
_LEAST_SHARE = 0.25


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


def cochran_test(estimates: SiteEstimates, design: Array, shortfall: float = 0.0) -> Heterogeneity:
    """Test that Psi = 0. Q is the sum of squares of the fit at that value, and I² = 1 - df / Q.

    A direction of which a site says nothing would add one to df, and to Q at most its noise, and
    so pull I² to zero. Those are left out. The choice rests on the variances alone, so that Q is
    still chi-squared.

    Sites whose errors are correlated agree too well, and the mean of Q is then df less some
    ``shortfall``. Q is scaled up to make that good.
    """
    sites, rows, whitened = _informative_rows(estimates)
    columns = (design[sites, :, None] * rows[:, None, :]).reshape(len(rows), -1)
    coef, _, rank, _ = np.linalg.lstsq(columns, whitened, rcond=RANK_TOLERANCE)
    q, df = float(np.sum((whitened - columns @ coef) ** 2)), len(rows) - int(rank)
    if df == 0:
        return Heterogeneity(q=0.0, df=0, pvalue=1.0, i2=0.0)
    q /= max(1 - shortfall / df, _LEAST_SHARE)
    i2 = 100 * (1 - df / q) if q > df else 0.0
    return Heterogeneity(q, df, float(stats.chi2.sf(q, df)), i2)


def _informative_rows(estimates: SiteEstimates) -> tuple[Array, Array, Array]:
    """Return the site, the row of R and the z of each direction that has information."""
    # 1. Turn each site's rows to its principal directions, against the total precision. Each
    #    singular value is then the root of the site's share of the precision in its direction.
    root = estimates.balanced()[0].root
    turns, singular, directions = np.linalg.svd(root)
    whitened = np.einsum("irs,ir->is", turns, estimates.whitened)

    # 2. No site's share is above one, so only the small ones need comparing with other sites'.
    informed = singular > RANK_TOLERANCE
    for site, row in np.argwhere(informed & (singular * _UNINFORMED < 1)):
        second = np.sort(np.linalg.norm(root @ directions[site, row], axis=1))[-2]
        informed[site, row] = singular[site, row] * _UNINFORMED > second
    sites, _ = np.nonzero(informed)
    return sites, (singular[..., None] * directions)[informed], whitened[informed]
