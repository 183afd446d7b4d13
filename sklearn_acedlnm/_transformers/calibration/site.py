"""One site's calibration: from readings in their own units to the expected true exposure."""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ..._common.aliases import Array
from ..._saving.state import record
from . import swings
from .chains import FAST, FIRST_MONITOR, filtered, smoothed
from .estimation import CalibrationEstimates, estimate
from .record import MonitorRecord, ReadingScale

# The steps with a reading that a site needs. As many pairs of readings are needed to tell the
# monitors' errors, or a correlation: it then has a standard error of 0.2.
FEWEST_STEPS = 30
FEWEST_READINGS = 10  # of a monitor
# A lone monitor's errors are taken to persist if that raises the log-likelihood by this much, as in
# a one-sided test at 1%. Only their smoothness tells them from the exposure: weak evidence.
_PERSISTENCE_GAIN = 2.7
_MOST_DEVIATIONS = 3  # the stretch of an anomaly stops growing here, where readings are few


@record("calibration_quality")
@dataclass
class Quality:
    """How good a site's calibration is, on the rows of the fit."""

    reliability: float = np.nan
    effect_error: float = np.nan  # the relative standard error that it gives to an effect
    usual_share: float = np.nan  # of an effect, which the monitors' plain mean would find
    explained: float = 0.0  # the predictors' share of the variance about the cycles
    has_neighbours: bool = True  # whether enough readings are one step apart


class _ExposureMoments(NamedTuple):
    """The true exposure on the model's scale, without the monitors' level."""

    trend: Array  # (n_steps,): the part of its mean that the cycles and the predictors give
    anomaly: Array  # (n_steps,): the rest
    covariances: Array  # (n_lags, n_steps): with the steps 0, 1, ... later


