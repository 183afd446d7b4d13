"""What a reader of the lag weights and of f should be told, short of a failed check."""

from collections.abc import Iterator

import numpy as np

from ..._terms import AceForm, ExposureTerm, Linearization, LinearLagForm
from ..._typing import Array
from ..fitted import Results
from ..uncertainty import Quantity

RIVAL_LAML = 2.0  # a mode this near in LAML is not ruled out by the data
UNCERTAIN_WEIGHTS = 0.1  # the posterior variance of w, integrated over lags
MOST_LEVELS = 12  # levels of ``by`` that a summary speaks of


def cautions(results: Results) -> Iterator[str]:
    uninformative, terms = set(), results.fit.exposure_terms
    for term in terms:
        if not isinstance(term.form, AceForm | LinearLagForm):
            continue
        longest = max(t.form.last for t in terms if t.exposure.name == term.exposure.name)
        levels = {term.main_labels(k)[0]: k for k in range(min(term.n_levels, MOST_LEVELS))}
        for label, level in levels.items():
            profile = _profile(term, level)
            if isinstance(term.form, AceForm) and _uninformative(results, profile):
                uninformative.add(label)
                yield (
                    f"{label} is uninformative: the data say little about which lags matter. "
                    "Report the overall effect, and do not interpret the shape of the weights."
                )
            elif 0 < term.form.last == longest and _heavy_at_end(results, profile):
                yield (
                    f"{label} is still far from zero at max_lag, so the effect may last longer or "
                    "the trend may be too stiff. Try a larger max_lag."
                )
        if isinstance(term.form, AceForm):
            yield from _knots(term, results.fit.coef)
    for block in results.fit.report.blocks:
        if block.rival_gap < 0:
            yield (
                f"{block.label} has a rival mode: rough curves that single out a few extreme "
                "days fit better, and were not used. Look at the largest residuals, and adjust for "
                "their cause."
            )
        elif block.rival_gap < RIVAL_LAML and block.label not in uninformative:
            yield (
                f"{block.label} has a rival mode: different lag weights fit almost as well "
                f"(LAML {block.rival_gap:.2f} lower). Try n_starts=30, and compare with CrossBasis."
            )


def _profile(term: ExposureTerm, level: int) -> Quantity:
    """Return the weight of each whole lag, since daily data cannot see within a day."""
    form, index = term.form, term.index(term.main_labels(level)[:1])
    design = np.eye(len(index))
    if not term.exposure.integrated:
        design = (
            form.features(term.exposure.pulses(np.ones(1), 0.0, form.last + 1)) @ form.lag_basis
        )
    return lambda coef: Linearization(design @ coef[index], design, index)


def _uninformative(results: Results, profile: Quantity) -> bool:
    weights = results.samples(profile, "profile")
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    return ((weights[1:] - weights[0]) ** 2).sum(axis=1).mean() > UNCERTAIN_WEIGHTS


def _heavy_at_end(results: Results, profile: Quantity) -> bool:
    estimate, lower, upper = results.limits(profile, "profile", 0.95)
    return lower[-1] * upper[-1] > 0 and abs(estimate[-1]) > 0.25 * np.abs(estimate).max()


def _knots(term: ExposureTerm, coef: Array) -> Iterator[str]:
    form, seen = term.form, np.array(term.cumulative_quantiles)
    signs = np.array([form.sign(term.own(coef, level)) for level in range(term.n_levels)])
    position = (signs[:, None] * seen - form.origin) / form.spacing
    outside = np.mean((position < 0) | (position > len(form.curve_basis) - 3))
    if not form.centre and outside > 0.05:
        yield (
            f"{outside:.0%} of the cumulative exposure to {term.name} lies outside ace_bounds, "
            "where f is a straight line. Widen or remove them."
        )
    if (bulk := (seen[:, -2] - seen[:, 1]).max() / form.spacing) < 1.5:
        yield (
            f"The basis of f({term.name}) may be too small: 99% of the data lie within "
            f"{bulk:.1f} knot intervals. Raise n_basis, or set ace_bounds."
        )
