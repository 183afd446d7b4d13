"""An `Ace` or a `CrossBasis`? Both are fitted, and each counts by its evidence.

An `Ace` lets days in a row reinforce each other, but has one set of lag weights. A `CrossBasis`
gives heat and cold their own lags, but its days only add up. The data seldom tell which is right
beyond doubt, so intervals mix the two fits by their posterior probabilities, from even prior odds.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import clone

from .._design import Design, listed_terms
from .._results.checks import lag_form
from .._results.fitted import Fit, SecondFit, log_evidence
from .._terms import Ace, CrossBasis, ExposureTerm, Term
from .._typing import RowValues, TableLike
from .parameters import FixedSmoothing
from .regressor import Regressor

# Below this, the second fit could move a 95% limit only as far as a level of 95.1% would. It is
# then left out of the intervals, which halves their cost.
NEGLIGIBLE_PROBABILITY = 5e-4

AnyRegressor = TypeVar("AnyRegressor", bound=Regressor)


class FitInputs(NamedTuple):
    """What a regressor was fitted to, and the design that it made of it."""

    X: TableLike
    y: ArrayLike
    sample_weight: RowValues | None
    design: Design


class FormChoice(NamedTuple, Generic[AnyRegressor]):
    """A regressor fitted in the more probable form, with the reason and the figures behind it."""

    regressor: AnyRegressor
    reason: str
    probability: float = np.nan  # of the chosen form
    pvalue: float = np.nan  # of the check of one set of lag weights


def allow_for_surfaces(regressor: Regressor, inputs: FitInputs) -> None:
    """Let the intervals of a fit's plain `Ace` terms allow for a `CrossBasis` being right."""
    fit = regressor._fit
    aces = [term for term in fit.sole_aces if term.by is None and term.modifier is None]
    if not aces:
        return
    try:
        surface, probability = _fit_surfaces(regressor, aces, inputs, regressor.smoothing, False)
    except ValueError as error:
        inputs.design.warn(
            f"The intervals do not allow for the form of an Ace being wrong: {error}"
        )
        return
    # The user has chosen the form of the estimates, so it keeps at least even odds.
    if probability > NEGLIGIBLE_PROBABILITY:
        regressor._fit = replace(fit, other_form=SecondFit(surface._fit, min(probability, 0.5)))


def choose_form(
    regressor: AnyRegressor,
    X: TableLike,
    y: ArrayLike,
    sample_weight: RowValues | None,
    mix: bool,
    added: Sequence[Term] = (),
) -> FormChoice[AnyRegressor]:
    """Fit a regressor whose first term is an `Ace`, and again with a `CrossBasis` in its place.

    The estimates are those of the more probable form. With ``mix``, intervals count both.
    ``added`` are the terms that the user did not list.
    """
    ace = listed_terms(regressor.terms)[0]
    assert isinstance(ace, Ace)
    given = regressor.smoothing
    if isinstance(given, Mapping | pd.Series):  # it may also fix penalties of the surface
        of_surface = f"psi({ace.column})"
        regressor.smoothing = {k: v for k, v in given.items() if not str(k).startswith(of_surface)}
    design, _ = regressor._fit_form(X, y, sample_weight, repeat=False, added=added)
    fit, inputs = regressor._fit, FitInputs(X, y, sample_weight, design)
    term = fit.exposure_terms[fit.requests.index(ace)]
    name = term.exposure.name
    checks = (c for c in fit.report.checks if c.name == lag_form.NAME and c.exposure == name)
    check = next(checks, None)
    pvalue = np.nan if check is None else check.pvalue
    try:
        surface, probability = _fit_surfaces(regressor, [term], inputs, given, checks=True)
    except ValueError as error:
        reason = f"Ace, since a cross-basis could not be fitted ({str(error).rstrip('.')})"
        return FormChoice(regressor, reason, pvalue=pvalue)

    # Evidence compares forms, and cannot tell that one of them is wrong. An Ace whose steep f
    # singles out one heat wave can have the most, and yet miss the effect of every cold day.
    if check is not None and not check.passed:
        finding = lag_form.finding(check)
        reason = f"CrossBasis, since the data reject one set of lag weights ({finding})"
        return FormChoice(surface, reason, 1.0, pvalue)

    if probability > 0.5:
        chosen, other, names = surface, regressor, ("CrossBasis", "an Ace")
        surface.smoothing_ = {**regressor.smoothing_, **surface.smoothing_}
    else:
        chosen, other, names = regressor, surface, ("Ace", "a CrossBasis")
        probability = 1 - probability
    weight = 1 - probability if mix and 1 - probability > NEGLIGIBLE_PROBABILITY else 0.0
    if weight or other is regressor:  # the Ace also answers for the lag weights
        chosen._fit = replace(chosen._fit, other_form=SecondFit(other._fit, weight))
    odds = "over 99%" if probability > 0.99 else f"{probability:.0%}"
    reason = f"{names[0]}, since its posterior probability against {names[1]} is {odds}"
    # One is kept for a form whose rival was ruled out.
    return FormChoice(chosen, reason, min(probability, np.nextafter(1, 0)), pvalue)


def _fit_surfaces(
    regressor: AnyRegressor,
    aces: list[ExposureTerm],
    inputs: FitInputs,
    smoothing: FixedSmoothing,
    checks: bool,
) -> tuple[AnyRegressor, float]:
    """Return the model with a `CrossBasis` for each of ``aces``, and its posterior probability."""
    fit, design = regressor._fit, inputs.design
    places = [k for k, term in enumerate(fit.terms) if any(term is ace for ace in aces)]
    surfaces: dict[Term, Term] = {}
    for place in places:
        request = design.lag_terms[place]
        surfaces[request] = CrossBasis(request.column, fit.exposure_terms[place].form.last)
    presets = [term for term in design.lag_terms if term not in design.terms]
    terms = [surfaces.get(term, term) for term in [*design.terms, *presets]]
    smoothing = _for_surfaces(smoothing, design, aces)
    surface = clone(regressor).set_params(terms=terms, smoothing=smoothing)
    surface._fit_form(
        inputs.X, inputs.y, inputs.sample_weight, repeat=True, checks=checks, added=design.added
    )

    def evidence(of: Fit) -> float:
        return log_evidence(of, [of.exposure_terms[k] for k in places], design.outcome_sd)

    return surface, float(special.expit(evidence(surface._fit) - evidence(fit)))


def _for_surfaces(
    smoothing: FixedSmoothing, design: Design, aces: list[ExposureTerm]
) -> dict[str, float] | None:
    """Return the lambdas that the user fixed, without those of the `Ace` terms that go."""
    if smoothing is None:
        return None
    if not isinstance(smoothing, Mapping | pd.Series):
        values = np.exp(design.fixed_parameters(smoothing, theta=None)[:-1])
        smoothing = dict(zip(design.smoothing_names, values.tolist(), strict=True))
    gone = {label for ace in aces for label in ace.main_labels(0)}
    return {name: value for name, value in smoothing.items() if name not in gone}
