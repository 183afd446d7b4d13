"""The other models that a sensitivity analysis tries."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._frame.dates import DAY
from .._frame.exposure import Exposure
from .._frame.table import MAX_BASIS
from .._results.checks import is_trend
from .._results.fitted import Fit
from .._terms import (
    Ace,
    CrossBasis,
    Cyclic,
    DistributedLag,
    ExposureTerm,
    LagTerm,
    MovingAverage,
    Smooth,
    Steps,
    Term,
)

USUAL_PER_YEAR, SEASONAL_PER_YEAR = 7, 4
ROWS_PER_DF = 3  # the usual trend is for daily and weekly rows; it would interpolate monthly ones
FAST_LAG = 3


def alternatives(
    fit: Fit, exposure: Exposure, can_lengthen: bool
) -> Iterator[tuple[str, tuple[list[Any], list[Term]]]]:
    """Yield each model's name, the exposure's terms and the other terms; the fit's own first."""
    own, others, trends = [], list[Term](), {}
    for request, term in zip(fit.requests, fit.terms, strict=True):
        if (
            isinstance(request, LagTerm)
            and isinstance(term, ExposureTerm)
            and term.exposure.name == exposure.name
        ):
            if exposure.names:  # the columns of a bare array have no name in common
                request = replace(request, column=tuple(exposure.names))
            own.append((term.form.span, request))
            continue
        if isinstance(request, Smooth) and is_trend(term):
            trends[len(others)] = term
        others.append(request)
    terms, first = [request for _, request in own], min(span[0] for span, _ in own)
    (_, last), longest = max(own, key=lambda pair: pair[0][1])
    yield "as fitted", (terms, others)
    for position, trend in list(trends.items())[:1]:
        for size, changed, seasonal in _trends(others[position], trend, fit.report.n_samples):
            kept = [changed if k == position else term for k, term in enumerate(others)]
            kept = [
                t for t in kept if not (seasonal and isinstance(t, Cyclic) and t.period == "year")
            ]
            name = f"unpenalized trend of {size} df" + ", no season" * (len(kept) < len(others))
            yield name, (terms, kept)

    lengths = [last // 2, last + max(last // 2, 2)][: 1 + (can_lengthen and not exposure.names)]
    for length in lengths:
        if length != last and all(length > span[1] for span, each in own if each is not longest):
            changed = _with_last_lag(longest, last, length)
            if changed is not None:
                yield f"lags to {length}", ([changed if t is longest else t for t in terms], others)
    for name, form in _forms(longest, first, last).items():
        if list(map(type, form)) != list(map(type, terms)):
            yield name, (form, others)


def _trends(request: Any, term: Any, n_rows: int) -> Iterator[tuple[int, Smooth, bool]]:
    """Yield each trend's df, its term, and whether it is fine enough to stand for the season.

    They are unpenalized, or the fit would choose much the same curve in each.
    """
    df, years = term.bases[0].penalties.shape[1], np.inf
    sizes = {max(df // 2, 3), min(2 * df, MAX_BASIS - 1)}
    if term.inputs[0].is_date:
        years = np.median([np.ptp(each) for each in term.ranges]) / (365.25 * DAY)
        if USUAL_PER_YEAR * years * term.n_levels * ROWS_PER_DF <= n_rows:
            sizes.add(int(np.clip(round(USUAL_PER_YEAR * years), 3, MAX_BASIS - 1)))
    for size in sorted(sizes - {df}):
        changed = replace(request, n_basis=size + 1, penalized=False, basis=None)
        if getattr(request.basis, "df", None):
            changed = replace(request, basis=replace(request.basis, df=size))
        yield size, changed, size >= SEASONAL_PER_YEAR * years


def _with_last_lag(term: Any, old: int, last: int) -> Any:
    """Return the term over another window, with any lag knots stretched to it; or None."""
    first = getattr(term, "min_lag", 0)
    if isinstance(term, MovingAverage):
        fixed = term.weights is not None or term.lags[0] > last
        return None if fixed else replace(term, lags=(term.lags[0], last))
    if first > last:
        return None
    basis: Any = getattr(term, "lag_basis", None)
    if isinstance(basis, Steps):
        term = replace(term, lag_basis=Steps([b for b in np.ravel(basis.breaks) if b <= last]))
    elif getattr(basis, "knots", None) is not None and old > first:
        knots = first + (np.array(basis.knots, float) - first) * (last - first) / (old - first)
        term = replace(term, lag_basis=replace(basis, knots=knots, bounds=None))
    return replace(term, max_lag=last)


def _forms(term: Any, first: int, last: int) -> dict[str, list[Any]]:
    """Return the other forms over the same lags. An `Ace` can only start at lag 0."""
    column, split = term.column, {"by": term.by, "modifier": term.modifier}
    forms: dict[str, list[Any]] = {
        "CrossBasis": [CrossBasis(column, last, first, **split)],
        "DistributedLag": [DistributedLag(column, last, first, **split)],
        "MovingAverage": [MovingAverage(column, (first, last), **split)],
    }
    if first > 0:
        return forms
    forms = {"Ace": [Ace(column, last, **split)], **forms}
    if last > 2 * FAST_LAG:
        forms["a fast and a slow Ace"] = [Ace(column, FAST_LAG, **split), *forms["Ace"]]
    return forms
