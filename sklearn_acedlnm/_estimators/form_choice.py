"""How `LagModel` chooses the form of an exposure that is given as a column."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from .._design import listed_terms
from .._results.checks import lag_form
from .._terms import Ace, CrossBasis, ExposureTerm
from .._typing import RowValues, TableLike
from .ace import AceDLNMRegressor


class FormChoice(NamedTuple):
    """Why the exposure has its form, the p-value of the test, and a fit in that form."""

    reason: str
    pvalue: float
    regressor: AceDLNMRegressor


def choose_form(
    regressor: AceDLNMRegressor, features: TableLike, y: ArrayLike, sample_weight: RowValues | None
) -> FormChoice:
    """Keep the regressor's first term, an `Ace`, or refit with a `CrossBasis` in its place."""
    fit = regressor._results().fit
    ace, *others = listed_terms(regressor.terms)
    term = fit.terms[fit.requests.index(ace)]
    assert isinstance(ace, Ace) and isinstance(term, ExposureTerm)
    name = term.exposure.name
    own = (c for c in fit.report.checks if c.name == lag_form.NAME and c.exposure == name)
    check = next(own, None)
    if check is None or np.isnan(check.pvalue):
        reason = "Ace, since the data cannot tell it from a cross-basis"
        return FormChoice(reason, np.nan, regressor)
    evidence = lag_form.finding(check)
    if check.passed:
        reason = f"Ace, since the data do not clearly reject one set of lag weights ({evidence})"
        return FormChoice(reason, check.pvalue, regressor)
    other = clone(regressor).set_params(terms=[CrossBasis(ace.column, ace.max_lag), *others])
    if isinstance(other.smoothing, Mapping):  # the penalties of the Ace are gone
        gone = (f"w({name})", f"f({name})")
        other.smoothing = {key: v for key, v in other.smoothing.items() if key not in gone}
    other._fit_quietly(features, y, sample_weight, repeat=True)
    reason = f"CrossBasis, since the data reject one set of lag weights ({evidence})"
    return FormChoice(reason, check.pvalue, other)
