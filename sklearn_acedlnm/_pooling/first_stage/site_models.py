"""One site's rows, and the parts of its fitted model, which may be a `LagModel` or a pipeline."""

from dataclasses import dataclass
from typing import NamedTuple, cast

import pandas as pd
from sklearn.base import BaseEstimator

from ..._common.aliases import Array, Column
from ..._design import Design
from ..._frame.exposure import Exposure
from ..._results.fitted import Results
from ..._terms import (
    Ace,
    AverageForm,
    CrossBasis,
    CrossBasisForm,
    DistributedLag,
    ExposureTerm,
    FittedBasis,
    LagTerm,
    MovingAverage,
    UnpenalizedBasis,
)
from ..._transformers.pipelines import regressor_of


@dataclass
class SiteRows:
    """The data of one site.

    The first fit leaves here its ``design``, less the first exposure's terms. A later stage that
    finds none, as after a checkpoint or in another process, builds the same again.
    """

    X: pd.DataFrame
    y: pd.Series
    weight: Array | None
    design: Design | None = None


class RequestAndTerm(NamedTuple):
    """A lag term as it was asked for, and as it was fitted."""

    request: LagTerm
    term: ExposureTerm


def results_of(estimator: BaseEstimator) -> Results:
    return regressor_of(estimator)._results()


def lag_terms(estimator: BaseEstimator, exposure: Column | None) -> list[RequestAndTerm]:
    """Return the terms of an exposure; None is the model's main one, or else its first."""
    results = results_of(estimator)
    if exposure is None and results.exposure is None and results.fit.exposures:
        exposure = results.fit.exposures[0]
    own = [term.name for term in results.terms_of(exposure)]
    pairs = zip(results.fit.requests, results.fit.exposure_terms, strict=False)
    return [
        RequestAndTerm(cast(LagTerm, request), term) for request, term in pairs if term.name in own
    ]


def exposure_of(estimator: BaseEstimator, exposure: Column | None) -> Exposure:
    """Return what the model saw of an exposure in training."""
    return lag_terms(estimator, exposure)[0].term.exposure


def why_not_pooled(pairs: list[RequestAndTerm]) -> str | None:
    """Return why an exposure's terms cannot be pooled, or None if they can."""
    for request, term in pairs:
        if not isinstance(request, Ace | CrossBasis | DistributedLag | MovingAverage):
            return (
                f"TwoStageModel cannot pool {request!r}. Give each exposure an Ace, CrossBasis, "
                "DistributedLag or MovingAverage, and ask contrast for their joint effect."
            )
        if term.exposure.integrated:
            return "Pooling needs the exposure's lags. Fit behind the two transformers."
    return None


def chosen_basis(term: ExposureTerm) -> FittedBasis | None:
    """Return the chosen basis along exposure of a cross-basis or a moving average, if any."""
    along_exposure = None
    if isinstance(term.form, CrossBasisForm):
        along_exposure = term.form.margin
    elif isinstance(term.form, AverageForm):
        along_exposure = term.form.spline
    return along_exposure.chosen if isinstance(along_exposure, UnpenalizedBasis) else None
