"""The probability that each area's ratio is above a number, or above the pooled ratio."""

from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from .._common.aliases import Array, Label
from .._common.arguments import finite, number
from .._pooling.first_stage import warning_once
from .._pooling.results import sustained_contrast
from .._results.fitted import Effect, ModifierChoice, Reference, Results, levels_of
from .effect import Spread
from .results import AreaResults


def exceedance(
    answers: AreaResults,
    value: ArrayLike,
    reference: Reference,
    threshold: float | Literal["pooled"] | None,
    group: Label | None,
    modifier: ModifierChoice,
) -> pd.DataFrame:
    """Return a row for each area, level of ``by`` and value."""
    values, pooled = finite(value, "value").ravel(), answers.view(None)
    limit, terms = _on_link_scale(threshold, pooled), pooled.terms_of(None)
    sites, frames = answers.study.sites, []
    for effect in pooled.effects(terms, group, modifier):
        if isinstance(reference, str | pd.DataFrame):
            spread = _against_own(answers, effect, values, reference, limit is None)
        else:
            baseline = pooled.reference(effect, reference)
            effect.sustained(values, baseline)  # warns of an extrapolation
            spread = area_spread(answers, effect, values, baseline, limit is None)
        # A ratio that the form ties to one, as below a threshold, has no error.
        excess = spread.estimates - (limit or 0.0)
        z = np.divide(
            excess, spread.errors, np.where(excess > 0, np.inf, -np.inf), where=spread.errors > 0
        )
        frame = pd.DataFrame(
            {"value": np.tile(values, len(sites)), "probability": special.ndtr(z).ravel()}
        )
        if (by := levels_of(terms)) is not None and group is None:
            frame.insert(0, by.name, effect.label)
        frame.insert(0, answers.heading, pd.Index(sites).repeat(len(values)))
        frames.append(frame)
    return pd.concat(frames, ignore_index=True)


def area_spread(
    answers: AreaResults,
    effect: Effect,
    values: Array,
    reference: float,
    from_pooled: bool,
    areas: Array | slice = slice(None),
) -> Spread:
    """Return each area's log ratios, or those less the pooled ones, for all areas at once.

    ``effect`` is that of the pooled view. Only the coefficients in which a ratio is linear differ
    between areas, so one row takes them to the ratio in all.
    """
    pooled, areas_effect = answers.pooled, answers.study.effect
    contrasts = np.array([sustained_contrast(pooled, effect, each, reference) for each in values])
    spread = areas_effect.spread(contrasts, areas)
    if from_pooled:
        return spread
    at_pooled = effect.sustained(values, reference, check=False)(effect.point).value
    return Spread(at_pooled + spread.estimates, areas_effect.errors_of(contrasts, areas))


def _against_own(
    answers: AreaResults, effect: Effect, values: Array, reference: Reference, from_pooled: bool
) -> Spread:
    """Do `area_spread` against each area's own minimum risk."""
    parts = []
    with warning_once(answers.study.sites) as each_site:
        for position, site in enumerate(each_site):
            view = answers.site_view(site)
            own = replace(effect, terms=view.terms_of(None), coef=view.fit.coef)
            baseline = view.reference(own, answers.own_reference(reference, site))
            parts.append(
                area_spread(answers, effect, values, baseline, from_pooled, np.array([position]))
            )
    return Spread(*np.concatenate(parts, axis=1))


def _on_link_scale(threshold: float | str | None, pooled: Results) -> float | None:
    """Return the threshold as a difference on the link scale, or None for the pooled effect."""
    if isinstance(threshold, str):
        if threshold != "pooled":
            raise ValueError(f'threshold must be a number or "pooled"; got {threshold!r}.')
        return None
    if threshold is None:
        return 0.0
    limit = number(threshold, "threshold")
    if pooled.fit.family.link_name == "identity":
        return limit
    if limit <= 0:
        raise ValueError(f"threshold is a ratio, so it must be above zero; got {threshold!r}.")
    return float(np.log(limit))
