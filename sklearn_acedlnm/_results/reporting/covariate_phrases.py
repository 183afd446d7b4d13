"""A covariate in words: what was adjusted for, and by what."""

import datetime as dt
from functools import partial

import numpy as np
import pandas as pd

from ..._frame.dates import DAY
from ..._frame.exposure import Levels
from ..._terms import (
    PERIOD_DAYS,
    BSpline,
    Covariate,
    CovariateTerm,
    Cyclic,
    Factor,
    Linear,
    NaturalSpline,
    RandomCurves,
    RandomEffect,
    Smooth,
    Tensor,
)
from .basis_phrases import basis_phrase
from .naming import Naming
from .prose import counted, figure, listed

_CYCLES = {"year": "the season", "week": "the weekly cycle", "day": "the time of day"}
_CALENDAR = {
    "hour": "the hour of the day",
    "weekday": "the day of the week",
    "month": "the calendar month",
    "year": "the calendar year",
}


def covariate_sentences(terms: list[tuple[Covariate, CovariateTerm]], naming: Naming) -> list[str]:
    """Return the sentence "We adjusted for ...", if there is any covariate."""
    subjects = [covariate_subject(request, term, naming) for request, term in terms]
    phrases = []
    for subject, (request, term) in zip(subjects, terms, strict=True):
        text = f"for {subject}, {_kind(request, term, naming)}"
        others = [t for (_, t), own in zip(terms, subjects, strict=True) if own == subject]
        if term.by is not None:
            text += f", separately by {naming.names(term.by.columns)}"
            if isinstance(request, Smooth) and not request.intercepts:
                text += ", without separate intercepts"
        elif any(other.by is not None for other in others):
            text += ", common to all"
        phrases.append(text)
    return [f"We adjusted {listed(phrases)}."] if phrases else []


def departure_sentences(
    terms: list[tuple[RandomEffect, RandomCurves]], naming: Naming
) -> list[str]:
    """Return in which terms the levels of each column depart at random from the common effect."""
    subjects: dict[tuple[str, str], list[str]] = {}
    for request, term in terms:
        assert request.term is not None
        own = subjects.setdefault((naming.names(term.levels.columns), _fixed_sd(request)), [])
        own.append(covariate_subject(request.term, term.common, naming))
    return [
        f"We let the effect of {listed(own)} vary by {column}, as normal random effects{sd}."
        for (column, sd), own in subjects.items()
    ]


def _fixed_sd(request: RandomEffect) -> str:
    if request.sd is None:
        return ""
    return f" with a standard deviation fixed at {figure(request.sd)} on the link scale"


def covariate_subject(request: Covariate, term: CovariateTerm, naming: Naming) -> str:
    """Return what a term adjusts for: a column's name, or what that stands for if it is time."""
    first = term.inputs[0]
    if isinstance(first, Levels) and first.unit is not None:
        return _CALENDAR[first.unit]
    if isinstance(request, Cyclic) and isinstance(request.period, str):
        return _CYCLES[request.period]
    if isinstance(request, Cyclic) and term.is_of_dates:
        return "a cycle in time"
    if isinstance(request, Smooth | Linear) and term.is_of_dates:
        return "the trend over time"
    if len(term.inputs) == len(first.columns) == 1:
        return naming.heading(first.name)
    return listed(naming.names(each.columns) for each in term.inputs)


def _kind(request: Covariate, term: CovariateTerm, naming: Naming) -> str:
    match request:
        case Linear():
            return "as a linear term"
        case Factor():
            return "as a factor"
        case RandomEffect():
            return f"by random intercepts{_fixed_sd(request)}"
        case Smooth():
            return f"by {_smooth(request, term, naming)}"
        case Cyclic():
            return f"by {_cyclic(request, term, naming)}"
        case Tensor():
            sizes = " by ".join(map(str, np.broadcast_to(request.n_basis, 2)))
            return f"by a penalized tensor product spline with {sizes} basis functions"
    return f"by {request._words(term)}"


def _smooth(request: Smooth, term: CovariateTerm, naming: Naming) -> str:
    df: int | None
    if request.basis is None:
        if request.penalized:
            return f"a penalized spline with {request.n_basis} basis functions"
        df = request.n_basis - 1  # centring takes one function from the basis
        text = f"a cubic B-spline with {df} degrees of freedom"
    else:
        df = getattr(request.basis, "df", None)
        text = basis_phrase(request.basis, partial(naming.amount, term.inputs[0].name))
    # Papers give a trend's degrees of freedom by the year, which needs at least two.
    years = np.median([np.ptp(each) for each in term.ranges]) / (PERIOD_DAYS["year"] * DAY)
    if df and term.is_of_dates and round(years) >= 2:
        text += f" ({figure(float(f'{df / years:.2g}'))} per year)"
    return text


def _cyclic(request: Cyclic, term: CovariateTerm, naming: Naming) -> str:
    with_unit, period = partial(naming.amount, term.inputs[0].name), request.period
    if request.basis is None:
        text = f"a penalized cyclic spline with {request.n_basis} knots"
        if request.harmonics:
            text += f" and {counted(request.harmonics, 'unpenalized harmonic')}"
    elif isinstance(request.basis, BSpline | NaturalSpline):
        text = f"the periodic form of {basis_phrase(request.basis, with_unit)}"
    else:
        text = basis_phrase(request.basis)
    if isinstance(period, str):  # the subject has named it
        return text
    if isinstance(period, dt.timedelta | np.timedelta64):
        length = f"{figure(pd.Timedelta(period) / pd.Timedelta(days=1))} days"
    else:
        length = f"{figure(period)} days" if term.is_of_dates else with_unit(figure(period))
    return f"{text}, over a period of {length}"
