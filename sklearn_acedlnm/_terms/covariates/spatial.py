"""`Spatial`: a level for each area, smoothed over the map."""

from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import ClassVar

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import eigsh

from ..._common.aliases import Array, Column
from ..._common.arguments import check_integer
from ..._frame.exposure import Categories, Levels, Rows, categories_of
from ..._frame.table import MAX_BASIS
from ..._maps import MatchedMap, Neighbours, match_map, read_map
from ..._saving.state import public, record
from ..core.base import FittedTerm, RequestedSize, Sample, Variable
from ..core.basis import Basis
from ..core.blocks import MANY_ROWS, Block, ComputedRows, DenseBlock
from ..core.linearization import Linearization, total
from .covariate import Covariate, CovariateTerm
from .factor import LevelBasis

# Lanczos's method needs a matrix with several times as many rows as the eigenvectors it is to find.
_ROWS_A_VECTOR = 3
_SHIFT = -1e-6  # just below the least eigenvalue, zero, so that the shifted matrix can be factored


@public
@dataclass(frozen=True, repr=False)
class Spatial(Covariate):
    """A level for each area, smoothed over the map: the model of Besag, York and Mollié (BYM).

    The level is a sum of two parts, whose variances are estimated. In one, neighbours are alike,
    as in mgcv's ``bs="mrf"``. The other is the area's own, as in `RandomEffect`. An island, or a
    piece of the map, departs from the rest as far as a typical area does. An area of the map
    without data takes its level from its neighbours.

    For an exposure's effect that differs over the map, see `SmallAreaModel`.

    Parameters
    ----------
    column : column name
        The area of each row.
    neighbours : DataFrame, mapping, libpysal graph or shapes
        The map, in any form that `SmallAreaModel` takes.
    n_basis : int, default=100
        How many of the map's smoothest patterns the first part has. With no more areas than that
        it is exact. On a larger map, finer patterns are left to the areas' own parts.

    References
    ----------
    Riebler, Sørbye, Simpson and Rue (2016). An intuitive Bayesian spatial model for disease mapping
    that accounts for scaling. Statistical Methods in Medical Research.

    Examples
    --------
    >>> from sklearn_acedlnm import Spatial
    >>> Spatial("area", [("north", "centre"), ("centre", "south")])
    Spatial('area', neighbours=<map of 3 areas>)
    """

    column: Column
    neighbours: Neighbours
    _: KW_ONLY
    n_basis: int = 100

    def __post_init__(self) -> None:
        object.__setattr__(self, "neighbours", read_map(self.neighbours))  # which can be compared
        super().__post_init__()

    def _intercepts(self, rows: Rows) -> Categories:
        return categories_of(rows, self.column, repr(self))

    def _intercepts_are_free(self) -> bool:
        return False

    def _inputs(self, rows: Rows) -> list[Variable]:
        return [self._intercepts(rows)]

    def _identity(self, rows: Rows) -> Hashable:
        return Spatial, self._intercepts(rows).name

    def _size(self, rows: Rows) -> RequestedSize:
        return RequestedSize(min(super()._size(rows).n_coef, len(self._intercepts(rows))), True)

    def _learn(self, sample: Sample) -> FittedTerm:
        areas = self._intercepts(sample.rows)
        if not isinstance(areas, Levels):
            raise ValueError(f"{self!r} takes one column, which names the areas as the map does.")
        matched, notes = match_map(self.neighbours, areas.levels, areas.name)
        areas = replace(areas, levels=matched.areas)
        basis = self._basis([areas, matched], sample, sample.rows)
        ranges = [np.array([0, len(areas) - 1])]
        return SpatialTerm(sample.name, [basis], None, [areas], ranges, notes=notes)

    def _basis(self, inputs: list, sample: Sample, offered: Rows) -> Basis:
        areas, matched = inputs
        n_basis = check_integer(self.n_basis, f"n_basis of {self!r}", 1, MAX_BASIS)
        own = LevelBasis.learn(areas, sample, random=True)
        return MapBasis(*smoothest_patterns(matched, n_basis), own)

    def _words(self, fitted: CovariateTerm) -> str:
        return "random intercepts with a spatial and an independent part (Besag, York and Mollié)"


