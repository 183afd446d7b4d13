"""Shortcuts for long columns with few distinct values, as dates and rounded measurements have."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ..._common.aliases import Array

# Ties are looked for in about this many values, and only in columns at least twice as long. Even
# a few repeats in so small a sample mean many in the whole column. Both numbers affect only speed.
_SAMPLE = 2000
_MOST_DISTINCT_SHARE = 0.9


def _is_tied(values: Array) -> bool:
    """Say whether values repeat often enough to pay for finding the distinct ones."""
    if len(values) < 2 * _SAMPLE:
        return False
    sample = values[:: len(values) // _SAMPLE]
    return len(pd.unique(sample)) < _MOST_DISTINCT_SHARE * len(sample)


def distinct_values(values: Array) -> tuple[Array, Array]:
    """Return what ``numpy.unique`` does with ``return_inverse``."""
    if not _is_tied(values):
        return np.unique(values, return_inverse=True)
    codes, distinct = pd.factorize(values, sort=True, use_na_sentinel=False)
    return distinct, codes


def sorted_values(values: Array) -> Array:
    """Return what ``numpy.sort`` does."""
    if not _is_tied(values):
        return np.sort(values)
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    order = np.argsort(distinct)
    return np.repeat(distinct[order], np.bincount(codes)[order])


def once_per_value(function: Callable[[Array], Array], values: Array) -> Array:
    """Return ``function(values)``, whose rows each depend on one value alone."""
    if not _is_tied(values):
        return function(values)
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    return function(distinct).take(codes, axis=0)
