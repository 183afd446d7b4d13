"""The pooled effect, or a site's BLUP, as the `Results` that every result function asks."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._arguments import check_level
from ..._pipelines import final_step
from ..._results.fitted import Results
from ..._results.uncertainty import Kind, Quantity, Sampling, sample_limits
from ..._terms import ExposureTerm, Linearization
from ..._typing import Array
from ..first_stage import CommonForm, Index, lag_terms
from ..meta_regression import Distribution
from ..second_stage import Study

_SEARCH_QUANTILES = (2, -3)  # of the stored half percents: the 1st and the 99th percentile


@dataclass
class _Posterior:
    """``coef`` holds a site's own coefficients, which count as known, and then the pooled ones."""

    coef: Array
    distribution: Distribution
    draws: Array

    departure = None

    def anchor(self, coef: Array) -> Array:
        return coef

    def _jacobian(self, linear: Linearization) -> Array:
        linear, size = linear.merged(), len(self.distribution.estimate)
        places = linear.index - (len(self.coef) - size)
        jacobian = np.zeros((len(linear), size))
        jacobian[:, places[places >= 0]] = linear.jacobian[:, places >= 0]
        return jacobian

    def covariance(self, linear: Linearization, sampling: Sampling) -> Array:
        return self.distribution.mapped(self._jacobian(linear)).covariances[0]

    def samples(self, quantity: Quantity, kind: Kind, sampling: Sampling) -> Array:
        linear = quantity(self.coef)
        return linear.value + (self.draws - self.draws[0]) @ self._jacobian(linear).T

    def limits(
        self, quantity: Quantity, kind: Kind, sampling: Sampling, level: float, simultaneous: bool
    ) -> Array:
        linear = quantity(self.coef)
        half = self.distribution.half_widths(self._jacobian(linear), check_level(level))
        if simultaneous:
            band = sample_limits(self.samples(quantity, kind, sampling), level, simultaneous=True)
            half = np.maximum(half, (band[2] - band[1]) / 2)
        return linear.value + np.outer([0, -1, 1], half)


def pooled_view(study: Study, estimator: Any, row: Array) -> Results:
    """Return the mean effect of sites whose moderators are ``row``; ``estimator`` is any site's."""
    own, scale = final_step(estimator)[0]._results(), study.common.scale
    distribution = study.effect.mean(row)
    draws = distribution.draws(own.sampling.n_draws, np.random.default_rng(study.seed))
    ranges = np.column_stack([study.ranges[..., 0].min(axis=0), study.ranges[..., 1].max(axis=0)])
    if scale.percentile:
        ranges = study.ranges.mean(axis=0)
    exposure = replace(lag_terms(estimator, study.exposure)[0][1].exposure, quantiles=scale.pooled)
    terms = _terms(study, study.common.forms, exposure, ranges, 0)
    posterior = _Posterior(distribution.estimate, distribution, draws)
    fit = replace(own.fit, requests=study.common.requests, terms=terms, posterior=posterior)
    return Results(fit, own.sampling, own.read, search_quantiles=_SEARCH_QUANTILES)


def site_view(study: Study, estimator: Any, site: int) -> Results:
    """Return a site's own model with the BLUP in place of its exposure's terms."""
    own, pairs = final_step(estimator)[0]._results(), lag_terms(estimator, study.exposure)
    fit, distribution = own.fit, study.effect.site(site)
    shared = study.effect.shared_errors(own.sampling.n_draws, np.random.default_rng(study.seed))
    draws = study.effect.site_draws(site, shared, np.random.default_rng([study.seed, site + 1]))
    coef = np.r_[fit.coef, distribution.estimate]
    coef[fit.intercept] += sum(term.mean.value[0] for _, term in pairs)
    coef[fit.intercept] -= study.centres[site] @ distribution.estimate
    exposure, replaced = pairs[0][1].exposure, [request for request, _ in pairs]
    terms = _terms(study, study.common.at(site), exposure, study.ranges[site], len(fit.coef))
    others = [pair for pair in zip(fit.requests, fit.terms, strict=True) if pair[0] not in replaced]
    fit = replace(
        fit,
        requests=[*study.common.requests, *(request for request, _ in others)],
        terms=[*terms, *(term for _, term in others)],
        posterior=_Posterior(coef, distribution, draws),
    )
    return Results(
        fit, own.sampling, own.read, exposure=exposure.name, search_quantiles=_SEARCH_QUANTILES
    )


def _terms(
    study: Study, forms: list[CommonForm], exposure: Any, ranges: Array, start: int
) -> list[Any]:
    terms = []
    for request, form, (low, high) in zip(study.common.requests, forms, ranges, strict=True):
        name = exposure.name if len(forms) == 1 else repr(request)
        term = ExposureTerm(name, [form], None, exposure, window_range=(low, high))
        term.spans = {term.labels(0)[0]: (start, start + form.size)}
        term.cumulative_quantiles = [np.array([low, high])] if isinstance(form, Index) else []
        terms.append(term)
        start += form.size
    return terms


def sustained_contrast(view: Results, value: float, reference: float) -> Array:
    """Return the row that takes the common coefficients to a log ratio of sustained exposures."""
    quantity = view.effect(view.terms_of(None), None).sustained(np.array([value]), reference, False)
    return view.fit.posterior._jacobian(quantity(view.fit.coef))[0]
