"""How far apart in time two rows may be, for a sandwich to count their product."""

import numpy as np

from ..._common.aliases import Array
from .bartlett import bartlett_gram

# In steps, so a month of daily data. A longer one would miss less of the correlation, and would
# give a noisier covariance.
BANDWIDTH = 30
LEAST_WINDOWS = 10  # with fewer times than this many bandwidths, the bandwidth shrinks
MOST_LOST_SHARE = 0.5  # the correction for the weights' own bias at most doubles the meat


def bandwidth_for(n_times: int, longest: int = BANDWIDTH) -> int:
    """Return the bandwidth that so many times can bear."""
    return int(np.clip(n_times // LEAST_WINDOWS, 1, longest))


def kept_share(keys: Array, bandwidth: int) -> float:
    """Return the share of the meat that is left, given that the scores add up to zero.

    That takes from it a share equal to the mean of Bartlett's weights over all pairs of rows.
    """
    n_rows = len(keys)
    lost = bartlett_gram(keys, np.ones((n_rows, 1)), bandwidth)[0, 0] / n_rows**2
    return 1 - min(lost, MOST_LOST_SHARE)
