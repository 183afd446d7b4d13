"""The first fit at a site: the user's model, as it was asked for."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import BaseEstimator, clone

from ..._design import link_sd
from ..._pipelines import final_step, regressor_of
from ..._solver import Outcome
from ..._state import record
from ..._terms import ExposureTerm, LagTerm, UnreachedBasisError
from ..._typing import Array, Column
from ..._warn import warn
from .scale import fine_quantiles
from .site_models import exposure_of, lag_terms

# The usual rule of thumb: with fewer events than this for each, unpenalized estimates are biased.
EVENTS_PER_COEFFICIENT = 10


@dataclass
class SiteRows:
    """The data of one site."""

    X: pd.DataFrame
    y: pd.Series
    weight: Array | None


@record("site_fit")
@dataclass
class SiteFit:
    """A site's own model, and what the choice of the common forms needs to know of the site.

    Attributes
    ----------
    estimator : LagModel or Pipeline
        The fitted model.
    requests : list of LagTerm
        The exposure's terms, as they were asked for.
    histories : ndarray of shape (n_histories, n_lags)
        A sample of the exposure's histories, from lag 0.
    size : float
        The `effective_size`.
    quantiles : ndarray or None
        The exposure's quantiles at `FINE_LEVELS`. An old checkpoint lacks these and the next.
    outcome_sd : float
        The outcome's standard deviation on the link scale.
    """

    estimator: BaseEstimator
    requests: list[LagTerm]
    histories: Array
    size: float
    quantiles: Array | None = None
    outcome_sd: float = 1.0


def fit_site(
    rows: SiteRows, estimator: BaseEstimator, exposure: Column | None, n_histories: int
) -> SiteFit:
    """Fit a clone of the estimator to one site."""
    model, stripped = _fit_within_reach(estimator, rows)
    pairs = lag_terms(model, exposure)
    fit = SiteFit(
        estimator=model,
        requests=[_as_asked(pair.request, stripped) for pair in pairs],
        histories=_sample_histories(model, rows, [pair.term for pair in pairs], n_histories),
        size=effective_size(regressor_of(model), rows),
    )
    return with_scales(fit, rows, exposure)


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
) -> tuple[BaseEstimator, list[LagTerm]]:
    """Return a fitted clone, and the terms that had to be stripped of their chosen basis.

    A basis that was chosen for all sites may have knots beyond one site's exposures. That site's
    own model then gets a penalized curve. Its refit will use as much of the basis as it reaches.
    """
    model = clone(estimator)
    stripped: list[LagTerm] = []
    while True:
        try:
            model.fit(rows.X, rows.y, **_weight_parameter(model, rows.weight))
            return model, stripped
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


def _weight_parameter(model: BaseEstimator, weight: Array | None) -> dict[str, Array]:
    """Return the argument of ``fit`` that takes weights to the last step of any pipeline."""
    if weight is None:
        return {}
    if get_config()["enable_metadata_routing"]:  # then the steps say which of them want weights
        return {"sample_weight": weight}
    prefix = ""
    while hasattr(model, "steps"):
        name, model = model.steps[-1]
        prefix += f"{name}__"
    return {f"{prefix}sample_weight": weight}


def with_scales(fit: SiteFit, rows: SiteRows, exposure: Column | None) -> SiteFit:
    """Return a site's fit with its ``quantiles`` and ``outcome_sd``, from the rows that it used."""
    regressor, features = final_step(fit.estimator, rows.X)
    results, seen = regressor._results(), exposure_of(fit.estimator, exposure)
    all_rows, y, usable = results.rows_with_outcome(features, rows.y)
    weight = np.ones(len(y)) if rows.weight is None else rows.weight
    used = all_rows[usable & (weight > 0)]
    offset = np.zeros(len(used)) if results.fit.offset is None else used.numbers(results.fit.offset)
    return replace(
        fit,
        quantiles=fine_quantiles(seen.observed(used).ravel(), seen.quantiles),
        outcome_sd=link_sd(Outcome(used.take(y), used.take(weight), offset), results.fit.family),
    )


def _sample_histories(
    model: BaseEstimator, rows: SiteRows, terms: list[ExposureTerm], most: int
) -> Array:
    """Return complete histories at even ranks of the latest exposure, to keep its quantiles."""
    regressor, features = final_step(model, rows.X)
    exposure, last = terms[0].exposure, max(term.form.last for term in terms)
    if exposure.integrated:
        raise ValueError("Pooling needs the exposure's lags. Fit behind the two transformers.")
    all_rows = regressor._results().rows(features)
    histories = exposure.window(all_rows).lags(0, last)[~exposure.incomplete(all_rows)]
    # Sort by lag 0 and break ties by the later lags, so that the order of the rows does not matter.
    order = np.lexsort(histories.T[::-1])
    ranks = np.linspace(0, len(histories) - 1, min(most, len(histories))).round().astype(int)
    return histories[order[ranks]]
