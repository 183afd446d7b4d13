"""The sandwich covariance, robust to serial correlation (Newey and West 1987)."""

import numpy as np

from .._typing import Array
from .covariance import Covariance
from .working import WorkingModel

BANDWIDTH = 30  # steps


def sandwich_covariance(
    working: WorkingModel, model: Covariance, precision: Array, keys: Array
) -> Covariance:
    """Return V (meat + penalties) V, for the posterior covariance V in ``model``."""
    n_core = len(model.core)
    influence = working.sensitivity(np.arange(n_core), np.eye(n_core)) * working.score[:, None]
    order = np.argsort(keys)
    keys, sums = keys[order], np.cumsum(np.vstack([np.zeros(n_core), influence[order]]), axis=0)
    ends = np.unique(np.unique(keys)[:, None] + np.arange(BANDWIDTH))
    boxes = sums[np.searchsorted(keys, ends, "right")]
    boxes -= sums[np.searchsorted(keys, ends - BANDWIDTH, "right")]
    spread = working.inflation * working.system.solve(np.eye(len(precision), n_core))
    core = boxes.T @ boxes / BANDWIDTH + (spread.T * precision) @ spread
    return Covariance(core, model.regression, model.within, model.places)
