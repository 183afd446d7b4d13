"""How sites are lined up: in the exposure's units, or by each site's own percentiles."""

from dataclasses import dataclass

import numpy as np

from ..._frame.exposure import QUANTILE_LEVELS, quantiles
from ..._state import record
from ..._typing import Array


@record("site_scale")
@dataclass
class Scale:
    """``sites`` has a row of exposure quantiles for each site."""

    sites: Array
    percentile: bool

    @property
    def pooled(self) -> Array:
        """Return the quantiles of the average site, or in absolute units, those of all sites."""
        return self.sites.mean(axis=0) if self.percentile else quantiles(self.sites.ravel())

    @property
    def breadth(self) -> float:
        """Return the range of the pooled exposures over that of a typical site, less outliers."""
        own = np.median(self.sites[:, -3] - self.sites[:, 2])
        return 1.0 if self.percentile or not own else (self.pooled[-3] - self.pooled[2]) / own

    def to_pooled(self, values: Array, site: int) -> Array:
        return _matched(values, self.sites[site], self.pooled) if self.percentile else values

    def to_site(self, values: Array, site: int) -> Array:
        return _matched(values, self.pooled, self.sites[site]) if self.percentile else values


def percentiles_of(values: Array, seen: Array) -> Array:
    """Return the percentile of each value; for a tied one, the middle of those that it spans."""
    from_below = np.interp(values, seen, QUANTILE_LEVELS)
    from_above = np.interp(-np.asarray(values), -seen[::-1], QUANTILE_LEVELS[::-1])
    return 50 * (from_below + from_above)


def at_percentiles(percentiles: Array, seen: Array) -> Array:
    return np.interp(np.asarray(percentiles) / 100, QUANTILE_LEVELS, seen)


def _matched(values: Array, source: Array, target: Array) -> Array:
    """Return the values of the same rank in ``target``, going on linearly beyond the data."""
    beyond = values - np.clip(values, source[0], source[-1])
    inside = at_percentiles(percentiles_of(values, source), target)
    return inside + beyond * np.ptp(target) / np.ptp(source)
