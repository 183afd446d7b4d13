"""The unpenalized bases that users choose, with ``basis=`` and ``lag_basis=``."""

import dataclasses
import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..._common.aliases import Array
from ..._common.arguments import check_integer
from ..._common.docstrings import shared_docs
from ..._frame.table import sorted_values
from ..._saving.state import PlainState
from .basis_functions import (
    FittedBasis,
    PolynomialFunctions,
    SplineFunctions,
    StepFunctions,
    ThresholdFunctions,
)

# Ceilings far above any sensible basis, so that a slip gives a message and not a huge matrix.
_MAX_DEGREE = 20
_MAX_DF = 5000
# The rank is first tried on a sample of the values, to spare a long series the full check. That has
# this many, and two more for each column.
_RANK_SAMPLE = 200
# A singular value below this share of the largest counts as zero. The solver works with squares,
# in which such a direction is lost to rounding.
_RANK_TOLERANCE = 1e-9
_TINY = 1e-300  # keeps a column of zeros from being divided by zero

# One number or several, as the user gives them. Several are kept as a tuple.
Points: TypeAlias = float | Sequence[float] | Array

T = TypeVar("T", bound=type)


class UnreachedBasisError(ValueError):
    """The values do not span ``basis``, though others might."""

    basis: "ChosenBasis | None" = None


def _public(cls: T) -> T:
    """Make pickle and the manual refer to a class by its public path."""
    cls.__module__ = "sklearn_acedlnm.bases"
    return cls


@dataclass(frozen=True, repr=False)
class ChosenBasis(PlainState, ABC):
    """The settings of an unpenalized basis. They are checked when a model is fitted."""

    intercept: bool = dataclasses.field(default=True, kw_only=True)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, _plain(getattr(self, field.name)))

    def __repr__(self) -> str:
        settings = [
            f"{field.name}={_short(getattr(self, field.name))}"
            for field in sorted(dataclasses.fields(self), key=lambda field: field.kw_only is True)
            if getattr(self, field.name) != field.default
        ]
        return f"{type(self).__name__}({', '.join(settings)})"

    def __sklearn_clone__(self) -> Self:
        return dataclasses.replace(self)

    def _along_lag(self, lags: Array, subject: str) -> Array:
        """Return the basis at these whole lags, with a row for each."""
        if not isinstance(self.intercept, bool | np.bool_):
            raise ValueError(f"intercept of {self!r} for {subject} must be True or False.")
        if not self.intercept and len(lags) < 2:
            raise ValueError(
                f"{self!r} for {subject} is zero at its only lag. Use intercept=True, or more lags."
            )
        return self._learn(lags, bool(self.intercept), subject).matrix(lags)

    def _learn(self, values: ArrayLike, intercept: bool, subject: str) -> FittedBasis:
        """Return the basis for these training values; ``subject`` names it in messages.

        As in dlnm, only a basis along lag may have an ``intercept``. In any other, the model's own
        intercept stands for the constant.
        """
        x = np.asarray(values, float).ravel()
        x, name = sorted_values(x[np.isfinite(x)]), f"{self!r} for {subject}"
        if not len(x):
            raise ValueError(f"{name} has no values to be fitted to.")
        try:
            basis = self._functions(x, intercept, name)
            _check_rank(basis, _distinct(x), intercept, name)
        except UnreachedBasisError as error:
            error.basis = self
            raise
        return basis

    @abstractmethod
    def _functions(self, x: Array, intercept: bool, name: str) -> FittedBasis:
        """Check the settings, and place the basis on finite values that are sorted."""


