"""Nested levels, such as cities within states, as the unit to which each site belongs at each."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._typing import Array
from .moderators import COLLINEAR


def read_levels(labels: pd.DataFrame, design: Array) -> list[Array]:
    """Return each level's units as codes from zero, or say why its variance cannot be estimated.

    ``labels`` has a row for each site and a column for each level, outermost first. One label in
    two outer units means two units, as Portland does in Maine and in Oregon.
    """
    if labels.shape[1] == 0:
        raise ValueError("levels has no columns. Give one for each level, or levels=None.")
    levels, outer = [], np.zeros(len(labels), int)
    for name, column in labels.items():
        codes, distinct = pd.factorize(column)
        if (codes < 0).any():
            raise ValueError(
                f"The level {name!r} has no label for {column.index[codes < 0][0]}. Fill it in, "
                "or leave that site out."
            )
        units, _ = pd.factorize(outer * len(distinct) + codes)
        if units.max() == 0:
            raise ValueError(f"The level {name!r} has one label for all sites. Leave it out.")
        if units.max() == outer.max():
            raise ValueError(
                f"The level {name!r} divides no unit of the level before it, so their variances "
                "cannot be told apart. List the outermost level first, or leave one out."
            )
        levels.append(units)
        outer = units
    for name, df in zip(labels, level_dfs(levels, design), strict=True):
        if df < 1:
            raise ValueError(
                f"The moderators explain every difference between the units of the level {name!r}, "
                "which leaves nothing to estimate its variance. Leave out the level or a moderator."
            )
    return levels


def level_dfs(levels: Sequence[Array], design: Array) -> Array:
    """Return each level's degrees of freedom, as in a nested analysis of variance.

    That is the rank which its units add to the design and to the levels outside it.
    """
    ranks = [design.shape[1]]
    for units in levels:
        within = design - pd.DataFrame(design).groupby(units).transform("mean").to_numpy()
        ranks.append(len(np.unique(units)) + np.linalg.matrix_rank(within, tol=COLLINEAR))
    return np.diff(ranks)
