"""A whole analysis of a raw frame."""

import numbers
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from importlib import import_module
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn import config_context
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .. import _forecasting
from .._common.aliases import Column, Duration, RowValues, Seed, TableLike, TimeColumns
from .._common.arguments import check_integer
from .._common.docstrings import shared_docs
from .._common.warn import warn
from .._design import Design, listed_terms
from .._families import FAMILIES
from .._fitting import Estimate, FixedSmoothing, FormChoice, Settings, WarmStart, fit_model
from .._frame.dates import holds_dates
from .._frame.exposure import AXIS_ATTRIBUTE, Axis, Exposure, Rows, noted_axis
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
from .._saving.state import public
from .._terms import Ace, ExposureTerm, LagTerm, Reach, Term
from .._transformers import ExposureSplineInterpolator, LagIntegralTransformer
from .ace import AceDLNMRegressor
from .adjustment import automatic_terms, unadjusted_cycle
from .base import LagEstimator
from .parameters import ByExposure, Terms, check_bool_or_auto
from .refits import ExposureRecord

# The minimum risk is sought between the 1st and the 99th percentile. These are their positions
# among an exposure's stored quantiles, which lie half a percent apart.
_SEARCH_QUANTILES = (2, -3)


class _Transformers(NamedTuple):
    """The steps before the regressor. A wide table, which has its lags already, needs neither."""

    interpolator: ExposureSplineInterpolator | None
    integrator: LagIntegralTransformer | None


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
        What the results speak of. A column is fitted both as an `Ace` and as a `CrossBasis`. The
        estimates are those of the form with the more evidence, and intervals count both.
        `lag_weights` and `response_curve` are those of the `Ace`, unless the data reject it.
    time : column or list of columns, default=None
        Dates, or numbers; for those, say what a step is, as with ``step="day"``. None takes an
        index of dates, or the frame's only column of dates.
    max_lag : int or dict by exposure, default=14
        The longest lag, in steps of the time, for lag terms that have none of their own.
    terms : list of terms, default=()
        Other exposures and covariates. A trend, season, weekday or `Autoregressive` here
        replaces the automatic one.
    adjust : "auto" or None, default="auto"
        "auto" adds what the step and length of the series call for: a slow trend, a season, a
        daily cycle, the weekday and `Autoregressive`, each by ``group``. Groups that have the same
        shocks share one process. Cycles need dates, or numbers with a ``step`` in words.
    family : str, default="negbin"
        The outcome's distribution; or "poisson", "quasipoisson", "gamma", "gaussian", "binomial".
        "cox" is proportional hazards, on a row for each person and step at risk, as from
        `reshape.person_periods`. Each time then has its own baseline hazard, so ``adjust`` adds
        nothing, and histories are always ``causal``.
    group : column or list of columns, default=None
        What tells separate series apart, such as sites. They share the exposure's effect. In a
        cohort it is the person, by whom robust intervals cluster.
    offset : column name, default=None
        A column that is added on the link scale, such as log population.
    covariance : {"robust", "model"}, default="robust"
        "robust" widens each interval to that of a sandwich estimate, where that is the wider.
    form_uncertainty : "auto" or bool, default="auto"
        Whether intervals allow for the form being wrong, as in `AceDLNMRegressor`. "auto" does,
        unless the whole model is given: a lag term, with ``adjust=None``.
    step, max_gap, series, causal, min_history, absent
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
    form_probability_ : float
        How much it counts against the other form, at least a half; one if the data reject the
        `Ace`, and NaN if the form was given.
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

    def __init__(
        self,
        exposure: Column | LagTerm | list[LagTerm],
        time: TimeColumns | None = None,
        *,
        max_lag: ByExposure[int] = 14,
        terms: Terms = (),
        adjust: str | None = "auto",
        family: str = "negbin",
        group: Column | Sequence[Column] | None = None,
        offset: Column | None = None,
        covariance: str = "robust",
        form_uncertainty: bool | str = "auto",
        step: Duration | None = None,
        max_gap: int = 2,
        series: TableLike | None = None,
        causal: bool = False,
        min_history: int | None = None,
        absent: ByExposure[float | None] = None,
        n_lag_basis: int = 20,
        theta: float | None = None,
        smoothing: FixedSmoothing = None,
        laml: str = "stable",
        n_starts: int | str = "auto",
        n_draws: int = 1000,
        smoothing_uncertainty: bool | str = "auto",
        max_iter: int = 200,
        tol: float = 1e-5,
        verbose: int = 0,
        random_state: Seed = 0,
    ) -> None:
        self.exposure = exposure
        self.time = time
        self.max_lag = max_lag
        self.terms = terms
        self.adjust = adjust
        self.family = family
        self.group = group
        self.offset = offset
        self.covariance = covariance
        self.form_uncertainty = form_uncertainty
        self.step = step
        self.max_gap = max_gap
        self.series = series
        self.causal = causal
        self.min_history = min_history
        self.absent = absent
        self.n_lag_basis = n_lag_basis
        self.theta = theta
        self.smoothing = smoothing
        self.laml = laml
        self.n_starts = n_starts
        self.n_draws = n_draws
        self.smoothing_uncertainty = smoothing_uncertainty
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose
        self.random_state = random_state

    @shared_docs
    def fit(self, X: TableLike, y: RowValues, sample_weight: RowValues | None = None) -> Self:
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
        self._fit_rows(X, y, sample_weight)
        return self

    def _fit_rows(
        self,
        X: TableLike,
        y: RowValues,
        sample_weight: RowValues | None,
        start: WarmStart | None = None,
        checks: bool = True,
        fit_with: Callable[[Design, Settings], Estimate] = fit_model,
    ) -> Estimate:
        """Do what `fit` does, and return the estimate, which unlike the model has the rows.

        ``start`` and ``checks`` are as in `Settings`, and make a run of similar fits quicker.
        ``fit_with`` lets a larger model, of which this one is a part, estimate it in its own way.
        """
        if self.adjust not in ("auto", None):
            raise ValueError(f'adjust must be "auto" or None; got {self.adjust!r}.')
        check_bool_or_auto(self.form_uncertainty, "form_uncertainty")

        # 1. Read the table, the terms and the time.
        table = as_table(X, type(self).__name__)
        outcome, rows = named_outcome(X, y), Rows(table)
        exposure_terms, listed = self._requests()
        exposure_terms = [term._with_max_lag(rows, self._max_lag_of) for term in exposure_terms]
        listed = [
            term._with_max_lag(rows, self._max_lag_of) if isinstance(term, LagTerm) else term
            for term in listed
        ]
        reaches = [reach for term in [*exposure_terms, *listed] for reach in term._histories(rows)]
        time = self._find_time(table) if reaches or self.time is not None else None
        if self.absent is not None and not reaches:
            raise ValueError(
                "absent is for the steps that a series lacks, and a wide table lacks none. Fill in "
                "its columns with fillna."
            )
        if time is None and reaches and self.adjust and not self._follows_people:
            warn(
                'X has no time, so adjust="auto" adds no trend, season or latent process, and the '
                "intervals may be too narrow. Name it with time=, or set adjust=None."
            )

        # 2. Give each row its exposure history.
        transformers, features = self._transformers(reaches, time), X
        with _own_output():
            for transformer in transformers:
                if transformer is not None:
                    features = transformer.fit_transform(features, outcome)
        features = self._with_unit(features, time)

        # 3. Add the trend, the cycles and the latent process.
        feature_rows = Rows(as_table(features, "LagModel"))
        automatic = self._adjustment(feature_rows, outcome, time, listed)
        terms = [*exposure_terms, *listed, *automatic]

        # 4. Make the design.
        form_is_given = isinstance(self.exposure, LagTerm | list)
        regressor = self._regressor(terms, form_is_given)
        settings = regressor._settings()
        settings = replace(
            settings, choose_form=not form_is_given, start=start or WarmStart(), checks=checks
        )
        feature_table = read_for_fit(regressor, features)
        design = regressor._design(feature_table, outcome, sample_weight, terms, automatic)

        # 5. Fit it. A bare column is fitted both as an Ace and as a CrossBasis.
        estimate = fit_with(design, settings)

        # 6. The last step holds the winner, with the parameters that would fit it again.
        regressor.terms = estimate.design.terms[: len(terms)]
        regressor.smoothing = estimate.settings.smoothing
        regressor._adopt(estimate)

        is_whole = fit_with is fit_model
        history = _forecasting.History.of(estimate) if is_whole else "Fit a LagModel to forecast."

        # 7. Only now, when nothing can fail, change the model.
        form = regressor.terms_[: len(exposure_terms)]
        self._keep_columns(table)
        self._keep_attributes_of(regressor)
        self.form_ = form if len(form) > 1 else form[0]
        self.form_reason_, self.form_probability_, self.form_pvalue_ = estimate.form
        self.time_ = time
        self._history: _forecasting.History | str = history
        self._outcome_name = y if isinstance(y, str) else None
        self.terms_ = regressor.terms_[len(form) :]
        self._steps: list[Any] = [*transformers, regressor]  # saved as a list, of three classes
        return estimate

    @property
    def _follows_people(self) -> bool:
        family = FAMILIES.get(str(self.family))  # the regressor refuses any other
        return family is not None and family.follows_people

    def _requests(self) -> tuple[list[LagTerm], list[Term]]:
        """Return the exposure's terms, and the other terms that the user listed."""
        if isinstance(self.terms, str):
            raise ValueError(f"terms of LagModel must be a list of terms; got {self.terms!r}.")
        exposure, listed = self.exposure, listed_terms(self.terms)
        if isinstance(exposure, Hashable) and not isinstance(exposure, Term | None):
            return [Ace(exposure)], listed
        given = exposure if isinstance(exposure, list) else [exposure]
        lag_terms = [term for term in given if isinstance(term, LagTerm)]
        if len(lag_terms) < len(given) or len({term.column for term in lag_terms}) != 1:
            raise ValueError(
                f"exposure must be one column, or lag terms on one column; got {exposure!r}. Put "
                "other exposures in terms=, as in terms=[CrossBasis('temp')]. For the columns of "
                "a wide table, pass Ace([...]); for pollutants that act together, Mixture([...])."
            )
        return lag_terms, listed

    def _max_lag_of(self, column: Column) -> int:
        """Return the longest lag of a column, for a term that has left its own open."""
        setting: object = self.max_lag
        if isinstance(setting, Mapping | pd.Series):
            setting = setting.get(column)
        return check_integer(setting, f"max_lag of {column!r}", 0, MAX_LAG)

    def _find_time(self, table: Table) -> Column | None:
        """Return ``time``, or else an index of dates, or else the only column of dates."""
        if self.time is not None:
            return _as_one_name(self.time)
        index = table.frame.index
        for name in index.names:
            if name and holds_dates(index.get_level_values(name)):
                return name
        if holds_dates(index):
            return "index"
        dates = [name for name in table.names if holds_dates(table.column(name))]
        return dates[0] if len(dates) == 1 else None

    def _interpolator_time(self, time: Column | None) -> TimeColumns | None:
        """Return the time as ``time=`` of the interpolator, which finds an index by itself."""
        if self.time is None and time != "index":
            return time
        return self.time

    def _transformers(self, reaches: list[Reach], time: Column | None) -> _Transformers:
        """Return unfitted steps that give each exposure the longest history that a term needs."""
        if not reaches:
            return _Transformers(None, None)
        max_lags: dict[Column, int] = {}
        max_leads: dict[Column, int] = {}
        for reach in reaches:
            max_lags[reach.column] = max(max_lags.get(reach.column, 0), reach.back)
            max_leads[reach.column] = max(max_leads.get(reach.column, 0), reach.ahead)
        interpolator = ExposureSplineInterpolator(
            list(max_lags),
            self._interpolator_time(time),
            max_lags,
            group=self.group,
            step=self.step,
            max_gap=self.max_gap,
            series=self.series,
            # A later dose would tell that the person has not had the event.
            causal=self.causal or self._follows_people,
            min_history=self.min_history,
            absent=self.absent,
            max_lead=max_leads if any(max_leads.values()) else 0,
        )
        return _Transformers(interpolator, LagIntegralTransformer(self.n_lag_basis))

    def _adjustment(
        self, rows: Rows, y: ArrayLike | None, time: Column | None, listed: list[Term]
    ) -> list[Term]:
        """Return the terms of ``adjust``, chosen for the rows that have an outcome."""
        if time is None or self.adjust is None or self._follows_people:
            return []
        grid = Axis.learn(rows.table, self._interpolator_time(time), self.group, self.step).grid
        group = _as_one_name(self.group)
        # If there is no outcome at all, the regressor will say so.
        values = np.full(len(rows), np.nan) if y is None else as_vector(y, "y", rows.table)
        known = ~np.isnan(values)
        if known.any():
            rows = rows[known]
            if message := unadjusted_cycle(rows, values[known], time, group, grid, listed):
                warn(message)
        counts_events = self.family in ("negbin", "poisson", "quasipoisson") and known.any()
        events = values[known] if counts_events else None
        return automatic_terms(rows, time, group, grid, listed, events)

    def _regressor(self, terms: list[Term], form_is_given: bool) -> AceDLNMRegressor:
        """Return the unfitted last step."""
        if isinstance(self.form_uncertainty, str):  # "auto": unless the whole model is given
            form_uncertainty = bool(self.adjust) or not form_is_given
        else:
            form_uncertainty = self.form_uncertainty
        return AceDLNMRegressor(
            family=self.family,
            terms=terms,
            offset=self.offset,
            theta=self.theta,
            smoothing=self.smoothing,
            laml=self.laml,
            n_starts=self.n_starts,
            covariance=self.covariance,
            form_uncertainty=form_uncertainty,
            n_draws=self.n_draws,
            smoothing_uncertainty=self.smoothing_uncertainty,
            max_iter=self.max_iter,
            tol=self.tol,
            verbose=self.verbose,
            random_state=self.random_state,
        )

    def _keep_columns(self, table: Table) -> None:
        self.n_features_in_ = len(table.names)
        if not table.bare:
            self.feature_names_in_ = np.array(table.names, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_

    def _keep_attributes_of(self, regressor: AceDLNMRegressor) -> None:
        self.lag_terms_ = regressor.lag_terms_
        self.exposures_ = regressor.exposures_
        self.theta_ = regressor.theta_
        self.scale_ = regressor.scale_
        self.loglik_ = regressor.loglik_
        self.edf_ = regressor.edf_
        self.aic_ = regressor.aic_
        self.laml_ = regressor.laml_
        self.smoothing_ = regressor.smoothing_
        self.autoregression_ = regressor.autoregression_
        self.converged_ = regressor.converged_
        self.n_iter_ = regressor.n_iter_
        self.n_samples_fit_ = regressor.n_samples_fit_
        self.step_ = regressor.step_

    @property
    def pipeline_(self) -> Pipeline:
        """The three fitted steps."""
        check_is_fitted(self)
        steps = ["passthrough" if step is None else step for step in self._steps]
        return Pipeline(list(zip(("exposure", "lags", "model"), steps, strict=True)))

    def _features(self, X: TableLike) -> Table:
        """Return a raw table as the regressor reads it."""
        read_after_fit(self, X)  # so that a wrong number of unnamed columns is refused by name
        *transformers, regressor = self._steps
        with _own_output():
            for transformer in transformers:
                if transformer is not None:
                    X = transformer.transform(X)
        return read_after_fit(regressor, self._with_unit(X, self.time_))

    def _with_unit(self, features: TableLike, time: Column | None) -> TableLike:
        """Note a cohort's axis, or the unit of a time in numbers, unless an interpolator has."""
        has_unit = not isinstance(self.step, numbers.Real | None)
        if time is None or not (has_unit or self._follows_people):
            return features
        table = as_table(features, "LagModel")
        if table.bare or noted_axis(table) is not None:
            return features
        axis = Axis.learn(table, self._interpolator_time(time), self.group, self.step)
        if axis.grid.unit is None and not self._follows_people:
            return features
        frame = table.frame.copy(deep=False)
        frame.attrs = {AXIS_ATTRIBUTE: axis.note()}
        return frame

    def _outcome(self, X: TableLike, y: RowValues) -> ArrayLike:
        """Return the values of y, with a warning if it names another column than in the fit."""
        if isinstance(y, str) and self._outcome_name not in (None, y):
            warn(
                f"This model was fitted to {self._outcome_name!r}, but y is {y!r}. Fit a model to "
                f"{y!r}, or pass its values if it is the same outcome under another name."
            )
        return named_outcome(X, y)

    def _results(self) -> Results:
        check_is_fitted(self)
        fit = self._last_step()._results().fit
        request = self.form_[0] if isinstance(self.form_, list) else self.form_
        term = fit.terms[fit.requests.index(request)]
        assert isinstance(term, ExposureTerm)
        return Results(
            fit,
            self._sampling()._replace(expects_line=False),  # f is never taken to be straight
            read=self._features,
            outcome=self._outcome,
            exposure=term.exposure.name if len(term.exposures) == 1 else None,
            search_quantiles=_SEARCH_QUANTILES,
            outcome_name=self._outcome_name,
            facts={} if self.form_reason_ == FormChoice().reason else {"Form": self.form_reason_},
        )

    forecast = _forecasting.forecast
    update = _forecasting.update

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

    # What `refits.Refittable` asks for.

    def _last_step(self) -> AceDLNMRegressor:
        return self._steps[-1]

    def _exposure_record(self, X: TableLike, exposure: Exposure) -> ExposureRecord:
        if self.series is None:
            table, step = read_after_fit(self, X), self.step
        else:
            table, step = as_table(self.series, "series"), None  # it has a step of its own
        if self.time_ is None:
            return ExposureRecord(table, [], None)
        axis = Axis.learn(table, self._interpolator_time(self.time_), self.group, step)
        interpolator = self._steps[0]
        if interpolator is not None and interpolator._sampling.unit is not None:
            axis.grid = interpolator._sampling  # numbers alone do not tell their unit
        return ExposureRecord(table, [exposure.name], axis)

    def _with_record(self, X: TableLike, record: pd.DataFrame) -> tuple[Self, TableLike]:
        if self.series is not None:
            return clone(self).set_params(series=record), X
        if hasattr(self, "feature_names_in_"):
            return self, record
        return self, record.to_numpy()

    def _parameters_for(self, exposure: list[LagTerm], others: list[Term]) -> dict[str, object]:
        return {
            "exposure": exposure,
            "terms": others,
            "adjust": None,
            "smoothing": None,
            "form_uncertainty": self._last_step().form_uncertainty,  # as "auto" was settled
        }

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        interpolator = self._steps[0] if self.__sklearn_is_fitted__() else None
        if interpolator is not None and self.series is interpolator.series:
            del state["series"]  # the interpolator saves it, without the columns it does not need
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "series" not in state:
            self.series = self._steps[0].series

    def __sklearn_is_fitted__(self) -> bool:
        return "_steps" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # it ignores the columns that nothing names
        return tags


def _own_output() -> AbstractContextManager[None]:
    """Keep the steps' frames as they are, since scikit-learn's polars output loses the time."""
    return config_context(transform_output="default")


def _as_one_name(columns: Column | Sequence[Column]) -> Column:
    """Return a list of columns as a tuple, which is how a term names several."""
    return tuple(columns) if isinstance(columns, list | pd.Index) else columns