class _Spline(ChosenBasis):
    """What the two splines share: the placing of knots."""

    df: int | None
    knots: Points | None
    percentiles: Points | None
    bounds: Sequence[float] | None
    _natural: ClassVar[bool]

    def _spline(self, x: Array, degree: int, intercept: bool, name: str) -> FittedBasis:
        given = [key for key in ("df", "knots", "percentiles") if getattr(self, key) is not None]
        if len(given) > 1:
            raise ValueError(f"{name} has {' and '.join(given)}, which each place knots. Give one.")
        # Each inner knot adds a column to those of a line, or of a polynomial of this degree.
        without_knots = 1 if self._natural else degree
        if intercept:
            without_knots += 1
        low, high = _bounds(self.bounds, x, name)
        if self.df is not None:
            n_knots = check_integer(self.df, f"df of {name}", without_knots, _MAX_DF)
            n_knots -= without_knots
            inside = x[(x >= low) & (x <= high)]
            knots = np.quantile(inside, np.linspace(0, 1, n_knots + 2)[1:-1])
        elif self.percentiles is not None:
            percentiles = _numbers(self.percentiles, f"percentiles of {name}")
            if np.any((percentiles <= 0) | (percentiles >= 100)):
                raise ValueError(f"The percentiles of {name} must lie between 0 and 100.")
            if len(percentiles) and percentiles[-1] < 1:
                raise ValueError(
                    f"The percentiles of {name} are all below 1. They run from 0 to 100: write "
                    "90, not 0.9."
                )
            knots = np.percentile(x, percentiles)
        else:
            knots = _numbers(() if self.knots is None else self.knots, f"knots of {name}")
            _check_inside(knots, low, high, name, self.bounds is not None)
        _check_size(len(knots) + without_knots, len(_distinct(x)), intercept, name)
        edges = np.r_[low, knots, high]
        if np.any(np.diff(edges) <= 0):
            raise ValueError(
                f"{name} puts knots at {_short(tuple(knots.tolist()))}, which must differ and lie "
                f"between {low:g} and {high:g}. Where many values are tied, give knots= instead."
            )
        return SplineFunctions(edges, degree, self._natural, intercept)


@_public
@shared_docs
@dataclass(frozen=True, repr=False)
class NaturalSpline(_Spline):
    """A cubic spline that is linear beyond its bounds, as R's ``ns``.

    Give one of ``df``, ``knots`` and ``percentiles``. With none, it is a straight line.

    Parameters
    ----------
    df : int, optional
        The number of columns, with knots at even quantiles. As in R, the intercept is among
        them in a lag basis, and in no other.
    knots : list of float, optional
        The inner knots.
    percentiles : list of float, optional
        The inner knots, as percentiles of the data from 0 to 100.
    bounds : (float, float), optional
        The boundary knots. By default, the range of the data or of the lags.
    {intercept}

    Examples
    --------
    >>> from sklearn_acedlnm.bases import NaturalSpline
    >>> NaturalSpline(percentiles=[10, 75, 90])
    NaturalSpline(percentiles=(10, 75, 90))
    """

    df: int | None = None
    knots: Points | None = None
    percentiles: Points | None = None
    bounds: Sequence[float] | None = None
    _natural = True

    def _functions(self, x: Array, intercept: bool, name: str) -> FittedBasis:
        return self._spline(x, 3, intercept, name)


@_public
@shared_docs
@dataclass(frozen=True, repr=False)
class BSpline(_Spline):
    """A spline of any degree, as R's ``bs``. Beyond its bounds, its outer pieces go on.

    Give one of ``df``, ``knots`` and ``percentiles``. With none, it is a polynomial.

    Parameters
    ----------
    degree : int, default=3
        The degree of the pieces.
    df : int, optional
        The number of columns, with knots at even quantiles. As in R, the intercept is among
        them in a lag basis, and in no other.
    knots : list of float, optional
        The inner knots.
    percentiles : list of float, optional
        The inner knots, as percentiles of the data from 0 to 100.
    bounds : (float, float), optional
        The boundary knots. By default, the range of the data or of the lags.
    {intercept}

    Examples
    --------
    >>> from sklearn_acedlnm.bases import BSpline
    >>> BSpline(degree=2, knots=[0, 20])
    BSpline(degree=2, knots=(0, 20))
    """

    degree: int = 3
    df: int | None = None
    knots: Points | None = None
    percentiles: Points | None = None
    bounds: Sequence[float] | None = None
    _natural = False

    def _functions(self, x: Array, intercept: bool, name: str) -> FittedBasis:
        degree = check_integer(self.degree, f"degree of {name}", 1, _MAX_DEGREE)
        return self._spline(x, degree, intercept, name)


@_public
@shared_docs
@dataclass(frozen=True, repr=False)
class Polynomial(ChosenBasis):
    """A polynomial, as dlnm's ``poly``.

    Parameters
    ----------
    degree : int
        1 is a straight line. In a lag basis, 0 gives every lag the same weight.
    bounds : (float, float), optional
        The range on which the columns are orthogonal; by default, that of the data. It changes
        the coefficients but not the curve. Give it to pool coefficients across data sets.
    {intercept}

    Examples
    --------
    >>> from sklearn_acedlnm.bases import Polynomial
    >>> Polynomial(2)
    Polynomial(degree=2)
    """

    degree: int
    bounds: Sequence[float] | None = None

    def _along_lag(self, lags: Array, subject: str) -> Array:
        matrix = super()._along_lag(lags, subject)
        if self.intercept:
            return matrix
        # Unlike a spline's, these columns are not zero at the lower bound until they are made so.
        functions = self._learn(lags, False, subject)
        return matrix - functions.matrix(_bounds(self.bounds, lags, subject)[0])

    def _functions(self, x: Array, intercept: bool, name: str) -> FittedBasis:
        least = 0 if intercept else 1
        degree = check_integer(self.degree, f"degree of {name}", least, _MAX_DEGREE)
        return PolynomialFunctions(*_bounds(self.bounds, x, name), degree, intercept)


