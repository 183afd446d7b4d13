"""`Linear`: a slope."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from ..._common.aliases import Array, Column
from ..._frame.dates import DAY
from ..._frame.exposure import Numbers, Rows
from ..._saving.state import public, record
from ..core.base import Sample
from ..core.basis import Basis
from ..core.blocks import Block, IndexBlock
from .covariate import Covariate


@public
@dataclass(frozen=True, repr=False)
class Linear(Covariate):
    """A straight line, with no penalty.

    Parameters
    ----------
    column : column name
        Numbers, booleans or dates. On dates, the slope is per day.
    by : column name, default=None
        Fit one slope for each level of this column.

    Examples
    --------
    >>> from sklearn_acedlnm import Linear
    >>> Linear("holiday") == Linear("holiday")
    True
    """

    column: Column
    _: KW_ONLY
    by: Column | None = None

    def _basis(self, inputs: list[Numbers], sample: Sample, offered: Rows) -> Basis:
        return LinearBasis.learn(inputs[0].read(sample.rows), sample.weight, inputs[0].is_date)


@record("linear_basis")
@dataclass
class LinearBasis(Basis):
    """A straight line through the mean.

    The solver's coefficient is the effect of ``scale``, one standard deviation. Users see that of
    ``per`` units: one, or for dates, which are held in seconds, a day.
    """

    mean: float
    scale: float
    per: float = 1.0

    @classmethod
    def learn(cls, values: Array, weight: Array, is_date: bool = False) -> "LinearBasis":
        mean = np.average(values, weights=weight)
        variance = np.average((values - mean) ** 2, weights=weight)
        return cls(float(mean), float(np.sqrt(variance)), DAY if is_date else 1.0)

    def design(self, features: Array) -> Array:
        return (features[:, None] - self.mean) / self.scale

    def blocks(self, features: Array) -> list[Block]:
        index = np.zeros(len(features), np.int32)
        return [IndexBlock(np.zeros((0, 1)), index, self.design(features)[:, 0])]

    def unit(self) -> float:
        return self.per / self.scale
