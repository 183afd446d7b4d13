"""What must hold for any fitted case. Each function in `INVARIANTS` asserts one such thing."""

import pickle
import warnings

import numpy as np
import pandas as pd
from combination_cases import MAX_LAG, stream
from combination_questions import RESULTS, Fitted, has_question, may_refuse
from numpy.testing import assert_allclose

from sklearn_acedlnm._results.attribution import changeable
from sklearn_acedlnm._transformers.pipelines import final_step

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
        _close(effect("rate_ratio", *f.pair, by_lag=True)[f.case.leads :].sum(), window, "lags")
    if f.case.by:
        found = f.last.group_contrast(*f.levels, *f.pair, **f.which, **f.modified)
        other = effect("rate_ratio", *f.pair, group=f.levels[1])
        _close(on_link_scale(f, found)[:, 0], overall - other, "group_contrast")
    if f.case.modifier:
        found = f.last.modifier_contrast(*f.along, *f.pair, **f.level)
        other = effect("rate_ratio", *f.pair, modifier=f.along[1])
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


def _fits(f, joint=True):
    """Yield some rows, the results that answer for them, and the steps that come before those."""
    if f.case.is_pooled:
        answers = f.model._answers()
        if joint:  # a result of the first exposure alone has the sites' own fits of the others
            answers = answers.about({"exposure": answers.exposure_names})
        for site, rows in f.data.groupby("site").groups.items():
            yield rows, answers.site_view(site), f.model.estimators_[site]
    else:
        yield f.data.index, f.last._results(), f.model if f.case.is_pipeline else None


def _means(f, table, joint=True):
    """Return what ``predict`` gives for a table like the case's, but for sites by their BLUPs."""
    means = pd.Series(np.nan, table.index)
    for rows, results, steps in _fits(f, joint):
        features = table.loc[rows] if steps is None else final_step(steps, table.loc[rows])[1]
        means[rows] = results.fit.mean(results.rows(features))
    return means


def joint_burdens_are_those_of_predictions(f):
    """Every column that the model reads as numbers changes at once."""
    fit = next(_fits(f))[1].fit
    if any(term.form.n_leads for term in fit.exposure_terms):  # predictions count the leads
        return
    caps = {"x": 16.0, "z": 0.3, "m": 0.6, "w": 0.6}
    known = fit.exposures if f.case.is_pooled else changeable(fit)  # only lag terms are pooled
    caps = {name: cap for name, cap in caps.items() if name in known}
    changed = f.raw.assign(**{name: f.raw[name].clip(upper=cap) for name, cap in caps.items()})

    actual, other = _means(f, f.raw), _means(f, changed)
    ratios = (other / actual).fillna(1.0)  # a stratum without events has a mean of zero
    expected = f.data["n"] * (actual - other if f.case.family == "gaussian" else f.y * (1 - ratios))

    def by_row(*arguments, **options):
        found = f.last.attributable(f.X, f.y, *arguments, by="row", **f.weight, **options)
        return found["estimate"].dropna()

    # A cap and a bridge over a gap do not commute, so a range is compared only without gaps.
    found = [by_row(counterfactual=changed[list(caps)])]
    if not f.case.gaps:
        found.append(by_row(caps, {name: (cap, None) for name, cap in caps.items()}))
    for each in found:
        assert len(each) > len(f.data) / 4
        assert_allclose(each, expected[each.index], 1e-5, 1e-6 * expected.abs().max())


def one_burden_has_one_interval(f):
    """Some steps are changed. Rows that do not feel it may be counted or not."""
    wave = f.data["t"].isin(np.sort(f.data["t"].unique())[MAX_LAG + 2 : MAX_LAG + 6])
    other = f.data["x"].mask(wave, f.data["x"] - 2)
    for direction in ["backward"] if f.case.family == "cox" else ["backward", "forward"]:
        whole = f.attributable(None, counterfactual=other, direction=direction)
        blocks = f.attributable(None, counterfactual=other, direction=direction, by="block")
        if f.case.family != "cox":  # the steps of people lie in every block
            found, expected = blocks[LIMITS].loc["b0"], whole.loc["number"]
            assert_allclose(found, expected, 0, 1e-4 * np.ptp(expected), err_msg=direction)


def _projects(f):
    return has_question(f, "project") and not may_refuse(f.case, "project")


def projecting_the_observed_series_gives_its_burden(f):
    """The outcomes are made such that their mean at each time of year is what each step had."""
    if not _projects(f):
        return

    def compare(y, weight, direction):
        options = f.which | {"direction": direction, "sample_weight": weight}
        if direction == "forward":  # a sustained extreme may pass a moving average's range, beyond
            options["within"] = (8, 22)  # which only a projection's curve goes on straight
        rows = f.last.attributable(f.X, y, f.low, by="row", **options)["estimate"].dropna()
        scenarios = f.raw.assign(counts=pd.Series(True, rows.index))
        found = f.last.project(scenarios, f.X, y, f.low, by="counts", **options)["estimate"].item()
        assert abs(found - rows.sum()) <= 1e-3 * rows.abs().sum(), (direction, found, rows.sum())

    # 1. One step has outcomes. A ratio of risks depends on the risk, so there they are the fit's.
    complete = pd.Series(f.last.complete_rows(f.X) & f.y.notna()).groupby(f.raw["t"]).sum()
    y = _means(f, f.raw, joint=False) if f.case.family == "binomial" else f.y + 1
    compare(y.where(f.raw["t"] == complete.idxmax()), f.data["n"], "backward")

    # 2. All steps have the same events, whatever their weights.
    if f.case.family != "binomial":
        weight = 2 + 0 * f.data["n"] if f.case.family == "gaussian" else f.data["n"]
        for direction in ["backward", "forward"]:
            compare(6.0 / weight, weight, direction)


def faulty_scenarios_are_noticed(f):
    if not _projects(f):
        return
    x, steps = f.raw["x"], f.raw["t"].rank(method="dense")
    late, some = steps > 0.7 * steps.max(), steps.between(20, 23)
    members = pd.concat([f.raw.assign(member="long"), f.raw[~late].assign(member="short")])
    scenarios, options, said = [
        (f.raw.assign(x=x.mask(some, 1e20)), {}, "code"),
        (f.raw.assign(x=x.mask(some, -999)), {}, "code"),
        (f.raw.assign(x=x + 273.15 * late), {}, "units"),
        (f.raw[~some], {"direction": "forward"}, "has no row"),
        (members, {"ensemble": "member"}, "unequal length"),
    ][stream(f.case.seed, "fault").integers(5)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        f.project(scenarios, **options)
    assert any(said in str(each.message) for each in caught), f"no word of {said!r}"


def projections_add_up(f):
    if not _projects(f):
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
    joint_burdens_are_those_of_predictions,
    one_burden_has_one_interval,
    projections_add_up,
    projecting_the_observed_series_gives_its_burden,
    faulty_scenarios_are_noticed,
    units_do_not_matter,
    row_order_does_not_matter,
    labels_do_not_matter,
    a_weight_of_two_is_a_repeated_row,
]
