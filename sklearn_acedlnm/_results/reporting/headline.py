"""The comparisons that a paper would report of each exposure."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..._frame.exposure import QUANTILE_LEVELS
from ..._typing import Array
from ..fitted import Effect, Results
from .cautions import MOST_LEVELS

_ONE_ERROR = 0.68  # the level of an interval that reaches one standard error either side


class Headline(NamedTuple):
    """Limits on the link scale for two sustained exposures, and what each exposure is."""

    effect: Effect
    value: float
    value_name: str
    reference: float
    reference_name: str
    bounds: Array


def headlines(results: Results, level: float) -> Iterator[Headline]:
    """Yield both ends against the minimum for a U-shaped curve, and else the quartiles."""
    fit = results.fit
    for name in sorted(fit.exposures, key=lambda name: name != results.exposure):
        terms = results.terms_of(name)
        if terms[0].exposure.integrated:
            continue
        for effect in islice(results.effects(terms, None, None), MOST_LEVELS):
            values, reference, reference_name = comparison(results, effect)
            quantity = effect.sustained(values, reference, check=False)
            bounds = results.limits(quantity, "comparison", level)
            for value, own in zip(values.tolist(), bounds.T, strict=True):
                yield Headline(effect, value, _place(effect, value), reference, reference_name, own)


def comparison(results: Results, effect: Effect) -> tuple[Array, float, str]:
    """Return the values to report, their reference, and its name."""
    seen, (low, high) = effect.quantiles, effect.sustained_range()
    ends = np.clip(seen[[2, -3]], low, high)
    if ends[0] < ends[1] and len(np.unique(seen)) > 4:
        least = effect.least(*results.search_range(effect))
        if ends[0] < least < ends[1]:
            rises = results.limits(effect.sustained(ends, least, False), "comparison", _ONE_ERROR)
            if (rises[1] > 0).all():
                return ends, least, "minimum risk"
    lower, upper = np.clip(seen[[50, 150]], low, high)
    if upper <= lower:  # mostly one value, as rainfall or a yes-or-no exposure
        lower, upper = max(seen[0], low), ends[1] if ends[1] > ends[0] else high
    if (moved := _ends_past_threshold(effect, lower, upper, ends)).size:
        return moved, float(lower), _place(effect, lower)
    return np.array([upper]), float(lower), _place(effect, lower)


def _ends_past_threshold(effect: Effect, lower: float, upper: float, ends: Array) -> Array:
    """Return the ends that have an effect, if a threshold leaves none between the quartiles."""
    if not effect.flat(np.array([upper]), lower).all():
        return ends[:0]
    return ends[~effect.flat(ends, lower)]


def _place(effect: Effect, value: float) -> str:
    """Return where a value lies among the exposures, such as "75th percentile"."""
    seen = effect.quantiles
    level = np.interp(value, seen, QUANTILE_LEVELS)
    usual = [k for k in (1, 25, 75, 99) if seen[2 * k] == value]
    rank = usual[0] if usual else int(np.clip(round(100 * level), 1, 99))
    if len(usual) > 1 or len(np.unique(seen)) <= 4:
        return "lowest value" if value <= seen[0] else "highest value" if value >= seen[-1] else ""
    ending = "th" if 10 < rank < 14 else {1: "st", 2: "nd", 3: "rd"}.get(rank % 10, "th")
    return f"{rank}{ending} percentile"