@record("calibrated_site")
@dataclass
class MonitoredSite:
    """A fitted site.

    Attributes
    ----------
    monitors : ndarray of int
        The places of those that it uses. All other arrays have an entry for each of them.
    centres, unit : ndarray, float
        The `chains` are of (Gaussian readings - centres) / unit, less the design's part.
    parameters, coef : ndarray
        Those of the chains, and of `ReadingScale.design`.
    error_sd : float or None
        The monitors' error, unless they could estimate it.
    levels : ndarray
        What takes the model's exposure to each monitor's: a factor on the log scale, else a shift.
    stretch, anomaly_sd : float
        The b of `swings.stretch`, and the standard deviation of the anomalies to which it applies.
    """

    monitors: Array
    scale: ReadingScale
    centres: Array
    unit: float
    parameters: Array
    coef: Array
    error_sd: float | None
    levels: Array = field(default_factory=lambda: np.zeros(0))
    stretch: float = 0.0
    anomaly_sd: float = 1.0
    quality: Quality = field(default_factory=Quality)

    @classmethod
    def fit(
        cls,
        seen: MonitorRecord,
        is_log: bool,
        error_sd: float | None,
        days: float | None,
        causal: bool,
    ) -> Self:
        # 1. Choose the monitors. Only those that read at the same steps can tell their errors.
        monitors = _usable_monitors(seen.readings, is_log)
        seen = seen.only(monitors)
        n_read = (~np.isnan(seen.readings)).sum(axis=1)
        error_sd = None if (n_read > 1).sum() >= FEWEST_STEPS else error_sd or 0.0

        # 2. Fit the Gaussian model.
        scale = ReadingScale.learn(seen, is_log, days, causal)
        readings = scale.gaussian(seen.readings)
        centres = np.nanmean(readings, axis=0)
        unit = float(np.nanstd(readings - centres))
        found = _estimate((readings - centres) / unit, scale.design(seen), error_sd, unit)
        offsets, coef = np.split(found.coef, [len(monitors)])
        site = cls(
            monitors, scale, centres + unit * offsets, unit, found.parameters, coef, error_sd
        )

        # 3. Return to the readings' own scale.
        is_stretched = is_log and error_sd != 0
        moments = site._moments(seen, n_lags=swings.REACH if is_stretched else 1)
        site._set_levels(seen, moments)
        stretch_error = site._set_stretch(seen, moments) if is_stretched else 0.0

        # 4. Say how good the result is.
        mean, sd = site._on_own_scale(seen, site._moments(seen) if causal else moments)
        error = swings.effect_error(mean, unit * found.shifts, seen.has_row, is_log)
        recovered = mean[seen.has_row].var()
        site.quality = Quality(
            reliability=float(recovered / (recovered + (sd[seen.has_row] ** 2).mean())),
            effect_error=float(np.hypot(error, stretch_error)),
            usual_share=swings.usual_share(mean, scale.detected(seen.readings), seen.has_row),
            explained=site._explained(seen, moments.trend),
            has_neighbours=bool(np.count_nonzero(n_read[1:] * n_read[:-1]) >= FEWEST_STEPS - 1),
        )
        return site

    @property
    def keeps_readings(self) -> bool:
        """Whether it has one exact monitor, whose numbers pass through, even zero or less."""
        return self.error_sd == 0 and len(self.monitors) == 1

    def exposure(self, seen: MonitorRecord) -> tuple[Array, Array]:
        """Return the expected true exposure at each step, and its standard deviation."""
        seen = seen.only(self.monitors)
        return self._on_own_scale(seen, self._moments(seen))

    def _moments(self, seen: MonitorRecord, n_lags: int | None = None) -> _ExposureMoments:
        """With ``n_lags`` of the covariances, they use all readings even if the site is causal."""
        trend = self.scale.design(seen) @ self.coef
        readings = (self.scale.gaussian(seen.readings) - self.centres) / self.unit - trend[:, None]
        if self.scale.causal and n_lags is None:
            anomaly, covariances = filtered(readings, self.parameters)
        else:
            anomaly, covariances = smoothed(readings, self.parameters, n_lags or 1)
        return _ExposureMoments(self.unit * trend, self.unit * anomaly, self.unit**2 * covariances)

    def _direction(self, seen: MonitorRecord, moments: _ExposureMoments) -> Array:
        """Return how the log of the exposure is stretched: by its anomaly, if a reading erred."""
        standard = (moments.anomaly / self.anomaly_sd).clip(-_MOST_DEVIATIONS, _MOST_DEVIATIONS)
        return standard * moments.covariances[0] * ~np.isnan(seen.readings).all(axis=1)

    def _unlevelled(self, seen: MonitorRecord, moments: _ExposureMoments) -> Array:
        mean = moments.trend + moments.anomaly
        if not self.scale.is_log:
            return mean
        lognormal = mean + moments.covariances[0] / 2
        return np.exp(lognormal + self.stretch * self._direction(seen, moments))

    def _on_own_scale(self, seen: MonitorRecord, moments: _ExposureMoments) -> tuple[Array, Array]:
        mean, variance = self._unlevelled(seen, moments), moments.covariances[0]
        if self.scale.is_log:
            mean = mean * self.levels.mean()
            sd = mean * np.sqrt(np.expm1(variance))
        else:
            mean, sd = mean + self.levels.mean(), np.sqrt(variance)
        if self.keeps_readings:
            is_read = np.isfinite(seen.readings[:, 0])
            mean[is_read], sd[is_read] = seen.readings[is_read, 0], 0.0
        return mean, sd

    def _set_levels(self, seen: MonitorRecord, moments: _ExposureMoments) -> None:
        """A monitor's level is that of its mean, whatever the shape of its errors."""
        mean = self._unlevelled(seen, moments)
        own = np.nanmean(self.scale.detected(seen.readings), axis=0)
        expected = np.array([mean[~np.isnan(values)].mean() for values in seen.readings.T])
        self.levels = own / expected if self.scale.is_log else own - expected

    def _set_stretch(self, seen: MonitorRecord, moments: _ExposureMoments) -> float:
        """Return the relative standard error that the stretch gives to an effect."""
        is_read = ~np.isnan(seen.readings)
        self.anomaly_sd = float(moments.anomaly[is_read.any(axis=1)].std())
        weights = is_read / np.expm1(self._errors[0] ** 2)
        levelled = np.nan_to_num(self.scale.detected(seen.readings) / self.levels)
        with np.errstate(invalid="ignore"):  # NaN at a step without a reading
            read = (weights * levelled).sum(axis=1) / weights.sum(axis=1)
        mean, direction = self._unlevelled(seen, moments), self._direction(seen, moments)
        direction -= np.average(direction, weights=mean)  # the levels will take its mean
        self.stretch, error = swings.stretch(mean, moments.covariances, read, direction)
        self._set_levels(seen, moments)
        return error

    def _explained(self, seen: MonitorRecord, trend: Array) -> float:
        cycles = np.column_stack([np.ones(len(trend)), self.scale.cycles(seen)])[seen.has_row]
        own = trend[seen.has_row] / self.unit
        variance = (own - cycles @ np.linalg.lstsq(cycles, own, rcond=None)[0]).var()
        return float(variance / (variance + np.exp(2 * self.parameters[FAST, 0])))

    @property
    def _errors(self) -> tuple[Array, Array]:
        """The standard deviation of each monitor's error, and its correlation a step later."""
        log_sd, persistence, _ = self.parameters[FIRST_MONITOR:].T
        return self.unit * np.exp(log_sd), np.tanh(persistence)

    def table(self, seen: MonitorRecord) -> pd.DataFrame:
        """Return the rows of ``monitors_``."""
        readings, (error, persistence) = seen.only(self.monitors).readings, self._errors
        n_read, levels, is_log = (~np.isnan(readings)).sum(axis=0), self.levels, self.scale.is_log
        return pd.DataFrame(
            {
                "level": levels / levels.mean() if is_log else levels - levels.mean(),
                "error": error if self.error_sd is None else self.error_sd,
                "persistence": persistence,
                "share": n_read / seen.has_row.sum(),
                "below_detection": is_log * (readings <= 0).sum(axis=0) / n_read,
            }
        )


def _usable_monitors(readings: Array, is_log: bool) -> Array:
    """Return the places of the monitors that have enough readings, which differ."""
    detected = pd.DataFrame(readings).where(readings > (0 if is_log else -np.inf))
    usable = np.flatnonzero((detected.count() >= FEWEST_READINGS) & (detected.nunique() > 1))
    if detected[usable].notna().any(axis=1).sum() < FEWEST_STEPS:
        kind = "positive readings" if is_log else "readings"
        raise ValueError(
            f"A calibration needs {FEWEST_STEPS} steps with {kind}, which must vary. The monitors "
            f"have {detected.notna().any(axis=1).sum()}. Check their columns, or use more rows."
        )
    return usable


def _estimate(
    readings: Array, design: Array, error_sd: float | None, unit: float
) -> CalibrationEstimates:
    """Return `estimate` for readings that were divided by ``unit``, which ``error_sd`` was not."""
    if error_sd is None:
        return estimate(readings, design, None, persists=True)
    if error_sd >= unit:
        raise ValueError(
            f"error_sd is {error_sd:g}, but the readings vary by only {unit:.3g} in all. Give it "
            'on the scale that is used: with scale="log", an error of 20% is 0.2.'
        )
    independent = estimate(readings, design, error_sd / unit, persists=False)
    if error_sd == 0:
        return independent
    other = estimate(readings, design, error_sd / unit, persists=True)
    return other if other.objective < independent.objective - _PERSISTENCE_GAIN else independent
