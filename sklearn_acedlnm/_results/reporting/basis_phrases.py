"""The bases that users choose, in words."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ..._terms import (
    BSpline,
    ChosenBasis,
    Harmonics,
    NaturalSpline,
    Polynomial,
    Steps,
    Threshold,
    Unconstrained,
    log_knots,
)
from .prose import counted, figure, listed, ordinal

_DEGREES = {1: "linear", 2: "quadratic", 3: "cubic", 4: "quartic"}
_MOST_LISTED = 6  # knots or breaks whose places a sentence can hold


def basis_phrase(basis: ChosenBasis, with_unit: Callable[[str], str] = str) -> str:
    """Return a basis along a column; ``with_unit`` adds that column's unit to numbers."""
    match basis:
        case NaturalSpline() | BSpline():
            return _spline(basis, with_unit)
        case Polynomial(degree=0):
            return "a constant"
        case Polynomial(degree=1):
            return "a linear term"
        case Polynomial(degree=degree):
            return _of_degree("polynomial", degree)
        case Threshold():
            sides = {"below": basis.below, "above": basis.above}
            beyond = [f"{k} {with_unit(figure(v))}" for k, v in sides.items() if v is not None]
            return f"{'a linear term' if len(beyond) == 1 else 'linear terms'} {listed(beyond)}"
        case Harmonics():
            return f"{counted(basis.n_pairs, 'pair')} of sine and cosine terms"
        case Steps():
            return f"a step function with {_placed('break', basis.breaks, with_unit)}"
    raise NotImplementedError(f"{basis!r} has no words.")


def lag_basis_phrase(basis: ChosenBasis, first: int, last: int) -> str:
    """Return a basis along the lags from ``first`` to ``last``."""
    match basis:
        case Unconstrained():
            text = "unconstrained coefficients"
        case Steps():
            starts = [first, *np.ceil(np.sort(np.ravel(basis.breaks))).astype(int)]
            ends = [*(start - 1 for start in starts[1:]), last]
            spans = [f"{a}" if a == b else f"{a} to {b}" for a, b in zip(starts, ends, strict=True)]
            text = f"a constant effect within lags {listed(spans)}"
        case NaturalSpline() | BSpline() if _has_log_knots(basis, last):
            knots = counted(np.size(basis.knots), "knot")  # type: ignore[arg-type]
            text = f"{_spline_name(basis)} with {knots} equally spaced on the log scale"
        case _:
            text = basis_phrase(basis)
    return text if basis.intercept else f"{text}, without an intercept"


def _has_log_knots(basis: NaturalSpline | BSpline, last: int) -> bool:
    if basis.knots is None or basis.bounds is not None or np.size(basis.knots) < 2:
        return False
    return bool(np.allclose(basis.knots, log_knots(last, np.size(basis.knots))))


def _of_degree(noun: str, degree: int) -> str:
    return f"a {_DEGREES[degree]} {noun}" if degree in _DEGREES else f"a {noun} of degree {degree}"


def _spline_name(basis: NaturalSpline | BSpline) -> str:
    if isinstance(basis, NaturalSpline):
        return "a natural cubic spline"
    return _of_degree("B-spline", basis.degree)


def _spline(basis: NaturalSpline | BSpline, with_unit: Callable[[str], str]) -> str:
    if basis.df is not None:
        size = f"{basis.df} {'degree' if basis.df == 1 else 'degrees'} of freedom"
    elif basis.percentiles is not None and np.size(basis.percentiles):
        ranks = [ordinal(rank) for rank in np.sort(np.ravel(basis.percentiles))]
        several = "s" if len(ranks) > 1 else ""
        size = f"{'knots' if several else 'a knot'} at the {listed(ranks)} percentile{several}"
    elif basis.knots is not None and np.size(basis.knots):
        size = _placed("knot", basis.knots, with_unit)
    else:  # without knots, it is a polynomial
        return basis_phrase(Polynomial(basis.degree if isinstance(basis, BSpline) else 1))
    if basis.bounds is not None:
        size += f" and {_placed('boundary knot', basis.bounds, with_unit)}"
    return f"{_spline_name(basis)} with {size}"


def _placed(noun: str, points: ArrayLike, with_unit: Callable[[str], str]) -> str:
    """Return "a knot at 20 °C", "knots at 10 and 20 °C" or "12 knots from 0 to 30 °C"."""
    places = [figure(point) for point in np.sort(np.ravel(points))]
    if len(places) > _MOST_LISTED:
        return f"{counted(len(places), noun)} from {places[0]} to {with_unit(places[-1])}"
    return f"{f'a {noun}' if len(places) == 1 else f'{noun}s'} at {with_unit(listed(places))}"
