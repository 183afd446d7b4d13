"""`Cyclic`: a curve that repeats."""

import datetime as dt
import numbers
from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._arguments import check_integer
from .._frame.dates import DAY
from .._frame.exposure import Rows
from .._frame.table import MAX_BASIS
from .._splines import diagonalize, orthogonal_complement, roughness_matrix
from .._state import public
from .._typing import Array
from .base import Sample
from .basis import Basis
from .covariate import Covariate
from .spline import SplineBasis

PERIOD_DAYS = {"year": 365.2425, "week": 7.0, "day": 1.0}


@public
@dataclass(frozen=True, repr=False)
class Cyclic(Covariate):
    """A smooth curve that repeats: a periodic cubic spline. On dates, a season.

    Parameters
    ----------
    column : column name
        Numbers or dates.
    period : float, {"year", "week", "day"} or Timedelta
        The length of one cycle: 12 for months 1 to 12. On dates, a number counts days.
    n_basis : int, default=10
        The number of even knots over one period, both ends included.
    harmonics : int, default=0
        How many of the slowest waves go unpenalized. A penalty shrinks a season, and an exposure
        that follows the season is then credited with the rest; one or two prevent that.
    by : column name, default=None
        Fit one curve for each level of this column, such as each site. The levels get a
        `Factor` too, unless a term gives them intercepts already.

    Examples
    --------
    >>> from sklearn_acedlnm import Cyclic
    >>> Cyclic("date", "year")
    Cyclic('date', period='year')
    """

    column: Hashable
    period: Any
    n_basis: int = 10
    _: KW_ONLY
    harmonics: int = 0
    by: Any = None

    def _identity(self, rows: Rows) -> Hashable:
        return super()._identity(rows), self.period

    def _length(self, is_date: bool) -> float:
        """Return the period in the column's own numbers, which for dates are seconds."""
        period = np.nan
        if isinstance(self.period, dt.timedelta | np.timedelta64):
            period = pd.Timedelta(self.period).total_seconds() if is_date else np.nan
        elif isinstance(self.period, numbers.Real):
            period = float(self.period) * (DAY if is_date else 1.0)
        elif is_date and isinstance(self.period, str):
            period = PERIOD_DAYS.get(self.period, np.nan) * DAY
        if not 0 < period < np.inf:
            raise ValueError(
                f"The period of {self!r} must be a positive number, or on a column of dates "
                '"year", "week", "day" or a Timedelta.'
            )
        return period

    def _basis(self, inputs: list[Any], sample: Sample, offered: Rows) -> Basis:
        n_basis = check_integer(self.n_basis, f"n_basis of {self!r}", 4, MAX_BASIS)
        values, period = inputs[0].read(sample.rows), self._length(inputs[0].is_date)
        harmonics = check_integer(self.harmonics, f"harmonics of {self!r}", 0)
        spline = SplineBasis.learn(values, sample.weight, n_basis, "periodic", period)
        if inputs[0].is_date:
            spline.low, spline.high = _observed_part(values, period)
        if not harmonics:
            return spline
        # Apart from the constant, the penalty's eigenvectors are waves, the slowest first.
        waves = np.eye(n_basis - 1)[np.arange(n_basis + 2) % (n_basis - 1)]
        waves = waves @ orthogonal_complement(np.ones(n_basis - 1))
        basis, penalty = diagonalize(waves, roughness_matrix(n_basis + 2), 2 * harmonics)
        mean = np.average(replace(spline, basis=basis).design(values), 0, sample.weight)
        return replace(spline, basis=basis - mean, penalties=penalty[None][: int(penalty.any())])


def _observed_part(values: Array, period: float) -> tuple[float, float]:
    """Return the ends of the values, or of one cycle's worth if a part of it is never seen."""
    low, high = float(values.min()), float(values.max())
    phases = np.unique((values - low) % period)
    gaps = np.diff(phases, append=period)
    if gaps.max() < max(period / 12, 1.5 * np.sort(gaps)[-2:].min()):
        return low, high
    start = low + phases[(gaps.argmax() + 1) % len(phases)]
    return float(start), float(start + period - gaps.max())
