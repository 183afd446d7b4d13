"""The pooled effect, or a site's BLUP, as the results that every result function asks.

A view has the common forms as its exposures' terms, and the second stage's distribution of their
coefficients as its posterior. That of a site keeps the rest of its own model, and so can read rows.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from sklearn.base import BaseEstimator

from ..._common.aliases import Array
from ..._frame.exposure import Exposure
from ..._results.fitted import Effect, EffectFit, EffectResults, Results, SecondFit
from ..._terms import ExposureTerm, LagTerm
from ..common_basis import CommonForms
from ..first_stage import (
    CENTRAL_QUANTILES,
    CommonIndex,
    PooledLayout,
    exposure_of,
    lag_terms,
    modifiers_of,
    quantiles_by_level,
    results_of,
)
from ..study import TwoStageStudy
from .posterior import PooledPosterior


def pooled_view(study: TwoStageStudy, estimator: BaseEstimator, row: Array) -> EffectResults:
    """Return the mean effect of sites with this row of the design. ``estimator`` is any site's."""
    own, distribution = results_of(estimator), study.effect.mean(row)
    terms: list[ExposureTerm] = []
    for each in study.in_effect:
        scale, exposure = each.common.scale, exposure_of(estimator, each.exposure)
        mean = exposure.mean if scale.mean is None else scale.mean
        exposure = replace(exposure, quantiles=scale.pooled, mean=mean)
        if scale.percentile:  # the range of the average site
            ranges = each.ranges.mean(axis=0)
        else:  # the range of all sites
            ranges = np.column_stack(
                [each.ranges[..., 0].min(axis=0), each.ranges[..., 1].max(axis=0)]
            )
        terms += _common_terms(
            each.common, each.centres.mean(axis=0), exposure, ranges, _end(terms)
        )

    draw = partial(study.effect.mean_draws, row, own.sampling.n_draws, study.seed)
    coef, strata = distribution.estimate, own.fit.strata
    fit = EffectFit(
        family_name=own.fit.family_name,
        requests=[request for each in study.in_effect for request in each.common.requests],
        terms=[*terms] if strata is None else [*terms, strata],  # those may make ratios of odds
        posterior=PooledPosterior(coef, np.arange(len(coef)), distribution, draw, study.seed),
        other_form=_other_form(study, lambda other: pooled_view(other, estimator, row)),
    )
    return EffectResults(
        fit, own.sampling, exposure=terms[0].exposure.name, search_quantiles=CENTRAL_QUANTILES
    )


def site_view(study: TwoStageStudy, estimator: BaseEstimator, site: int) -> Results:
    """Return the own model of the site at this position, with its BLUP as the exposures' effect."""
    own, blup = results_of(estimator), study.effect.blup(site)
    fit, n_own = own.fit, len(own.fit.coef)
    coef = np.concatenate([fit.coef, blup.estimate])
    terms: list[ExposureTerm] = []
    replaced: list[LagTerm] = []
    for each in study.in_effect:
        # 1. The common forms are centred over the site's rows, so the intercept takes over the
        #    mean of the terms that they replace.
        requests, own_terms = zip(*lag_terms(estimator, each.exposure), strict=True)
        coef[fit.intercept] += sum(term.mean.value[0] for term in own_terms)
        replaced += requests

        # 2. What counts as an extrapolation depends on the site's own rows.
        exposure = own_terms[0].exposure
        layout = _as_seen(each.common.layout, own_terms, exposure)
        common = replace(each.common, forms=each.common.at_site(site), layout=layout)
        terms += _common_terms(
            common, each.centres[site], exposure, each.ranges[site], _end(terms) or n_own
        )

    draw = partial(study.effect.blup_draws, site, own.sampling.n_draws, study.seed)
    pooled = [request for each in study.in_effect for request in each.common.requests]
    kept = [k for k, request in enumerate(fit.requests) if request not in replaced]
    fit = replace(
        fit,
        requests=[*pooled, *(fit.requests[k] for k in kept)],
        terms=[*terms, *(fit.terms[k] for k in kept)],
        posterior=PooledPosterior(coef, np.arange(n_own, len(coef)), blup, draw, study.seed),
        other_form=_other_form(study, lambda other: site_view(other, estimator, site)),
    )
    name = terms[0].exposure.name
    return Results(fit, own.sampling, own.read, exposure=name, search_quantiles=CENTRAL_QUANTILES)


def _as_seen(
    layout: PooledLayout, terms: Sequence[ExposureTerm], exposure: Exposure
) -> PooledLayout:
    """Return the layout with the quantiles that a site's own terms have."""
    if layout.by is not None:
        seen = quantiles_by_level(terms)
        by_level = [seen.get(level, exposure.quantiles) for level in layout.by.levels]
        layout = replace(layout, level_quantiles=by_level)
    if layout.modifiers:
        pairs = zip(layout.modifiers, modifiers_of(terms), strict=True)
        first, *others = (
            replace(each, variable=own.variable, quantiles=own.quantiles) for each, own in pairs
        )
        layout = replace(layout, modifier=first, other_modifiers=others)
    return layout


def _other_form(
    study: TwoStageStudy, view: Callable[[TwoStageStudy], EffectResults]
) -> SecondFit | None:
    """Return the same view of the study's other form. It also answers for a surface's weights."""
    if study.other_form is None:
        return None
    return SecondFit(view(study.other_form).fit, study.other_share)


def _common_terms(
    common: CommonForms, centre: Array, exposure: Exposure, ranges: Array, start: int
) -> list[ExposureTerm]:
    """Return a fitted term for each form. Their coefficients follow each other from ``start``."""
    layout, forms, terms = common.layout, common.forms, []
    centres = np.split(centre, np.cumsum([form.size for form in forms])[:-1])
    for k, (request, form) in enumerate(zip(common.requests, forms, strict=True)):
        name = exposure.name if len(forms) == 1 else repr(request)
        term = ExposureTerm(
            name, [form.centred(centres[k])], None, exposure, window_range=tuple(ranges[k])
        )
        if k in layout.divided:
            term.by, term.level_quantiles = layout.by, layout.level_quantiles
        if k in layout.modified:
            term = term.modified_by(layout.modifiers)
        if isinstance(form, CommonIndex):  # of its index, only the range is kept
            term.cumulative_quantiles = [ranges[k]] * term.n_levels
        terms.append(term)
    for piece in layout.pieces_of(forms):
        term = terms[piece.form]
        label = term.labels(piece.level or 0)[piece.change]
        term.spans[label] = (start + piece.run.start, start + piece.run.stop)
    return terms


def _end(terms: list[ExposureTerm]) -> int:
    """Return the position that follows the terms' coefficients."""
    return max((stop for term in terms for _, stop in term.spans.values()), default=0)


def sustained_contrast(
    view: EffectResults, effect: Effect, value: float, reference: float
) -> Array:
    """Return the row that takes the common coefficients to a log ratio of sustained exposures."""
    posterior = view.fit.posterior
    assert isinstance(posterior, PooledPosterior)
    quantity = effect.sustained(np.array([value]), reference, check=False)
    return posterior.common_jacobian(quantity(view.fit.point))[0]
