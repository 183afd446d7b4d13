"""The terms that users list in ``terms=``."""

import dataclasses
import datetime as dt
import numbers
from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from .._frame.limits import MAX_BASIS, check_integer
from .._frame.times import DAY
from .._state import public
from .._typing import Array
from .bases import Basis, LevelBasis, LinearBasis, SplineBasis

_PERIOD_DAYS = {"year": 365.2425, "week": 7.0, "day": 1.0}


class Sample(NamedTuple):
    """A column on the training rows: numbers, seconds for dates, or level codes."""

    values: Array
    weight: Array
    is_date: bool
    is_time: bool


@dataclass(frozen=True, repr=False)
class Term(ABC):
    """A covariate's part in the model."""

    column: Hashable
    _categorical: ClassVar[bool] = False

    @abstractmethod
    def _learn(self, sample: Sample) -> Basis:
        """Check the settings, and return the basis for these training values."""

    def __repr__(self) -> str:
        settings = [
            f"{field.name}={getattr(self, field.name)!r}"
            for field in dataclasses.fields(self)[1:]
            if getattr(self, field.name) != field.default
        ]
        return f"{type(self).__name__}({', '.join([repr(self.column), *settings])})"

    def __sklearn_clone__(self) -> Self:
        return dataclasses.replace(self)


@public
@dataclass(frozen=True, repr=False)
class Smooth(Term):
    """A smooth curve: a cubic B-spline on even knots. On dates, a trend.

    Parameters
    ----------
    column : column name
        Numbers or dates.
    n_basis : int, default=10
        The number of basis functions, which limits how wiggly the curve can be.
    penalized : bool, default=True
        Whether to choose the smoothness from the data. If False, all ``n_basis - 1`` degrees
        of freedom are used.
    extrapolate : {"auto", "level", "linear"}, default="auto"
        What the curve does outside its training range. "auto" keeps a smooth of time level and
        lets any other go on linearly. Time is a column of dates, a column named time, date or
        year, or numbers that advance evenly along the exposure series.

    Examples
    --------
    >>> from sklearn_acedlnm import Smooth
    >>> Smooth("date", n_basis=100)
    Smooth('date', n_basis=100)
    """

    n_basis: int = 10
    penalized: bool = True
    extrapolate: str = "auto"

    def _learn(self, sample: Sample) -> Basis:
        n_basis = check_integer(self.n_basis, f"n_basis of {self!r}", 4, MAX_BASIS)
        if self.extrapolate not in ("auto", "level", "linear"):
            raise ValueError(f'extrapolate of {self!r} must be "auto", "level" or "linear".')
        automatic = "level" if sample.is_time else "linear"
        outside = automatic if self.extrapolate == "auto" else self.extrapolate
        spline = SplineBasis.learn(sample.values, sample.weight, n_basis, outside)
        if not self.penalized:
            spline.penalties = spline.penalties[:0]
        return spline


@public
@dataclass(frozen=True, repr=False)
class Cyclic(Term):
    """A smooth curve that repeats: a periodic cubic spline. On dates, a season.

    Parameters
    ----------
    column : column name
        Numbers or dates.
    period : float, {"year", "week", "day"} or Timedelta
        The length of one cycle: 12 for months 1 to 12. On dates, a number counts days.
    n_basis : int, default=10
        The number of even knots over one period, both ends included.

    Examples
    --------
    >>> from sklearn_acedlnm import Cyclic
    >>> Cyclic("date", "year")
    Cyclic('date', period='year')
    """

    period: Any
    n_basis: int = 10

    def _learn(self, sample: Sample) -> Basis:
        n_basis = check_integer(self.n_basis, f"n_basis of {self!r}", 4, MAX_BASIS)
        period = np.nan
        if isinstance(self.period, dt.timedelta | np.timedelta64):
            period = pd.Timedelta(self.period).total_seconds() if sample.is_date else np.nan
        elif isinstance(self.period, numbers.Real):
            period = float(self.period) * (DAY if sample.is_date else 1.0)
        elif sample.is_date and isinstance(self.period, str):
            period = _PERIOD_DAYS.get(self.period, np.nan) * DAY
        if not 0 < period < np.inf:
            raise ValueError(
                f"The period of {self!r} must be a positive number, or on a column of dates "
                '"year", "week", "day" or a Timedelta.'
            )
        return SplineBasis.learn(sample.values, sample.weight, n_basis, "periodic", period)


@public
@dataclass(frozen=True, repr=False)
class Linear(Term):
    """A straight line, with no penalty.

    Parameters
    ----------
    column : column name
        Numbers, booleans or dates. On dates, the slope is per day.

    Examples
    --------
    >>> from sklearn_acedlnm import Linear
    >>> Linear("holiday") == Linear("holiday")
    True
    """

    def _learn(self, sample: Sample) -> Basis:
        mean = np.average(sample.values, weights=sample.weight)
        variance = np.average((sample.values - mean) ** 2, weights=sample.weight)
        return LinearBasis(float(mean), float(np.sqrt(variance)))


@public
@dataclass(frozen=True, repr=False)
class Factor(Term):
    """One free effect for each level, against the first. An unseen level is an error.

    Parameters
    ----------
    column : column name
        Any labels. The first level is a categorical's first category, else the least.

    Examples
    --------
    >>> from sklearn_acedlnm import Factor
    >>> Factor("dow")
    Factor('dow')
    """

    _categorical = True

    def _learn(self, sample: Sample) -> Basis:
        return LevelBasis(int(sample.values.max()) + 1, random=False)


@public
@dataclass(frozen=True, repr=False)
class RandomEffect(Term):
    """A normal random intercept for each level. An unseen level gets zero.

    Parameters
    ----------
    column : column name
        Any labels, such as sites.

    Examples
    --------
    >>> from sklearn_acedlnm import RandomEffect
    >>> RandomEffect("site")
    RandomEffect('site')
    """

    _categorical = True

    def _learn(self, sample: Sample) -> Basis:
        return LevelBasis(int(sample.values.max()) + 1, random=True)
