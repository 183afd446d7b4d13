"""Joint paths of the outcome: drawn exposures, drawn coefficients, and the outcome's own course."""

import math
from collections.abc import Mapping

import numpy as np

from .._common.aliases import Array
from .._common.warn import warn
from .._frame.exposure import Rows, Window
from .._results.fitted import Fit
from .._results.uncertainty import Quantity, Sampling
from .._terms import Linearization, Version, total
from .exposures import draw_exposures
from .future import Future
from .history import carried_terms
from .offsets import refuse_overflow

# The paths share this many draws of the exposures, each of which costs a pass of the lag terms.
# Their variance is then known to a fifth, and is a small part of the whole.
_N_WEATHERS = 50
_N_COEFFICIENT_DRAWS = 100  # likewise; each is used with both signs
_BATCH_ROWS = 50_000  # whose exposure histories are held at once
_BATCH_SERIES = 16  # whose coefficients are drawn at once


class Paths:
    """The draws of one forecast.

    Attributes
    ----------
    outcomes : ndarray of shape (n_samples, horizon, n_series)
    exposures : dict of ndarray of shape (n_lags + horizon, n_weathers, n_series)
        By name, each exposure from ``n_lags - 1`` steps before the origin on.
    drawn : dict of ndarray of shape (n_lags + horizon, n_series)
        Which of those values were unknown.
    """

    def __init__(self, fit: Fit, future: Future, n_samples: int, rng: np.random.Generator) -> None:
        self._history = history = future.history
        self._fit = history.forecasting(fit)
        self._rows = future.rows(fit.offset)
        self._shape = horizon, n_series = future.places.shape
        history.check_offset(fit, self._rows, np.arange(len(self._rows)) % n_series, "future")

        # 1. The exposures, and the predictor under each draw of them.
        n_lags = max(window.n_lags for window in history.windows)
        steps, records = future.records(n_lags)
        names = [window.exposure for window in history.windows]
        unknown = [np.isnan(record[-n_lags - horizon :]) for record in records]
        n_weathers = _N_WEATHERS if np.any(unknown) else 1
        drawn = draw_exposures(history.timetable, steps, records, horizon, n_lags, n_weathers, rng)
        self.exposures = dict(zip(names, drawn, strict=True))
        self.drawn = dict(zip(names, unknown, strict=True))
        n_batches = min(math.ceil(n_weathers * len(self._rows) / _BATCH_ROWS), n_weathers)
        ahead, parts = np.arange(n_series, len(self._rows)), []
        for batch in np.array_split(np.arange(n_weathers), n_batches):
            weathers = {name: each[:, batch] for name, each in self.exposures.items()}
            parts.append(self._predictor(ahead, weathers, derivatives=False).value)
        by_weather = np.concatenate(parts).reshape(n_weathers, horizon, n_series)
        eta = by_weather[np.arange(n_samples) % n_weathers]
        refuse_overflow(fit, by_weather, "the steps ahead")

        # 2. The coefficients' errors, and the outcomes.
        errors = self._coefficient_errors(n_samples)
        if history.scale is None:
            mean = fit.family.mean(eta + errors[:, 1:])
            self.outcomes = fit.family.simulate(mean, fit.psi, np.ones(mean.shape), rng)
            return
        # An error that the origin had too is in its anomaly, and is carried on with that.
        # The rest counts twice, since the fitted anomalies were smaller by as much.
        usual = history.scale.of_predictor(eta + np.sqrt(2) * (errors[:, 1:] - errors[:, :1]))
        anomalies = history.course.draw(history.panel, by_weather.mean(axis=0), n_samples, rng)
        with np.errstate(over="ignore"):
            self.outcomes = history.scale.outcome(usual + anomalies)
        if not np.isfinite(self.outcomes).all():
            raise ValueError(
                "Some paths of the forecast grow too large to hold. Check that the rows given to "
                "update and future have the units of the fit, or lower horizon."
            )
        if horizon > history.course.longest_lead:
            warn(
                f"The fitted series can tell how far forecasts err up to "
                f"{history.course.longest_lead} steps ahead, a third of their length. Beyond that "
                "the intervals stop widening, and may be too narrow."
            )

    def _predictor(
        self, which: Array, weathers: Mapping[str, Array], derivatives: bool
    ) -> Linearization:
        """Return the predictor of some rows under each weather in turn, without carried terms."""
        fit, (horizon, n_series) = self._fit, self._shape
        step, series = np.divmod(which, n_series)
        histories = {}
        for columns in self._history.windows:
            values = weathers[columns.exposure]
            lags = len(values) - 1 - horizon + step[:, None] - np.arange(columns.n_lags)
            windows = values[lags, :, series[:, None]].transpose(2, 0, 1)  # weather, row, lag
            histories[columns.exposure] = Window(columns, windows.reshape(-1, columns.n_lags))

        rows, n_weathers = self._rows[which], len(windows)
        again = np.tile(np.arange(len(rows)), n_weathers)
        version, carried = Version(histories, rows[again]), carried_terms(fit)
        steady, changing = [fit.level(fit.coef), Linearization.of(_offset(fit.offset, rows))], []
        for term in fit.terms:
            if term.reads & version.changed:
                changing.append(term.under(version, fit.coef, derivatives))
            elif not any(term is each for each in carried):
                steady.append(term.effect(rows, fit.coef, derivatives))
        return total([total(steady)[again], *changing])

    def _coefficient_errors(self, n_samples: int) -> Array:
        """Return draws of the predictor's error, of shape (n_samples, horizon + 1, n_series)."""
        horizon, n_series = self._shape
        mean = {name: each.mean(axis=1, keepdims=True) for name, each in self.exposures.items()}
        sampling = Sampling(_N_COEFFICIENT_DRAWS, uncertainty=False, robust=False)
        parts, posterior = [], self._fit.posterior
        for series in np.array_split(np.arange(n_series), math.ceil(n_series / _BATCH_SERIES)):
            which = (n_series * np.arange(horizon + 1)[:, None] + series).ravel()
            linear = self._predictor(which, mean, derivatives=True)
            draws = posterior.samples(_constant(linear), "level", sampling)
            parts.append((draws[1:] - draws[0]).reshape(-1, horizon + 1, len(series)))
        errors = np.concatenate(parts, axis=2)
        paths = np.arange(n_samples)
        return errors[paths // 2 % len(errors)] * (-1) ** paths[:, None, None]


def _constant(linear: Linearization) -> Quantity:
    return lambda coef: linear


def _offset(name: str | None, rows: Rows) -> Array:
    return np.zeros(len(rows)) if name is None else rows.numbers(name)
