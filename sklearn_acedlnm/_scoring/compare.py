"""Score and compare models."""

import time
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
from sklearn.metrics import check_scoring
from sklearn.model_selection import BaseCrossValidator, check_cv
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest
from sklearn.utils.parallel import Parallel, delayed

from .._common.aliases import Array, Label, RowValues, TableLike
from .._estimators import LagEstimator, LagModel
from .._frame.table import as_table, as_vector, listing, named_outcome
from .._results.fitted import Report
from .._transformers import ExposureSplineInterpolator
from .._transformers.pipelines import Models, final_step, named_models, regressor_of

# scikit-learn's ``scoring=`` and ``cv=``.
Scoring: TypeAlias = str | Callable[..., float] | None
Splits: TypeAlias = int | BaseCrossValidator | Iterable[tuple[ArrayLike, ArrayLike]] | None

# The columns of the comparison, in order. The middle ones are there only with folds.
_FIT_COLUMNS = ["loglik", "edf", "aic", "delta_aic", "fit_time"]
_CV_COLUMNS = ["cv_score", "cv_se"]
_STATUS_COLUMNS = ["n_samples", "converged", "error"]


def log_likelihood_scorer(
    estimator: BaseEstimator, X: TableLike, y: RowValues, sample_weight: ArrayLike | None = None
) -> float:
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


class _Fold(NamedTuple):
    """The positions of one fold's rows."""

    train: Array
    test: Array


class _ComparedStrata(NamedTuple):
    """The strata of a conditional likelihood, with a code for each row of X."""

    name: str
    codes: Array


def _strata_of(regressor: BaseEstimator, features: TableLike) -> _ComparedStrata | None:
    if not isinstance(regressor, LagEstimator):
        return None
    results = regressor._results()
    if (term := results.fit.strata) is None:
        return None
    return _ComparedStrata(term.name, term.strata.read(results.rows(features)))