@_public
@shared_docs
@dataclass(frozen=True, repr=False)
class Threshold(ChosenBasis):
    """No effect up to a threshold and a straight line beyond it, as dlnm's ``thr``.

    Parameters
    ----------
    below : float, optional
        The effect grows as the value falls under this.
    above : float, optional
        The effect grows as the value rises over this.
    {intercept}

    Examples
    --------
    >>> from sklearn_acedlnm.bases import Threshold
    >>> Threshold(below=10, above=25)
    Threshold(below=10, above=25)
    """

    below: float | None = None
    above: float | None = None

    def _functions(self, x: Array, intercept: bool, name: str) -> FittedBasis:
        below, above = self.below, self.above
        given = [value for value in (below, above) if value is not None]
        if not given or not all(isinstance(v, numbers.Real) and math.isfinite(v) for v in given):
            raise ValueError(f"{name} needs a number for below, for above, or for each.")
        if given[0] > given[-1]:
            raise ValueError(f"In {name}, below must not exceed above. Swap them.")
        if (below is not None and below <= x.min()) or (above is not None and above >= x.max()):
            raise UnreachedBasisError(
                f"No value passes the threshold of {name}: the data run from {x.min():g} to "
                f"{x.max():g}. Move the threshold inside that range."
            )
        return ThresholdFunctions(below, above, intercept)


@_public
@shared_docs
@dataclass(frozen=True, repr=False)
class Steps(ChosenBasis):
    """One level for each interval, as dlnm's ``strata``.

    Parameters
    ----------
    breaks : list of float
        The value at which each new interval starts. For lags, ``[1, 4]`` gives lag 0, lags 1
        to 3, and lags from 4 on, and so does ``[0, 1, 4]``.
    {intercept}

    Examples
    --------
    >>> from sklearn_acedlnm.bases import Steps
    >>> Steps([1, 4])
    Steps(breaks=(1, 4))
    """

    breaks: Points

    def _along_lag(self, lags: Array, subject: str) -> Array:
        breaks = _numbers(self.breaks, f"breaks of {self!r} for {subject}")
        if isinstance(self.intercept, bool | np.bool_) and len(breaks) and breaks[0] <= lags[0]:
            # No lag lies before that break, so none is left out with the intercept, as in dlnm.
            return Steps(breaks[breaks > lags[0]])._along_lag(lags, subject)
        return super()._along_lag(lags, subject)

    def _functions(self, x: Array, intercept: bool, name: str) -> FittedBasis:
        breaks = _numbers(self.breaks, f"breaks of {name}")
        if not len(breaks) and not intercept:
            raise ValueError(f"{name} needs at least one break.")
        counts = np.bincount(np.searchsorted(breaks, x, side="right"), minlength=len(breaks) + 1)
        if not counts.all():
            edges, empty = np.r_[-np.inf, breaks, np.inf], counts.argmin()
            start, end = edges[empty], edges[empty + 1]
            raise UnreachedBasisError(
                f"{name} has no value from {start:g} up to {end:g}: the data run from "
                f"{x.min():g} to {x.max():g}. Move or remove a break."
            )
        return StepFunctions(breaks, intercept)


@_public
@shared_docs
@dataclass(frozen=True, repr=False)
class Unconstrained(ChosenBasis):
    """One free coefficient for each lag, as dlnm's ``integer``. For ``lag_basis`` only.

    Parameters
    ----------
    {intercept}

    Examples
    --------
    >>> from sklearn_acedlnm.bases import Unconstrained
    >>> Unconstrained()
    Unconstrained()
    """

    def _along_lag(self, lags: Array, subject: str) -> Array:
        return Steps(lags[1:], intercept=self.intercept)._along_lag(lags, subject)

    def _functions(self, x: Array, intercept: bool, name: str) -> FittedBasis:
        raise ValueError(
            f"{name}: this basis is for lags only. For one effect per level, use Steps."
        )