def smoothest_patterns(matched: MatchedMap, n_basis: int) -> tuple[Array, Array]:
    """Return patterns over the areas, as unit columns, and the penalty of each.

    The prior's exponent is the sum of squared differences between neighbours, u'(D - A)u. In the
    eigenvectors of that matrix it is diagonal. It is scaled so that a typical area has a variance
    of one (Sørbye and Rue 2014). The mean of each piece, which it leaves free, gets the same.
    """
    laplacian, pieces = matched.laplacian(), matched.pieces()
    members = np.split(np.argsort(pieces, kind="stable"), np.bincount(pieces).cumsum()[:-1])

    # 1. Each pattern is its variance, its piece, and its values there.
    patterns, variances = [], np.zeros(len(pieces))
    for areas in members:
        values, vectors = _eigenvectors(laplacian[areas][:, areas], min(n_basis, len(areas) - 1))
        patterns += [(1 / value, areas, own) for value, own in zip(values, vectors.T, strict=True)]
        variances[areas] = vectors**2 @ (1 / values)
    typical = np.exp(np.log(variances[variances > 1e-12 * variances.max()]).mean())
    if len(members) > 1:
        patterns += [(typical * len(a), a, np.full(len(a), len(a) ** -0.5)) for a in members]

    # 2. Keep those that vary most.
    kept = sorted(patterns, key=lambda pattern: -pattern[0])[:n_basis]
    columns = np.zeros((len(pieces), len(kept)))
    for column, (_, areas, values) in zip(columns.T, kept, strict=True):
        column[areas] = values
    return columns, np.array([[typical / variance for variance, _, _ in kept]])


def _eigenvectors(laplacian: sparse.csr_array, count: int) -> tuple[Array, Array]:
    """Return the least eigenvalues of a connected piece, but for zero, with their vectors."""
    size = laplacian.shape[0]
    if size <= _ROWS_A_VECTOR * (count + 1):
        values, vectors = linalg.eigh(laplacian.toarray())
    else:
        start = np.random.default_rng(0).standard_normal(size)
        values, vectors = eigsh(laplacian.tocsc(), count + 1, sigma=_SHIFT, v0=start)
    kept = np.argsort(values)[1 : count + 1]
    return values[kept], vectors[:, kept]


@record("map_basis")
@dataclass
class MapBasis(Basis):
    """The coefficients of the map's ``patterns``, of shape (n_areas, k), and then the ``own``."""

    patterns: Array
    penalties: Array
    own: LevelBasis

    random: ClassVar[bool] = True

    def _pattern_rows(self, features: Array) -> Array:
        """An area that is not on the map has a negative code, and no effect."""
        codes = features.astype(int)
        return self.patterns[codes.clip(0)] * (codes >= 0)[:, None]

    def design(self, features: Array) -> Array:
        return np.hstack([self._pattern_rows(features), self.own.design(features)])

    def blocks(self, features: Array) -> list[Block]:
        many = len(features) >= MANY_ROWS
        rows = ComputedRows(self._pattern_rows, features) if many else self._pattern_rows(features)
        return [DenseBlock(self.penalties, rows), *self.own.blocks(features)]  # type: ignore[arg-type]

    def linearize(self, features: Array, coef: Array) -> Linearization:
        k = self.patterns.shape[1]
        own = self.own.linearize(features, coef[k:]).within(np.arange(k, len(coef)))
        return total([Linearization.linear(self._pattern_rows(features), coef[:k]), own])

    def effect(self, features: Array, coef: Array) -> Array:
        smooth, own = np.split(coef, [self.patterns.shape[1]])
        return self.own.effect(features, self.patterns @ smooth + own)

    def mean_effect(self, coef: Array) -> Linearization:
        shares = self.own.shares
        return Linearization.linear(np.append(shares @ self.patterns, shares)[None], coef)


@record("spatial_term")
@dataclass
class SpatialTerm(CovariateTerm):
    """A fitted `Spatial`, whose input has every area of the map. ``notes`` are its warnings."""

    notes: list[str] = field(default_factory=list)

    def labels(self, level: int) -> list[str]:
        return [f"{self.name}:map", self.name]

    def warnings(self) -> list[str]:
        return self.notes

    def blocks(self, rows: Rows) -> dict[str, Block]:
        return dict(zip(self.labels(0), self.bases[0].blocks(self.features(rows)), strict=True))

    def _coefficient_names(self, label: str, size: int) -> list[str]:
        if label == self.name:
            return super()._coefficient_names(label, size)
        return [f"{label}.{k + 1}" for k in range(size)]
