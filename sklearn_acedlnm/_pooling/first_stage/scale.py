"""How sites are lined up: in the exposure's units, or by each site's own percentiles.

An exposure's distribution is held as its quantiles at `QUANTILE_LEVELS`, every half percent.
Between the last of those and the extreme, a straight line would be far off. So percentiles that a
user asks for are read from the quantiles at `FINE_LEVELS`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._common.aliases import Array
from ..._frame.exposure import QUANTILE_LEVELS, quantiles
from ..._saving.state import record

# The positions, among those quantiles, of the 1st and the 99th percentile.
CENTRAL_QUANTILES = (2, -3)
# Ten times as many levels in the outer 2%, and from there on to one value in 100,000.
_TAIL = np.concatenate([np.geomspace(1e-5, 5e-4, 12), np.linspace(5e-4, 0.02, 40)])
FINE_LEVELS = np.unique(np.concatenate([QUANTILE_LEVELS, _TAIL, 1 - _TAIL]).round(12))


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
    mean : float or None
        The mean of the sites' means. An old saved study lacks it.
    """

    sites: Array
    percentile: bool
    mean: float | None = None

    @cached_property
    def pooled(self) -> Array:
        """The quantiles of the average site, or in absolute units, those of all sites together."""
        return self.together(self.sites)

    def together(self, by_site: Array) -> Array:
        """Return the `pooled` quantiles of any sites, given those of each as a row."""
        return by_site.mean(axis=0) if self.percentile else quantiles(by_site.ravel())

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
    levels = _levels_of(seen)
    highest = np.interp(values, seen, levels)
    lowest = np.interp(-np.asarray(values), -seen[::-1], levels[::-1])
    return 100 * ((highest + lowest) / 2)


def at_percentiles(percentiles: Array, seen: Array) -> Array:
    """Return the exposures at percentiles from 0 to 100, given the quantiles ``seen``."""
    return np.interp(np.asarray(percentiles) / 100, _levels_of(seen), seen)


def fine_quantiles(values: Array, seen: Array) -> Array:
    """Return the quantiles at `FINE_LEVELS`, in agreement with those ``seen`` by a fit."""
    below = np.searchsorted(QUANTILE_LEVELS.round(12), FINE_LEVELS, side="right") - 1
    above = np.searchsorted(QUANTILE_LEVELS.round(12), FINE_LEVELS, side="left")
    found = np.interp(FINE_LEVELS, np.linspace(0, 1, len(values)), np.sort(values))
    return np.clip(found, seen[below], seen[above])


def _levels_of(seen: Array) -> Array:
    return FINE_LEVELS if len(seen) == len(FINE_LEVELS) else QUANTILE_LEVELS


def _same_rank(values: Array, source: Array, target: Array) -> Array:
    """Return the values of the same rank in ``target``, going on linearly beyond the data."""
    beyond = values - np.clip(values, source[0], source[-1])
    inside = at_percentiles(percentiles_of(values, source), target)
    return inside + beyond * np.ptp(target) / np.ptp(source)