def log_knots(max_lag: int, n: int) -> Array:
    """Place lag knots evenly on the log scale, as dlnm's ``logknots``.

    Parameters
    ----------
    max_lag : int
        The last lag.
    n : int
        The number of knots.

    Returns
    -------
    ndarray of shape (n,)
        exp(k (1 + log max_lag) / (n + 1) - 1), for k from 1 to n.

    Examples
    --------
    >>> from sklearn_acedlnm.bases import log_knots
    >>> log_knots(21, 3).round(2).tolist()
    [1.01, 2.78, 7.64]
    """
    max_lag = check_integer(max_lag, "max_lag of log_knots", 1, np.iinfo(np.int32).max)
    n = check_integer(n, "n of log_knots", 1, _MAX_DF)
    return np.exp(np.arange(1, n + 1) * (1 + np.log(max_lag)) / (n + 1) - 1)


def _distinct(ordered: Array) -> Array:
    return ordered[np.append(True, ordered[1:] != ordered[:-1])]


def _plain(value: object) -> object:
    """Return lists and arrays as tuples, and NumPy's numbers as Python's."""
    value = np.asarray(value, dtype=object).tolist()
    if isinstance(value, list):
        return tuple(map(_plain, value))
    return value.item() if isinstance(value, np.number) else value


def _short(value: object) -> str:
    """Return a repr in which floats have at most six digits."""
    if isinstance(value, tuple):
        items = ", ".join(map(_short, value))
        return f"({items},)" if len(value) == 1 else f"({items})"
    return f"{value:g}" if isinstance(value, float) else repr(value)


def _numbers(values: object, what: str) -> Array:
    """Return one number or several, sorted."""
    items = values if isinstance(values, tuple) else (values,)
    if not all(isinstance(item, numbers.Real) and math.isfinite(item) for item in items):
        raise ValueError(f"The {what} must be finite numbers.")
    if len(set(items)) < len(items):
        raise ValueError(f"The {what} must differ from each other.")
    return np.sort(np.array(items, float))


def _bounds(bounds: Sequence[float] | None, x: Array, name: str) -> tuple[float, float]:
    if bounds is None:
        return float(x.min()), float(x.max())
    if len(_numbers(bounds, f"bounds of {name}")) != 2 or bounds[0] > bounds[1]:
        raise ValueError(f"The bounds of {name} must be a pair (low, high).")
    if not np.any((x >= bounds[0]) & (x <= bounds[1])):
        raise UnreachedBasisError(
            f"No value lies within the bounds of {name}: the data run from {x.min():g} to "
            f"{x.max():g}. Give the bounds in the data's units."
        )
    return float(bounds[0]), float(bounds[1])


def _check_inside(knots: Array, low: float, high: float, name: str, bounded: bool) -> None:
    outside = knots[(knots <= low) | (knots >= high)]
    if len(outside):
        raise UnreachedBasisError(
            f"The knot {outside[0]:g} of {name} is outside the {'bounds' if bounded else 'data'}: "
            f"knots must lie strictly between {low:g} and {high:g}. Move or remove it."
        )


def _check_size(n_columns: int, n_distinct: int, intercept: bool, name: str) -> None:
    if intercept and n_columns > n_distinct:
        raise ValueError(
            f"{name} has {n_columns} columns for only {n_distinct} lags. Choose a smaller basis, "
            "or Unconstrained()."
        )
    if not intercept and n_columns >= n_distinct:
        raise ValueError(
            f"{name} has {n_columns} columns beside the intercept, for only {n_distinct} distinct "
            "values. Choose a smaller basis."
        )


def _check_rank(basis: FittedBasis, distinct: Array, intercept: bool, name: str) -> None:
    """Refuse a basis whose columns, with the model's intercept, are dependent on these values."""
    _check_size(basis.n_columns, len(distinct), intercept, name)
    n_sampled = _RANK_SAMPLE + 2 * basis.n_columns
    for x in (distinct[:: 1 + len(distinct) // n_sampled], distinct):
        columns = basis.matrix(x)
        if not intercept:
            columns = np.column_stack([np.ones(len(x)), columns])
        singular = np.linalg.svd(columns / np.abs(columns).max(0).clip(_TINY), compute_uv=False)
        if np.sum(singular > _RANK_TOLERANCE * singular[0]) == columns.shape[1]:
            return
    raise UnreachedBasisError(
        f"The data cannot tell the columns of {name} apart: they run from {distinct[0]:g} to "
        f"{distinct[-1]:g}, and too few values lie between some knots. Move or remove knots."
    )
