"""`backtest`: fit up to each of some past origins, and forecast what followed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone

from .._common.aliases import Array, Column, RowValues, TableLike
from .._common.arguments import check_integer
from .._common.collected_warnings import Notes, collected_warnings
from .._common.progress import in_parallel
from .._common.warn import warn
from .._estimators import LagModel
from .._fitting import WarmStart
from .._forecasting import (
    Backtest,
    Forecast,
    Timetable,
    history_of,
    on_steps,
    persistence,
    split_keys,
    usual_season,
)
from .._frame.dates import as_times
from .._frame.exposure import Axis
from .._frame.table import Table, as_list, as_table, as_vector, named_outcome
from .._terms import PERIOD_DAYS

_N_DEFAULT_ORIGINS = 20  # evenly spaced over the last third of the series
# One job fits this many origins in turn, each from the last. It does not depend on n_jobs, so that
# the forecasts do not either.
_ORIGINS_IN_JOB = 4
# The gain in LAML at which a refit stops. It leaves each parameter within a third of its standard
# error of the maximum, which no forecast shows.
_TOLERANCE = 0.05


def backtest(
    estimator: LagModel,
    X: TableLike,
    y: RowValues,
    horizon: int,
    origins: ArrayLike | None = None,
    n_jobs: int | None = None,
    *,
    known: Column | Sequence[Column] = (),
    n_samples: int = 1000,
    progress: bool = True,
) -> Backtest:
    """Fit a model to the rows up to each origin, and forecast the steps after it.

    No forecast sees an outcome, an exposure or any other value from after its origin, but for the
    columns that are ``known``.

    Parameters
    ----------
    estimator : LagModel
        The model. It is cloned, and need not be fitted.
    X : DataFrame
        All rows, in any order.
    y : column name or array-like of shape (n_samples,)
        The outcome; NaN where it is missing.
    horizon : int
        The number of steps ahead.
    origins : array-like of times, default=None
        For each forecast, the last time that it sees; one between steps stands for the step before.
        None takes up to 20, evenly over the last third of the series.
    n_jobs : int, default=None
        The number of joblib's workers, on any of its backends. The results do not depend on it.
    known : column or list of columns, default=()
        Columns whose later values are known at the origin, such as holidays or the population.
        Naming an exposure shows what a perfect forecast of it would be worth.
    n_samples : int, default=1000
        The number of paths from each origin.
    progress : bool, default=True
        Whether to show a bar.

    Returns
    -------
    Backtest
        It has ``scores``, ``quantiles``, ``samples``, ``exceedance``, ``observed`` and ``plot``.

    Examples
    --------
    >>> from sklearn_acedlnm import CrossBasis, LagModel, backtest, datasets
    >>> model, data = LagModel(CrossBasis("temp", 7), "date"), datasets.load_chicago()[:800]
    >>> result = backtest(model, data, "death", horizon=2, origins=["1989-02-01"], progress=False)
    >>> list(result.quantiles(0.5).columns)
    ['origin', 'date', 'horizon', 'quantile', 'value']
    """
    if not isinstance(estimator, LagModel):
        raise ValueError(f"backtest takes a LagModel; got a {type(estimator).__name__}.")
    study = _BacktestJob.of(estimator, X, y, check_integer(horizon, "horizon", 1), known, n_samples)
    first, *later = study.origin_steps(origins).tolist()

    # The first fit starts every job, and shows at once whether the model can forecast.
    trials = study.run([first], WarmStart())
    jobs = [
        (later[k : k + _ORIGINS_IN_JOB], trials[0].start)
        for k in range(0, len(later), _ORIGINS_IN_JOB)
    ]
    for done in in_parallel(study.run, jobs, n_jobs, "Backtest", progress):
        trials += done
    trials.sort(key=lambda trial: trial.origin)
    _pass_on_warnings(trials)
    return study.gathered(trials)


class _Trial(NamedTuple):
    """The forecast from one origin."""

    origin: int  # its step
    forecast: Forecast
    series: list[list[str]]  # the labels of the series that it is for
    start: WarmStart  # the fit's parameters
    notes: Notes


@dataclass(frozen=True)
class _BacktestJob:
    """A model and its rows, each with its key on the ``timetable``."""

    model: LagModel
    table: Table
    y: Array
    outcome: str
    timetable: Timetable
    keys: Array
    horizon: int
    known: list[str]
    n_samples: int

    @classmethod
    def of(
        cls,
        estimator: LagModel,
        X: TableLike,
        y: RowValues,
        horizon: int,
        known: Column | Sequence[Column],
        n_samples: int,
    ) -> "_BacktestJob":
        # Forecasts use neither the sandwich nor a second form.
        model = clone(estimator).set_params(covariance="model", form_uncertainty=False)
        model.set_params(tol=max(model.tol, _TOLERANCE))
        table = as_table(X, "backtest")
        time = model._find_time(table)
        if time is None or table.bare:
            raise ValueError("backtest needs a frame with a time. Name its column in time=.")
        axis = Axis.learn(table, model._interpolator_time(time), model.group, model.step)
        return cls(
            model=model,
            table=table,
            y=as_vector(named_outcome(X, y), "y", table),
            outcome=y if isinstance(y, str) else "y",
            timetable=Timetable.of(axis, table),
            keys=axis.keys(table),
            horizon=horizon,
            known=[table.resolve(name, "known") for name in as_list(known)],
            n_samples=n_samples,
        )

    @property
    def steps(self) -> Array:
        return split_keys(self.keys)[1]

    def origin_steps(self, origins: ArrayLike | None) -> Array:
        """Return the distinct steps of the origins, in order."""
        steps = np.unique(self.steps[~np.isnan(self.y)])
        if origins is None:
            last_third = steps[2 * len(steps) // 3 :]
            usable = last_third[last_third + self.horizon <= steps[-1]]
            if not len(usable):
                raise ValueError(
                    f"The last third of the series is no longer than horizon={self.horizon}. Lower "
                    "it, or give origins."
                )
            return np.unique(usable[np.linspace(0, len(usable) - 1, _N_DEFAULT_ORIGINS, dtype=int)])

        given = pd.Series(as_list(origins))
        if not len(given) or given.isna().any():
            raise ValueError("origins must be one time or several, none of them missing.")
        axis = self.timetable.axis
        times = as_times(given, "origins", None if axis.timeline.parts else axis.timeline.layout)
        chosen = np.floor(axis.grid.coordinates(times, "origins") + axis.grid.slack).astype(int)
        outside = (chosen < steps[0]) | (chosen > self.steps.max())
        if outside.any():
            first, last = self.timetable.times(np.array([steps[0], self.steps.max()]))
            raise ValueError(
                f"origins has {given[outside].iloc[0]}, outside the series, which runs from "
                f"{first} to {last}."
            )
        return np.unique(chosen)

    def run(self, origins: list[int], start: WarmStart) -> list[_Trial]:
        """Forecast from these origins in turn."""
        trials = []
        for origin in origins:
            try:
                with collected_warnings() as notes:
                    model, forecast = self._forecast(origin, start)
            except ValueError as error:
                (time,) = self.timetable.times(np.array([origin]))
                raise ValueError(f"At the origin {time}: {error}") from error
            history, start = history_of(model), _start_from(model)
            labels = [history.timetable.axis.timeline.levels[k] for k in history.series]
            trials.append(_Trial(origin, forecast, labels, start, notes))
        return trials

    def _forecast(self, origin: int, start: WarmStart) -> tuple[LagModel, Forecast]:
        frame, steps = self.table.frame, self.steps
        seen = steps <= origin
        model = clone(self.model)
        if model.series is not None:
            model.set_params(series=self._record_until(origin))
        model._fit_rows(frame[seen], self.y[seen], None, start=start, checks=False)

        future, ahead = None, ~seen & (steps <= origin + self.horizon)
        if self.known and ahead.any():
            wanted = {*self.timetable.axis.timeline.columns, *self.known}
            future = frame.loc[ahead, [name for name in frame if name in wanted]]
        # Where the origin has no row, the forecast starts earlier, and its first steps are cut off.
        gap = origin - int(steps[seen].max())
        return model, model.forecast(gap + self.horizon, future, self.n_samples)

    def _record_until(self, origin: int) -> pd.DataFrame:
        """Return the model's ``series`` up to the end of a step."""
        record, timeline = as_table(self.model.series, "series"), self.timetable.axis.timeline
        times = timeline.times(record, timeline.groups(record)[0])
        (end,) = self.timetable.as_read(np.array([origin + 1])).values
        return record.frame[times.values < end]

    def gathered(self, trials: list[_Trial]) -> Backtest:
        """Put the forecasts together, with the outcomes and the baselines."""
        timeline, horizon = self.timetable.axis.timeline, self.horizon
        numbers = {tuple(labels): k for k, labels in enumerate(timeline.levels)}
        steps = range(int(self.steps.min()), trials[-1].origin + horizon + 1)
        y = on_steps(self.keys, self.y, steps, np.arange(len(numbers)))
        years = self.timetable.phases(np.array(steps), PERIOD_DAYS["year"])
        counts = self.model.family != "gaussian"

        rows, paths, observed, persisting, usual = [], [], [], [], []
        for trial in trials:
            table = trial.forecast._rows
            table = table.assign(horizon=table["horizon"] - table["horizon"].max() + horizon)
            table.insert(0, "origin", self.timetable.times(np.array([trial.origin]))[0])
            kept = table["horizon"].to_numpy() > 0
            rows.append(table[kept])
            paths.append(trial.forecast._paths[kept])
            own = y[:, [numbers[tuple(labels)] for labels in trial.series]]
            past, later = np.split(own, [trial.origin + 1 - steps.start])
            observed.append(later[:horizon].T.ravel())
            persisting.append(np.concatenate(persistence(past, horizon, counts)))
            usual.append(np.concatenate(usual_season(past, years, horizon)))

        table = pd.concat(rows, ignore_index=True)
        result = Backtest._of(table, np.vstack(paths), timeline, self.outcome)
        result._observed, result._counts = np.concatenate(observed), counts
        result._baselines = {"persistence": np.vstack(persisting), "season": np.vstack(usual)}
        return result


def _start_from(model: LagModel) -> WarmStart:
    process = model.autoregression_
    if process is None or not process.sd:  # one that has faded out is sought afresh
        return WarmStart(model.smoothing_, None, model.theta_)
    return WarmStart(model.smoothing_, (process.rho, process.sd), model.theta_)


def _pass_on_warnings(trials: list[_Trial]) -> None:
    """Warn once of each kind of note, whatever numbers it has at each origin."""
    kinds: dict[str, tuple[str, set[int]]] = {}
    for trial in trials:
        for _, message in trial.notes:
            wording = "".join(filter(str.isalpha, message))
            kinds.setdefault(wording, (message, set()))[1].add(trial.origin)
    for message, origins in kinds.values():
        warn(f"At {len(origins)} of {len(trials)} origins: {message}")
