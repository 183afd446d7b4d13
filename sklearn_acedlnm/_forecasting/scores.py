"""Proper scores of forecasts, and the two simple forecasts that any should beat."""

import numpy as np

from .._common.aliases import Array
from .sample_tables import HUB_LEVELS, sample_quantiles

_BASELINE_LEVELS = (np.arange(200) + 0.5) / 200  # a baseline's samples are its quantiles at these
# The usual season takes the past steps within two weeks of the time of year: the same month, five
# weeks, or 29 days.
_SEASON_REACH = 14.5 / 365.25


def crps(paths: Array, observed: Array) -> Array:
    """Return the continuous ranked probability score, E|X - y| - E|X - X'| / 2, of each row."""
    n = paths.shape[1]
    half_spread = np.sort(paths, axis=1) @ (2 * np.arange(n) + 1 - n) / n**2
    return np.abs(paths - observed[:, None]).mean(axis=1) - half_spread


def weighted_interval_score(paths: Array, observed: Array) -> Array:
    """Return twice the mean pinball loss at the hubs' quantiles (Bracher and others 2021)."""
    levels = np.array(HUB_LEVELS)
    errors = observed[:, None] - sample_quantiles(paths, levels)
    return 2 * np.maximum(levels * errors, (levels - 1) * errors).mean(axis=1)


def covered(paths: Array, observed: Array, level: float) -> Array:
    """Return one where the central interval, with both its ends, holds the outcome."""
    # Rounded, since (1 - 0.95) / 2 is a little more than 0.025, and would take the next sample.
    lower, upper = sample_quantiles(paths, np.round([(1 - level) / 2, (1 + level) / 2], 12)).T
    return np.where(np.isnan(lower + observed), np.nan, (lower <= observed) & (observed <= upper))


def _quantiles(values: Array) -> Array:
    """Return the `_BASELINE_LEVELS` of each column's known values, of shape (n_columns, 200)."""
    ordered = np.sort(np.vstack([values, np.full(values.shape[1], np.nan)]), axis=0)
    ranks = _BASELINE_LEVELS[:, None] * (~np.isnan(values)).sum(axis=0)
    return np.take_along_axis(ordered, ranks.astype(int), axis=0).T


def persistence(past: Array, horizon: int, counts: bool) -> Array:
    """Return samples (n_series, horizon, 200) of the last known outcome, plus a change.

    The changes are those that ``past`` (n_steps, n_series) had over as many steps, with either
    sign. For ``counts`` they are changes in log(1 + y).
    """
    z = np.log1p(past) if counts else past
    last = (~np.isnan(z) * np.arange(len(z))[:, None]).max(axis=0)
    leads = np.arange(len(z), len(z) + horizon) - last[:, None]
    samples = np.empty((*leads.shape, len(_BASELINE_LEVELS)))
    for lead in np.unique(leads).tolist():
        series, ahead = np.nonzero(leads == lead)
        changes = z[lead:, series] - z[:-lead, series]
        samples[series, ahead] = z[last[series], series, None] + _quantiles(
            np.r_[changes, -changes]
        )
    return np.expm1(samples).clip(0.0) if counts else samples


def usual_season(past: Array, years: Array | None, horizon: int) -> Array:
    """Return samples (n_series, horizon, 200) of the outcomes at that time of earlier years.

    ``years`` is the time of each past and future step, in years. Without it, all steps count.
    """
    samples = []
    for step in range(len(past), len(past) + horizon):
        alike = np.ones(len(past), bool)
        if years is not None:
            ago = years[step] - years[: len(past)]
            reach = max(_SEASON_REACH, (years[1] - years[0]) / 2)
            alike = (ago > 0.5) & (np.abs(ago - np.rint(ago)) <= reach)
        samples.append(_quantiles(past[alike]))
    return np.stack(samples, axis=1)
