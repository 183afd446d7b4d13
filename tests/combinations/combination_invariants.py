"""What must hold for any fitted case. Each function in `INVARIANTS` asserts one such thing."""

import pickle

import numpy as np
import pandas as pd
from combination_cases import MAX_LAG, stream
from combination_questions import RESULTS, Fitted, has_question, may_refuse
from numpy.testing import assert_allclose

LIMITS = ["estimate", "lower", "upper"]
LABELLED = ["site", "country", "person", "g", "half", "kind", "block"]
# Two fits of one model stop at slightly different points. They must agree to this share of the
# width of the interval, which is a twenty-fifth of a standard error.
SAME_FIT = 0.01


def assert_sound(answer):
    """A table has finite estimates, in the middle of their limits."""
    if isinstance(answer, pd.DataFrame) and set(LIMITS) <= set(answer):
        estimate, lower, upper = answer[LIMITS].dropna(how="all").to_numpy(float).T
        if answer.columns.name == "observation":  # a mean need not be a likely outcome
            estimate = estimate.clip(lower, upper)
        slack = 1e-9 * np.abs(estimate)
        assert len(estimate) and np.isfinite(estimate).all(), f"no estimate:\n{answer}"
        assert (lower <= estimate + slack).all(), f"under its limits:\n{answer}"
        assert (estimate <= upper + slack).all(), f"over its limits:\n{answer}"
    if isinstance(answer, str):
        assert "nan" not in answer.split(), answer


def on_link_scale(f, table):
    values = table[LIMITS].to_numpy(float)
    return values if f.case.family == "gaussian" else np.log(values)


def headline(f):
    """Return what a paper would report: estimates and limits, a row for each."""
    overall = f.last.rate_ratio(*f.pair, **f.one)
    by_lag = f.last.rate_ratio(*f.pair, by_lag=True, **f.one)
    number = f.attributable(f.low)[LIMITS].to_numpy(float)[:1]
    return np.vstack([on_link_scale(f, overall), on_link_scale(f, by_lag), number])


def assert_same_fit(f, other, scale=1.0, limits=SAME_FIT):
    expected, found = headline(f), headline(other) / scale
    widths = np.ptp(expected, axis=1, keepdims=True)
    shifts = np.abs(found - expected) / (widths + 1e-6 * widths.max())
    shifts[-1, 1:] = 0.0  # the limits of an attributable number may come from draws
    assert shifts[:, 0].max() < SAME_FIT, f"estimates moved by {shifts[:, 0].max():.3f} widths"
    assert shifts.max() < limits, f"limits moved by {shifts.max():.3f} widths"


def units_do_not_matter(f):
    data, scale = f.data, 1000.0 if f.case.family in ("gaussian", "gamma") else 1.0
    offset = data["log_size"] * (scale if f.case.family == "gaussian" else 1.0) + 3
    data = data.assign(
        x=1.8 * data["x"] + 32,
        z=100 * data["z"] - 50,
        m=10 * data["m"] + 2000,
        y=scale * data["y"],
        log_size=offset,
    )
    values = {"high": 1.8 * f.high + 32, "low": 1.8 * f.low + 32}
    values["modifiers"] = tuple(10 * m + 2000 for m in f.modifiers)
    # A difference is in the outcome's units. Of ratios, only the attributable number is.
    scales = np.full((len(headline(f)), 1), scale if f.case.family == "gaussian" else 1.0)
    scales[-1] = scale
    assert_same_fit(f, Fitted.of(f.case, data, f.weighted, **values), scales)


def row_order_does_not_matter(f):
    data = f.data.sample(frac=1, random_state=stream(f.case.seed, "order"))
    other = Fitted.of(f.case, data, f.weighted)
    assert_same_fit(f, other)
    found = pd.Series(other.last.predict(other.X), data.index).sort_index()
    assert_allclose(found, f.last.predict(f.X), rtol=0.01, atol=0.01)


def labels_do_not_matter(f):
    """The new labels are numbers that sort the other way, so another level comes first."""
    columns, labels = f.data.columns.intersection(LABELLED), {}
    for column in columns:
        labels |= {old: -k for k, old in enumerate(sorted(f.data[column].unique()))}
    data = f.data.assign(**{column: f.data[column].map(labels) for column in columns})
    assert_same_fit(f, Fitted.of(f.case, data, f.weighted, labels=labels))


