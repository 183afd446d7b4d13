"""``forecast`` and ``update``, which `LagModel` takes as its methods."""

from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd
from sklearn.utils import check_random_state

from .._common.aliases import Array, RowValues, Seed, TableLike
from .._common.arguments import check_integer
from .._common.threads import serial_blas
from .._common.warn import warn
from .._design import read_outcome
from .._frame.exposure import Rows
from .._frame.table import limits, listing
from .._results.fitted import Results
from .future import Future
from .history import History
from .paths import Paths
from .sample_tables import Forecast

_LEAST_SAMPLES = 20  # with fewer, a 95% interval would lie beyond them all
_FORECAST_STREAM = 3  # keeps a forecast's random numbers apart from others from the fit's seed
# A fan chart shows this many steps of the past for each step ahead, and no fewer than the second.
_SHOWN_PER_STEP, _LEAST_SHOWN = 4, 24


class Forecaster(Protocol):
    """What the methods need of a model."""

    series: TableLike | None
    _steps: list[Any]
    _history: History | str  # or why it has none
    _outcome_name: str | None

    def _results(self) -> Results: ...


Model = TypeVar("Model", bound=Forecaster)


def history_of(model: Forecaster) -> History:
    """Return a fitted model's history, or raise why it cannot forecast."""
    history = getattr(model, "_history", "an earlier release saved it. Fit it again")
    if isinstance(history, str):
        raise ValueError(f"This model cannot forecast, since {history}.")
    return history


def forecast(
    self: Forecaster,
    horizon: int,
    future: TableLike | None = None,
    n_samples: int = 1000,
    *,
    random_state: Seed = None,
) -> Forecast:
    """Forecast every group, for the steps after the last row of `fit` or `update`.

    The regression gives the season and the effects of the exposures. What it leaves is forecast
    from the latest outcomes of the group and of all groups, in place of the trend and the
    `Autoregressive` process; so these paths are not those of `predict_interval`. A model without
    that process takes its rows to be independent, and forecasts from the regression alone.

    Parameters
    ----------
    horizon : int
        The number of steps ahead.
    future : DataFrame, default=None
        Exposures that are known or forecast, and covariates that change over time, with their time
        and group; without the group's column they serve all groups. Exposures that it lacks are
        drawn from their own season and recent course.
    n_samples : int, default=1000
        The number of paths.
    random_state : int, RandomState or None, default=None
        None takes the fit's own seed, so that every call gives the same paths.

    Returns
    -------
    Forecast
        It has ``samples``, ``quantiles``, ``exceedance``, ``exposures`` and ``plot``.
    """
    results, history = self._results(), history_of(self)
    horizon = check_integer(horizon, "horizon", 1)
    n_samples = check_integer(n_samples, "n_samples", _LEAST_SAMPLES)
    limits.check_cells(horizon * len(history.series), n_samples, "Lower horizon or n_samples.")
    seed = results.fit.posterior.seed
    if random_state is not None:
        seed = check_random_state(random_state).randint(np.iinfo(np.int32).max)
    with serial_blas():
        rng = np.random.default_rng([seed, _FORECAST_STREAM])
        paths = Paths(results.fit, Future.read(history, future, horizon), n_samples, rng)

    timeline = history.timetable.axis.timeline
    if absent := np.setdiff1d(range(len(timeline.levels)), history.series).tolist():
        names = listing([", ".join(timeline.levels[series]) for series in absent])
        warn(f"There is no forecast for {names}, of which the fit could use no outcome.")
    rows = _rows(history, np.arange(1, horizon + 1))
    outcomes = paths.outcomes.T.reshape(len(rows), n_samples)
    result = Forecast._of(rows, outcomes, timeline, self._outcome_name or "y")
    result._recent = _recent(history, max(_SHOWN_PER_STEP * horizon, _LEAST_SHOWN))
    result._exposures = _exposure_table(history, paths, horizon)
    return result


def _rows(history: History, horizons: Array) -> pd.DataFrame:
    """Return the group, the time and the horizon, for these steps of each series in turn."""
    timeline, n_series = history.timetable.axis.timeline, len(history.series)
    rows = history.last_rows[timeline.group].iloc[np.repeat(np.arange(n_series), len(horizons))]
    rows, horizons = rows.reset_index(drop=True), np.tile(horizons, n_series)
    rows[timeline.time] = history.timetable.times(history.origin + horizons)
    rows.insert(rows.shape[1], "horizon", horizons)
    return rows


def _recent(history: History, n_steps: int) -> pd.DataFrame:
    """Return the latest outcomes that the model has kept."""
    y = np.zeros((0, len(history.series))) if history.fitted is None else history.panel.y[-n_steps:]
    return _rows(history, np.arange(1 - len(y), 1)).assign(value=y.T.ravel())


def _exposure_table(history: History, paths: Paths, horizon: int) -> pd.DataFrame:
    tables = []
    for window in history.windows:
        horizons = np.arange(1 - window.max_lag, horizon + 1)
        values = paths.exposures[window.exposure][-len(horizons) :]
        drawn = paths.drawn[window.exposure][-len(horizons) :]
        table = _rows(history, horizons).assign(exposure=window.exposure, drawn=drawn.T.ravel())
        mean = np.where(drawn, values.mean(axis=1), values[:, 0])
        tables.append(table.assign(mean=mean.T.ravel(), sd=(drawn * values.std(axis=1)).T.ravel()))
    return pd.concat(tables, ignore_index=True)


def update(self: Model, X: TableLike, y: RowValues, *, series: TableLike | None = None) -> Model:
    """Take in later rows for `forecast`, without estimating again.

    The next forecast starts after the last row. Rows at times that the model has seen replace
    those, so revised counts can be passed again. The coefficients and the fitted process stay as
    they are, and with them all other results; `predict` gains only the exposure history.

    Parameters
    ----------
    X : DataFrame
        The rows, in any order, with the columns of `fit`.
    y : column name or array-like of shape (n_samples,)
        The outcome; NaN where it is missing, or too incomplete to be used yet.
    series : DataFrame, default=None
        For a model with ``series``, the later part of that record.

    Returns
    -------
    self
        The model.
    """
    results, history = self._results(), history_of(self)
    if series is not None and self.series is None:
        raise ValueError("series is for a model that has one. This one reads the exposures in X.")
    interpolator, samples = self._steps[0], X if self.series is None else series
    try:
        if samples is not None:
            self._steps = [interpolator._with_later_samples(samples), *self._steps[1:]]
        rows = Rows(results.read(X))
        outcome = read_outcome(results.outcome(X, y), rows.table, results.fit.family)
        self._history = history.updated(results.fit, rows, outcome)
    except BaseException:  # a refused update leaves the model as it was
        self._steps = [interpolator, *self._steps[1:]]
        raise
    return self
