"""An `Ace` or a `CrossBasis`? Both are fitted, and each counts by its evidence.

An `Ace` lets days in a row reinforce each other, but has one set of lag weights. A `CrossBasis`
gives heat and cold their own lags, but its days only add up. The data seldom tell which is right
beyond doubt. So the estimates are those of the form with more evidence, and intervals mix the two.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import clone

from .._design import Design, listed_terms
from .._results.checks import lag_form, p_equals
from .._results.fitted import Check, Fit, SecondFit, log_evidence, log_predictive_score
from .._terms import Ace, CrossBasis, ExposureTerm, Term
from .._typing import RowValues, TableLike
from .lag_profiles import pvalue_if_lags_differ
from .parameters import FixedSmoothing
from .regressor import Regressor

# Below this, the second fit could move a 95% limit only as far as a level of 95.1% would. It is
# then left out of the intervals, which halves their cost.
NEGLIGIBLE_PROBABILITY = 5e-4
_LEAST_SHOWN_SHARE = 0.01  # in the reason for a form, which gives whole percentages
_REJECTED = "CrossBasis, since the data reject one set of lag weights ({})"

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
        surface = _fit_surfaces(regressor, aces, inputs, regressor.smoothing, checks=False)
    except ValueError as error:
        inputs.design.warn(
            f"The intervals do not allow for the form of an Ace being wrong: {error}"
        )
        return
    # The user has chosen the form of the estimates, so it keeps at least even odds.
    probability = _probability_of_surfaces(fit, surface._fit, aces, inputs.design)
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

    With ``mix``, intervals count both. ``added`` are the terms that the user did not list.
    """
    ace, *others = listed_terms(regressor.terms)
    assert isinstance(ace, Ace)
    given, surface = regressor.smoothing, None

    # 1. Fit the surface. It may show that there is no need to search for an Ace's lag weights.
    #    Fixed lambdas are told apart by the Ace's design, so with those it must wait for step 3.
    if given is None:
        request = CrossBasis(ace.column, ace.max_lag)
        candidate = clone(regressor).set_params(terms=[request, *others])
        with suppress(ValueError):  # step 2 or 3 will say what is wrong
            candidate._fit_form(X, y, sample_weight, repeat=False, added=added)
            surface = candidate
        if surface is not None:
            pvalue = pvalue_if_lags_differ(surface._fit, _term_of(surface._fit, request))
            if pvalue is not None:
                finding = f"low and high exposures act at different lags, {p_equals(pvalue)}"
                return FormChoice(surface, _REJECTED.format(finding), 1.0, pvalue)

    # 2. Fit the Ace.
    if isinstance(given, Mapping | pd.Series):  # it may also fix penalties of the surface
        of_surface = f"psi({ace.column})"
        regressor.smoothing = {k: v for k, v in given.items() if not str(k).startswith(of_surface)}
    design, _ = regressor._fit_form(X, y, sample_weight, repeat=surface is not None, added=added)
    term = _term_of(regressor._fit, ace)
    check = _lag_form_check(regressor._fit, term)
    pvalue = np.nan if check is None else check.pvalue

    # 3. Fit the surface, if step 1 has not.
    if surface is None:
        try:
            inputs = FitInputs(X, y, sample_weight, design)
            surface = _fit_surfaces(regressor, [term], inputs, given, checks=True)
        except ValueError as error:
            reason = f"Ace, since a cross-basis could not be fitted ({str(error).rstrip('.')})"
            return FormChoice(regressor, reason, pvalue=pvalue)

    # 4. Evidence compares forms, and cannot tell that one of them is wrong. An Ace whose steep f
    #    singles out one heat wave can have the most, and yet miss the effect of every cold day.
    if check is not None and not check.passed:
        return FormChoice(surface, _REJECTED.format(lag_form.finding(check)), 1.0, pvalue)
    return _weigh(regressor, surface, term, design, mix)._replace(pvalue=pvalue)


