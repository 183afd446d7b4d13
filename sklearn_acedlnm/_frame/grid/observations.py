"""Exposure observations, keyed by series and grid position."""

from dataclasses import dataclass, field

import numpy as np

from ..._common.aliases import Array
from ..._saving.state import record

# Series lie end to end on one axis, this far apart, so one spline solve serves them all and no
# window reaches from one into the next. Half-steps stay exact in a float for `MAX_SERIES` of them.
SERIES_SPACING = 2**31
MAX_SERIES = 2_000_000
# The pull of a knot on a spline falls by 3.7 a step, so after this many it is under a billionth.
_REACH = 16


def axis_keys(groups: Array, positions: Array) -> Array:
    """Return the key of each series number and position: its place on the common axis."""
    return groups.astype(np.int64) * SERIES_SPACING + positions


@record("observations")
@dataclass
class Observations:
    """The values that are not missing, in order of their keys, and the keys of those that are."""

    keys: Array  # (n_observed,), increasing
    values: Array  # (n_observed,)
    missing: Array = field(default_factory=lambda: np.zeros(0, np.int64))

    @classmethod
    def from_rows(cls, keys: Array, values: Array) -> "Observations":
        """Return the observations of rows in any order, leaving out the NaNs."""
        present = np.flatnonzero(~np.isnan(values))
        present = present[np.argsort(keys[present], kind="stable")]
        return cls(keys[present], values[present], keys[np.isnan(values)])

    def updated(self, new: "Observations") -> "Observations":
        """Return the union, in which the new values win."""
        union = new
        if not np.array_equal(new.keys, self.keys):
            kept = np.isnan(new.at(self.keys))
            union = Observations.from_rows(
                np.concatenate([self.keys[kept], new.keys]),
                np.concatenate([self.values[kept], new.values]),
            )
        missing = np.union1d(self.missing, new.missing)
        return Observations(union.keys, union.values, missing[np.isnan(union.at(missing))])

    def completed(self, absent: float, anchors: Array, n_samples: int) -> "Observations":
        """Return what windows of ``n_samples`` up to the ``anchors`` need, with no absent step.

        A step that has no entry takes the value ``absent``. One whose entry is missing stays so.
        """
        # 1. Each window needs a run of keys. Cut from each run what the one before it has.
        ends = np.sort(anchors) + _REACH
        lengths = np.minimum(
            np.diff(ends, prepend=ends[:1] - SERIES_SPACING), n_samples + 2 * _REACH
        )
        keys = np.repeat(ends + 1 - np.cumsum(lengths), lengths) + np.arange(lengths.sum())
        # 2. Write the entries over the absent value.
        values = np.full(len(keys), absent)
        for own, entries in ((self.keys, self.values), (self.missing, np.nan)):
            places = np.minimum(np.searchsorted(keys, own), len(keys) - 1)
            needed = keys[places] == own
            values[places[needed]] = np.broadcast_to(entries, len(own))[needed]
        known = ~np.isnan(values)
        return Observations(keys[known], values[known], keys[~known])

    def at(self, keys: Array) -> Array:
        """Return the value at each key, or NaN."""
        if not len(self.keys):
            return np.full(len(keys), np.nan)
        index = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[index] == keys, self.values[index], np.nan)

    def n_within(self, anchors: Array, n_samples: int) -> int:
        """Return how many values lie in some window of ``n_samples`` keys up to an anchor."""
        anchors = np.sort(anchors)
        start, stop = np.searchsorted(anchors, [self.keys, self.keys + n_samples])
        return int((start < stop).sum())

    def carried_on(self, anchors: Array, max_gap: int) -> int:
        """Return at how many ``anchors`` a causal spline runs on into a gap that is not bridged."""
        anchors = np.unique(anchors)
        ends = self.keys[np.diff(self.keys, append=np.iinfo(np.int64).max // 2) > max_gap + 1]
        start, stop = np.searchsorted(anchors, [ends, ends + max_gap], side="right")
        return int((stop - start).sum())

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
