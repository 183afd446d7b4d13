"""Warnings of a scenario that cannot stand in for the observed exposure."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from ..._common.aliases import Array
from ..._common.warn import warn
from ..._frame.table import measurement_notes

# The spread of an exposure is the distance between its 5th and its 95th percentile.
_PERCENTILES = (0, 5, 50, 95, 100)
_FEWEST_VALUES = 30  # by which to judge a spread
# A median this many spreads beyond all observations is more than any warming: kelvin, say.
_FAR_BEYOND = 0.25
# Fahrenheit has 1.8 times the spread of Celsius, and a median over half a spread away.
_OTHER_SPREAD, _OTHER_MEDIAN = 1.5, 0.5
_OTHER_UNIT = 20.0  # a ratio of spreads that speaks for itself, as of kg against micrograms
# A value this many whole ranges beyond all observations is no weather, however few days have it.
_OUT_OF_REACH = 2.0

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


def check_scenarios(values: Array, pairs: Iterable[Pair], name: str, n_seasons: int) -> None:
    """Warn of missing-value codes, of series on another scale, and of those that are biased.

    ``values`` is the exposure's whole column.
    """
    if notes := measurement_notes(values, f"In scenarios, {name!r}"):
        for note in notes:
            warn(note)
        return  # the codes would upset every other comparison

    scales, biases, n_series = [], [], 0
    for pair in pairs:
        n_series += 1
        if finding := _other_scale(pair, n_seasons) or _other_scale_in_part(pair, n_seasons):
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
    own, seen = np.percentile(pair.values, _PERCENTILES), np.percentile(observed, _PERCENTILES)
    spread = (seen[3] - seen[1]) or np.ptp(observed)
    seen[[0, -1]] = everything.min(), everything.max()
    if not _is_other(own, seen, spread, len(pair.values) >= _FEWEST_VALUES):
        return ""
    return f"most of it lies from {_usual(own)}, against {_usual(seen)}"


def _other_scale_in_part(pair: Pair, n_seasons: int) -> str:
    """Look for a scale that changes on the way, as where two files were joined.

    A climate warms by degrees, so each year is compared with the next but one, and not with the
    observations. The year between may hold both scales.
    """
    values, observed = pair.values, pair.observed.to_numpy()
    if len(observed) < _FEWEST_VALUES:
        return ""
    seen = np.percentile(observed, _PERCENTILES)
    far = np.maximum(values - seen[-1], seen[0] - values) > _OUT_OF_REACH * np.ptp(seen)
    if far.any():
        return (
            f"{far.sum():,} of its values, such as {values[far][0]:.4g}, lie far outside the "
            f"observed {seen[0]:.4g} to {seen[-1]:.4g}"
        )

    size = n_seasons * math.ceil(_FEWEST_VALUES / n_seasons)  # whole years
    if len(values) < 2 * size:
        return ""
    starts = np.append(np.arange(0, len(values) - size, size), len(values) - size)
    years = np.percentile(values[starts[:, None] + np.arange(size)], _PERCENTILES, axis=1)
    before, after = years[:, :-1], years[:, np.arange(2, len(starts) + 1).clip(max=len(starts) - 1)]
    spread = (seen[3] - seen[1]) or np.ptp(seen)
    is_unlike = _is_other(before, seen, spread) | _is_other(after, seen, spread)
    jumps = is_unlike & _is_other(after, before, spread)
    if not jumps.any():
        return ""
    first, second = (each[:, jumps.argmax()] for each in (before, after))
    return f"most of it lies from {_usual(first)} at one time, and then from {_usual(second)}"


def _is_other(own: Array, seen: Array, spread: float, has_spread: bool = True) -> Array:
    """Say whether values are on another scale than those ``seen``, given each one's percentiles.

    Distances are measured in ``spread``, that of the observations.
    """
    (_, low, median, high, _), (least, seen_low, seen_median, seen_high, most) = own, seen
    is_beyond = np.maximum(median - most, least - median) > _FAR_BEYOND * spread
    is_moved = np.abs(median - seen_median) > _OTHER_MEDIAN * spread
    narrower, wider = np.sort(np.broadcast_arrays(high - low, seen_high - seen_low), axis=0)
    is_rescaled = wider > np.where(is_moved, _OTHER_SPREAD, _OTHER_UNIT) * narrower
    return is_beyond | (is_rescaled & (narrower > 0) & has_spread)


def _usual(percentiles: Array) -> str:
    return f"{percentiles[1]:.4g} to {percentiles[3]:.4g}"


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
