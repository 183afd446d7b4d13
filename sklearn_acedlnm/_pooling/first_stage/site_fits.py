"""What runs at each site: the model as it was asked for, then a refit in the common forms."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import linalg
from sklearn.base import clone

from ..._frame.exposure import Exposure
from ..._pipelines import final_step
from ..._results.fitted import Fit
from ..._state import record
from ..._terms import ExposureTerm, Form, LagTerm, Linearization, Sample, UnreachedBasisError
from ..._typing import Array
from ..._warn import warn
from .common_forms import CommonForm

EVENTS_PER_COEFFICIENT = 10  # with fewer, an unpenalized fit is biased


@dataclass
class SiteRows:
    X: pd.DataFrame
    y: pd.Series
    weight: Array | None


@record("site_fit")
@dataclass
class SiteFit:
    """A site's own model, the lag terms that were asked of it, and a sample of its histories.

    ``size`` limits how many coefficients it can bear: its rows, or its events if those are fewer.
    """

    estimator: Any
    requests: list[LagTerm]
    histories: Array
    size: float


@record("site_refit")
@dataclass
class SiteRefit:
    """An estimate of ``seen`` times the common coefficients.

    ``centre`` is the mean row of their design. ``ranges`` has, for each form, the least and the
    greatest mean of a window, weighted by the lag weights if it has any.
    """

    estimate: Array
    covariance: Array
    seen: Array
    centre: Array
    ranges: Array


def lag_terms(estimator: Any, exposure: Any) -> list[tuple[LagTerm, ExposureTerm]]:
    """Return a fitted model's terms of the exposure, as they were asked for and as fitted."""
    results = final_step(estimator)[0]._results()
    own = [id(term) for term in results.terms_of(exposure)]
    pairs = zip(results.fit.requests, results.fit.terms, strict=True)
    return [(request, term) for request, term in pairs if id(term) in own]


def fit_site(rows: SiteRows, estimator: Any, exposure: Any, n_histories: int) -> SiteFit:
    """Fit the estimator. A chosen basis that the site's exposures do not span is penalized here,
    and only the refit uses as much of it as they reach.
    """
    model, unreached = clone(estimator), list[Any]()
    while True:
        try:
            model.fit(rows.X, rows.y, **_weight_parameter(model, rows.weight))
            break
        except UnreachedBasisError as error:
            holders = {
                name: term
                for name, term in model.get_params().items()
                if isinstance(term, LagTerm) and getattr(term, "basis", None) == error.basis
            }
            if not holders:
                raise
            model = clone(model).set_params(**{f"{name}__basis": None for name in holders})
            unreached.extend(holders.values())
            warn(
                f"The exposures do not span {error.basis!r}, so the site's own model has a "
                "penalized curve instead. Pooling uses as much of the basis as they reach."
            )
    pairs = lag_terms(model, exposure)
    requests = [_as_asked(request, unreached) for request, _ in pairs]
    histories = _histories(model, rows, [term for _, term in pairs], n_histories)
    return SiteFit(model, requests, histories, _size(final_step(model)[0], rows))


def _size(regressor: Any, rows: SiteRows) -> float:
    if regressor.family in ("gaussian", "gamma"):
        return float(regressor.n_samples_fit_)
    weight = 1.0 if rows.weight is None else rows.weight
    events = [rows.y, 1 - rows.y] if regressor.family == "binomial" else [rows.y]
    return float(min(regressor.n_samples_fit_, *((each * weight).sum() for each in events)))


def _as_asked(request: Any, unreached: list[Any]) -> LagTerm:
    """Return the term with the basis that was taken from it, if one was."""
    for asked in unreached:
        open_ended = getattr(asked, "max_lag", 0) is None and hasattr(request, "max_lag")
        settled = replace(asked, max_lag=request.max_lag) if open_ended else asked
        if replace(settled, basis=None) == request:
            return settled
    return request


def _weight_parameter(model: Any, weight: Array | None) -> dict[str, Array]:
    prefix = ""
    while hasattr(model, "steps"):
        name, model = model.steps[-1]
        prefix += f"{name}__"
    return {} if weight is None else {f"{prefix}sample_weight": weight}