class _ComparedModel:
    """One model of a comparison, with its row of the table.

    A pipeline is cut after its last interpolator, and the steps up to there run once, on all of X.
    Every fold then sees the same histories, whichever rows it has. A `LagModel` cannot be cut, so
    it always gets every row, with the outcomes of the others hidden.

    Attributes
    ----------
    row : dict
        What is known so far of its row of the table.
    usable : ndarray of bool, shape (n_samples,)
        The rows that it can use. A model that has failed rules out none.
    strata : _ComparedStrata or None
        What its likelihood is conditional on.
    quasi : Report or None
        That of its last fit, if it is quasi-Poisson.
    X, rest
        X after the steps up to the cut, and the steps after it.
    cut_seconds : float
        The time that the steps up to the cut took.
    """

    def __init__(self, model: BaseEstimator, X: TableLike, y: Array) -> None:
        """Fit the model to all the rows that it can use."""
        self.row: dict[str, Any] = {"converged": False, "error": None}
        self.usable = np.ones(len(y), bool)
        self.strata: _ComparedStrata | None = None
        self.quasi: Report | None = None
        try:
            self._cut(model, X, y)
            regressor, features = final_step(self._fit_and_record(self.X, y), self.X)
            self.usable = regressor.complete_rows(features)
            self.strata = _strata_of(regressor, features)
        except Exception as error:
            self._record_failure(error)

    def evaluate(self, y: Array, rows: Array, folds: list[_Fold], scoring: Scoring) -> Self:
        """Complete the row, from a fit to the ``rows`` that all models share and from the folds."""
        if self.row["error"] is not None:
            return self
        try:
            if len(rows) != self.row["n_samples"]:
                self._fit_and_record(*self._training_data(y, rows))
            if folds:
                scores = [self._fold_score(y, fold, scoring) for fold in folds]
                se = np.std(scores, ddof=1) / np.sqrt(len(scores)) if len(scores) > 1 else np.nan
                self.row.update(cv_score=np.mean(scores), cv_se=se)
        except Exception as error:
            self._record_failure(error)
        return self

    def _record_failure(self, error: Exception) -> None:
        self.row = {"converged": False, "error": f"{type(error).__name__}: {error}"}

    def _cut(self, model: BaseEstimator, X: TableLike, y: Array) -> None:
        start, model = time.perf_counter(), clone(model)
        steps = model.steps if isinstance(model, Pipeline) else []
        interpolators = [
            position
            for position, (_, step) in enumerate(steps)
            if isinstance(step, ExposureSplineInterpolator)
        ]
        self.X, self.rest = X, model
        if interpolators:
            cut = interpolators[-1] + 1
            self.X, self.rest = model[:cut].fit_transform(X, y), model[cut:]
        self.cut_seconds = time.perf_counter() - start

    def _fit_and_record(self, X: TableLike, y: Array) -> BaseEstimator:
        start = time.perf_counter()
        fitted = clone(self.rest).fit(X, y)
        regressor = regressor_of(fitted)
        self.row.update(
            loglik=regressor.loglik_,
            edf=regressor.edf_,
            aic=regressor.aic_,
            fit_time=self.cut_seconds + time.perf_counter() - start,
            n_samples=regressor.n_samples_fit_,
            converged=regressor.converged_,
        )
        if isinstance(regressor, LagEstimator) and regressor.family == "quasipoisson":
            self.quasi = regressor._results().fit.report
        return fitted

    def _fold_score(self, y: Array, fold: _Fold, scoring: Scoring) -> float:
        fitted = clone(self.rest).fit(*self._training_data(y, fold.train))
        regressor = regressor_of(fitted)
        self.row["converged"] &= regressor.converged_
        # With a time, a LagModel's test rows find their history in the fit. By row order they do
        # not, so it gets every row once more.
        if isinstance(regressor, LagModel) and regressor.time_ is None:
            X_test, y_test = self.X, _hidden_outside(y, fold.test)
        else:
            X_test, y_test = _rows_at(self.X, fold.test), y[fold.test]
        return check_scoring(fitted, scoring)(fitted, X_test, y_test)

    def _training_data(self, y: Array, rows: Array) -> tuple[TableLike, Array]:
        """Return an X and y with which the model learns from these rows alone."""
        if isinstance(regressor_of(self.rest), LagModel):
            return self.X, _hidden_outside(y, rows)
        return _rows_at(self.X, rows), y[rows]


def _fit_compared(model: BaseEstimator, X: TableLike, y: Array) -> _ComparedModel:
    """Stand in for the class, which `delayed` would wrap in a way that cannot be pickled."""
    return _ComparedModel(model, X, y)


def _hidden_outside(y: Array, rows: Array) -> Array:
    """Return y with NaN in all but these positions."""
    return np.where(np.isin(np.arange(len(y)), rows), y, np.nan)


def _rows_at(table: Any, rows: Array) -> TableLike:
    """Return rows by position, of whatever kind of table a user or a transformer gave."""
    if hasattr(table, "iloc"):
        return table.iloc[rows]
    if hasattr(table, "column_names"):  # an Arrow table
        return table.take(rows)
    if hasattr(table, "shape"):
        return table[rows]
    return np.asarray(table)[rows]


def _unlike_likelihoods(models: dict[Label, _ComparedModel], rows: Array) -> str | None:
    """Return a warning if the models divide these ``rows`` into different strata.

    A likelihood that is given each stratum's total has less to explain, and is always the higher.
    """
    alike: dict[bytes, list[Label]] = {}
    for name, model in models.items():
        if model.row["error"] is None:
            # Numbered in order of appearance, the same strata are alike under any labels.
            codes = b"" if model.strata is None else pd.factorize(model.strata.codes[rows])[0].data
            alike.setdefault(bytes(codes), []).append(name)
    if len(alike) < 2:
        return None
    kinds = []
    for names in alike.values():
        strata = models[names[0]].strata
        kinds.append(f"{'none' if strata is None else strata.name} in {listing(names)}")
    return (
        f"The likelihoods are conditional on different strata ({'; '.join(kinds)}), so they "
        "describe different data and are not ranked: delta_aic is NaN. Compare loglik, aic and "
        "cv_score only among models with the same strata. To compare strata, give each set a "
        "Factor in place of Strata."
    )


