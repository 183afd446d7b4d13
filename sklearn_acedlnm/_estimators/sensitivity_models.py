"""The other models that a sensitivity analysis tries."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._frame.dates import DAY
from .._frame.exposure import Exposure, Numbers
from .._frame.table import MAX_BASIS
from .._results.checks import is_trend
from .._results.fitted import Fit
from .._terms import (
    Ace,
    Autoregressive,
    BSpline,
    CovariateTerm,
    CrossBasis,
    Cyclic,
    DistributedLag,
    ExposureTerm,
    LagTerm,
    Mixture,
    MovingAverage,
    NaturalSpline,
    Smooth,
    Steps,
    Term,
)
from .ratio_question import AS_FITTED

# The degrees of freedom a year of the trend that time-series studies of mortality usually take.
USUAL_DF_A_YEAR = 7
# Published analyses have such a trend in place of a latent process, and no other season. That, more
# than any basis, is why their ratios differ from ours. Studies of temperature mostly take 8.
PUBLISHED_DF_A_YEAR = (8, 12)
# Such a trend is for daily and weekly rows, and would interpolate monthly ones. So it is tried only
# with this many rows for each degree of freedom.
LEAST_ROWS_PER_DF = 3
# A trend with this many degrees of freedom a year follows the season, and replaces its term.
SEASONAL_DF_A_YEAR = 4
# The stiffest trend that is tried: a cubic.
LEAST_TREND_DF = 3
# The last lag of the fast one of two Ace terms. Heat, for one, acts within about three days.
FAST_ACE_LAG = 3
_OF_TIME = "Adjustment for time"


class SensitivityModel(NamedTuple):
    """The name of an analysis, the terms of the exposure of interest, and all other terms."""

    name: str
    exposure_terms: list[LagTerm]
    others: list[Term]
    kind: str = ""  # what it changes, as a heading


class _TermSpan(NamedTuple):
    """A term of the exposure, with its first and last lag."""

    term: LagTerm
    first: int
    last: int


def sensitivity_models(
    fit: Fit, exposure: Exposure, can_lengthen: bool
) -> Iterator[SensitivityModel]:
    """Yield the model as it was fitted, and then models that each differ from it in one way.

    ``can_lengthen`` says whether the estimator can make a longer history than the fit had.
    """
    windows: list[_TermSpan] = []
    others: list[Term] = []
    trends: list[tuple[int, CovariateTerm]] = []  # each with its position among the others
    for request, term in zip(fit.requests, fit.terms, strict=True):
        if (
            isinstance(request, LagTerm)
            and isinstance(term, ExposureTerm)
            and any(each.name == exposure.name for each in term.exposures)
        ):
            if exposure.names:  # the columns of a bare array have no name in common
                request = replace(request, column=tuple(exposure.names))
            windows.append(_TermSpan(request, *term.form.span))
            continue
        if isinstance(request, Smooth) and isinstance(term, CovariateTerm) and is_trend(term):
            trends.append((len(others), term))
        others.append(request)

    fitted = SensitivityModel(AS_FITTED, [window.term for window in windows], others)
    yield fitted
    if trends:
        position, trend = trends[0]
        yield from _with_other_trends(fitted, position, trend, fit.report.n_samples)
        yield from _as_published(fitted, position, trend, fit.report.n_samples)
    yield from _with_other_lags(fitted, windows, can_lengthen and not exposure.names)
    if not any(isinstance(window.term, Mixture) for window in windows):  # it has no other form
        yield from _with_other_forms(fitted, windows)


def _with_other_trends(
    fitted: SensitivityModel, position: int, trend: CovariateTerm, n_rows: int
) -> Iterator[SensitivityModel]:
    """Yield models whose trend has half the degrees of freedom, twice, and the usual number.

    They are unpenalized, or the fit would choose much the same curve in each.
    """
    request, time = fitted.others[position], trend.inputs[0]
    assert isinstance(request, Smooth) and isinstance(time, Numbers)
    fitted_df, most_df = trend.bases[0].penalties.shape[1], MAX_BASIS - 1
    sizes = {max(fitted_df // 2, LEAST_TREND_DF), min(2 * fitted_df, most_df)}
    years = np.inf  # unknown, so that no trend counts as following the season
    if time.is_date:
        years = _years(trend)
        if USUAL_DF_A_YEAR * years * trend.n_levels * LEAST_ROWS_PER_DF <= n_rows:
            sizes.add(int(np.clip(round(USUAL_DF_A_YEAR * years), LEAST_TREND_DF, most_df)))

    for df in sorted(sizes - {fitted_df}):
        others = list(fitted.others)
        if isinstance(request.basis, BSpline | NaturalSpline) and request.basis.df:
            others[position] = replace(request, basis=replace(request.basis, df=df))
        else:  # centring takes one function from the basis
            others[position] = replace(request, n_basis=df + 1, penalized=False, basis=None)
        if df >= SEASONAL_DF_A_YEAR * years:
            others = [term for term in others if not _is_season(term)]
        name = f"unpenalized trend of {df} df"
        if len(others) < len(fitted.others):
            name += ", no season"
        yield SensitivityModel(name, fitted.exposure_terms, others, _OF_TIME)


def _as_published(
    fitted: SensitivityModel, position: int, trend: CovariateTerm, n_rows: int
) -> Iterator[SensitivityModel]:
    """Yield models that adjust for time by one natural spline, with no season and no process."""
    request, time = fitted.others[position], trend.inputs[0]
    assert isinstance(request, Smooth) and isinstance(time, Numbers)
    if not time.is_date:
        return
    for df_a_year in PUBLISHED_DF_A_YEAR:
        df = max(round(df_a_year * _years(trend)), LEAST_TREND_DF)
        if df >= MAX_BASIS or df * trend.n_levels * LEAST_ROWS_PER_DF > n_rows:
            continue
        others = list(fitted.others)
        others[position] = Smooth(request.column, basis=NaturalSpline(df=df), by=request.by)
        others = [t for t in others if not (_is_season(t) or isinstance(t, Autoregressive))]
        name = f"time by {df_a_year} df a year alone"
        yield SensitivityModel(name, fitted.exposure_terms, others, _OF_TIME)


def _years(trend: CovariateTerm) -> float:
    """Return the length of a trend in dates, or the median length of its levels."""
    return float(np.median([np.ptp(each) for each in trend.ranges])) / (365.25 * DAY)


def _is_season(term: Term) -> bool:
    return isinstance(term, Cyclic) and term.period == "year"


def _with_other_lags(
    fitted: SensitivityModel, windows: list[_TermSpan], can_lengthen: bool
) -> Iterator[SensitivityModel]:
    """Yield models whose longest term ends half as late, and half as late again."""
    longest = max(windows, key=lambda window: window.last)
    shorter = [window for window in windows if window.term is not longest.term]
    lasts = [longest.last // 2]
    if can_lengthen:
        lasts.append(longest.last + max(longest.last // 2, 2))  # a short window grows by two lags
    for last in lasts:
        if last == longest.last or any(last <= window.last for window in shorter):
            continue
        changed = _with_last_lag(longest.term, longest.last, last)
        if changed is not None:
            terms = [changed if term is longest.term else term for term in fitted.exposure_terms]
            yield SensitivityModel(f"lags to {last}", terms, fitted.others, "Lags")


def _with_last_lag(term: LagTerm, old: int, last: int) -> LagTerm | None:
    """Return the term with ``last`` for its ``old`` last lag, or None if it cannot have that."""
    if isinstance(term, MovingAverage):
        if term.weights is not None or term.lags[0] > last:
            return None
        return replace(term, lags=(term.lags[0], last))
    first, _ = term._lags(old)
    if first > last:
        return None

    # Steps beyond the new window go, and knots are stretched to it.
    changes: dict[str, object] = {"max_lag": last}
    basis = getattr(term, "lag_basis", None)
    if isinstance(basis, Steps):
        breaks = [each for each in np.ravel(basis.breaks) if each <= last]
        changes["lag_basis"] = replace(basis, breaks=breaks)
    elif isinstance(basis, NaturalSpline | BSpline) and basis.knots is not None and old > first:
        knots = first + (np.array(basis.knots, float) - first) * (last - first) / (old - first)
        changes["lag_basis"] = replace(basis, knots=knots, bounds=None)
    return replace(term, **changes)


def _with_other_forms(
    fitted: SensitivityModel, windows: list[_TermSpan]
) -> Iterator[SensitivityModel]:
    """Yield a model for each other form over the same lags."""
    longest = max(windows, key=lambda window: window.last)
    first, last = min(window.first for window in windows), longest.last
    # One term stands for all, so it varies with whatever any of them does.
    column = longest.term.column
    by = next((each.term.by for each in windows if each.term.by is not None), None)
    modifier = next(
        (each.term.modifier for each in windows if each.term.modifier is not None), None
    )

    shared: dict[str, Any] = {"by": by, "modifier": modifier, "first_lag": longest.term.first_lag}

    forms: dict[str, list[LagTerm]] = {
        "Ace": [Ace(column, last, min_lag=first, **shared)],
        "CrossBasis": [CrossBasis(column, last, first, **shared)],
        "DistributedLag": [DistributedLag(column, last, first, **shared)],
        "MovingAverage": [MovingAverage(column, (first, last), **shared)],
    }
    if first == 0 and last > 2 * FAST_ACE_LAG:
        fast = Ace(column, FAST_ACE_LAG, **shared)
        forms["a fast and a slow Ace"] = [fast, *forms["Ace"]]

    fitted_kinds = [type(term) for term in fitted.exposure_terms]
    for name, terms in forms.items():
        if [type(term) for term in terms] != fitted_kinds:
            yield SensitivityModel(name, terms, fitted.others, "Form")
