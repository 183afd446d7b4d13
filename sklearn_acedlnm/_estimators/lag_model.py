"""A whole analysis of a raw frame."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from importlib import import_module
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._arguments import check_integer
from .._design import listed_terms
from .._docstrings import shared_docs
from .._frame.dates import holds_dates
from .._frame.exposure import Axis, Exposure, Rows
from .._frame.table import (
    MAX_LAG,
    Table,
    as_table,
    as_vector,
    named_outcome,
    read_after_fit,
    read_for_fit,
)
from .._results.fitted import Results
from .._state import public
from .._terms import Ace, LagTerm, Term
from .._transformers import ExposureSplineInterpolator, LagIntegralTransformer
from .._warn import warn
from .ace import AceDLNMRegressor
from .adjustment import automatic_terms
from .base import LagEstimator
from .form_choice import choose_form

_INTERPOLATOR = ("group", "step", "max_gap", "series", "causal", "min_history")
_REGRESSOR = (
    *("family", "offset", "covariance", "theta", "smoothing", "laml", "n_starts", "n_draws"),
    *("smoothing_uncertainty", "max_iter", "tol", "verbose", "random_state"),
)
_FROM_REGRESSOR = (
    *("lag_terms_", "exposures_", "theta_", "scale_", "loglik_", "edf_", "aic_", "laml_"),
    *("smoothing_", "autoregression_", "converged_", "n_iter_", "n_samples_fit_", "step_"),
)
_SEARCH_QUANTILES = (2, -3)  # of the stored half percents: the 1st and the 99th percentile


@public
@shared_docs
class LagModel(LagEstimator):
    """How an exposure over the past days drives an outcome, with careful defaults.

    It takes raw frames, in `fit` and in every result. It adjusts for trend, season and weekday,
    models the outcome's serial correlation, gives robust intervals, and checks the fit. Columns
    that nothing names are ignored.

    Parameters
    ----------
    exposure : column name, lag term, or list of lag terms on one column
        What the results speak of. A column gets `Ace`, unless the data clearly reject one set of
        lag weights; then it gets `CrossBasis`.
    time : column or list of columns, default=None
        Dates, or numbers. None takes an index of dates, or the frame's only column of dates.
    max_lag : int or dict by exposure, default=14
        The longest lag, in steps of the time, for lag terms that have none of their own.
    terms : list of terms, default=()
        Other exposures and covariates. A trend, season, weekday or `Autoregressive` here
        replaces the automatic one.
    adjust : "auto" or None, default="auto"
        "auto" adds what the step and length of the series call for: a slow trend, a season, a
        daily cycle, the weekday and `Autoregressive`, each by ``group``. Cycles need dates.
    family : str, default="negbin"
        The outcome's distribution; or "poisson", "quasipoisson", "gamma", "gaussian", "binomial".
    group : column or list of columns, default=None
        What tells separate series apart, such as sites. They share the exposure's effect.
    offset : column name, default=None
        A column that is added on the link scale, such as log population.
    covariance : {"robust", "model"}, default="robust"
        "robust" widens each interval to that of a sandwich estimate, where that is the wider.
    form_uncertainty : "auto" or bool, default="auto"
        Whether intervals allow for the form of an `Ace` being wrong, as in `AceDLNMRegressor`.
        "auto" does, unless the whole model is given: a lag term, with ``adjust=None``.
    step, max_gap, series, causal, min_history
        As in `ExposureSplineInterpolator`.
    n_lag_basis : int, default=20
        The number of basis functions for lag weights: ``n_basis`` of `LagIntegralTransformer`.
    theta, smoothing, laml, n_starts
        As in `AceDLNMRegressor`.
    {control_parameters}

    Attributes
    ----------
    form_ : lag term, or list of them
        The exposure's term.
    form_reason_ : str
        Why it has that form.
    form_pvalue_ : float
        The p-value of the test of one set of lag weights; NaN if the form was given.
    time_ : column name or None
        The time that was used.
    pipeline_ : Pipeline
        The three fitted steps: ``exposure``, ``lags`` and ``model``.
    {attributes}

    Examples
    --------
    >>> from sklearn_acedlnm import LagModel
    >>> from sklearn_acedlnm.simulation import make_ace
    >>> data = make_ace(random_state=0)
    >>> model = LagModel("exposure", time="time").fit(data.X, data.y)
    >>> model.form_
    Ace('exposure', max_lag=14)
    >>> list(model.rate_ratio(per=5).columns)
    ['value', 'estimate', 'lower', 'upper']
    """

    exposure: Any
    time: Any
    max_lag: Any
    adjust: str | None
    group: Any
    step: Any
    series: Any
    n_lag_basis: int
    form_uncertainty: bool | str
    form_: Any
    form_reason_: str
    form_pvalue_: float
    time_: Any
    _steps: list[Any]

    def __init__(
        self,
        exposure: Any,
        time: Any = None,
        *,
        max_lag: int | Mapping[Any, int] = 14,
        terms: Any = (),
        adjust: str | None = "auto",
        family: str = "negbin",
        group: Any = None,
        offset: Any = None,
        covariance: str = "robust",
        form_uncertainty: bool | str = "auto",
        step: Any = None,
        max_gap: int = 2,
        series: Any = None,
        causal: bool = False,
        min_history: int | None = None,
        n_lag_basis: int = 20,
        theta: float | None = None,
        smoothing: Any = None,
        laml: str = "stable",
        n_starts: int | str = "auto",
        n_draws: int = 1000,
        smoothing_uncertainty: bool | str = "auto",
        max_iter: int = 200,
        tol: float = 1e-5,
        verbose: int = 0,
        random_state: Any = 0,
    ) -> None:
        self._store(locals())

    @shared_docs
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model, leaving out rows with an incomplete history or a missing value.

        A fit that fails or is interrupted leaves the model as it was.

        Parameters
        ----------
        X : DataFrame or array of shape (n_samples, n_features)
            The rows, in any order.
        y : column name or array-like of shape (n_samples,)
            The outcome; NaN where it is missing.
        {sample_weight}

        Returns
        -------
        self
            The fitted model.
        """
        if self.adjust not in ("auto", None):
            raise ValueError(f'adjust must be "auto" or None; got {self.adjust!r}.')
        given, doubt = isinstance(self.exposure, LagTerm | list), self.form_uncertainty
        if not isinstance(doubt, bool | np.bool_ | str) or doubt not in (True, False, "auto"):
            raise ValueError(f'form_uncertainty must be True, False or "auto"; got {doubt!r}.')
        fitted = object.__new__(type(self))
        table = read_for_fit(fitted, X)
        outcome_name = y if isinstance(y, str) else None
        y, rows = named_outcome(X, y), Rows(table)
        own, listed = ([self._settled(rows, t) for t in part] for part in self._requests())
        lagged = [term for term in own + listed if isinstance(term, LagTerm)]
        series = [term for term in lagged if not _is_wide(rows, term)]
        time = self._time(table) if series or self.time is not None else None
        if time is None and series and self.adjust:
            warn(
                'X has no time, so adjust="auto" adds no trend, season or latent process, and the '
                "intervals may be too narrow. Name it with time=, or set adjust=None."
            )
        steps, features = self._transformers(series, time), X
        for step in filter(None, steps):
            features = step.fit_transform(features, y)
        others = listed + self._adjustment(Rows(as_table(features, "LagModel")), y, time, listed)

        settings = {name: getattr(self, name) for name in _REGRESSOR}
        automatic = bool(self.adjust) or not given
        settings["form_uncertainty"] = automatic if isinstance(doubt, str) else doubt
        regressor = AceDLNMRegressor(terms=own + others, **settings)
        regressor._fit_quietly(features, y, sample_weight, repeat=False)
        reason, pvalue = "as asked", np.nan
        if not given:
            reason, pvalue, regressor = choose_form(regressor, features, y, sample_weight)
        regressor._warn_if_unconverged()

        form = regressor.terms[: len(own)]
        fitted.__dict__.update({name: getattr(regressor, name) for name in _FROM_REGRESSOR})
        fitted.__dict__.update(
            form_=form if len(form) > 1 else form[0],
            form_reason_=reason,
            form_pvalue_=pvalue,
            time_=time,
            _outcome_name=outcome_name,
            terms_=regressor.terms_[len(own) :],
            _steps=[*steps, regressor],
        )
        kept = {name: value for name, value in vars(self).items() if not name.endswith("_")}
        self.__dict__ = kept | vars(fitted)
        return self

    def _requests(self) -> tuple[list[Any], list[Term]]:
        """Return the exposure's terms, and the others."""
        if isinstance(self.terms, str):
            raise ValueError(f"terms of LagModel must be a list of terms; got {self.terms!r}.")
        exposure, listed = self.exposure, listed_terms(self.terms)
        if isinstance(exposure, Hashable) and not isinstance(exposure, Term | None):
            return [Ace(exposure)], listed
        own = exposure if isinstance(exposure, list) else [exposure]
        if not all(isinstance(t, LagTerm) for t in own) or len({t.column for t in own}) != 1:
            raise ValueError(
                f"exposure must be one column, or lag terms on one column; got {exposure!r}. Put "
                "other exposures in terms=, as in terms=[CrossBasis('temp')]. For the columns of "
                "a wide table, pass Ace([...])."
            )
        return list(own), listed

    def _settled(self, rows: Rows, term: Any) -> Any:
        """Return the term with the model's ``max_lag`` where it has none."""
        if getattr(term, "max_lag", 0) is not None:
            return term
        if _is_wide(rows, term):
            return replace(term, max_lag=len(term.column) - 1)
        max_lag = self.max_lag
        if isinstance(max_lag, Mapping | pd.Series):
            max_lag = max_lag.get(term.column)
        return replace(
            term, max_lag=check_integer(max_lag, f"max_lag of {term.column!r}", 0, MAX_LAG)
        )

    def _time(self, table: Table) -> Any:
        if self.time is not None:
            return tuple(self.time) if isinstance(self.time, list | pd.Index) else self.time
        index = table.frame.index
        levels = [
            name for name in index.names if name and holds_dates(index.get_level_values(name))
        ]
        if levels or holds_dates(index):
            return levels[0] if levels else "index"
        dates = [name for name in table.names if holds_dates(table.column(name))]
        return dates[0] if len(dates) == 1 else None

    def _named_time(self, time: Any) -> Any:
        """Return the time as ``time=`` of the interpolator, which finds an index by itself."""
        return self.time if self.time is not None or time == "index" else time

    def _transformers(self, terms: list[LagTerm], time: Any) -> list[Any]:
        if not terms:
            return [None, None]
        max_lags: dict[Hashable, int] = {}
        for term in terms:
            max_lags[term.column] = max(max_lags.get(term.column, 0), term._lags(0)[1])
        settings = {name: getattr(self, name) for name in _INTERPOLATOR}
        first = ExposureSplineInterpolator(
            list(max_lags), self._named_time(time), max_lags, **settings
        )
        return [first, LagIntegralTransformer(self.n_lag_basis)]

    def _adjustment(self, rows: Rows, y: Any, time: Any, listed: list[Term]) -> list[Term]:
        if time is None or self.adjust is None:
            return []
        grid = Axis.learn(rows.table, self._named_time(time), self.group, self.step).grid
        known = np.ones(len(rows), bool) if y is None else ~np.isnan(as_vector(y, "y", rows.table))
        group = tuple(self.group) if isinstance(self.group, list | pd.Index) else self.group
        return automatic_terms(rows[known] if known.any() else rows, time, group, grid, listed)

    @property
    def pipeline_(self) -> Pipeline:
        """The three fitted steps."""
        check_is_fitted(self)
        steps = ["passthrough" if step is None else step for step in self._steps]
        return Pipeline(list(zip(("exposure", "lags", "model"), steps, strict=True)))

    def _features(self, X: Any) -> Table:
        read_after_fit(self, X)  # so that a wrong number of unnamed columns is refused by name
        for step in filter(None, self._steps[:2]):
            X = step.transform(X)
        return read_after_fit(self._steps[-1], X)

    def _outcome(self, X: Any, y: Any) -> Any:
        if isinstance(y, str) and self._outcome_name not in (None, y):
            warn(
                f"This model was fitted to {self._outcome_name!r}, but y is {y!r}. Fit a model to "
                f"{y!r}, or pass its values if it is the same outcome under another name."
            )
        return named_outcome(X, y)

    def _results(self) -> Results:
        check_is_fitted(self)
        fit = self._steps[-1]._results().fit
        first = self.form_[0] if isinstance(self.form_, list) else self.form_
        facts = {} if self.form_reason_ == "as asked" else {"Form": self.form_reason_}
        name = fit.terms[fit.requests.index(first)].exposure.name
        sampling = self._sampling()._replace(expects_line=False)
        return Results(fit, sampling, self._features, self._outcome, name, _SEARCH_QUANTILES, facts)

    def plot(self, **options: Any) -> Any:
        """Draw the overview figure.

        Parameters
        ----------
        **options
            Passed to `plotting.OverviewDisplay.from_estimator`, such as ``reference``.

        Returns
        -------
        OverviewDisplay
            Its ``figure_`` can be saved.
        """
        plotting = import_module("sklearn_acedlnm.plotting")  # a higher layer, and slow to load
        return plotting.OverviewDisplay.from_estimator(self, **options)

    # What `refits` needs of an estimator.

    def _last_step(self) -> AceDLNMRegressor:
        return self._steps[-1]

    def _exposure_record(self, X: Any, exposure: Exposure) -> tuple[Table, list[str], Axis | None]:
        table = read_after_fit(self, X) if self.series is None else as_table(self.series, "series")
        if self.time_ is None:
            return table, [], None
        step = self.step if self.series is None else None
        return (
            table,
            [exposure.name],
            Axis.learn(table, self._named_time(self.time_), self.group, step),
        )

    def _with_record(self, X: Any, record: Any) -> tuple[Any, Any]:
        if self.series is not None:
            return clone(self).set_params(series=record), X
        return self, record if hasattr(self, "feature_names_in_") else record.to_numpy()

    def _parameters_for(self, exposure: list[LagTerm], others: list[Term]) -> dict[str, Any]:
        kept = {"form_uncertainty": self._last_step().form_uncertainty}
        return {"exposure": exposure, "terms": others, "adjust": None, "smoothing": None, **kept}

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if self.__sklearn_is_fitted__() and self.series is getattr(self._steps[0], "series", ...):
            del state["series"]  # the interpolator saves it, without the columns it does not need
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "series" not in vars(self):
            self.series = self._steps[0].series

    def __sklearn_is_fitted__(self) -> bool:
        return "_steps" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # it ignores the columns that nothing names
        return tags


def _is_wide(rows: Rows, term: LagTerm) -> bool:
    return isinstance(term.column, tuple) and str(term.column) not in rows.table.names
