"""The comparisons that a paper would report of each exposure."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..._common.aliases import Array
from ..._frame.exposure import QUANTILE_LEVELS
from ..fitted import Effect, EffectResults
from ..uncertainty import Comparison
from .prose import ordinal

# The most levels of ``by`` that a summary speaks of, so that it stays about a page long.
MOST_REPORTED_LEVELS = 12
# The level of an interval that reaches one standard error either side.
_ONE_ERROR_LEVEL = 0.68
# An exposure with no more distinct quantiles than this has no curve or percentiles to speak of.
_FEW_VALUES = 4
# A quantile can fall between the last 0 and the first 1: this share of them may, in 40 rows.
_MOST_INTERPOLATED = 0.03
# A ratio beyond this is printed with an exponent: an undetermined one has hundreds of digits.
_HUGE_RATIO = 1e6
# An effect is clear if an interval of this level leaves out "no effect".
_CLEAR_LEVEL = 0.95
# The quartiles miss an effect that is this many times steeper beyond them than between them.
_STEEPER = 2.0


class Headline(NamedTuple):
    """One sustained exposure against another, and what each is, such as "75th percentile".

    ``bounds`` has shape (3,): the estimate and its lower and upper limits, on the link scale.
    For a brief event, they are those of one step at ``value``, summed over the lags.
    """

    effect: Effect
    value: float
    value_name: str
    reference: float
    reference_name: str
    bounds: Array


class HeadlineValues(NamedTuple):
    """The one or two exposures to report, and what they are compared with."""

    values: Array
    reference: float
    reference_name: str


def exposures_by_interest(results: EffectResults) -> list[str]:
    """Return the exposures, and first the one that the estimator speaks of."""
    return sorted(results.fit.exposures, key=lambda name: name != results.exposure)


def headlines(results: EffectResults, level: float) -> Iterator[Headline]:
    """Yield the `comparison` of each exposure whose values are known, at each level of ``by``."""
    for name in exposures_by_interest(results):
        terms = results.terms_of(name)
        if terms[0].exposure.integrated:
            continue
        for effect in islice(results.effects(terms, None, None), MOST_REPORTED_LEVELS):
            values, reference, reference_name = comparison(results, effect)
            limits = results.compare(overall(effect, values, reference), level)
            for value, bounds in zip(values.tolist(), limits.T, strict=True):
                value_name = _name_of(effect, value)
                yield Headline(effect, value, value_name, reference, reference_name, bounds)


def interval_text(results: EffectResults, bounds: Array, level: float) -> str:
    """Return an estimate and its limits, given on the link scale, in the family's own measure."""
    family = results.fit.family
    is_ratio = family.link_name != "identity"
    estimate, lower, upper = (
        f"{each:.3f}" if is_ratio and each < _HUGE_RATIO else f"{each:.4g}"
        for each in family.effect(bounds)
    )
    return f"{estimate} ({100 * level:g}% CI {lower} to {upper})"


def comparison(results: EffectResults, effect: Effect) -> HeadlineValues:
    """Choose the exposures to compare, among those that can be sustained."""
    if is_event(effect.quantiles):
        lowest, highest = effect.quantiles[[0, -1]]
        return HeadlineValues(np.array([highest]), float(lowest), _name_of(effect, lowest))
    low, high = effect.sustained_range()
    ends = np.clip([_percentile(effect, 1), _percentile(effect, 99)], low, high)

    # 1. For a U-shaped curve, both ends against the minimum. Each must lie above it by a standard
    #    error.
    if ends[0] < ends[1]:
        least = effect.least(*results.search_range(effect))
        if ends[0] < least < ends[1]:
            rises = effect.sustained(ends, least, check=False)
            _, least_rises, _ = results.compare(rises, _ONE_ERROR_LEVEL)
            if (least_rises > 0).all():
                return HeadlineValues(ends, least, "minimum risk")

    # 2. If the effect lies beyond the quartiles, as heat's does, those ends against the median.
    lower, median, upper = np.clip([_percentile(effect, p) for p in (25, 50, 75)], low, high)
    if lower < upper:
        telling = _telling_ends(results, effect, ends, (lower, median, upper))
        if telling.size:
            return HeadlineValues(telling, float(median), _name_of(effect, median))

    # 3. Otherwise, the upper quartile against the lower.
    if upper <= lower:  # mostly one value, as rainfall has
        lower = max(effect.quantiles[0], low)
        upper = ends[1] if ends[1] > ends[0] else high
    values = np.array([upper])

    # 4. But if a threshold leaves no effect between the quartiles, the ends that have one.
    if effect.flat(values, lower).all():
        past_threshold = ends[~effect.flat(ends, lower)]
        if past_threshold.size:
            values = past_threshold
    return HeadlineValues(values, float(lower), _name_of(effect, lower))


