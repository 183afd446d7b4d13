"""The correlation of a smooth field between the areas of a map.

With L = D - A the Laplacian of the map, the field has the sparse precision kappa⁴ I + L². The
second term adds up the squared distance of each area from the mean of its neighbours: it is the
penalty of a thin plate spline, on a graph (Lindgren, Rue and Lindström 2011, section 3.3). The
first keeps distant areas apart. The correlation has all but gone at the *reach*, 3 / kappa steps.

The usual conditional autoregression has L in place of L². That makes a field as rough from one area
to the next as it is large, and so cannot smooth a broad pattern without flattening it.

Each area is scaled to a variance of one. So an island, or an area on the rim, varies as much as any
other, and pieces of the map are independent.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from .._common.aliases import Array
from .._maps import MatchedMap
from .._sparse import Dissection

_LATTICE_DEGREE = 4  # the neighbours of a square, for which the reach above holds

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
        bending = sparse.csr_array(laplacian @ laplacian)

        # No entry of this product cancels, so it has the whole pattern.
        links = abs(laplacian) + sparse.eye_array(self.n_areas)
        pattern = sparse.csr_array(links @ links)
        self.rows = np.repeat(np.arange(self.n_areas), np.diff(pattern.indptr))
        self.columns = pattern.indices
        self.diagonal = np.flatnonzero(self.rows == self.columns)
        self.bending = np.ravel(bending[self.rows, self.columns])  # L² on that pattern
        self.single, self.joint = Dissection(pattern, 1), Dissection(pattern, k)


class MapCorrelation:
    """The correlation matrix C at one reach.

    On the pattern, ``entries`` are those of C, and ``precision`` has those of its inverse.
    """

    def __init__(self, pattern: MapPattern, reach: float) -> None:
        self.pattern = pattern
        unscaled = pattern.bending.copy()
        unscaled[pattern.diagonal] += (3 / reach) ** 4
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
