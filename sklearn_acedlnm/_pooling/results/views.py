"""The pooled effect, or a site's BLUP, as the `Results` that every result function asks.

A view is a copy of one site's fit, with the common forms as its exposure's terms, and with the
second stage's distribution of their coefficients as its posterior.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from sklearn.base import BaseEstimator

from ..._arguments import check_level
from ..._frame.exposure import Exposure
from ..._results.fitted import Effect, Results, SecondFit
from ..._results.uncertainty import Kind, NormalMixture, Quantity, Sampling, sample_limits
from ..._terms import ExposureTerm, FittedTerm, Linearization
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
from ..meta_regression import Distribution
from ..study import TwoStageStudy


@dataclass
class _PooledPosterior:
    """Stands in for a fit's posterior. Only the n common coefficients are uncertain.

    Attributes
    ----------
    coef : ndarray
        Any coefficients of a site's own model, which count as known, and then the common ones.
    distribution : Distribution
        That of the common coefficients.
    draws : ndarray of shape (1 + n_draws, n)
        Their estimate, and then draws of them.
    """

    coef: Array
    distribution: Distribution
    draws: Array

    @property
    def without_rivals(self) -> "_PooledPosterior":
        """Itself, since a pooled effect has one mode."""
        return self

    def anchor(self, coef: Array) -> Array:
        """Return the coefficients that fix the sign and scale of lag weights. Any will do here."""
        return coef

    def common_jacobian(self, linear: Linearization) -> Array:
        """Return the derivatives in the common coefficients alone, of shape (len(linear), n)."""
        linear, size = linear.merged(), len(self.distribution.estimate)
        places = linear.index - (len(self.coef) - size)
        is_common = places >= 0
        jacobian = np.zeros((len(linear), size))
        jacobian[:, places[is_common]] = linear.jacobian[:, is_common]
        return jacobian

    def covariance(self, linear: Linearization, sampling: Sampling) -> Array:
        return self.distribution.mapped(self.common_jacobian(linear)).model_covariance

    def errors(
        self, quantity: Quantity, kind: Kind, sampling: Sampling
    ) -> tuple[Array, NormalMixture]:
        """Return the estimate, and its error as a mixture, which `FormAverage` asks for."""
        linear = quantity(self.coef)
        weights, factors = self.distribution.variance_factors()
        variances = np.outer(factors, self.distribution.variances(self.common_jacobian(linear)))
        return linear.value, NormalMixture(weights, np.zeros_like(variances), variances)

    def samples(self, quantity: Quantity, kind: Kind, sampling: Sampling) -> Array:
        """Return the quantity's estimate and then its draws, to first order in the coefficients."""
        linear = quantity(self.coef)
        return linear.value + (self.draws - self.draws[0]) @ self.common_jacobian(linear).T

    def limits(
        self, quantity: Quantity, kind: Kind, sampling: Sampling, level: float, simultaneous: bool
    ) -> Array:
        """Return the estimate and its lower and upper limits, by the delta method."""
        linear = quantity(self.coef)
        half = self.distribution.half_widths(self.common_jacobian(linear), check_level(level))
        if simultaneous:
            # Draws follow the model's covariance alone, so a pointwise interval may be the wider.
            samples = self.samples(quantity, kind, sampling)
            _, lower, upper = sample_limits(samples, level, simultaneous=True)
            half = np.maximum(half, (upper - lower) / 2)
        return linear.value + np.outer([0, -1, 1], half)


def pooled_view(study: TwoStageStudy, estimator: BaseEstimator, row: Array) -> Results:
    """Return the mean effect of sites with this row of the design. ``estimator`` is any site's."""
    own, scale = results_of(estimator), study.common.scale
    distribution = study.effect.mean(row)
    draws = study.effect.mean_draws(row, own.sampling.n_draws, study.seed)
    if scale.percentile:  # the range of the average site
        ranges = study.ranges.mean(axis=0)
    else:  # the range of all sites
        lows, highs = study.ranges[..., 0], study.ranges[..., 1]
        ranges = np.column_stack([lows.min(axis=0), highs.max(axis=0)])
    exposure = replace(exposure_of(estimator, study.exposure), quantiles=scale.pooled)
    terms = _common_terms(study, study.common.layout, study.common.forms, exposure, ranges, start=0)
    fit = replace(
        own.fit,
        other_form=_other_form(study, lambda other: pooled_view(other, estimator, row)),
        requests=list(study.common.requests),
        terms=terms,
        posterior=_PooledPosterior(distribution.estimate, distribution, draws),
    )
    return Results(fit, own.sampling, own.read, search_quantiles=CENTRAL_QUANTILES)


def site_view(study: TwoStageStudy, estimator: BaseEstimator, site: int) -> Results:
    """Return the own model of the site at this position, with its BLUP as the exposure's effect."""
    own, replaced = results_of(estimator), lag_terms(estimator, study.exposure)
    fit, blup, layout = own.fit, study.effect.blup(site), study.common.layout
    own_terms = [pair.term for pair in replaced]
    exposure, modifier = own_terms[0].exposure, modifier_of(own_terms)

    # 1. Append the BLUP. Its forms are centred over the site's rows, so the intercept
    #    takes over the mean of the terms that they replace.
    coef = np.concatenate([fit.coef, blup.estimate])
    coef[fit.intercept] += sum(term.mean.value[0] for term in own_terms)
    forms = study.common.at_site(site)
    centres = np.split(study.centres[site], np.cumsum([form.size for form in forms])[:-1])
    forms = [form.centred(centre) for form, centre in zip(forms, centres, strict=True)]
    draws = study.effect.blup_draws(site, own.sampling.n_draws, study.seed)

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
        other_form=_other_form(study, lambda other: site_view(other, estimator, site)),
        requests=[*study.common.requests, *(fit.requests[k] for k in kept)],
        terms=[*terms, *(fit.terms[k] for k in kept)],
        posterior=_PooledPosterior(coef, blup, draws),
    )
    return Results(
        fit, own.sampling, own.read, exposure=exposure.name, search_quantiles=CENTRAL_QUANTILES
    )


def _other_form(study: TwoStageStudy, view: Callable[[TwoStageStudy], Results]) -> SecondFit | None:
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


def sustained_contrast(view: Results, effect: Effect, value: float, reference: float) -> Array:
    """Return the row that takes the common coefficients to a log ratio of sustained exposures."""
    posterior = view.fit.posterior
    assert isinstance(posterior, _PooledPosterior)
    quantity = effect.sustained(np.array([value]), reference, check=False)
    return posterior.common_jacobian(quantity(view.fit.coef))[0]