def is_event(quantiles: Array) -> bool:
    """Say whether these are of a yes or no, or of so few values that there is no curve."""
    between = np.mean((quantiles > 0) & (quantiles < 1))
    is_yes_or_no = quantiles[0] == 0 and quantiles[-1] == 1 and between < _MOST_INTERPOLATED
    return bool(is_yes_or_no or len(np.unique(quantiles)) <= _FEW_VALUES)


def overall(effect: Effect, values: Array, reference: float) -> Comparison:
    """Return the effect of holding each value; for a brief event, one step's summed over the lags.

    Where the lags add up, the two are the same. With a curved f they are not, and a storm that
    lasted for the whole window would lie far beyond the data.
    """
    low, high = effect.sustained_range()
    can_last = low <= min(reference, *values) and max(reference, *values) <= high
    if can_last or not is_event(effect.quantiles):
        return effect.sustained(values, reference, check=False)
    by_lag = effect.by_lag(values, reference, check=False)
    sums = np.eye(len(values)).repeat(effect.n_lags, axis=1)
    return lambda point: sums @ by_lag(point)


def _telling_ends(
    results: EffectResults, effect: Effect, ends: Array, quartiles: tuple[float, float, float]
) -> Array:
    """Return the ends that have a clear effect against the median, which the quartiles miss.

    They miss it if the curve is much steeper beyond them, or if their own comparison is unclear.
    """
    lower, median, upper = quartiles
    points = np.array([ends[0], lower, upper, ends[1]])
    against_median = effect.sustained(points, median, check=False)
    # The low end, the upper quartile against the lower, and the high end.
    contrasts = np.array([[1, 0, 0, 0], [0, -1, 1, 0], [0, 0, 0, 1]])
    _, least, most = results.compare(lambda point: contrasts @ against_median(point), _CLEAR_LEVEL)
    clear, widths = least * most > 0, np.diff(points)
    rises = np.diff(against_median(effect.point).value)
    slopes = np.abs(rises) / np.where(widths > 0, widths, np.inf)
    missed = (slopes > _STEEPER * slopes[1]) | ~clear[1]
    return ends[(clear & missed & (widths > 0))[[0, 2]]]


def _percentile(effect: Effect, percent: int) -> float:
    return effect.quantiles[2 * percent]  # they are stored half a percent apart


def _name_of(effect: Effect, value: float) -> str:
    """Return where a value lies among the exposures, such as "75th percentile", or else ""."""
    quantiles = effect.quantiles
    exact = [percent for percent in (1, 25, 50, 75, 99) if _percentile(effect, percent) == value]
    if is_event(effect.quantiles) and (quantiles[0], quantiles[-1]) == (0, 1):
        return ""
    if len(exact) > 1 or is_event(
        effect.quantiles
    ):  # with so many ties, a percentile would mislead
        if value <= quantiles[0]:
            return "lowest value"
        return "highest value" if value >= quantiles[-1] else ""
    if exact:
        rank = exact[0]
    else:
        rank = int(np.clip(round(100 * np.interp(value, quantiles, QUANTILE_LEVELS)), 1, 99))
    return f"{ordinal(rank)} percentile"