def a_weight_of_two_is_a_repeated_row(f):
    if not f.weighted or f.case.is_pooled:  # sites cannot each be given a series
        return
    data = f.data.loc[f.data.index.repeat(f.data["n"])]
    if f.case.family == "binomial":  # a proportion stands for its trials
        event = data.groupby(level=0).cumcount() < np.rint(data["y"] * data["n"])
        data = data.assign(y=event.astype(float).where(data["y"].notna()))
    other = Fitted.of(f.case, data.reset_index(drop=True), False, series=f.raw)
    # The sandwich's correction for small samples counts rows, whatever their weights.
    assert_same_fit(f, other, limits=5 * SAME_FIT if f.case.covariance == "robust" else SAME_FIT)


def _close(found, expected, what):
    assert_allclose(found, expected, 1e-6, 1e-9, err_msg=what)


def ratios_add_up(f):
    def effect(method, *arguments, **options):
        return on_link_scale(f, getattr(f.last, method)(*arguments, **f.one | options))[:, 0]

    overall = effect("rate_ratio", *f.pair)
    steady = np.full(MAX_LAG + 1, f.high)
    _close(effect("contrast", steady, f.low, background=f.high), overall, "a steady history")
    _close(-effect("rate_ratio", f.low, f.high), overall, "the reverse ratio")
    if "lag" in f.case.term or "surface" in f.case.term:  # the other terms curve a sum over lags
        # Not the overall ratio: a term in continuous lag also feels the steps beside its window.
        window = effect("contrast", steady, f.low, background=f.low)
        _close(effect("rate_ratio", *f.pair, by_lag=True).sum(), window, "lags")
    if f.case.by:
        found = f.last.group_contrast(*f.levels, *f.pair, **f.which, **f.modified)
        other = effect("rate_ratio", *f.pair, group=f.levels[1])
        _close(on_link_scale(f, found)[:, 0], overall - other, "group_contrast")
    if f.case.modifier:
        found = f.last.modifier_contrast(*f.modifiers, *f.pair, **f.level)
        other = effect("rate_ratio", *f.pair, modifier=f.modifiers[1])
        _close(on_link_scale(f, found)[:, 0], overall - other, "modifier_contrast")


def attributable_numbers_add_up(f):
    def number(reference, **options):
        return f.attributable(reference, **options)["estimate"].iloc[0]

    steady = np.full(len(f.data), f.low)
    for direction in ["backward"] if f.case.family == "cox" else ["backward", "forward"]:
        total = number(f.low, direction=direction)
        parts = f.attributable(f.low, direction=direction, by="kind")
        _close(parts["estimate"].sum(), total, f"{direction}, by kind")
        _close(number(None, counterfactual=steady, direction=direction), total, "a steady series")
        if direction == "forward":  # backward, the ranges' effects multiply
            ranges = [(None, f.low), (f.low, None)]
            _close(
                sum(number(f.low, direction=direction, within=r) for r in ranges), total, "ranges"
            )
    assert abs(number(None, counterfactual=f.data["x"])) < 1e-9 * abs(total), "the observed series"


def projections_add_up(f):
    if may_refuse(f.case, "project") or not has_question(f, "project"):
        return
    scenarios = f.scenarios()
    paths = f.project(scenarios, by="path")["estimate"]
    parts = f.project(scenarios, by=["path", "half"])["estimate"]
    _close(parts.groupby(level="path").sum()[paths.index], paths, "by half")
    change = f.project(scenarios, by="path", baseline={"path": "same"})["estimate"]
    _close(change["higher"], paths["higher"] - paths["same"], "the baseline")
    _close(f.project(scenarios, ensemble="path")["estimate"].iloc[0], paths.mean(), "the ensemble")


def _assert_identical(found, expected, name):
    if isinstance(expected, tuple):
        for each in zip(found, expected, strict=True):
            _assert_identical(*each, name)
    elif isinstance(expected, pd.DataFrame | pd.Series):
        assert found.equals(expected), name
    else:
        np.testing.assert_equal(found, expected, err_msg=name)


def a_saved_model_gives_the_same_numbers(f, answers):
    saved = pickle.dumps(f.model)
    assert b"pandas" not in saved and b"sklearn_acedlnm._" not in saved, "it holds private classes"
    loaded = f.with_model(pickle.loads(saved))
    for name, expected in answers.items():
        _assert_identical(RESULTS[name](loaded), expected, name)


INVARIANTS = [
    ratios_add_up,
    attributable_numbers_add_up,
    projections_add_up,
    units_do_not_matter,
    row_order_does_not_matter,
    labels_do_not_matter,
    a_weight_of_two_is_a_repeated_row,
]
