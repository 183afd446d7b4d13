"""What a reader of the lags and of f should be told, short of a failed check."""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from ..._common.aliases import Array
from ..._frame.exposure import QUANTILE_LEVELS
from ..._frame.table import listing
from ..._terms import AceForm, AverageForm, ExposureTerm, Linearization
from ..effects import collinear_exposures, joint
from ..fitted import Effect, EffectResults, Results
from ..uncertainty import Comparison, Quantity
from .headline import MOST_REPORTED_LEVELS, interval_text
from .prose import listed

# Another mode that is lower by less than this in LAML is not ruled out by the data. It is about
# the drop in a log-likelihood at the ends of a 95% interval.
CLOSE_RIVAL_GAP = 2.0
# Lag weights at unit length are uninformative if their draws lie this far from the estimate, in
# mean squared distance. That is an angle of about 18 degrees.
UNINFORMATIVE_VARIANCE = 0.1
# An effect has not died out if its last lags are clearly not zero. Those are this share of the
# window, since one lag alone is too noisy to show a long, low tail.
LAST_LAGS_SHARE = 0.2
# The chance that they seem so where they are zero, over all of an exposure's comparisons.
FALSE_ALARM_CHANCE = 0.02
# The very last lag must also matter: it has this share of the mean size of the effect at a lag. As
# many lags again at that size would then change the effect by a quarter.
HEAVY_END_SHARE = 0.25
# The comparisons that are judged, in percentiles: each end against the far quartile, and the bulk.
JUDGED_PERCENTILES = ((1, 75), (99, 25), (90, 10))
# The share of the cumulative exposure that may lie outside the user's bounds without a caution.
MOST_OUTSIDE_BOUNDS = 0.05
# Within fewer knot intervals than this, f is little more than one cubic.
LEAST_KNOT_INTERVALS = 1.5


def cautions(results: Results) -> Iterator[str]:
    """Yield a sentence or two for each caution: on windows, collinearity, each `Ace`, rivals."""
    for name in results.fit.exposures:
        yield from _about_max_lag(results, results.terms_of(name))
    yield from collinearity(results)
    uninformative = set()
    for term in results.fit.exposure_terms:
        if not isinstance(term.form, AceForm):
            continue
        # Levels that share their weights share a label, and are spoken of once.
        n_levels = min(term.n_levels, MOST_REPORTED_LEVELS)
        levels = {term.main_labels(level)[0]: level for level in range(n_levels)}
        for label, level in levels.items():
            if _is_uninformative(results, _weights_by_lag(term, level)):
                uninformative.add(label)
                yield (
                    f"{label} is uninformative: the data say little about which lags matter. "
                    "Report the overall effect, and do not interpret the shape of the weights."
                )
        yield from _about_knots(term, results.fit.coef)
    for block in results.fit.report.blocks:
        yield from _about_rivals(block.label, block.rival_gap, block.label in uninformative)


def collinearity(results: EffectResults) -> Iterator[str]:
    """Yield a caution if some exposures' effects are far better known together than apart."""
    widening = collinear_exposures(results)
    if not widening:
        return
    fit, level = results.fit, 0.95
    # One exposure may be named alone, if it follows the sum of several others.
    names = list(widening) if len(widening) > 1 else fit.exposures
    quartiles = {name: np.quantile(fit.columns[name], [0.25, 0.75]) for name in names}
    low, high = ({name: own[k] for name, own in quartiles.items()} for k in (0, 1))
    text = (
        f"{listed(names)} are nearly collinear, so the data can hardly tell their effects apart: "
        f"the interval of each is up to {max(widening.values()):.1f} times as wide as if the "
        "others' effects were known."
    )
    if not any(term.by is not None for term in fit.exposure_terms):
        bounds = results.compare(joint.steady_ratios(results, high, low), level)[:, 0]
        text += (
            f" With all raised from their lower to their upper quartile, the "
            f"{fit.family.effect_name} is {interval_text(results, bounds, level)}."
        )
    yield f"{text} Report their joint effect, from contrast with a dict of their values."


