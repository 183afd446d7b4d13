"""The first fit at a site: the user's model, as it was asked for."""

from dataclasses import dataclass, replace

import numpy as np
from sklearn.base import BaseEstimator, clone

from ..._common.aliases import Array, Column
from ..._common.warn import warn
from ..._design import Design
from ..._fitting import Estimate
from ..._saving.state import record
from ..._terms import ExposureTerm, LagTerm, UnreachedBasisError
from ..._transformers.pipelines import fitted_estimate, regressor_of
from .scale import fine_quantiles
from .site_models import (
    RequestAndTerm,
    SiteRows,
    exposure_of,
    lag_terms,
    results_of,
    why_not_pooled,
)
from .site_refits import SiteRefit, design_again, own_estimate

# The usual rule of thumb: with fewer events than this for each, unpenalized estimates are biased.
EVENTS_PER_COEFFICIENT = 10


@record("site_exposure")
@dataclass
class SiteExposure:
    """What a `SiteFit` has of its first exposure, for another."""

    requests: list[LagTerm]
    histories: Array
    quantiles: Array


@record("site_fit")
@dataclass
class SiteFit:
    """A site's own model, and what the choice of the common forms needs to know of the site.

    Attributes
    ----------
    estimator : LagModel or Pipeline
        The fitted model.
    requests : list of LagTerm
        The first exposure's terms, as they were asked for.
    histories : ndarray of shape (n_histories, n_lags)
        A sample of the exposure's histories, from lag 0.
    size : float
        The `effective_size`.
    quantiles : ndarray or None
        The exposure's quantiles at `FINE_LEVELS`. An old checkpoint lacks these and the rest.
    outcome_sd : float
        The outcome's standard deviation on the link scale.
    own : SiteRefit or None
        If all bases were chosen, the model's own estimate. Where those bases are also the common
        ones, it spares a second fit.
    others : dict or None
        The other exposures that can be pooled, by name. An old checkpoint has None.
    """

    estimator: BaseEstimator
    requests: list[LagTerm]
    histories: Array
    size: float
    quantiles: Array | None = None
    outcome_sd: float = 1.0
    own: SiteRefit | None = None
    others: dict[str, SiteExposure] | None = None

    def about(self, exposure: str) -> "SiteFit":
        """Return the same for one of the other exposures."""
        assert self.others is not None
        return replace(self, own=None, **vars(self.others[exposure]))


def fit_site(
    rows: SiteRows,
    estimator: BaseEstimator,
    exposure: Column | None,
    percentile: bool,
    n_histories: int,
) -> SiteFit:
    """Fit a clone of the estimator to one site; ``percentile`` is the scale of the study."""
    model, estimate, stripped = _fit_within_reach(estimator, rows)
    design, solution = estimate.design, estimate.solution
    pairs = lag_terms(model, exposure)
    if reason := why_not_pooled(pairs):
        raise ValueError(reason)
    if hasattr(model, "_history"):  # it would give the outcomes back, which may be confidential
        model._history = "Fit the site's own LagModel to forecast it."
    rows.design = design.without([pair.request for pair in pairs])
    fit = SiteFit(
        estimator=model,
        size=effective_size(regressor_of(model), rows),
        outcome_sd=design.outcome_sd,
        others=_other_exposures(design, model, exposure, stripped, n_histories),
        **vars(_site_exposure(design, pairs, stripped, n_histories)),
    )
    # In absolute units, a basis that lacks its bounds gets other ones from all sites together.
    if percentile or getattr(getattr(fit.requests[0], "basis", None), "bounds", ()) is not None:
        fit.own = own_estimate(design, solution, model, exposure)
    return fit


def completed(fit: SiteFit, rows: SiteRows, exposure: Column | None, n_histories: int) -> SiteFit:
    """Return a fit from an old checkpoint with what that did not keep."""
    model = fit.estimator
    if fit.quantiles is not None and len(results_of(model).fit.exposures) == 1:
        return replace(fit, others={})
    design = design_again(rows, model)
    return replace(
        fit,
        quantiles=_site_exposure(design, lag_terms(model, exposure), [], n_histories).quantiles,
        outcome_sd=design.outcome_sd,
        others=_other_exposures(design, model, exposure, [], n_histories),
    )


