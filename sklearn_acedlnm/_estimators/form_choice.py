"""How `LagModel` chooses the form of an exposure that is given as a column."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.base import clone

from .._results.checks import LAG_FORM, lag_form
from .._terms import CrossBasis
from .ace import AceDLNMRegressor


def choose_form(
    regressor: AceDLNMRegressor, features: Any, y: Any, sample_weight: Any
) -> tuple[str, float, AceDLNMRegressor]:
    """Return the reason for the first term's form, its p-value, and a fit in that form."""
    fit, (ace, *others) = regressor._results().fit, regressor.terms
    name = fit.terms[fit.requests.index(ace)].exposure.name  # type: ignore[attr-defined]
    check = next((c for c in fit.report.checks if (c.name, c.exposure) == (LAG_FORM, name)), None)
    if check is None or np.isnan(check.pvalue):
        return "Ace, since the data cannot tell it from a cross-basis", np.nan, regressor
    evidence = lag_form.finding(check)
    if check.passed:
        reason = f"Ace, since the data do not clearly reject one set of lag weights ({evidence})"
        return reason, check.pvalue, regressor
    other = clone(regressor).set_params(terms=[CrossBasis(ace.column, ace.max_lag), *others])
    if isinstance(other.smoothing, Mapping):  # the penalties of the Ace are gone
        gone = (f"w({name})", f"f({name})")
        other.smoothing = {key: v for key, v in other.smoothing.items() if key not in gone}
    other._fit_quietly(features, y, sample_weight, repeat=True)
    reason = f"CrossBasis, since the data reject one set of lag weights ({evidence})"
    return reason, check.pvalue, other
