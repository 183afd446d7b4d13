"""The parts of one site's fitted model, which may be a `LagModel` or a pipeline."""

from typing import NamedTuple

from sklearn.base import BaseEstimator

from ..._frame.exposure import Exposure
from ..._pipelines import regressor_of
from ..._results.fitted import Results
from ..._terms import ExposureTerm, LagTerm
from ..._typing import Column


class RequestAndTerm(NamedTuple):
    """A lag term as it was asked for, and as it was fitted."""

    request: LagTerm
    term: ExposureTerm


def results_of(estimator: BaseEstimator) -> Results:
    return regressor_of(estimator)._results()


def lag_terms(estimator: BaseEstimator, exposure: Column | None) -> list[RequestAndTerm]:
    """Return the terms of an exposure; None is the model's main or only one."""
    results = regressor_of(estimator)._results()
    own = [id(term) for term in results.terms_of(exposure)]
    pairs = zip(results.fit.requests, results.fit.terms, strict=True)
    return [RequestAndTerm(request, term) for request, term in pairs if id(term) in own]


def exposure_of(estimator: BaseEstimator, exposure: Column | None) -> Exposure:
    """Return what the model saw of an exposure in training."""
    return lag_terms(estimator, exposure)[0].term.exposure
