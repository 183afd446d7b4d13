"""Exposure observations, keyed by series and grid position."""

from dataclasses import dataclass

import numpy as np

from ..._state import record
from ..._typing import Array

# Series lie end to end on one axis, this far apart, so one spline solve serves them all and no
# window reaches from one into the next. Half-steps stay exact in a float for a million series.
SERIES_SPACING = 2**31


def axis_keys(groups: Array, positions: Array) -> Array:
    """Return the place of each (series, position) on the common axis."""
    return groups.astype(np.int64) * SERIES_SPACING + positions


@record("observations")
@dataclass
class Observations:
    """The values that are not missing, in order of their keys."""

    keys: Array
    values: Array

    @classmethod
    def from_rows(cls, keys: Array, values: Array) -> "Observations":
        present = np.flatnonzero(~np.isnan(values))
        present = present[np.argsort(keys[present], kind="stable")]
        return cls(keys[present], values[present])

    def updated(self, new: "Observations") -> "Observations":
        """Return the union, in which the new values win."""
        if np.array_equal(new.keys, self.keys):
            return new
        kept = np.isnan(new.at(self.keys))
        return Observations.from_rows(
            np.concatenate([self.keys[kept], new.keys]),
            np.concatenate([self.values[kept], new.values]),
        )

    def at(self, keys: Array) -> Array:
        """Return the value at each key, or NaN."""
        if not len(self.keys):
            return np.full(len(keys), np.nan)
        index = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[index] == keys, self.values[index], np.nan)

    def bridged(self, anchors: Array, n_samples: int, max_gap: int) -> tuple[int, int]:
        """Count the missing steps, and their gaps, that are bridged within these windows."""
        missing = np.diff(self.keys) - 1
        gaps = np.flatnonzero((missing > 0) & (missing <= max_gap))
        if len(gaps):
            anchors = np.sort(anchors)
            first = np.searchsorted(anchors, self.keys[gaps] + 1)
            gaps = gaps[first < np.searchsorted(anchors, self.keys[gaps + 1] - 1 + n_samples)]
        return int(missing[gaps].sum()), len(gaps)
