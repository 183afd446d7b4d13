"""`Tensor`: a smooth surface in two covariates."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from .._arguments import check_integer
from .._frame.exposure import Numbers, Rows
from .._splines import weight_basis
from .._state import public, record
from .._typing import Array
from .base import Sample, valid_size
from .basis import Basis, Variable
from .covariate import Covariate, features_of
from .spline import SplineBasis, even_knots

MAX_MARGIN = 60


@public
@dataclass(frozen=True, repr=False)
class Tensor(Covariate):
    """A smooth surface: the tensor product of two cubic splines, with a penalty along each.

    It holds the two main effects too, so neither column needs a `Smooth` beside it.

    Parameters
    ----------
    columns : pair of column names
        Numbers or dates. Along dates the surface stays level outside its training range.
    n_basis : int or (int, int), default=5
        The number of basis functions along each column.
    by : column name, default=None
        Fit one surface for each level of this column.

    References
    ----------
    Wood (2006). Low-rank scale-invariant tensor product smooths for generalized additive mixed
    models. Biometrics.

    Examples
    --------
    >>> from sklearn_acedlnm import Tensor
    >>> Tensor(["temp", "rhum"])
    Tensor(('temp', 'rhum'))
    """

    columns: Any
    n_basis: Any = 5
    _: KW_ONLY
    by: Any = None

    @property
    def column(self) -> Any:
        """The two columns."""
        return self.columns

    def _inputs(self, rows: Rows) -> list[Variable]:
        if not isinstance(self.columns, tuple) or len(set(self.columns)) != 2:
            raise ValueError(f"{self!r} needs two different columns. For one, use Smooth.")
        return [Numbers.of(rows, column, repr(self)) for column in self.columns]

    def _name(self, rows: Rows) -> str:
        return f"Tensor({', '.join(each.name for each in self._inputs(rows))})"

    def _size(self, rows: Rows) -> tuple[int, bool]:
        power = 1 if isinstance(self.n_basis, tuple) else 2
        return valid_size(self.n_basis, MAX_MARGIN) ** power, True

    def _basis(self, inputs: list[Any], sample: Sample, offered: Rows) -> Basis:
        sizes = self.n_basis if np.shape(self.n_basis) == (2,) else (self.n_basis, self.n_basis)
        values, margins = features_of(inputs, sample.rows), []
        for variable, column, size in zip(inputs, values.T, sizes, strict=True):
            size = check_integer(size, f"n_basis of {self!r}", 4, MAX_MARGIN)
            ends, outside = (column.min(), column.max()), "level" if variable.is_date else "linear"
            rotation, penalty = weight_basis(size)  # its first function is the constant
            knots = even_knots(*ends, size - 3)
            margins.append(SplineBasis(*knots, *ends, outside, rotation, penalty[None]))
        first, second = (margin.penalties[0] for margin in margins)
        penalties = np.array([np.repeat(first, len(second)), np.tile(second, len(first))])[:, 1:]
        basis = TensorBasis(margins, penalties, np.zeros(1))
        return replace(basis, mean_row=np.average(basis.design(values), 0, sample.weight))


@record("tensor_basis")
@dataclass
class TensorBasis(Basis):
    """The products of two margins' functions, centred and without the constant."""

    margins: list[SplineBasis]
    penalties: Array
    mean_row: Array

    def design(self, features: Array) -> Array:
        first, second = (m.design(x) for m, x in zip(self.margins, features.T, strict=True))
        product = (first[:, :, None] * second[:, None, :]).reshape(len(features), -1)
        return product[:, 1:] - self.mean_row
