"""Exposure observations, keyed by series and grid position."""

from dataclasses import dataclass

import numpy as np

from ..._state import record
from ..._typing import Array

# Series lie end to end on one axis, this far apart, so one spline solve serves them all and no
# window reaches from one into the next. Half-steps stay exact in a float for a million series.
SERIES_SPACING = 2**31


def axis_keys(groups: Array, positions: Array) -> Array:
    """Return the key of each series number and position: its place on the common axis."""
    return groups.astype(np.int64) * SERIES_SPACING + positions


@record("observations")
@dataclass
class Observations:
    """The values that are not missing, in order of their keys."""

    keys: Array  # (n_observed,), increasing
    values: Array  # (n_observed,)

    @classmethod
    def from_rows(cls, keys: Array, values: Array) -> "Observations":
        """Return the observations of rows in any order, leaving out the NaNs."""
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
        """Return how many missing steps the spline bridges in some window, and in how many gaps.

        Each window holds the ``n_samples`` keys up to one of the ``anchors``.
        """
        missing = np.diff(self.keys) - 1
        gaps = np.flatnonzero((missing > 0) & (missing <= max_gap))
        if len(gaps):
            first_missing, last_missing = self.keys[gaps] + 1, self.keys[gaps + 1] - 1
            # A window meets a gap if first_missing <= anchor < last_missing + n_samples.
            anchors = np.sort(anchors)
            start = np.searchsorted(anchors, first_missing)
            stop = np.searchsorted(anchors, last_missing + n_samples)
            gaps = gaps[start < stop]
        return int(missing[gaps].sum()), len(gaps)
