"""The pooled effect, or a site's BLUP, as the `Results` that every result function asks.

A view is a copy of one site's fit, with the common forms as its exposure's terms, and with the
second stage's distribution of their coefficients as its posterior.
"""

from dataclasses import dataclass, replace

import numpy as np
from sklearn.base import BaseEstimator

from ..._arguments import check_level
from ..._frame.exposure import Exposure
from ..._results.fitted import Results
from ..._results.uncertainty import Kind, Quantity, Sampling, sample_limits
from ..._terms import ExposureTerm, FittedTerm, Linearization
from ..._typing import Array
from ..first_stage import (
    CENTRAL_QUANTILES,
    CommonForm,
    CommonIndex,
    exposure_of,
    lag_terms,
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
    draws = distribution.draws(own.sampling.n_draws, np.random.default_rng(study.seed))
    if scale.percentile:  # the range of the average site
        ranges = study.ranges.mean(axis=0)
    else:  # the range of all sites
        lows, highs = study.ranges[..., 0], study.ranges[..., 1]
        ranges = np.column_stack([lows.min(axis=0), highs.max(axis=0)])
    exposure = replace(exposure_of(estimator, study.exposure), quantiles=scale.pooled)
    fit = replace(
        own.fit,
        other_form=None,
        requests=list(study.common.requests),
        terms=_common_terms(study, study.common.forms, exposure, ranges, start=0),
        posterior=_PooledPosterior(distribution.estimate, distribution, draws),
    )
    return Results(fit, own.sampling, own.read, search_quantiles=CENTRAL_QUANTILES)


def site_view(study: TwoStageStudy, estimator: BaseEstimator, site: int) -> Results:
    """Return the own model of the site at this position, with its BLUP as the exposure's effect."""
    own, replaced = results_of(estimator), lag_terms(estimator, study.exposure)
    fit, blup = own.fit, study.effect.blup(site)

    # 1. Draw the BLUP. The pooled curve's error has the same seed at every site, and the site's
    #    own error has a seed of its own.
    shared = study.effect.shared_errors(own.sampling.n_draws, np.random.default_rng(study.seed))
    draws = study.effect.blup_draws(site, shared, np.random.default_rng([study.seed, site + 1]))

    # 2. Append its coefficients, and move the intercept so that the mean linear predictor stays.
    coef = np.concatenate([fit.coef, blup.estimate])
    coef[fit.intercept] += sum(pair.term.mean.value[0] for pair in replaced)
    coef[fit.intercept] -= study.centres[site] @ blup.estimate

    # 3. Put the common forms in place of the exposure's terms.
    exposure, forms = replaced[0].term.exposure, study.common.at_site(site)
    terms = _common_terms(study, forms, exposure, study.ranges[site], start=len(fit.coef))
    replaced_requests = [pair.request for pair in replaced]
    kept = [k for k, request in enumerate(fit.requests) if request not in replaced_requests]
    fit = replace(
        fit,
        other_form=None,
        requests=[*study.common.requests, *(fit.requests[k] for k in kept)],
        terms=[*terms, *(fit.terms[k] for k in kept)],
        posterior=_PooledPosterior(coef, blup, draws),
    )
    return Results(
        fit, own.sampling, own.read, exposure=exposure.name, search_quantiles=CENTRAL_QUANTILES
    )


def _common_terms(
    study: TwoStageStudy, forms: list[CommonForm], exposure: Exposure, ranges: Array, start: int
) -> list[FittedTerm]:
    """Return a fitted term for each form. Their coefficients follow each other from ``start``."""
    terms: list[FittedTerm] = []
    for request, form, (low, high) in zip(study.common.requests, forms, ranges, strict=True):
        name = exposure.name if len(forms) == 1 else repr(request)
        term = ExposureTerm(name, [form], None, exposure, window_range=(low, high))
        term.spans = {term.labels(0)[0]: (start, start + form.size)}
        if isinstance(form, CommonIndex):  # of its index, only the range is kept
            term.cumulative_quantiles = [np.array([low, high])]
        terms.append(term)
        start += form.size
    return terms


def sustained_contrast(view: Results, value: float, reference: float) -> Array:
    """Return the row that takes the common coefficients to a log ratio of sustained exposures."""
    posterior = view.fit.posterior
    assert isinstance(posterior, _PooledPosterior)
    quantity = view.effect(view.terms_of(None), None).sustained(np.array([value]), reference, False)
    return posterior.common_jacobian(quantity(view.fit.coef))[0]
