"""The unpenalized bases of a `Cyclic`: sines and cosines, or a spline that joins itself."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import interpolate

from ..._common.aliases import Array
from ..._common.arguments import check_integer
from ..._frame.table import MAX_BASIS
from ..._saving.state import record
from .basis_functions import FittedBasis, SplineFunctions
from .chosen_bases import BSpline, ChosenBasis, NaturalSpline, _check_rank, _public


@_public
@dataclass(frozen=True, repr=False)
class Harmonics(ChosenBasis):
    """Pairs of a sine and a cosine, as R's ``harmonic`` in tsModel. Only a `Cyclic` takes them.

    Parameters
    ----------
    n_pairs : int
        The k-th pair goes round k times in one period.
    intercept : bool, default=True
        Not used: the model's own intercept stands for the constant.

    Examples
    --------
    >>> from sklearn_acedlnm import Cyclic
    >>> from sklearn_acedlnm.bases import Harmonics
    >>> Cyclic("date", "year", basis=Harmonics(2))
    Cyclic('date', period='year', basis=Harmonics(n_pairs=2))
    """

    n_pairs: int

    def _functions(self, x: Array, intercept: bool, name: str) -> FittedBasis:
        raise ValueError(f"{name} needs a period. Use Cyclic(column, period, basis={self!r}).")


@record("wave_functions")
@dataclass
class WaveFunctions(FittedBasis):
    """sin(2π k x / period) and cos(2π k x / period), for k from 1 to ``n_pairs``."""

    period: float
    n_pairs: int

    def _columns(self, x: Array) -> Array:
        angles = 2 * np.pi * np.outer(x / self.period % 1, np.arange(1, self.n_pairs + 1))
        return np.stack([np.sin(angles), np.cos(angles)], axis=2).reshape(len(x), -1)


@record("periodic_functions")
@dataclass
class PeriodicFunctions(FittedBasis):
    """B-splines round a circle, without the first. The last knot is one period after the first."""

    knots: Array
    degree: int

    def _columns(self, x: Array) -> Array:
        n_intervals, period = len(self.knots) - 1, self.knots[-1] - self.knots[0]
        turns, places = np.divmod(
            np.arange(-self.degree, n_intervals + self.degree + 1), n_intervals
        )
        tied = np.eye(n_intervals)[np.arange(n_intervals + self.degree) % n_intervals, 1:]
        knots = self.knots[places] + turns * period
        return interpolate.BSpline(knots, tied, self.degree, extrapolate="periodic")(x)


def learn_periodic(basis: object, values: Array, period: float, subject: str) -> FittedBasis:
    """Return a chosen basis as functions that repeat, placed on the phases of these values."""
    phases = np.sort(values[~np.isnan(values)] % period)
    name = f"{basis!r} for {subject}"
    functions: FittedBasis
    if isinstance(basis, Harmonics):
        n_pairs = check_integer(basis.n_pairs, f"n_pairs of {name}", 1, MAX_BASIS // 2)
        functions = WaveFunctions(period, n_pairs)
    elif isinstance(basis, BSpline | NaturalSpline):
        functions = _periodic_spline(basis, phases, period, name)
    else:
        raise ValueError(
            f"The basis of {subject} must be None, Harmonics, BSpline or NaturalSpline; got "
            f"{basis!r}. For a level in each part of the cycle, use Factor."
        )
    _check_rank(functions, np.unique(phases), False, name)
    return functions


def _periodic_spline(
    basis: BSpline | NaturalSpline, phases: Array, period: float, name: str
) -> PeriodicFunctions:
    """Return the spline with a knot where the cycle starts, and a column for each other knot."""
    if basis.bounds is not None:
        raise ValueError(f"{name} goes round its whole period, so it has no bounds. Remove them.")
    # Joining the ends takes from a spline all the columns that it has without inner knots.
    degree = basis.degree if isinstance(basis, BSpline) else 3
    placed = BSpline(degree, basis.df, basis.knots, basis.percentiles, (0.0, period))
    if basis.df is not None:
        placed = replace(placed, df=check_integer(basis.df, f"df of {name}", 1) + degree)
    spline = placed._functions(phases, False, name)
    assert isinstance(spline, SplineFunctions)
    if len(spline.knots) < 3:
        raise ValueError(f"{name} is constant once its ends are joined. Give it df= or knots=.")
    return PeriodicFunctions(spline.knots, degree)
