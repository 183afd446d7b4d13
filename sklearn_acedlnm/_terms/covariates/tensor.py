"""`Tensor`: a smooth surface in two covariates."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from ..._common.aliases import Array, Column
from ..._common.arguments import check_integer
from ..._frame.exposure import Numbers, Rows
from ..._saving.state import public, record
from ..._splines import weight_basis
from ..core.base import RequestedSize, Sample, Variable, valid_size
from ..core.basis import Basis
from ..core.blocks import product_penalties
from ..curves.spline import FEWEST_FUNCTIONS, MAX_MARGIN, Outside, SplineBasis, even_knots
from .covariate import Covariate, features_of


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

    columns: Sequence[Column]
    n_basis: int | Sequence[int] = 5
    _: KW_ONLY
    by: Column | None = None

    @property
    def column(self) -> Column:
        """The two columns."""
        return self.columns

    def _inputs(self, rows: Rows) -> list[Variable]:
        if not isinstance(self.columns, tuple) or len(set(self.columns)) != 2:
            raise ValueError(f"{self!r} needs two different columns. For one, use Smooth.")
        return [Numbers.of(rows, column, repr(self)) for column in self.columns]

    def _name(self, rows: Rows) -> str:
        return f"Tensor({', '.join(each.name for each in self._inputs(rows))})"

    def _size(self, rows: Rows) -> RequestedSize:
        power = 1 if isinstance(self.n_basis, tuple) else 2
        return RequestedSize(valid_size(self.n_basis, MAX_MARGIN) ** power, dense=True)

    def _basis(self, inputs: list[Numbers], sample: Sample, offered: Rows) -> Basis:
        # 1. A spline along each column, with a diagonal penalty and the constant first.
        sizes: Sequence[object] = (self.n_basis, self.n_basis)
        if isinstance(self.n_basis, tuple) and np.shape(self.n_basis) == (2,):
            sizes = self.n_basis
        values, margins = features_of(inputs, sample.rows), []
        for variable, column, asked in zip(inputs, values.T, sizes, strict=True):
            size = check_integer(asked, f"n_basis of {self!r}", FEWEST_FUNCTIONS, MAX_MARGIN)
            low, high = column.min(), column.max()
            outside: Outside = "level" if variable.is_date else "linear"
            rotation, penalty = weight_basis(size)
            knots = even_knots(low, high, size - 3)
            margins.append(SplineBasis(*knots, low, high, outside, rotation, penalty[None]))

        # 2. Their products, without the first: that of the two constants is the intercept.
        penalties = product_penalties(margins[0].penalties[0], margins[1].penalties[0])[:, 1:]

        # 3. Centre the columns.
        basis = TensorBasis(margins, penalties, np.zeros(1))
        return replace(basis, mean_row=np.average(basis.design(values), 0, sample.weight))


@record("tensor_basis")
@dataclass
class TensorBasis(Basis):
    """The products of two margins' functions, centred and without the constant."""

    margins: list[SplineBasis]
    penalties: Array  # (2, n_coef)
    mean_row: Array  # (n_coef,): the mean of each column in training

    def design(self, features: Array) -> Array:
        first, second = (m.design(x) for m, x in zip(self.margins, features.T, strict=True))
        product = (first[:, :, None] * second[:, None, :]).reshape(len(features), -1)
        return product[:, 1:] - self.mean_row
