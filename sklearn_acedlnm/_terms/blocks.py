"""What the solver is given: blocks of coefficients, as plain arrays."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from .._typing import Array

MANY_ROWS = 500_000  # from here on, a fit recomputes what it would otherwise keep by row
Role = Literal["intercept", "lag weights", "exposure", "covariate", "random effect", "nuisance"]


class Level(NamedTuple):
    """The rows whose entry in ``codes`` is ``code``. The levels of a column share ``codes``."""

    codes: Array
    code: int


class ComputedRows:
    """Stands in for ``function(source)``, and computes the rows that are asked for."""

    def __init__(self, function: Callable[[Array], Array], source: Array) -> None:
        self.function, self.source, example = function, source, function(source[:1])
        self.shape, self.dtype = (len(source), *example.shape[1:]), example.dtype

    def __len__(self) -> int:
        return len(self.source)

    def __getitem__(self, index: Any) -> Array:
        rows, *rest = index if isinstance(index, tuple) else (index,)
        return self.function(self.source[rows])[:, *rest]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.function(self.source), dtype)


@dataclass(eq=False)
class Block:
    """Coefficients with their diagonal penalties, one row for each smoothing parameter.

    A block with a ``level`` acts only on those rows. Its arrays still span all rows, so that
    the levels of a term can share them.
    """

    penalties: Array
    level: Level | None = field(default=None, kw_only=True)
    role: Role = field(default="covariate", kw_only=True)

    @property
    def size(self) -> int:
        return self.penalties.shape[1]


@dataclass(eq=False)
class DenseBlock(Block):
    """Dense columns that enter the linear predictor as they are."""

    matrix: Array


@dataclass(eq=False)
class SplineBlock(Block):
    """Four B-spline values a row, from function ``first``; ``basis`` gives their coefficients."""

    first: Array
    values: Any  # an array, or `ComputedRows`
    basis: Array


@dataclass(eq=False)
class IndexBlock(Block):
    """One value a row, in column ``index``."""

    index: Array
    values: Array


@dataclass(eq=False)
class LagBlock(Block):
    """A unit vector a, which gives E = `integrals` a + ``origin`` in knot intervals of f.

    The coordinates are orthonormal; ``shapes`` are the weights that the search starts from.
    """

    features: Any  # an array, or `ComputedRows`
    centre: Array
    to_position: Array
    origin: float
    shapes: dict[str, Array]

    def integrals(self, rows: Array | slice, out: Array | None = None) -> Array:
        """Return the lag integrals of these rows; all rows at once would double the memory."""
        return np.matmul(self.features[rows] - self.centre, self.to_position, out=out)


@dataclass(eq=False)
class CurveBlock(Block):
    """The cubic spline f of the E of ``lag``; ``basis`` gives its B-spline coefficients."""

    lag: LagBlock
    basis: Array
    multiplier: Array | None = None  # by row: the block adds multiplier times f


@dataclass(eq=False)
class StrataBlock(Block):
    """An intercept for each code in ``index``, conditioned out. It has no coefficients."""

    index: Array


@dataclass(eq=False)
class ProcessBlock(Block):
    """A latent AR(1) process at the rows' `axis_keys`. It has no coefficients."""

    keys: Array


def mean_spline_row(first: Array, values: Array, weight: Array, n_raw: int) -> Array:
    """Return the weighted mean of each B-spline over the rows."""
    sums = [np.bincount(first + k, weight * values[:, k], n_raw) for k in range(4)]
    return np.sum(sums, axis=0) / weight.sum()


def intercept_block(n_rows: int) -> IndexBlock:
    """Return the intercept, which is the first block of every model."""
    return IndexBlock(np.zeros((0, 1)), np.broadcast_to(0, n_rows), np.broadcast_to(1.0, n_rows))