def _weigh(
    ace: AnyRegressor, surface: AnyRegressor, term: ExposureTerm, design: Design, mix: bool
) -> FormChoice[AnyRegressor]:
    """Return the fit with more evidence, holding the other. ``term`` is the Ace's own."""
    probability = _probability_of_surfaces(ace._fit, surface._fit, [term], design)
    if probability > 0.5:
        chosen, other, names = surface, ace, ("CrossBasis", "an Ace")
        probability = min(probability, 1 - _least_share_of_ace(ace._fit, surface._fit, term))
        surface.smoothing_ = {**ace.smoothing_, **surface.smoothing_}
    else:
        chosen, other, names = ace, surface, ("Ace", "a CrossBasis")
        probability = 1 - probability
    weight = 1 - probability if mix and 1 - probability > NEGLIGIBLE_PROBABILITY else 0.0
    if weight or other is ace:  # the Ace also answers for the lag weights
        chosen._fit = replace(chosen._fit, other_form=SecondFit(other._fit, weight))
    reason = f"{names[0]}, since it has more evidence than {names[1]}"
    if weight >= _LEAST_SHOWN_SHARE:
        reason += f", which still counts {weight:.0%} in the intervals"
    # One is kept for a form whose rival was ruled out.
    return FormChoice(chosen, reason, min(probability, np.nextafter(1, 0)))


def _probability_of_surfaces(
    fit: Fit, surface: Fit, aces: list[ExposureTerm], design: Design
) -> float:
    """Return the posterior probability of the fit with surfaces for ``aces``, from even odds."""
    places = [_place(fit, ace) for ace in aces]
    of_aces, of_surfaces = (
        log_evidence(each, [each.exposure_terms[k] for k in places], design.outcome_sd)
        for each in (fit, surface)
    )
    return float(special.expit(of_surfaces - of_aces))


def _least_share_of_ace(fit: Fit, surface: Fit, ace: ExposureTerm) -> float:
    """Return how much an Ace that has less evidence must still count.

    The paper's priors for w and f are vague. That makes the Ace's estimates the noisier, and costs
    it much evidence even where days do reinforce each other. Its Akaike weight asks only whether
    the data can tell the two forms apart. It counts as far as f bends, up to one degree of freedom,
    since an Ace with a straight f is a surface too.
    """
    own = log_predictive_score(fit, ace)
    rival = log_predictive_score(surface, surface.exposure_terms[_place(fit, ace)])
    _, of_curve = ace.main_labels(0)
    edf = next(block.edf for block in fit.report.blocks if block.label == of_curve)
    return float(min(special.expit(own - rival), 0.5) * np.clip(edf - 1, 0, 1))


def _place(fit: Fit, term: ExposureTerm) -> int:
    return next(k for k, each in enumerate(fit.terms) if each is term)


def _term_of(fit: Fit, request: Term) -> ExposureTerm:
    return fit.exposure_terms[fit.requests.index(request)]


def _lag_form_check(fit: Fit, term: ExposureTerm) -> Check | None:
    for check in fit.report.checks:
        if check.name == lag_form.NAME and check.exposure == term.exposure.name:
            return check
    return None


def _fit_surfaces(
    regressor: AnyRegressor,
    aces: list[ExposureTerm],
    inputs: FitInputs,
    smoothing: FixedSmoothing,
    checks: bool,
) -> AnyRegressor:
    """Return the model fitted again, with a `CrossBasis` for each of ``aces``."""
    design = inputs.design
    surfaces: dict[Term, Term] = {}
    for ace in aces:
        request, (first, last) = design.lag_terms[_place(regressor._fit, ace)], ace.form.span
        surfaces[request] = CrossBasis(request.column, last, first, first_lag=request.first_lag)
    presets = [term for term in design.lag_terms if term not in design.terms]
    terms = [surfaces.get(term, term) for term in [*design.terms, *presets]]
    smoothing = _for_surfaces(smoothing, design, aces)
    surface = clone(regressor).set_params(terms=terms, smoothing=smoothing)
    surface._fit_form(
        inputs.X, inputs.y, inputs.sample_weight, repeat=True, checks=checks, added=design.added
    )
    return surface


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
