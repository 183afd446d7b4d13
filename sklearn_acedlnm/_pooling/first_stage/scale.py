"""How sites are lined up: in the exposure's units, or by each site's own percentiles.

An exposure's distribution is held as its quantiles at `QUANTILE_LEVELS`, every half percent.
"""

from dataclasses import dataclass

import numpy as np

from ..._frame.exposure import QUANTILE_LEVELS, quantiles
from ..._state import record
from ..._typing import Array

# The positions, among those quantiles, of the 1st and the 99th percentile.
CENTRAL_QUANTILES = (2, -3)


@record("site_scale")
@dataclass
class SiteScale:
    """The sites' exposures, and the map between each site's units and the pooled ones.

    Attributes
    ----------
    sites : ndarray of shape (n_sites, n_quantiles)
        The quantiles at each site.
    percentile : bool
        If True, the pooled units are those of an average site, and an exposure corresponds to the
        one of the same percentile. If False, all units are the same.
    """

    sites: Array
    percentile: bool

    @property
    def pooled(self) -> Array:
        """The quantiles of the average site, or in absolute units, those of all sites together."""
        return self.sites.mean(axis=0) if self.percentile else quantiles(self.sites.ravel())

    @property
    def breadth(self) -> float:
        """The range of the central 98% of the pooled exposures, over that of a typical site."""
        low, high = CENTRAL_QUANTILES
        typical = np.median(self.sites[:, high] - self.sites[:, low])
        if self.percentile or typical == 0:
            return 1.0
        return (self.pooled[high] - self.pooled[low]) / typical

    def to_pooled(self, values: Array, site: int) -> Array:
        """Return exposures of the site at this position in the pooled units."""
        return _same_rank(values, self.sites[site], self.pooled) if self.percentile else values

    def to_site(self, values: Array, site: int) -> Array:
        """Undo `to_pooled`."""
        return _same_rank(values, self.pooled, self.sites[site]) if self.percentile else values


def percentiles_of(values: Array, seen: Array) -> Array:
    """Return the percentile of each value, among the quantiles ``seen``.

    A tied value spans several percentiles, and gets the middle of them.
    """
    highest = np.interp(values, seen, QUANTILE_LEVELS)
    lowest = np.interp(-np.asarray(values), -seen[::-1], QUANTILE_LEVELS[::-1])
    return 100 * ((highest + lowest) / 2)


def at_percentiles(percentiles: Array, seen: Array) -> Array:
    """Return the exposures at percentiles from 0 to 100, given the quantiles ``seen``."""
    return np.interp(np.asarray(percentiles) / 100, QUANTILE_LEVELS, seen)


def _same_rank(values: Array, source: Array, target: Array) -> Array:
    """Return the values of the same rank in ``target``, going on linearly beyond the data."""
    beyond = values - np.clip(values, source[0], source[-1])
    inside = at_percentiles(percentiles_of(values, source), target)
    return inside + beyond * np.ptp(target) / np.ptp(source)