def _about_max_lag(results: Results, terms: list[ExposureTerm]) -> Iterator[str]:
    """Yield a caution if the sum of an exposure's terms has not died out at its last lag."""
    # A fast term is meant to end early, and a moving average to end abruptly.
    longest = max(terms, key=lambda term: term.form.last)
    first, last = longest.form.span
    if first == last or longest.exposure.integrated or isinstance(longest.form, AverageForm):
        return
    effects = list(islice(results.effects(terms, None, None), MOST_REPORTED_LEVELS))
    level = 1 - FALSE_ALARM_CHANCE / (len(effects) * len(JUDGED_PERCENTILES))
    n_last = math.ceil(LAST_LAGS_SHARE * (last + 1 - first))
    lasting = [effect for effect in effects if _outlasts(results, effect, n_last, level)]
    if not lasting:
        return
    labels = [effect.label for effect in lasting if effect.label is not None]
    where = f" in {listing(labels)}" if labels else ""
    yield (
        f"The effect of {longest.exposure.name}{where} is still far from zero at max_lag, so it "
        f"may last longer than {last} steps, or the trend may be too stiff. The overall effect "
        "leaves out whatever follows. Try a larger max_lag."
    )


def _outlasts(results: Results, effect: Effect, n_last: int, level: float) -> bool:
    """Say whether, in any comparison, the effect at the last lags is both large and clear."""
    pairs = np.interp(np.array(JUDGED_PERCENTILES) / 100, QUANTILE_LEVELS, effect.quantiles)
    if (pairs[:, 0] == pairs[:, 1]).all():  # such as a rare yes-or-no exposure
        pairs = effect.quantiles[None, [-1, 0]]
    for value, reference in pairs[pairs[:, 0] != pairs[:, 1]]:
        by_lag = effect.by_lag(np.array([value]), reference, check=False)
        estimates = by_lag(effect.point).value
        if abs(estimates[-1]) <= HEAVY_END_SHARE * np.abs(estimates).mean():
            continue
        # Clear means that their sum lies on the side of the very last lag.
        end = np.sign(estimates[-1]) * (np.arange(effect.n_lags) >= effect.n_lags - n_last)
        _, lower, _ = results.compare(_mapped(by_lag, end[None]), level)
        if lower[0] > 0:
            return True
    return False


def _mapped(comparison: Comparison, matrix: Array) -> Comparison:
    return lambda point: matrix @ comparison(point)


def _weights_by_lag(term: ExposureTerm, level: int) -> Quantity:
    """Return the weight of each whole lag, since daily data cannot see within a day."""
    form, index = term.form, term.index(term.main_labels(level)[:1])
    if term.exposure.integrated:  # a bare array has no lags, so the coefficients stand for them
        design = np.eye(len(index))
    else:
        pulses = term.exposure.pulses(np.ones(1), 0.0, form.last + 1)
        design = form.features(pulses) @ form.lag_basis
    return lambda coef: Linearization(design @ coef[index], design, index)


def _is_uninformative(results: Results, weights: Quantity) -> bool:
    samples = results.samples(weights, "profile")
    samples /= np.linalg.norm(samples, axis=1, keepdims=True)
    estimate, draws = samples[0], samples[1:]
    return ((draws - estimate) ** 2).sum(axis=1).mean() > UNINFORMATIVE_VARIANCE


def _about_knots(term: ExposureTerm, coef: Array) -> Iterator[str]:
    """Yield a caution if the knots of an `Ace`'s f miss the data, or lie too far apart."""
    form = term.form
    quantiles = np.array(term.cumulative_quantiles)  # by level, half a percent apart
    signs = np.array([form.sign(term.own(coef, level)) for level in range(term.n_levels)])
    position = (signs[:, None] * quantiles - form.origin) / form.spacing  # in knot intervals
    n_intervals = len(form.curve_basis) - 3  # of a cubic spline
    outside = np.mean((position < 0) | (position > n_intervals))
    if not form.centre and outside > MOST_OUTSIDE_BOUNDS:
        yield (
            f"{outside:.0%} of the cumulative exposure to {term.name} lies outside ace_bounds, "
            "where f is a straight line. Widen or remove them."
        )
    bulk = (quantiles[:, -2] - quantiles[:, 1]).max() / form.spacing
    if bulk < LEAST_KNOT_INTERVALS:
        yield (
            f"The basis of f({term.name}) may be too small: 99% of the data lie within "
            f"{bulk:.1f} knot intervals. Raise n_basis, or set ace_bounds."
        )


def _about_rivals(label: str, gap: float, uninformative: bool) -> Iterator[str]:
    """Yield a caution if other lag weights fit better, or nearly as well as informative ones."""
    if gap < 0:
        yield (
            f"{label} has a rival mode: rough curves that single out a few extreme "
            "days fit better, and were not used. Look at the largest residuals, and adjust for "
            "their cause."
        )
    elif gap < CLOSE_RIVAL_GAP and not uninformative:
        yield (
            f"{label} has a rival mode: different lag weights fit almost as well "
            f"(LAML {gap:.2f} lower). Try n_starts=30, and compare with CrossBasis."
        )