def effective_size(regressor: BaseEstimator, rows: SiteRows) -> float:
    """Return what limits the coefficients that a site can bear: its rows, or its events if fewer.

    For a yes-or-no outcome, the rarer of the two is the event.
    """
    n_rows = regressor.n_samples_fit_
    if regressor.family in ("gaussian", "gamma"):
        return float(n_rows)
    weight = 1.0 if rows.weight is None else rows.weight
    n_events = (rows.y * weight).sum()
    if regressor.family == "binomial":
        n_events = min(n_events, ((1 - rows.y) * weight).sum())
    return float(min(n_rows, n_events))


def _fit_within_reach(
    estimator: BaseEstimator, rows: SiteRows
) -> tuple[BaseEstimator, Estimate, list[LagTerm]]:
    """Return a fitted clone, its estimate, and the terms that were stripped of their chosen basis.

    A basis that was chosen for all sites may have knots beyond one site's exposures. That site's
    own model then gets a penalized curve. Its refit will use as much of the basis as it reaches.
    """
    model = clone(estimator)
    stripped: list[LagTerm] = []
    while True:
        try:
            return model, fitted_estimate(model, rows.X, rows.y, rows.weight), stripped
        except UnreachedBasisError as error:
            holders = {
                name: term
                for name, term in model.get_params().items()
                if isinstance(term, LagTerm) and getattr(term, "basis", None) == error.basis
            }
            if not holders:
                raise
            model = clone(model).set_params(**{f"{name}__basis": None for name in holders})
            stripped.extend(holders.values())
            warn(
                f"The exposures do not span {error.basis!r}, so the site's own model has a "
                "penalized curve instead. Pooling uses as much of the basis as they reach."
            )


def _as_asked(request: LagTerm, stripped: list[LagTerm]) -> LagTerm:
    """Return a term of the fit with the basis that was taken from it, if one was."""
    for asked in stripped:
        # The fit has filled in a `max_lag` that was left open, so do that before comparing.
        if hasattr(asked, "max_lag") and asked.max_lag is None and hasattr(request, "max_lag"):
            asked = _with_settings(asked, max_lag=request.max_lag)
        if _with_settings(asked, basis=None) == request:
            return asked
    return request


def _with_settings(term: LagTerm, **settings: object) -> LagTerm:
    """Return a copy of a term, with new values of settings that only some lag terms have."""
    return replace(term, **settings)


def _other_exposures(
    design: Design, model: BaseEstimator, first: Column | None, stripped: list[LagTerm], most: int
) -> dict[str, SiteExposure]:
    others = {}
    for name in results_of(model).fit.exposures:
        pairs = lag_terms(model, name)
        if name != exposure_of(model, first).name and not why_not_pooled(pairs):
            others[name] = _site_exposure(design, pairs, stripped, most)
    return others


def _site_exposure(
    design: Design, pairs: list[RequestAndTerm], stripped: list[LagTerm], n_histories: int
) -> SiteExposure:
    seen = pairs[0].term.exposure
    return SiteExposure(
        requests=[_as_asked(pair.request, stripped) for pair in pairs],
        histories=_sample_histories(design, [pair.term for pair in pairs], n_histories),
        quantiles=fine_quantiles(seen.seen(design.rows)[0], seen.quantiles),
    )


def _sample_histories(design: Design, terms: list[ExposureTerm], most: int) -> Array:
    """Return complete histories at even ranks of the latest exposure, to keep its quantiles."""
    exposure, last = terms[0].exposure, max(term.form.last for term in terms)
    all_rows = design.rows.everything
    histories = exposure.window(all_rows).lags(0, last)[~exposure.incomplete(all_rows)]
    if len(histories) <= most:
        return histories
    # Sort by lag 0 and break ties by the later lags, so that the order of the rows does not matter.
    order = np.lexsort(histories.T[::-1])
    return histories[order[np.linspace(0, len(histories) - 1, most).round().astype(int)]]
