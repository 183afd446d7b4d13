"""Questions and invariants of ratios over several columns, and of those cumulated over lags."""

import numpy as np
from combination_cases import MAX_LAG
from combination_invariants import on_link_scale
from numpy.testing import assert_allclose
from scipy import special


def _versions(f):
    """Return a high and a low value of every exposure and modifier that the case has."""
    pairs = {"x": f.pair, "z": (0.8, -0.5), "m": f.modifiers, "w": (0.7, 0.4)}
    # The main effect of a modifier that is no exposure is not pooled.
    names = f.last._answers().exposure_names if f.case.is_pooled else f.last._results().fit.columns
    return [{name: pairs[name][k] for name in names} for k in (0, 1)]


def _two_moved(f):
    high, low = _versions(f)
    return low | {name: high[name] for name in list(high)[:2]}, low


RESULTS = {
    "contrast, joint": lambda f: f.last.contrast(*_versions(f)),
    "interaction": lambda f: f.last.interaction(*_two_moved(f)),
}


def _has_two_columns(case):
    return case.mixture or case.covariate == "exposure" or (case.modifier and not case.is_pooled)


REFUSALS = [(["interaction"], lambda case: not _has_two_columns(case))]


def joint_ratios_are_those_of_predictions(f):
    if f.case.is_pooled:  # sites predict by their own fits, not by BLUPs
        return
    if f.case.leads:  # a prediction counts them, and a ratio does not
        return
    high, low = _versions(f)
    group = {"group": f.levels[0]} if f.case.by else {}
    link = {"gaussian": np.asarray, "binomial": special.logit}.get(f.case.family, np.log)

    def predictors(columns):
        rows = f.raw.assign(**columns)
        return link(f.last.predict(f.model[:-1].transform(rows) if f.case.is_pipeline else rows))

    # 1. Every column is held for ever. A stratum with no events has no predictor.
    with np.errstate(divide="ignore", invalid="ignore"):
        rises = predictors(high) - predictors(low)
    usable = np.isfinite(rises) & f.last.complete_rows(f.X)
    if f.case.by:
        usable &= (f.raw[f.case.by] == f.levels[0]).to_numpy()
    found = on_link_scale(f, f.last.contrast(high, low, **group))[0, 0]
    assert_allclose(found, np.median(rises[usable]), atol=1e-6)

    # 2. The exposure has an episode of two steps.
    if not f.case.gaps and f.case.family != "cox":
        row = np.flatnonzero(usable)[4 * MAX_LAG]
        episode = np.where(np.isin(np.arange(len(usable)), [row - 1, row]), f.high, f.low)
        with np.errstate(divide="ignore", invalid="ignore"):
            rises = predictors(high | {"x": episode}) - predictors(low)
        found = on_link_scale(f, f.last.contrast(high | {"x": [f.high] * 2}, low, **group))[0, 0]
        assert_allclose(found, rises[row], atol=1e-6)


def cumulative_ratios_end_at_the_overall_one(f):
    cumulative = on_link_scale(f, f.last.rate_ratio(*f.pair, "cumulative", **f.one))
    assert_allclose(cumulative[-1:], on_link_scale(f, f.last.rate_ratio(*f.pair, **f.one)), 0, 1e-6)


def no_interval_ends_at_its_estimate(f):
    estimate, lower, upper = on_link_scale(f, f.last.rate_ratio(*f.pair, **f.which)).T
    assert (lower < estimate).all() and (estimate < upper).all()


INVARIANTS = [
    joint_ratios_are_those_of_predictions,
    cumulative_ratios_end_at_the_overall_one,
    no_interval_ends_at_its_estimate,
]
