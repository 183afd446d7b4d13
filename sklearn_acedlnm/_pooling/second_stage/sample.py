"""What the second stage is given: the sites' estimates, their moderators and their clusters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from ..._common.aliases import Array
from ..first_stage import SiteRefit, sums_by_spell
from ..meta_regression import (
    GaussianFit,
    NestedDepartures,
    NestedGaussian,
    NestingLevel,
    SiteEstimates,
)

# A singular value of a site's root under this share of the largest is a rounding error.
_RANK_TOLERANCE = 1e-9


class DatedScores(NamedTuple):
    """What each spell of time adds to a site's score for theta. All sites number them alike."""

    spells: Array  # (n_spells,)
    scores: Array  # (n_spells, k)


@dataclass
class SiteSample:
    """The sites, as the second stage sees them.

    Attributes
    ----------
    estimates : SiteEstimates
        Their estimates of k coefficients, as z_i = R_i theta_i + N(0, I).
    design : ndarray of shape (n_sites, p)
        An intercept and the moderators, x_i.
    levels : list of NestingLevel
        Any clusters, and then the sites.
    dated : dict
        By position, the scores of the sites whose rows have a time.
    bandwidth : int
        The spells over which errors may be correlated.
    """

    estimates: SiteEstimates
    design: Array
    levels: list[NestingLevel]
    dated: dict[int, DatedScores]
    bandwidth: int

    @classmethod
    def of(cls, refits: Sequence[SiteRefit], design: Array, levels: list[NestingLevel]) -> Self:
        estimates = SiteEstimates.of([(r.estimate, r.covariance, r.seen) for r in refits])
        timed = {site: r.errors for site, r in enumerate(refits) if r.errors is not None}
        if not timed:
            return cls(estimates, design, levels, {}, 1)

        # An error e in the estimate is the score seen' S^-1 e. Take the longest spell for all.
        length, dated = max(each.length for each in timed.values()), {}
        for site, each in timed.items():
            to_score = linalg.solve(refits[site].covariance, refits[site].seen, assume_a="pos")
            dated[site] = DatedScores(*sums_by_spell(each.starts, length, each.errors @ to_score))
        bandwidth = np.median([each.bandwidth for each in timed.values()]) / length
        return cls(estimates, design, levels, dated, max(round(bandwidth), 1))

    def reduced(self, mapping: Array) -> Self:
        """Return the same for c = ``mapping`` theta, whatever the rest of theta is."""
        reduced, dated = self.estimates.reduced(mapping), {}
        for site, (spells, scores) in self.dated.items():
            # A score moves theta by (R'R)^+ times it, and c has its own information.
            inverse = np.linalg.pinv(self.estimates.root[site], _RANK_TOLERANCE)
            errors = scores @ inverse @ inverse.T @ mapping.T
            dated[site] = DatedScores(spells, errors @ reduced.root[site].T @ reduced.root[site])
        return replace(self, estimates=reduced, dated=dated)

    def extended(self, to_theta: Array) -> Self:
        """Return the same for a longer vector c, where theta = ``to_theta`` c."""
        more = to_theta.shape[1] - to_theta.shape[0]  # the sites say nothing of as many directions
        estimates = SiteEstimates(
            root=np.pad(self.estimates.root @ to_theta, ((0, 0), (0, more), (0, 0))),
            whitened=np.pad(self.estimates.whitened, ((0, 0), (0, more))),
        )
        dated = {k: DatedScores(own.spells, own.scores @ to_theta) for k, own in self.dated.items()}
        return replace(self, estimates=estimates, dated=dated)

    def fit(self, by_level: Array, precision: Array) -> NestedGaussian:
        """Return the Gaussian model at these Psi_l, and this precision of B."""
        departures = NestedDepartures.of(self.estimates, self.levels, by_level)
        return GaussianFit(departures, self.design, precision)
