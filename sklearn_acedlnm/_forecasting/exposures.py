"""Exposures that are not known yet, drawn from their own season and recent course.

Each series has a mean and a few harmonics of the year and of the day. Its departures from those are
an autoregression, which all series share. The shocks are those of past steps at the same time of
year, taken for all series and exposures at once, so that they keep their skew and correlations.
"""

import numpy as np
from scipy import linalg

from .._common.aliases import Array
from .._terms import PERIOD_DAYS
from .timetable import Timetable

_MOST_HARMONICS = 3  # enough for a monsoon's sharp onset
_STEPS_PER_COEFFICIENT = 5  # the least, of the harmonics and of the autoregression
_MOST_ORDER = 8
# On each harmonic, in steps' worth of data. It holds a season that the record covers in part.
_RIDGE = 0.1
_SEASON_SHARE = 0.25  # of the past steps, the nearest in the year, from which shocks are taken


def _waves(timetable: Timetable, steps: Array, n_known: int) -> Array:
    """Return a constant and the harmonics that a record of ``n_known`` steps can tell."""
    columns = [np.ones(len(steps))]
    for period in (PERIOD_DAYS["year"], PERIOD_DAYS["day"]):
        phases = timetable.phases(steps, period)
        if phases is None or phases[n_known] - phases[0] < 1:  # less than one whole cycle
            continue
        in_cycle = 1 / (phases[1] - phases[0])
        most = min(_MOST_HARMONICS, (in_cycle - 0.5) // 2, n_known // (2 * _STEPS_PER_COEFFICIENT))
        for k in range(1, int(most) + 1):
            columns += [np.cos(2 * np.pi * k * phases), np.sin(2 * np.pi * k * phases)]
    return np.column_stack(columns)


def _usual(record: Array, waves: Array) -> Array:
    """Return each series' least squares fit, at all steps of ``waves``."""
    known, past, size = ~np.isnan(record), waves[: len(record)], waves.shape[1]
    # A series with no value at all takes the mean of the others.
    mean = np.nanmean(record)
    means = mean + np.nansum(record - mean, axis=0) / np.maximum(known.sum(axis=0), 1)
    products = (past[:, :, None] * past[:, None]).reshape(len(past), -1)
    grams = (known.T @ products).reshape(-1, size, size) + _RIDGE * np.eye(size)
    coef = np.linalg.solve(grams, (np.nan_to_num(record - means).T @ past)[..., None])[..., 0]
    return means + waves @ coef.T


def _autoregression(departures: Array) -> Array:
    """Return the coefficients of lags 1, 2, ... by Yule and Walker, which are always stationary."""
    order = int(np.clip(len(departures) // _STEPS_PER_COEFFICIENT**2, 1, _MOST_ORDER))
    values = np.nan_to_num(departures)
    sums = np.array([np.vdot(values[k:], values[: len(values) - k]) for k in range(order + 1)])
    return linalg.solve_toeplitz(sums[:-1], sums[1:]) if sums[0] else np.zeros(order)


def _donors(timetable: Timetable, steps: Array, n_past: int, draws: Array) -> Array:
    """Return, for each of the last steps, past ones at its time of year; one for each draw."""
    n_drawn, phases = len(draws), timetable.phases(steps, PERIOD_DAYS["year"])
    if phases is None or phases[n_past] - phases[0] < 1:
        return (draws * n_past).astype(int)
    distance = np.abs((phases[-n_drawn:, None] - phases[:n_past] + 0.5) % 1 - 0.5)
    nearest = np.argsort(distance, axis=1, kind="stable")
    return np.take_along_axis(nearest, (draws * _SEASON_SHARE * n_past).astype(int), axis=1)


def draw_exposures(
    timetable: Timetable,
    steps: range,
    records: list[Array],
    horizon: int,
    n_lags: int,
    n_draws: int,
    rng: np.random.Generator,
) -> list[Array]:
    """Return each record's last ``n_lags + horizon`` steps, with draws for what is NaN.

    Each record has the shape (len(steps), n_series), and its last ``horizon`` steps are the future.
    Each result has the shape (n_lags + horizon, n_draws, n_series). A draw follows from the values
    before it, and stays within the range of the record.
    """
    all_steps, n_past, n_drawn = np.array(steps), len(steps) - horizon, n_lags + horizon
    waves = _waves(timetable, all_steps, n_past)
    donors = _donors(timetable, all_steps, n_past, rng.random((n_drawn, n_draws)))
    drawn = []
    for record in records:
        past, usual = record[:n_past], _usual(record[:n_past], waves)
        departures = record - usual
        coef = _autoregression(departures[:n_past])
        order, n_series = len(coef), record.shape[1]
        padded = np.pad(np.nan_to_num(departures), ((order, 0), (0, 0)))
        expected = sum(c * padded[order - 1 - k :][:n_past] for k, c in enumerate(coef))
        shocks = departures[:n_past] - expected
        spare = shocks[~np.isnan(shocks)]  # for a series that lacks the donor's step

        paths = np.repeat(padded[-n_drawn - order :, None], n_draws, axis=1)
        values = np.empty((n_drawn, n_draws, n_series))
        for k, (given, mean) in enumerate(zip(record[-n_drawn:], usual[-n_drawn:], strict=True)):
            shock = shocks[donors[k]]
            shock = np.where(np.isnan(shock), rng.choice(spare, shock.shape), shock)
            # Centred, so that the luck of a few draws does not move the forecast.
            value = mean + np.tensordot(coef[::-1], paths[k : k + order], axes=1) + shock
            value -= shock.mean(axis=0)
            value = value.clip(np.nanmin(past), np.nanmax(past))
            values[k] = np.where(np.isnan(given), value, given)
            paths[k + order] = values[k] - mean
        drawn.append(values)
    return drawn
