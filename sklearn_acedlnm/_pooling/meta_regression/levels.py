"""Nested levels, such as cities within states, as the unit to which each site belongs at each."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from ..._common.aliases import Array
from .moderators import COLLINEAR


class NestingLevel:
    """One level of nesting, given any label of each site's unit.

    Attributes
    ----------
    codes : ndarray of shape (n_sites,)
        Each site's unit, as a code from zero.
    n_units : int
        The number of units.
    is_sites : bool
        Whether each site is a unit.
    """

    def __init__(self, units: Array) -> None:
        distinct, self.codes = np.unique(units, return_inverse=True)
        self.n_units, sites = len(distinct), np.arange(len(units))
        self.is_sites = self.n_units == len(units)
        if self.is_sites:
            self.codes = sites
        else:
            self._members = sparse.csr_array((np.ones(len(sites)), (self.codes, sites)))

    def sums(self, values: Array) -> Array:
        """Add up an array over the sites of each unit."""
        if self.is_sites:
            return values
        totals = self._members @ values.reshape(len(values), -1)
        return totals.reshape(self.n_units, *values.shape[1:])

    def shared(self, values: Array) -> Array:
        """Return, for each site, the sum of an array over its unit."""
        return self.sums(values)[self.codes]

    def members(self) -> list[Array]:
        """Return the positions of each unit's sites."""
        return np.split(
            np.argsort(self.codes, kind="stable"), np.bincount(self.codes).cumsum()[:-1]
        )


def read_levels(labels: pd.DataFrame, design: Array) -> list[NestingLevel]:
    """Return the levels, or say why the variance of one cannot be estimated.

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
        levels.append(NestingLevel(units))
        outer = units
    for name, df in zip(labels, level_dfs(levels, design), strict=True):
        if df < 1:
            raise ValueError(
                f"The moderators explain every difference between the units of the level {name!r}, "
                "which leaves nothing to estimate its variance. Leave out the level or a moderator."
            )
    return levels


def level_dfs(levels: Sequence[NestingLevel], design: Array) -> Array:
    """Return each level's degrees of freedom, as in a nested analysis of variance.

    That is the rank which its units add to the design and to the levels outside it.
    """
    ranks = [design.shape[1]]
    for level in levels:
        within = design - level.shared(design) / level.shared(np.ones((len(design), 1)))
        ranks.append(level.n_units + np.linalg.matrix_rank(within, tol=COLLINEAR))
    return np.diff(ranks)