def _histories(model: Any, rows: SiteRows, terms: list[ExposureTerm], most: int) -> Array:
    """Return histories at even ranks of the latest exposure, so that quantiles are kept."""
    regressor, features = final_step(model, rows.X)
    exposure, last = terms[0].exposure, max(term.form.last for term in terms)
    if exposure.integrated:
        raise ValueError("Pooling needs the exposure's lags. Fit behind the two transformers.")
    every = regressor._results().rows(features)
    lags = exposure.window(every).lags(0, last)[~exposure.incomplete(every)]
    ranks = np.linspace(0, len(lags) - 1, min(most, len(lags))).round().astype(int)
    return lags[np.lexsort(lags.T[::-1])[ranks]]


@dataclass
class _SiteForm(Form):
    """The common forms, in the directions that a site can estimate, scaled to be orthonormal."""

    forms: list[CommonForm]
    centre: Array
    directions: Array
    seen: Array
    ranges: Array
    penalties: Array

    symbols: ClassVar[tuple[str, ...]] = ("common",)
    title: ClassVar[str] = "Common basis"

    def design(self, features: Array) -> Array:
        return (_design(self.forms, features) - self.centre) @ self.directions


def _design(forms: list[CommonForm], histories: Array) -> Array:
    return np.hstack([form.design(form.of(histories)) for form in forms])


@dataclass(frozen=True, repr=False, eq=False)
class _CommonTerm(LagTerm):
    max_lag: int = 0
    forms: Any = ()
    by: None = None
    modifier: None = None

    def _form(self, exposure: Exposure, sample: Sample) -> Form:
        forms, histories = list(self.forms), exposure.window(sample.rows).lags(0, self.max_lag)
        design = _design(forms, histories)
        centre = design.mean(axis=0)
        reached = linalg.block_diag(*[form.reached(form.of(histories)) for form in forms])
        design = (design - centre) @ reached
        scale = design.std(axis=0).clip(1e-300)
        values, vectors = np.linalg.eigh((design / scale).T @ (design / scale) / len(design))
        kept = values > 1e-11 * values[-1]
        vectors, root = vectors[:, kept], np.sqrt(values[kept])
        means = [
            form.cumulative(own, np.zeros(0)) if hasattr(form, "cumulative") else own.mean(axis=1)
            for form in forms
            for own in [form.of(histories)]
        ]
        return _SiteForm(
            0,
            self.max_lag,
            forms,
            centre,
            directions=reached / scale @ vectors / root,
            seen=(reached * scale @ vectors * root).T,
            ranges=np.array([(each.min(), each.max()) for each in means]),
            penalties=np.zeros((0, len(root))),
        )


def refit_site(rows: SiteRows, estimator: Any, exposure: Any, forms: list[CommonForm]) -> SiteRefit:
    """Fit again with the exposure in the common forms, and all else as it was: the adjustment,
    the latent process, the family and the kind of covariance.
    """
    model, features = final_step(estimator, rows.X)
    results, fitted = model._results(), model._last_step()
    own = [request for request, _ in lag_terms(estimator, exposure)]
    common = _CommonTerm(own[0].column, max_lag=max(form.last for form in forms), forms=forms)
    terms = [common, *(request for request in results.fit.requests if request not in own)]
    regressor = clone(fitted).set_params(**fitted._parameters_for([], []))
    design = regressor._design(results.read(features), rows.y, rows.weight, terms, quiet=True)
    fixed = fitted.smoothing if isinstance(fitted.smoothing, Mapping | pd.Series) else None
    regressor.smoothing = {
        name: value
        for name, value in fitted.smoothing_.items()
        if fitted.smoothing is not None and name in design.smoothing_names
        if fixed is None or name in fixed
    }
    seed, sampling = results.fit.posterior.seed, results.sampling
    solution = design.solve(*regressor._solver_settings(design, seed, False), sampling.robust)
    fit = Fit.of(design, solution, seed)
    term = fit.exposure_terms[[request is common for request in fit.requests].index(True)]
    index, form = term.index(term.labels(0)), term.form
    if solution.aliased[index].any() or not solution.converged:
        size = _size(model, rows)
        remedy = "Look for a term that is collinear with the exposure, or raise max_iter."
        if size < EVENTS_PER_COEFFICIENT * len(index):
            remedy = "Merge it with another site, or use a form with fewer coefficients."
        raise ValueError(
            f"The site's {size:,.0f} events or rows do not determine the {len(index)} unpenalized "
            f"coefficients that are pooled. {remedy}"
        )
    linear = Linearization(fit.coef[index], np.eye(len(index)), index)
    covariance = fit.posterior.covariance(linear, sampling)
    np.linalg.cholesky(covariance)  # fails here, for this site alone, if it is singular
    return SiteRefit(linear.value, covariance, form.seen, form.centre, form.ranges)
