"""The pooled effect, or a site's BLUP, as the results that every result function asks.

A view has the common forms as its exposure's terms, and the second stage's distribution of their
coefficients as its posterior. That of a site keeps the rest of its own model, and so can read rows.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from sklearn.base import BaseEstimator

from ..._frame.exposure import Exposure
from ..._results.fitted import Effect, EffectFit, EffectResults, Results, SecondFit
from ..._terms import ExposureTerm, FittedTerm
from ..._typing import Array
from ..first_stage import (
    CENTRAL_QUANTILES,
    CommonForm,
    CommonIndex,
    Layout,
    exposure_of,
    lag_terms,
    modifier_of,
    quantiles_by_level,
    results_of,
)
from ..study import TwoStageStudy
from .posterior import PooledPosterior


def pooled_view(study: TwoStageStudy, estimator: BaseEstimator, row: Array) -> EffectResults:
    """Return the mean effect of sites with this row of the design. ``estimator`` is any site's."""
    own, scale = results_of(estimator), study.common.scale
    distribution = study.effect.mean(row)
    draw = partial(study.effect.mean_draws, row, own.sampling.n_draws, study.seed)
    if scale.percentile:  # the range of the average site
        ranges = study.ranges.mean(axis=0)
    else:  # the range of all sites
        lows, highs = study.ranges[..., 0], study.ranges[..., 1]
        ranges = np.column_stack([lows.min(axis=0), highs.max(axis=0)])
    exposure = replace(exposure_of(estimator, study.exposure), quantiles=scale.pooled)
    terms = _common_terms(study, study.common.layout, study.common.forms, exposure, ranges, start=0)
    fit = EffectFit(
        family_name=own.fit.family_name,
        other_form=_other_form(study, lambda other: pooled_view(other, estimator, row)),
        requests=list(study.common.requests),
        terms=terms,
        posterior=PooledPosterior(
            distribution.estimate,
            np.arange(len(distribution.estimate)),
            distribution,
            draw,
            study.seed,
        ),
    )
    return EffectResults(fit, own.sampling, search_quantiles=CENTRAL_QUANTILES)


def site_view(
    study: TwoStageStudy, estimator: BaseEstimator, site: int, exposure: Exposure
) -> Results:
    """Return the own model of the site at this position, with its BLUP as the exposure's effect.

    ``exposure`` is what the site's rows held of it.
    """
    own, replaced = results_of(estimator), lag_terms(estimator, study.exposure)
    fit, blup, layout = own.fit, study.effect.blup(site), study.common.layout
    own_terms = [pair.term for pair in replaced]
    modifier = modifier_of(own_terms)

    # 1. Append the BLUP. Its forms are centred over the site's rows, so the intercept
    #    takes over the mean of the terms that they replace.
    coef = np.concatenate([fit.coef, blup.estimate])
    coef[fit.intercept] += sum(term.mean.value[0] for term in own_terms)
    forms = study.common.at_site(site)
    centres = np.split(study.centres[site], np.cumsum([form.size for form in forms])[:-1])
    forms = [form.centred(centre) for form, centre in zip(forms, centres, strict=True)]
    draw = partial(study.effect.blup_draws, site, own.sampling.n_draws, study.seed)

    # 2. What counts as an extrapolation depends on the site's own rows.
    if layout.by is not None:
        seen = quantiles_by_level(own_terms)
        by_level = [seen.get(level, exposure.quantiles) for level in layout.by.levels]
        layout = replace(layout, level_quantiles=by_level)
    if layout.modifier is not None and modifier is not None:
        layout = replace(layout, modifier=replace(layout.modifier, quantiles=modifier.quantiles))

    # 3. Put the common forms in place of the exposure's terms.
    terms = _common_terms(study, layout, forms, exposure, study.ranges[site], start=len(fit.coef))
    replaced_requests = [pair.request for pair in replaced]
    kept = [k for k, request in enumerate(fit.requests) if request not in replaced_requests]
    fit = replace(
        fit,
        other_form=_other_form(study, lambda other: site_view(other, estimator, site, exposure)),
        requests=[*study.common.requests, *(fit.requests[k] for k in kept)],
        terms=[*terms, *(fit.terms[k] for k in kept)],
        posterior=PooledPosterior(
            coef, np.arange(len(fit.coef), len(coef)), blup, draw, study.seed
        ),
    )
    return Results(
        fit, own.sampling, own.read, exposure=exposure.name, search_quantiles=CENTRAL_QUANTILES
    )


def _other_form(
    study: TwoStageStudy, view: Callable[[TwoStageStudy], EffectResults]
) -> SecondFit | None:
    """Return the same view of the study's other form. It also answers for a surface's weights."""
    if study.other_form is None:
        return None
    return SecondFit(view(study.other_form).fit, study.other_share)


def _common_terms(
    study: TwoStageStudy,
    layout: Layout,
    forms: list[CommonForm],
    exposure: Exposure,
    ranges: Array,
    start: int,
) -> list[FittedTerm]:
    """Return a fitted term for each form. Their coefficients follow each other from ``start``."""
    terms = []
    for k, (request, form) in enumerate(zip(study.common.requests, forms, strict=True)):
        name = exposure.name if len(forms) == 1 else repr(request)
        term = ExposureTerm(name, [form], None, exposure, window_range=tuple(ranges[k]))
        if k in layout.divided:
            term.by, term.level_quantiles = layout.by, layout.level_quantiles
        if k in layout.modified:
            term.modifier = layout.modifier
        if isinstance(form, CommonIndex):  # of its index, only the range is kept
            term.cumulative_quantiles = [ranges[k]] * term.n_levels
        terms.append(term)
    for piece in layout.pieces_of(forms):
        term = terms[piece.form]
        label = term.labels(piece.level or 0)[-1 if piece.is_slope else 0]
        term.spans[label] = (start + piece.run.start, start + piece.run.stop)
    return list(terms)


def sustained_contrast(
    view: EffectResults, effect: Effect, value: float, reference: float
) -> Array:
    """Return the row that takes the common coefficients to a log ratio of sustained exposures."""
    posterior = view.fit.posterior
    assert isinstance(posterior, PooledPosterior)
    quantity = effect.sustained(np.array([value]), reference, check=False)
    return posterior.common_jacobian(quantity(view.fit.point))[0]
