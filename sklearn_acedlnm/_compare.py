"""Score and compare models, through their public methods alone."""

import time
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest
from sklearn.utils.parallel import Parallel, delayed

from ._estimators.lag_model import LagModel
from ._frame.table import as_table, as_vector, named_outcome
from ._pipelines import final_step, named_models, take_rows
from ._transformers import ExposureSplineInterpolator

_COLUMNS = ["loglik", "edf", "aic", "delta_aic", "fit_time"]
_TRAILING = ["n_samples", "converged", "error"]


def log_likelihood_scorer(estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
    """Return the mean log-likelihood of the complete rows; pass it as ``scoring=``.

    Unlike D², it rewards the right dispersion as well as the right mean. A quasi family has no
    likelihood, and scores NaN.

    Parameters
    ----------
    estimator : LagModel, regressor, Pipeline or fitted search
        A fitted model that ends in one of this package's regressors.
    X : DataFrame or array of shape (n_samples, n_features)
        What ``estimator`` takes.
    y : column name or array-like of shape (n_samples,)
        The outcome.
    sample_weight : array-like of shape (n_samples,), default=None
        How many rows each row stands for. Under metadata routing it is always requested.

    Returns
    -------
    float
        Greater is better.

    Examples
    --------
    >>> from sklearn.model_selection import TimeSeriesSplit, cross_val_score
    >>> from sklearn_acedlnm import log_likelihood_scorer
    >>> from sklearn_acedlnm.simulation import make_ace
    >>> data = make_ace(random_state=0)
    >>> cross_val_score(data.pipeline(), data.X, data.y, cv=TimeSeriesSplit(2),
    ...                 scoring=log_likelihood_scorer).shape
    (2,)
    """
    regressor, features = final_step(estimator, X)
    return regressor.log_likelihood(features, named_outcome(X, y), sample_weight)


def _scorer_routing() -> MetadataRequest:
    request = MetadataRequest(owner="log_likelihood_scorer")
    request.score.add_request(param="sample_weight", alias=True)
    return request


# Under metadata routing, scikit-learn gives a plain function no weights unless it asks.
log_likelihood_scorer.get_metadata_routing = _scorer_routing  # type: ignore[attr-defined]


class _Entry:
    """One model, cut after its interpolator so that every fold sees the same histories.

    A `LagModel` cannot be cut, so it gets every row, with the outcomes of the others hidden.
    """

    def __init__(self, model: Any, X: Any, y: Any) -> None:
        self.row: dict[str, Any] = {"converged": False, "error": None}
        self.usable = np.ones(len(y), bool)
        self.attempt(self._prepare, model, X, y)

    def attempt(self, work: Any, *arguments: Any) -> "_Entry":
        """Do ``work`` unless this model has failed, and record a failure."""
        if self.row["error"] is None:
            try:
                work(*arguments)
            except Exception as error:
                self.row = {"converged": False, "error": f"{type(error).__name__}: {error}"}
        return self

    def _prepare(self, model: Any, X: Any, y: Any) -> None:
        start, model = time.perf_counter(), clone(model)
        steps = model.steps if isinstance(model, Pipeline) else []
        cuts = [
            i + 1 for i, (_, s) in enumerate(steps) if isinstance(s, ExposureSplineInterpolator)
        ]
        self.X, self.rest = (
            (model[: cuts[-1]].fit_transform(X, y), model[cuts[-1] :]) if cuts else (X, model)
        )
        self.seconds = time.perf_counter() - start
        regressor, features = final_step(self._fit(self.X, y), self.X)
        self.usable = regressor.complete_rows(features)

    def _fit(self, X: Any, y: Any) -> Any:
        start = time.perf_counter()
        fitted = clone(self.rest).fit(X, y)
        regressor = final_step(fitted)[0]
        self.row.update(
            loglik=regressor.loglik_,
            edf=regressor.edf_,
            aic=regressor.aic_,
            fit_time=self.seconds + time.perf_counter() - start,
            n_samples=regressor.n_samples_fit_,
            converged=regressor.converged_,
        )
        return fitted

    def _part(self, y: Any, rows: Any, whole: bool) -> tuple[Any, Any]:
        if not whole:
            return take_rows(self.X, rows), y[rows]
        return self.X, np.where(np.isin(np.arange(len(y)), rows), y, np.nan)

    def finish(self, y: Any, rows: Any, folds: list[Any], scoring: Any) -> None:
        whole = isinstance(final_step(self.rest)[0], LagModel)
        if len(rows) != self.row["n_samples"]:
            self._fit(*self._part(y, rows, whole))
        scores = []
        for train, test in folds:
            fitted = clone(self.rest).fit(*self._part(y, train, whole))
            last = final_step(fitted)[0]
            self.row["converged"] &= last.converged_
            # With a time, the test rows find their history in the fit; by row order they do not.
            held_out = self._part(y, test, whole and last.time_ is None)
            scores.append(check_scoring(fitted, scoring)(fitted, *held_out))
        if scores:
            error = np.std(scores, ddof=1) / np.sqrt(len(scores)) if len(scores) > 1 else np.nan
            self.row.update(cv_score=np.mean(scores), cv_se=error)


def compare_models(
    models: Any,
    X: Any,
    y: Any,
    cv: Any = None,
    *,
    groups: Any = None,
    scoring: Any = log_likelihood_scorer,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Fit several models to the same rows and folds, and tabulate them.

    Only the rows that every model can use are used. Exposure histories are built once, from
    all of X, so shuffled folds are safe; outcomes never cross folds.

    Parameters
    ----------
    models : dict, or list of models or of (name, model)
        `LagModel`, regressors of this package, or pipelines that end in one. They are cloned.
    X : DataFrame or array of shape (n_samples, n_features)
        What each model takes.
    y : column name or array-like of shape (n_samples,)
        The outcome.
    cv : int, splitter or iterable of (train, test), default=None
        The folds; a number gives that many unshuffled blocks. None skips cross-validation.
    groups : array-like of shape (n_samples,), default=None
        Labels for a splitter that needs them.
    scoring : str, callable or None, default=log_likelihood_scorer
        The held-out score. None takes D², which also serves a quasi family.
    n_jobs : int, default=None
        The number of joblib workers.

    Returns
    -------
    DataFrame
        One row for each model, in the given order: ``loglik``, ``edf``, ``aic``, ``delta_aic``,
        ``fit_time`` (seconds); with ``cv``, the mean ``cv_score`` and its standard error over
        folds, ``cv_se``; then ``n_samples``, ``converged`` and ``error``. A model that fails
        keeps its row, with the reason under ``error``, and gets a warning.

    Examples
    --------
    >>> from sklearn_acedlnm import GAMRegressor, compare_models
    >>> from sklearn_acedlnm.simulation import make_ace
    >>> data = make_ace(random_state=0)
    >>> models = {"ACE": data.pipeline(), "lag 0": data.pipeline(GAMRegressor())}
    >>> compare_models(models, data.X, data.y)["aic"].idxmin()
    'ACE'
    """
    named: Mapping[str, Any] = named_models(models)
    y = as_vector(named_outcome(X, y), "y", as_table(X, "compare_models"))
    parallel = Parallel(n_jobs)
    entries = parallel(delayed(_Entry)(model, X, y) for model in named.values())
    common = np.all([~np.isnan(y), *(entry.usable for entry in entries)], axis=0)
    splits = [] if cv is None else check_cv(cv).split(X, y, groups)
    folds = [[np.arange(len(y))[part][common[part]] for part in split] for split in splits]
    rows = np.flatnonzero(common)
    entries = parallel(
        delayed(entry.attempt)(entry.finish, y, rows, folds, scoring) for entry in entries
    )
    table = pd.DataFrame(
        [entry.row for entry in entries],
        index=pd.Index(list(named), name="model"),
        columns=_COLUMNS + ["cv_score", "cv_se"] * bool(folds) + _TRAILING,
    )
    table["delta_aic"] = table["aic"] - table["aic"].min()
    for name, error in table["error"].dropna().items():
        warnings.warn(f"The model {name!r} failed. {error}", UserWarning, stacklevel=2)
    return table
