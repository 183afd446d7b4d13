"""An `Ace` or a `CrossBasis`? Both are fitted, and each counts by its evidence.

An `Ace` lets days in a row reinforce each other, but has one set of lag weights. A `CrossBasis`
gives heat and cold their own lags, but its days only add up. The data seldom tell which is right
beyond doubt. So the estimates are those of the form with more evidence, and intervals mix the two.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from .._design import Design
from .._results.checks import lag_form, p_equals
from .._results.fitted import SecondFit, log_evidence, log_predictive_score
from .._terms import Ace, CrossBasis, Term
from .estimate import Estimate, FormChoice, Settings, solve, with_checks, with_sandwich
from .fixed_smoothing import FixedSmoothing, by_name
from .form_odds import NEGLIGIBLE_PROBABILITY, FormScores, weigh_forms
from .lag_profiles import pvalue_if_lags_differ

_REJECTED = "CrossBasis, since the data reject one set of lag weights ({})"


def choose_form(design: Design, settings: Settings, known: Estimate | None = None) -> Estimate:
    """Fit a design whose first listed term is an `Ace` or a `CrossBasis`, in both forms.

    ``known`` is the estimate of this design, if there is one already.
    """
    first = design.terms[0]
    assert isinstance(first, Ace | CrossBasis)
    place = design.requests.index(first)
    as_ace, as_surface = Ace(first.column, first.max_lag), CrossBasis(first.column, first.max_lag)
    ace, surface = (known, None) if isinstance(first, Ace) else (None, known)

    # 1. Fit the surface. It may show that there is no need to search for an Ace's lag weights.
    #    Fixed lambdas are told apart by the Ace's design, so with those it must wait for step 3.
    if settings.smoothing is None:
        with suppress(ValueError):  # step 2 or 3 will say what is wrong
            surface = surface or solve(design.with_terms({first: as_surface}), settings)
        if surface is not None:
            pvalue = pvalue_if_lags_differ(surface.fit, surface.fit.exposure_terms[place])
            if pvalue is not None:
                finding = f"low and high exposures act at different lags, {p_equals(pvalue)}"
                return replace(surface, form=FormChoice(_REJECTED.format(finding), 1.0, pvalue))

    # 2. Fit the Ace, and check its one set of lag weights.
    if ace is None:
        smoothing = _without_surface(settings.smoothing, first)
        ace = solve(design.with_terms({first: as_ace}), replace(settings, smoothing=smoothing))
    ace = with_checks(ace, lambda name: name == lag_form.NAME)
    exposure = ace.fit.exposure_terms[place].exposure.name
    check = next((each for each in ace.fit.report.checks if each.exposure == exposure), None)
    pvalue = np.nan if check is None else check.pvalue

    # 3. Fit the surface, if step 1 has not.
    try:
        surface = surface or _solve_surfaces(ace, [place], settings)
    except ValueError as error:
        reason = f"Ace, since a cross-basis could not be fitted ({str(error).rstrip('.')})"
        return replace(ace, form=FormChoice(reason, pvalue=pvalue))

    # 4. Evidence compares forms, and cannot tell that one of them is wrong. An Ace whose steep f
    #    singles out one heat wave can have the most, and yet miss the effect of every cold day.
    if check is not None and not check.passed:
        reason = _REJECTED.format(lag_form.finding(check))
        return replace(surface, form=FormChoice(reason, 1.0, pvalue))

    # 5. Weigh the two. An Ace that loses still answers for the lag weights.
    scores = _scores(ace, place), _scores(surface, place)
    weighing = weigh_forms(*scores, _curve_df(ace, place), settings.mix_forms)
    if weighing.surface_wins:
        chosen = _holding(surface, ace, weighing.other_share)
        chosen = replace(chosen, smoothing={**ace.smoothing, **surface.smoothing})
    elif weighing.other_share:
        chosen = _holding(ace, surface, weighing.other_share)
    else:
        chosen = ace
    return replace(chosen, form=FormChoice(weighing.reason, weighing.probability, pvalue))


def allow_for_surfaces(estimate: Estimate) -> Estimate:
    """Let the intervals of an estimate's plain `Ace` terms allow for a `CrossBasis` being right."""
    plain = [id(t) for t in estimate.fit.sole_aces if t.by is None and not t.modifiers]
    places = [k for k, term in enumerate(estimate.fit.exposure_terms) if id(term) in plain]
    if not places:
        return estimate
    try:
        surface = _solve_surfaces(estimate, places, estimate.settings)
    except ValueError as error:
        return estimate.noting(
            f"The intervals do not allow for the form of an Ace being wrong: {error}"
        )
    probability = float(special.expit(_evidence(surface, places) - _evidence(estimate, places)))
    if not probability > NEGLIGIBLE_PROBABILITY:
        return estimate
    # The user has chosen the form of the estimates, so it keeps at least even odds.
    return _holding(estimate, surface, min(probability, 0.5))


def _holding(chosen: Estimate, other: Estimate, share: float) -> Estimate:
    """Return the chosen estimate, with the other's fit counting this much in its intervals."""
    second = SecondFit(with_sandwich(other).fit, share)
    return replace(chosen, fit=replace(chosen.fit, other_form=second))


def _evidence(estimate: Estimate, places: list[int]) -> float:
    terms = [estimate.fit.exposure_terms[place] for place in places]
    return log_evidence(estimate.fit, terms, estimate.design.outcome_sd)


def _scores(estimate: Estimate, place: int) -> FormScores:
    term = estimate.fit.exposure_terms[place]
    return FormScores(_evidence(estimate, [place]), log_predictive_score(estimate.fit, term))


def _curve_df(ace: Estimate, place: int) -> float:
    _, of_curve = ace.fit.exposure_terms[place].main_labels(0)
    return next(block.edf for block in ace.fit.report.blocks if block.label == of_curve)


def _solve_surfaces(ace: Estimate, places: list[int], settings: Settings) -> Estimate:
    """Fit the model again, with a `CrossBasis` for the `Ace` at each of these places."""
    surfaces: dict[Term, Term] = {}
    gone: set[str] = set()
    for place in places:
        request, term = ace.design.lag_terms[place], ace.fit.exposure_terms[place]
        first, last = term.form.span
        surfaces[request] = CrossBasis(request.column, last, first, first_lag=request.first_lag)
        gone.update(term.main_labels(0))
    if settings.smoothing is not None:  # the lambdas that were fixed for the Aces go with them
        fixed = by_name(settings.smoothing, ace.design.smoothing_names)
        settings = replace(settings, smoothing={k: v for k, v in fixed.items() if k not in gone})
    return solve(ace.design.with_terms(surfaces), settings)


def _without_surface(smoothing: FixedSmoothing, term: Ace | CrossBasis) -> FixedSmoothing:
    """Return the lambdas that the user fixed, without any that are named for the term's surface."""
    if not isinstance(smoothing, Mapping | pd.Series):
        return smoothing
    return {k: v for k, v in smoothing.items() if not str(k).startswith(f"psi({term.column})")}
