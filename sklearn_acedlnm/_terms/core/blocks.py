"""What the solver is given: blocks of coefficients, as plain arrays."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, NamedTuple, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from ..._common.aliases import Array

# From this many rows on, a fit recomputes what it would otherwise keep for each row. That trades
# time, which matters more in small fits, for memory, which matters more in large ones.
MANY_ROWS = 500_000

# A dense design of many rows and more columns than this would be most of a fit's memory. So it is
# held only once, and in single precision. The solver's sums are still in double precision.
WIDE = 32
_BATCH_ROWS = 65_536  # of such a design, that are computed at once

# What a block is for. Starting values, priors on λ and reports depend on it. Each penalty of
# "components" is a ridge on its own columns, and its λ has the prior of `sd_prior`.
Role = Literal[
    "intercept", "lag weights", "exposure", "components", "covariate", "random effect", "nuisance"
]


class Level(NamedTuple):
    """The rows whose entry in ``codes`` is ``code``. The levels of a column share ``codes``."""

    codes: Array
    code: int


class ComputedRows:
    """Stands in for ``function(source)``, and computes the rows that are asked for."""

    def __init__(self, function: Callable[[Array], Array], source: Array) -> None:
        self.function = function
        self.source = source
        first_row = function(source[:1])
        self.shape = (len(source), *first_row.shape[1:])
        self.dtype = first_row.dtype

    def __len__(self) -> int:
        return len(self.source)

    def __getitem__(self, index: Array | slice | tuple[Array | slice | int, ...]) -> Array:
        rows, *rest = index if isinstance(index, tuple) else (index,)
        return self.function(self.source[rows])[:, *rest]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self.function(self.source), dtype)


@dataclass(eq=False)
class Block:
    """Coefficients with their diagonal penalties, one row for each smoothing parameter.

    A block with a ``level`` acts only on those rows. Its arrays still span all rows, so that
    the levels of a term can share them.
    """

    # The fields that have an entry for each row of the data.
    row_fields: ClassVar[tuple[str, ...]] = ()
    is_dense: ClassVar[bool] = False  # whether each row holds a value for each coefficient
    is_in_ace: ClassVar[bool] = False  # whether it is a w or an f, which act through each other
    is_on_sphere: ClassVar[bool] = False  # whether its coefficients have unit length
    has_levels: ClassVar[bool] = False  # whether its size is set by the data, and not by a basis

    penalties: Array  # (n_penalties, size)
    level: Level | None = field(default=None, kw_only=True)
    role: Role = field(default="covariate", kw_only=True)
    penalty_names: Sequence[str] = field(default=(), kw_only=True)  # needed if there are several

    @property
    def size(self) -> int:
        return self.penalties.shape[1]

    @property
    def to_bsplines(self) -> Array | None:
        """The map from its coefficients to those of plain B-splines, if it is a spline."""
        return None

    @property
    def numbers_a_row(self) -> float:
        """How many numbers the solver holds for each row. Latent states are counted apart."""
        return 0.0

    def multiplied(self, multipliers: Array) -> "Block":
        """Return a copy of the coefficients for each column of ``multipliers`` (n_rows, n_copies).

        A copy's effect in each row is multiplied by its entry, and the copies share each λ.
        """
        raise NotImplementedError(f"No modifier acts on a {type(self).__name__}.")

    def shrunk_to_zero(self) -> "Block":
        """Return the block with a further penalty on what is spared (Marra and Wood 2011)."""
        spared = ~self.penalties.any(axis=0)
        if not spared.any():
            return self
        n_own = len(self.penalties)
        names = [*(self.penalty_names if n_own > 1 else ["roughness"] * n_own), "size"]
        penalties = np.vstack([self.penalties, spared])
        return replace(self, penalties=penalties, penalty_names=names, role="exposure")


@dataclass(eq=False)
class DenseBlock(Block):
    """Dense columns that enter the linear predictor as they are."""

    row_fields = ("matrix",)
    is_dense = True

    matrix: Array  # (n_rows, size)

    @property
    def is_compact(self) -> bool:
        """Whether it is held in single precision, as by `dense_design`."""
        return self.matrix.dtype == np.float32

    @property
    def numbers_a_row(self) -> float:
        return 0.0 if self.is_compact else self.size

    def multiplied(self, multipliers: Array) -> Block:
        matrix = (multipliers[:, :, None] * self.matrix[:, None]).reshape(len(multipliers), -1)
        penalties = np.tile(self.penalties, multipliers.shape[1])
        return replace(self, matrix=matrix, penalties=penalties)


@dataclass(eq=False)
class SplineBlock(Block):
    """A cubic spline, stored as the four B-splines that are not zero in each row.

    Row t adds ``values[t] @ (basis @ coef)[first[t] : first[t] + 4]`` to the linear predictor.
    """

    row_fields = ("first", "values")

    first: Array  # (n_rows,)
    values: Any  # (n_rows, 4): an array, or `ComputedRows`
    basis: Array  # (n_bsplines, size)

    @property
    def to_bsplines(self) -> Array:
        return self.basis

    @property
    def numbers_a_row(self) -> float:
        return 4.5  # four values, and a 32-bit index

    def multiplied(self, multipliers: Array) -> Block:
        values = np.asarray(self.values)
        if multipliers.shape[1] == 1:
            return replace(self, values=values * multipliers)
        matrix = sum(values[:, [k]] * self.basis[self.first + k] for k in range(4))
        dense = DenseBlock(self.penalties, np.asarray(matrix), role=self.role)
        return dense.multiplied(multipliers)


@dataclass(eq=False)
class IndexBlock(Block):
    """A design with one entry in each row: row t adds ``values[t] * coef[index[t]]``."""

    row_fields = ("values", "index")
    has_levels = True

    index: Array  # (n_rows,)
    values: Array  # (n_rows,)

    @property
    def numbers_a_row(self) -> float:
        return 1.5  # a value, and a 32-bit index


@dataclass(eq=False)
class LagBlock(Block):
    """The lag weights of an `Ace`: a unit vector a, in orthonormal coordinates.

    It adds nothing to the linear predictor, but gives each row its position along a `CurveBlock`:

        position = (features - centre) @ to_position @ a + origin.

    That is the cumulative exposure E, counted in knot intervals from the first knot of f.
    """

    is_dense = is_in_ace = is_on_sphere = True

    features: Any  # (n_rows, n_integrals), the lag integrals D: an array, or `ComputedRows`
    centre: Array  # (n_integrals,)
    to_position: Array  # (n_integrals, size)
    origin: float
    shapes: dict[str, Array]  # by name, each (size,): the weights that the search starts from

    def integrals(self, rows: Array | slice, out: Array | None = None) -> Array:
        """Return the lag integrals of these rows; all rows at once would double the memory."""
        return np.matmul(self.features[rows] - self.centre, self.to_position, out=out)


@dataclass(eq=False)
class CurveBlock(Block):
    """The cubic spline f of the E of ``lag``; ``basis`` gives its B-spline coefficients."""

    is_in_ace = True

    lag: LagBlock
    basis: Array  # (n_bsplines, size)
    multiplier: Array | None = None  # (n_rows,): the block adds multiplier times f

    @property
    def to_bsplines(self) -> Array:
        return self.basis

    @property
    def numbers_a_row(self) -> float:
        return self.lag.size  # each curve has a copy of its lag block's columns

    def multiplied(self, multipliers: Array) -> Block:
        (multiplier,) = multipliers.T  # the solver takes each curve as a block of its own
        return replace(self, multiplier=multiplier)


@dataclass(eq=False)
class StrataBlock(Block):
    """An intercept for each code in ``index``, conditioned out. It has no coefficients."""

    index: Array  # (n_rows,)


@dataclass(eq=False)
class ProcessBlock(Block):
    """A latent AR(1) process, with a state for each distinct key. It has no coefficients."""

    keys: Array  # (n_rows,): each row's series and step, as one integer


AnyBlock = TypeVar("AnyBlock", bound=Block)


def of_kind(kind: type[AnyBlock], blocks: Iterable[Block]) -> list[AnyBlock]:
    """Return the blocks of one kind, in order."""
    return [block for block in blocks if isinstance(block, kind)]


def dense_design(design: Callable[[Array], Array], features: Array) -> Array:
    """Return ``design(features)`` for a `DenseBlock`; in single precision, if it is very large."""
    width = design(features[:1]).shape[1] if len(features) >= MANY_ROWS else 0
    if width <= WIDE:
        return design(features)
    matrix = np.empty((len(features), width), np.float32)
    for start in range(0, len(features), _BATCH_ROWS):
        matrix[start : start + _BATCH_ROWS] = design(features[start : start + _BATCH_ROWS])
    return matrix


def mean_spline_row(first: Array, values: Array, weight: Array, n_bsplines: int) -> Array:
    """Return the weighted mean of each B-spline, from rows stored as in a `SplineBlock`."""
    sums = [np.bincount(first + k, weight * values[:, k], n_bsplines) for k in range(4)]
    return np.sum(sums, axis=0) / weight.sum()


def penalty_if_any(diagonal: Array) -> Array:
    """Return a diagonal as a block's ``penalties``: one row, or none if it penalizes nothing."""
    if diagonal.any():
        return diagonal[None]
    return np.zeros((0, len(diagonal)))


def product_penalties(first: Array, second: Array) -> Array:
    """Return the diagonals of S1 ⊗ I and I ⊗ S2, from those of two margins' penalties S1 and S2.

    These penalize a tensor product along each margin (Wood 2006).
    """
    return np.array([np.repeat(first, len(second)), np.tile(second, len(first))])


def intercept_block(n_rows: int) -> IndexBlock:
    """Return the intercept, which is the first block of every model."""
    return IndexBlock(np.zeros((0, 1)), np.broadcast_to(0, n_rows), np.broadcast_to(1.0, n_rows))