def _add_qaic(table: pd.DataFrame, models: dict[Label, _ComparedModel]) -> None:
    """Give the quasi-Poisson models a QAIC, all at the scale of the richest of them.

    Each model's own scale takes up what that model misses, so QAICs at their own scales do not
    measure the same thing (Burnham and Anderson 2002, section 2.5).
    """
    reports = {name: m.quasi for name, m in models.items() if m.quasi and not m.row["error"]}
    if not reports:
        return
    richest = max(reports, key=lambda name: reports[name].edf)
    scale = reports[richest].scale
    qaic = np.array([reports[name].qaic(scale) if name in reports else np.nan for name in models])
    place = len(_FIT_COLUMNS) - 1
    table.insert(place, "qaic", qaic)
    table.insert(place + 1, "delta_qaic", qaic - np.nanmin(qaic))
    table.insert(place + 2, "qaic_scale", np.where(np.isnan(qaic), np.nan, scale))
    table.attrs.update(qaic_scale=scale, qaic_scale_from=richest)


def compare_models(
    models: Models,
    X: TableLike,
    y: RowValues,
    cv: Splits = None,
    *,
    groups: ArrayLike | None = None,
    scoring: Scoring = log_likelihood_scorer,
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
        keeps its row, with the reason under ``error``, and gets a warning. Likelihoods that
        are conditional on different `Strata` cannot be ranked: ``delta_aic`` is then NaN.
        Quasi-Poisson models also get ``qaic`` and ``delta_qaic``, all at one ``qaic_scale``: that
        of the one with the most ``edf``, which ``attrs["qaic_scale_from"]`` names.

    Examples
    --------
    >>> from sklearn_acedlnm import GAMRegressor, compare_models
    >>> from sklearn_acedlnm.simulation import make_ace
    >>> data = make_ace(random_state=0)
    >>> models = {"ACE": data.pipeline(), "lag 0": data.pipeline(GAMRegressor())}
    >>> compare_models(models, data.X, data.y)["aic"].idxmin()
    'ACE'
    """
    named = named_models(models)
    outcome = as_vector(named_outcome(X, y), "y", as_table(X, "compare_models"))
    parallel = Parallel(n_jobs)

    # 1. Fit each model, to learn which rows it can use.
    compared = parallel(delayed(_fit_compared)(model, X, outcome) for model in named.values())

    # 2. Keep the rows that all can use, in the whole and in each fold.
    shared = np.all([~np.isnan(outcome), *(each.usable for each in compared)], axis=0)
    positions = np.arange(len(outcome))
    splits = [] if cv is None else check_cv(cv).split(X, outcome, groups)
    folds = [
        _Fold(train=positions[train][shared[train]], test=positions[test][shared[test]])
        for train, test in splits
    ]

    # 3. Refit the models that had other rows, and score the folds.
    compared = parallel(
        delayed(each.evaluate)(outcome, positions[shared], folds, scoring) for each in compared
    )
    cv_columns = _CV_COLUMNS if folds else []
    table = pd.DataFrame(
        [each.row for each in compared],
        index=pd.Index(list(named), name="model"),
        columns=_FIT_COLUMNS + cv_columns + _STATUS_COLUMNS,
    )
    table["delta_aic"] = table["aic"] - table["aic"].min()
    by_name = dict(zip(named, compared, strict=True))
    _add_qaic(table, by_name)
    if message := _unlike_likelihoods(by_name, shared):
        table[table.columns.intersection(["delta_aic", "delta_qaic"])] = np.nan
        warnings.warn(message, UserWarning, stacklevel=2)
    for name, error in table["error"].dropna().items():
        warnings.warn(f"The model {name!r} failed. {error}", UserWarning, stacklevel=2)
    return table
