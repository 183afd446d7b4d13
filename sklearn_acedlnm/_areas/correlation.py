"""The correlation of a smooth field between the areas of a map.

With L = D - A the Laplacian of the map, the field has the sparse precision (kappa² I + L)². That is
Whittle's field, the Matérn of smoothness one, on a graph (Lindgren, Rue and Lindström 2011). Its
correlation falls to about 0.14 at the *reach* sqrt(8) / kappa, in steps between neighbours.

The usual conditional autoregression has the first power. It makes any field as rough from one area
to the next as it is large, and so cannot smooth a broad pattern without flattening it.

Each area is scaled to a variance of one. So an island, or an area on the rim, varies as much as any
other, and pieces of the map are independent.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from .._maps import MatchedMap
from .._sparse import Dissection
from .._typing import Array

_LATTICE_DEGREE = 4  # the neighbours of a square, for which the reach above holds
POWER = 2

# The factor takes n^1.5 in time. At this many areas it begins to outweigh the passes over the rows.
MAX_AREAS = 20_000
# The entries of L², which link each area to its neighbours' neighbours. The largest map has so many
# with 15 neighbours to an area, and real ones have 6.
_MOST_LINKS = MAX_AREAS * 15**2


def check_size(matched: MatchedMap) -> None:
    """Refuse a map that is too large, or too densely linked, to be factored."""
    if len(matched.areas) > MAX_AREAS:
        raise ValueError(
            f"There are {len(matched.areas):,} areas, past the limit of {MAX_AREAS:,}. Merge small "
            "ones, or fit each region apart with its own part of the map."
        )
    degrees = np.bincount(matched.pairs.ravel())
    if degrees @ degrees > _MOST_LINKS:
        raise ValueError(
            f"The map has {len(matched.pairs):,} pairs of neighbours, and up to {degrees.max():,} "
            "for one area, which is too many. List only those that touch, or the nearest six."
        )


class MapPattern:
    """What the correlations of one map have in common, and its fronts for k fields at once."""

    def __init__(self, matched: MatchedMap, k: int) -> None:
        laplacian, self.n_areas = matched.laplacian(), len(matched.areas)
        degrees, self.has_pairs = laplacian.diagonal(), len(matched.pairs) > 0
        if self.has_pairs:
            laplacian = laplacian * (_LATTICE_DEGREE / degrees[degrees > 0].mean())
        identity = sparse.eye_array(self.n_areas, format="csr")
        powers = [identity]
        for _ in range(POWER):
            powers.append(powers[-1] @ laplacian)

        pattern = sparse.csr_array(sum(map(abs, powers)))
        self.rows = np.repeat(np.arange(self.n_areas), np.diff(pattern.indptr))
        self.columns = pattern.indices
        self.diagonal = np.flatnonzero(self.rows == self.columns)
        # The entries of I, L and L² on that pattern.
        self.powers = np.array([power[self.rows, self.columns] for power in powers])
        self.single, self.joint = Dissection(pattern, 1), Dissection(pattern, k)


class MapCorrelation:
    """The correlation matrix C at one reach.

    On the pattern, ``entries`` are those of C, and ``precision`` has those of its inverse.
    """

    def __init__(self, pattern: MapPattern, reach: float) -> None:
        self.pattern = pattern
        unscaled = (np.polynomial.Polynomial([8 / reach**2, 1]) ** POWER).coef @ pattern.powers
        self._factor = pattern.single.factor(unscaled[:, None, None])
        inverse = pattern.single.inverse(self._factor)[:, 0, 0]
        self._sd = np.sqrt(inverse[pattern.diagonal])
        scale = self._sd[pattern.rows] * self._sd[pattern.columns]
        self.entries, self.precision = inverse / scale, unscaled * scale

    @cached_property
    def log_determinant(self) -> float:
        """log|C|."""
        return float(-self._factor.log_determinant - 2 * np.log(self._sd).sum())

    def times(self, columns: Array) -> Array:
        """Return C times an array whose first axis runs over the areas."""
        flat = columns.reshape(len(columns), -1) / self._sd[:, None]
        return (self._factor.solve(flat) / self._sd[:, None]).reshape(columns.shape)
