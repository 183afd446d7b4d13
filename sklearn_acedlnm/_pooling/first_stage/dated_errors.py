"""The error of a site's estimate as a sum over time, so that sites can be compared by date."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from ..._common.aliases import Array
from ..._saving.state import record
from ..._solver.covariance import BANDWIDTH, LEAST_WINDOWS

# Rows are added up in spells, of which this many make the sandwich's bandwidth: for daily data,
# weeks. That takes a seventh of the memory, and Bartlett's weights change little within one.
_SPELLS_A_BANDWIDTH = 4


@record("dated_errors")
@dataclass
class DatedErrors:
    """What each spell of time adds to the error of m estimates.

    Attributes
    ----------
    starts : ndarray of shape (n_spells,)
        When each spell begins: a whole multiple of ``length``, in the units of the time.
    length, bandwidth : float
        The length of a spell, and the time over which errors may be correlated.
    errors : ndarray of shape (n_spells, m)
        Each spell's part.
    """

    starts: Array
    length: float
    bandwidth: float
    errors: Array

    @classmethod
    def of(cls, times: Array, by_row: Array) -> Self | None:
        """Add up the rows' parts. With only one time, there is nothing to compare."""
        distinct = np.unique(times)
        if len(distinct) < 2:
            return None
        step = float(np.median(np.diff(distinct)))
        n_steps = int(np.clip(len(distinct) // LEAST_WINDOWS, 1, BANDWIDTH))
        length = step * max(n_steps // _SPELLS_A_BANDWIDTH, 1)
        spells, errors = sums_by_spell(times, length, by_row)
        return cls(spells * length, length, step * n_steps, errors)


def sums_by_spell(times: Array, length: float, values: Array) -> tuple[Array, Array]:
    """Return the number of each spell of this length that has any rows, and their sum."""
    # A time on the edge of a spell belongs to the later one, however its division is rounded.
    spells, codes = np.unique(np.floor(times / length + 1e-6).astype(np.int64), return_inverse=True)
    in_spell = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
    return spells, in_spell @ values
