"""What a reader of the lag weights and of f should be told, short of a failed check."""

from collections.abc import Iterator

import numpy as np

from ..._terms import AceForm, ExposureTerm, Linearization, LinearLagForm
from ..._typing import Array
from ..fitted import Results
from ..uncertainty import Quantity
from .headline import MOST_REPORTED_LEVELS

# Another mode that is lower by less than this in LAML is not ruled out by the data. It is about
# the drop in a log-likelihood at the ends of a 95% interval.
CLOSE_RIVAL_GAP = 2.0
# Lag weights at unit length are uninformative if their draws lie this far from the estimate, in
# mean squared distance. That is an angle of about 18 degrees.
UNINFORMATIVE_VARIANCE = 0.1
# The last weight is far from zero if it is significant, and this share of the largest.
HEAVY_END_SHARE = 0.25
# The share of the cumulative exposure that may lie outside the user's bounds without a caution.
MOST_OUTSIDE_BOUNDS = 0.05
# Within fewer knot intervals than this, f is little more than one cubic.
LEAST_KNOT_INTERVALS = 1.5


def cautions(results: Results) -> Iterator[str]:
    """Yield a sentence or two for each caution, term by term and then for rival modes."""
    terms = results.fit.exposure_terms
    uninformative = set()
    for term in terms:
        if not isinstance(term.form, AceForm | LinearLagForm):
            continue
        # A fast term is meant to end early, so only the exposure's longest one is faulted for it.
        longest = max(t.form.last for t in terms if t.exposure.name == term.exposure.name)
        # Levels that share their weights share a label, and are spoken of once.
        n_levels = min(term.n_levels, MOST_REPORTED_LEVELS)
        levels = {term.main_labels(level)[0]: level for level in range(n_levels)}
        for label, level in levels.items():
            weights = _weights_by_lag(term, level)
            if isinstance(term.form, AceForm) and _is_uninformative(results, weights):
                uninformative.add(label)
                yield (
                    f"{label} is uninformative: the data say little about which lags matter. "
                    "Report the overall effect, and do not interpret the shape of the weights."
                )
            elif 0 < term.form.last == longest and _is_heavy_at_end(results, weights):
                yield (
                    f"{label} is still far from zero at max_lag, so the effect may last longer or "
                    "the trend may be too stiff. Try a larger max_lag."
                )
        if isinstance(term.form, AceForm):
            yield from _about_knots(term, results.fit.coef)
    for block in results.fit.report.blocks:
        yield from _about_rivals(block.label, block.rival_gap, block.label in uninformative)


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


def _is_heavy_at_end(results: Results, weights: Quantity) -> bool:
    estimate, lower, upper = results.limits(weights, "profile", level=0.95)
    excludes_zero = lower[-1] * upper[-1] > 0
    return excludes_zero and abs(estimate[-1]) > HEAVY_END_SHARE * np.abs(estimate).max()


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
