"""A site's readings and predictors, and how they become the numbers of the Gaussian model."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import stats

from ..._common.aliases import Array
from ..._saving.state import record

_CYCLES_IN_DAYS, _HARMONICS = (365.2425, 7.0, 1.0), 3  # three harmonics give each weekday a level
_QUANTILE_LEVELS = np.linspace(0.002, 0.998, 201)  # at which a predictor's distribution is kept


@record("monitor_record")
@dataclass
class MonitorRecord:
    """A site's columns at every step from ``start`` on, with NaN where there is no value."""

    start: int
    readings: Array  # (n_steps, n_monitors); minus infinity was marked as below detection
    predictors: Array  # (n_steps, n_predictors)
    has_row: Array  # (n_steps,)

    @classmethod
    def of(cls, by_step: pd.DataFrame, n_monitors: int) -> Self:
        """Return the record of a frame of monitors and then predictors, indexed by position."""
        steps = np.arange(by_step.index[0], by_step.index[-1] + 1)
        readings, predictors = np.hsplit(by_step.reindex(steps).to_numpy(), [n_monitors])
        return cls(int(steps[0]), readings, predictors, np.isin(steps, by_step.index))

    def _by_step(self) -> pd.DataFrame:
        values = np.hstack([self.readings, self.predictors])
        return pd.DataFrame(values, self.start + np.arange(len(values)))[self.has_row]

    def updated(self, new: Self) -> Self:
        """Return the union, in which the new rows win."""
        both = pd.concat([new._by_step(), self._by_step()])
        return self.of(both[~both.index.duplicated()].sort_index(), self.readings.shape[1])

    def only(self, monitors: Array) -> Self:
        return replace(self, readings=self.readings[:, monitors])


@record("monitor_scale")
@dataclass
class ReadingScale:
    """How a `MonitorRecord` enters the model.

    Attributes
    ----------
    stand_ins : ndarray of shape (n_monitors,) or None
        On the log scale, what each monitor's readings below detection are taken to be.
    knots, scores : list of ndarray
        For each predictor, some of its values, and the numbers that enter the model for them.
    days : float or None
        The length of a step, if that is known.
    causal : bool
        Whether a step may use nothing later.
    """

    stand_ins: Array | None
    knots: list[Array]
    scores: list[Array]
    days: float | None
    causal: bool

    @classmethod
    def learn(cls, seen: MonitorRecord, is_log: bool, days: float | None, causal: bool) -> Self:
        stand_ins = np.array(list(map(_below_detection, seen.readings.T))) if is_log else None
        pairs = [_scores(values[~np.isnan(values)], is_log) for values in seen.predictors.T]
        return cls(
            stand_ins, [each for each, _ in pairs], [each for _, each in pairs], days, causal
        )

    @property
    def is_log(self) -> bool:
        return self.stand_ins is not None

    def detected(self, readings: Array) -> Array:
        """Return the readings, with a stand-in for each that is below detection."""
        if self.stand_ins is None:
            return readings
        return np.where(readings <= 0, self.stand_ins, readings)

    def gaussian(self, readings: Array) -> Array:
        return np.log(self.detected(readings)) if self.is_log else readings

    def cycles(self, seen: MonitorRecord) -> Array:
        """Return the waves of the year, the week and the day that the steps can follow."""
        if self.days is None:
            return np.zeros((len(seen.readings), 0))
        turns = np.outer(self.days / np.array(_CYCLES_IN_DAYS), 1 + np.arange(_HARMONICS))
        angles = (
            2 * np.pi * np.outer(seen.start + np.arange(len(seen.readings)), turns[turns < 0.5])
        )
        return np.hstack([np.sin(angles), np.cos(angles)])

    def design(self, seen: MonitorRecord) -> Array:
        """Return the columns of the mean: the `cycles`, and each predictor at and beside a step."""
        columns = [self.cycles(seen)]
        for values, knots, scores in zip(seen.predictors.T, self.knots, self.scores, strict=True):
            # Where a predictor is missing it takes its mean.
            score = np.pad(np.nan_to_num(np.interp(values, knots, scores)), 1)
            before, now, after = score[:-2], score[1:-1], score[2:]
            columns += [before, now] if self.causal else [before, now, after]
        return np.column_stack(columns)


def _scores(values: Array, is_log: bool) -> tuple[Array, Array]:
    """Return a predictor's knots and scores. Beyond the knots, its score stays as it is."""
    if len(np.unique(values)) < 2:
        return np.zeros(1), np.zeros(1)
    if not is_log:
        knots = np.array([values.min(), values.max()])
        return knots, (knots - values.mean()) / values.std()
    # Normal scores, since the peaks of a skewed predictor would be raised to a power.
    quantiles = np.quantile(values, _QUANTILE_LEVELS)
    by_knot = pd.Series(stats.norm.ppf(_QUANTILE_LEVELS)).groupby(quantiles).mean()
    return by_knot.index.to_numpy(), by_knot.to_numpy()


def _below_detection(readings: Array) -> float:
    """Return the geometric mean of a lognormal monitor's readings below its least positive one.

    A regression of the detected logs on their normal scores gives their standard deviation s. If a
    share Φ(a) is below the limit, those lie s (a + φ(a) / Φ(a)) under it on average.
    """
    logs, n = np.log(np.sort(readings[readings > 0])), (~np.isnan(readings)).sum()
    scores = stats.norm.ppf((np.arange(n - len(logs), n) + 0.5) / n)
    sd, limit = np.polyfit(scores, logs, 1)[0], scores[0]
    return float(np.exp(logs[0] - sd * (limit + stats.norm.pdf(limit) / stats.norm.cdf(limit))))
