"""Warnings of a scenario that cannot stand in for the observed exposure."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from ..._typing import Array
from ..._warn import warn

# The spread of an exposure is the distance between its 5th and its 95th percentile.
_PERCENTILES = (5, 50, 95)
_FEWEST_VALUES = 30  # by which to judge a spread
# A median this many spreads beyond all observations is more than any warming: kelvin, say.
_FAR_BEYOND = 0.25
# Fahrenheit has 1.8 times the spread of Celsius, and a median over half a spread away.
_OTHER_SPREAD, _OTHER_MEDIAN = 1.5, 0.5
_OTHER_UNIT = 20.0  # a ratio of spreads that speaks for itself, as of kg against micrograms
# A bias matters from this many standard deviations of the exposure: about 1 °C in Chicago.
_MATERIAL_BIAS = 0.1
# A climate model has weather of its own, so a bias must also be clear. The chance of a false alarm
# is small, since each of perhaps a hundred series is tested five times.
_FALSE_ALARM_CHANCE = 1e-4


class Pair(NamedTuple):
    """A series of the scenarios and the observations of its site, each by slot."""

    label: str
    slots: Array
    values: Array
    observed: pd.Series


def check_scenarios(pairs: Iterable[Pair], name: str, n_seasons: int) -> None:
    """Warn once of series on another scale, and once of those that miss the observations."""
    scales, biases, n_series = [], [], 0
    for pair in pairs:
        n_series += 1
        if finding := _other_scale(pair, n_seasons):
            scales.append(f"{finding}{pair.label}")
        elif finding := _bias(pair, n_seasons):
            biases.append(f"{finding}{pair.label}")
    if scales:
        warn(
            f"The scenario's {name!r} seems to be on another scale than in X, in {len(scales)} of "
            f"{n_series} series: {scales[0]}. If it is in other units, such as kelvin, convert it. "
            "Then see to its bias correction, as with the packages xsdba or ibicus."
        )
    if biases:
        warn(
            f"The scenario's {name!r} is far from that of X over the time that they share, in "
            f"{len(biases)} of {n_series} series: {biases[0]}. Unless that is meant, it needs bias "
            "correction first, as with the packages xsdba or ibicus."
        )


def _other_scale(pair: Pair, n_seasons: int) -> str:
    """Compare the distributions at the same times of year, and return any finding."""
    seasons = np.bincount(pair.slots % n_seasons, minlength=n_seasons) > 0
    everything = pair.observed.to_numpy()
    observed = everything[seasons[pair.observed.index.to_numpy() % n_seasons]]
    if len(observed) < _FEWEST_VALUES:
        observed = everything
    if len(observed) < _FEWEST_VALUES:
        return ""
    low, median, high = np.percentile(pair.values, _PERCENTILES)
    seen_low, seen_median, seen_high = np.percentile(observed, _PERCENTILES)
    spread = (seen_high - seen_low) or np.ptp(observed)
    is_other = max(median - everything.max(), everything.min() - median) > _FAR_BEYOND * spread
    if high > low and seen_high > seen_low and len(pair.values) >= _FEWEST_VALUES:
        ratio = max((high - low) / spread, spread / (high - low))
        is_moved = abs(median - seen_median) > _OTHER_MEDIAN * spread
        is_other |= ratio > _OTHER_UNIT or (ratio > _OTHER_SPREAD and is_moved)
    if not is_other:
        return ""
    return (
        f"most of it lies from {low:.4g} to {high:.4g}, against {seen_low:.4g} to {seen_high:.4g}"
    )


def _bias(pair: Pair, n_seasons: int) -> str:
    """Test the mean difference over the shared time, in all and in each quarter of the year.

    Days are correlated, so the t-test is on the mean of each month.
    """
    observed = pair.observed.reindex(pair.slots).to_numpy()
    shared = ~np.isnan(observed)
    differences = pd.Series((pair.values - observed)[shared])
    monthly = differences.groupby(pair.slots[shared] * 12 // n_seasons).mean()
    quarters = (monthly.index.to_numpy() + 1) % 12 // 3  # December goes with the next winter
    for quarter in range(-1, 4):
        part = monthly if quarter < 0 else monthly[quarters == quarter]
        if len(part) < 2:
            continue
        clear = stats.t.isf(_FALSE_ALARM_CHANCE / 2, len(part) - 1) * part.sem()
        if abs(part.mean()) > max(clear, _MATERIAL_BIAS * pair.observed.std()):
            when = "on average" if quarter < 0 else "in one season"
            return f"it is {abs(part.mean()):.3g} {'higher' if part.mean() > 0 else 'lower'} {when}"
    return ""
