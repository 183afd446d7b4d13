"""Burdens of several columns at once, against predictions for the changed data."""

import warnings
from functools import cache
from itertools import cycle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sklearn_acedlnm as ace
from sklearn_acedlnm.bases import NaturalSpline, Polynomial, Unconstrained
from sklearn_acedlnm.exceptions import ExtrapolationWarning, IncompleteHistoryWarning

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings(
        "ignore:.*(lack a complete exposure history|Covariates are missing)"
    ),
    pytest.mark.filterwarnings("ignore::sklearn_acedlnm.exceptions.ModelCheckWarning"),
    pytest.mark.filterwarnings("ignore::sklearn_acedlnm.exceptions.ExtrapolationWarning"),
]

LIMITS = ["estimate", "lower", "upper"]
LINE, CURVE = Polynomial(1), NaturalSpline(df=3)


def city(n=200):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"date": pd.date_range("2001", periods=n), "o3": rng.uniform(10, 50, n)})
    data["no2"] = 0.5 * data["o3"] + rng.uniform(0, 8, n)
    data["temp"], data["ac"] = rng.normal(18, 4, n), rng.uniform(size=n)
    data["half"] = np.where(data.index < n // 2, "first", "second")
    heat = 0.003 * (data["temp"] - 16) ** 2 * data["o3"] / 30
    return data.assign(y=rng.poisson(200 * np.exp(heat + 0.003 * (data["o3"] + data["no2"]))))


DATA = city()
OZONE = ace.DistributedLag("o3", 2, lag_basis=Unconstrained())
SURFACE = {"basis": CURVE, "lag_basis": LINE}
MODELS = {
    "side by side": [ace.CrossBasis("temp", 3, **SURFACE), OZONE],
    "modified": [ace.CrossBasis("temp", 3, **SURFACE, modifier="o3"), OZONE],
    "by level": [ace.Ace("temp", 3, 6), ace.MovingAverage("o3", (0, 1), LINE, by="half")],
    "covariate": [ace.MovingAverage("temp", (1, 2), CURVE), OZONE, ace.Smooth("temp__lag0of2", 4)],
    "plain modifier": [ace.MovingAverage("temp", (0, 1), CURVE, modifier="o3"), ace.Linear("o3")],
    "lagged modifier": [ace.Ace("temp", 2, 6, modifier=ace.MovingAverage("o3", (1, 3)))],
    "curved modifier": [ace.MovingAverage("temp", (0, 1), CURVE, modifier=ace.Smooth("o3", 4))],
    "mixture": [ace.Mixture(["temp", "o3"], 2)],
    "leads": [ace.CrossBasis("temp", 3, -2, **SURFACE), OZONE],
    "pollutants": [OZONE, ace.MovingAverage("no2", (0, 0), LINE)],
}


@cache
def fitted(name):
    first, *others = MODELS[name]
    settings = {"adjust": None, "family": "poisson", "covariance": "model", "n_starts": 2}
    return ace.LagModel(first, "date", terms=others, **settings).fit(DATA, "y")


def by_predictions(model, **changed):
    ratios = model.predict(DATA.assign(**changed)) / model.predict(DATA)
    return (DATA["y"] * (1 - ratios)).where(model.complete_rows(DATA))


@pytest.mark.parametrize("name", list(MODELS)[:-2])
def test_a_joint_burden_is_what_predictions_give(name):
    model, capped = fitted(name), DATA[["temp", "o3"]].clip(upper={"temp": 20, "o3": 30}, axis=1)
    found = model.attributable(DATA, "y", counterfactual=capped).loc["number", "estimate"]
    assert found == pytest.approx(by_predictions(model, **capped).sum(), rel=1e-8)
    found = model.attributable(DATA, "y", {"o3": 20}).loc["number", "estimate"]
    assert found == pytest.approx(by_predictions(model, o3=20).sum(), rel=1e-8)


@settings(max_examples=2, deadline=None, derandomize=True)
@given(temp=st.floats(14, 22), o3=st.floats(15, 45))
def test_every_way_to_say_what_changes(temp, o3):
    model = fitted("modified")
    capped = {"temp": DATA["temp"].clip(upper=temp), "o3": DATA["o3"].clip(upper=o3)}
    limits = {"temp": (temp, None), "o3": (o3, None)}
    for changed, arguments in [
        ({"temp": temp, "o3": o3}, {"reference": {"temp": temp, "o3": o3}}),
        ({"temp": temp, "o3": o3}, {"reference": pd.Series({"o3": o3, "temp": temp})}),
        ({"temp": temp, "o3": temp}, {"reference": temp, "exposure": ["o3", "temp"]}),
        ({"temp": temp, "o3": o3}, {"reference": [o3, temp], "exposure": ["o3", "temp"]}),
        (capped | {"o3": o3}, {"counterfactual": capped | {"o3": o3}}),
        ({"o3": o3}, {"reference": o3, "exposure": "o3"}),
        (capped, {"reference": {"temp": temp, "o3": o3}, "within": limits}),
        (capped, {"counterfactual": pd.DataFrame(capped)}),
        (capped, {"counterfactual": {name: own.to_numpy() for name, own in capped.items()}}),
        ({"o3": capped["o3"]}, {"counterfactual": capped["o3"]}),
    ]:
        found = model.attributable(DATA, "y", by="row", **arguments)["estimate"]
        assert_allclose(found, by_predictions(model, **changed), 1e-7, 1e-8)


def test_leads_are_left_out():
    model, cold = fitted("leads"), DATA["temp"].mask(DATA.index == 100, 10)
    found = model.attributable(DATA, "y", counterfactual=cold, by="row")["estimate"]
    expected = by_predictions(model, temp=cold)
    assert (found[98:100] == 0).all() and (expected[98:100] != 0).all()
    assert_allclose(found[100:], expected[100:], 1e-7, 1e-8)


def test_limits_carry_the_covariance_between_terms():
    # The same Poisson regression by Newton's method, and draws of its coefficients.
    columns = [DATA["no2"] - 10, *(DATA["o3"].shift(lag) - 15 for lag in range(3))]
    design, y = np.column_stack([np.ones(len(DATA)), *columns])[2:], DATA["y"].to_numpy()[2:]
    coef = np.linalg.lstsq(design, np.log(y), rcond=None)[0]
    for _ in range(5):
        mean = np.exp(design @ coef)
        covariance = np.linalg.inv(design.T * mean @ design)
        coef = coef + covariance @ design.T @ (y - mean)
    draws = np.random.default_rng(0).multivariate_normal(coef, covariance, 4000).T
    expected = np.quantile(-y @ np.expm1(-design[:, 1:] @ draws[1:]), [0.025, 0.975])

    model = fitted("pollutants")
    joint = model.attributable(DATA, "y", {"o3": 15, "no2": 10})
    assert_allclose(joint.iloc[0, 1:], expected, 0, 0.04 * np.ptp(expected))
    assert joint.attrs["reference"] == {"o3": 15, "no2": 10}
    # The two are nearly collinear, so their errors cancel.
    assert np.ptp(joint.iloc[0]) < 0.7 * np.ptp(model.attributable(DATA, "y", {"no2": 10}).iloc[0])


def test_forward_applies_the_joint_ratio_to_the_outcomes_that_follow():
    model, days = fitted("modified"), DATA[40:44]
    ratios = [
        model.contrast({"temp": day.temp, "o3": day.o3}, {"temp": 16, "o3": 15})["estimate"].item()
        for day in days.itertuples()
    ]
    expected = (1 - 1 / np.array(ratios)) * DATA["y"].rolling(4).mean().shift(-3)[days.index]
    found = model.attributable(DATA, "y", {"temp": 16, "o3": 15}, direction="forward", by="row")
    assert_allclose(found.loc[days.index, "estimate"], expected, 1e-8)


def test_a_minimum_is_that_at_the_changed_modifier():
    model = fitted("modified")
    least = model.minimum_risk(modifier=40)["estimate"].item()
    found = model.attributable(DATA, "y", {"temp": "minimum", "o3": 40})
    fixed = model.attributable(DATA, "y", {"temp": least, "o3": 40})
    assert found.attrs["reference"] == {"temp": least, "o3": 40}
    assert_allclose(found["estimate"], fixed["estimate"])
    assert (found["upper"] > fixed["upper"]).all()


@pytest.mark.parametrize(
    ("name", "direction"), [*zip(list(MODELS)[:-1], cycle(["backward", "forward"]))]
)
def test_projecting_the_observed_series_gives_the_joint_burden(name, direction):
    model, rows = fitted(name), DATA.assign(counts=pd.Series(True, DATA.index[3:-3]))
    warnings.filterwarnings("ignore", "Risk is least")
    flat, options = np.full(len(DATA), 100), {"direction": direction, "by": "counts"}
    for reference, within in [
        ({"temp": "minimum", "o3": 20}, ("minimum", None)),
        ({"o3": 20}, {"o3": (30, None)}),
    ]:
        found = model.project(rows, DATA, flat, reference, within=within, **options)
        expected = model.attributable(rows, flat, reference, within, **options)
        assert_allclose(found[expected.columns], expected, 1e-6)


def test_an_exposure_that_the_scenarios_lack_is_held():
    model, rows = fitted("modified"), DATA[["date", "o3"]]
    with pytest.warns(UserWarning, match="'temp' is held at its mean"):
        model.project(rows, DATA, "y", {"o3": 20})
    held = model.project(rows, DATA, "y", {"o3": 20}, modifier={"temp": 25}, direction="forward")
    ratios = model.rate_ratio(DATA["o3"], 20, exposure="o3", modifier={"temp": 25})["estimate"]
    assert held["estimate"].item() == pytest.approx(DATA["y"] @ (1 - 1 / ratios))


@pytest.mark.parametrize("direction", ["backward", "forward"])
def test_an_interval_does_not_depend_on_the_rows_that_do_not_change(direction):
    model, wave = fitted("side by side"), DATA.index.isin([100, 101, 102])
    rows = DATA.assign(near=pd.Series(True, range(90, 120)))
    options = {"counterfactual": DATA["temp"].mask(wave, 10), "direction": direction}
    whole, near = (model.attributable(rows, "y", by=by, **options) for by in (None, "near"))
    assert_allclose(near[LIMITS].iloc[0], whole.loc["number"], 1e-9)
    if direction == "forward":
        by_wave = model.attributable(
            rows.assign(wave=wave), "y", 10, direction=direction, by="wave"
        )
        assert_allclose(by_wave.loc[True, LIMITS], whole.loc["number"], 1e-9)


def test_forward_says_when_it_drops_rows_that_matter():
    model, options = fitted("side by side"), {"direction": "forward"}
    with pytest.warns(IncompleteHistoryWarning, match="3 of the 10 rows.*dropped"):
        model.attributable(DATA[100:110], "y", 16, **options)
    with pytest.warns(IncompleteHistoryWarning, match="3 of the 19 rows.*in one line"):
        model.attributable(DATA, "y", 16, by="month", **options)
    model.attributable(DATA, "y", 16, **options)  # any warning is an error


def test_a_changed_modifier_beyond_its_range_warns():
    with pytest.warns(ExtrapolationWarning, match="'o3' ranged"):
        fitted("plain modifier").attributable(DATA, "y", {"o3": 0})


def test_a_mixture_is_judged_by_all_its_columns():
    model, pair = fitted("mixture"), DATA[["temp", "o3"]]
    with warnings.catch_warnings(action="error", category=ExtrapolationWarning):
        model.attributable(DATA, "y", counterfactual=(pair + pair.mean()) / 2)
    with pytest.warns(ExtrapolationWarning, match="the mixture"):
        model.attributable(DATA, "y", counterfactual=0 * pair + pair.max())


def test_names_that_do_not_fit_are_said():
    model, both = fitted("side by side"), {"temp": 16, "o3": 20}
    with pytest.warns(UserWarning, match="named 'o3', another exposure, but is taken for 'temp'"):
        model.attributable(DATA, "y", counterfactual=DATA["o3"] / 2, exposure="temp")
    for arguments, cause in [
        ({"reference": {"ozone": 20}}, "names 'ozone'.*'o3', 'temp'"),
        ({"reference": DATA[["temp", "o3"]]}, "Pass it as counterfactual"),
        ({"reference": {}}, "one or more"),
        ({"reference": 20, "exposure": ["o3", "o3"]}, "each once"),
        ({"reference": 20, "exposure": ["o3", "pm"]}, "got 'pm'"),
        ({"reference": both, "exposure": "o3"}, "but exposure= names 'o3'"),
        ({"reference": both, "within": (20, None)}, "Say whose it is"),
        ({"reference": both, "within": {"no2": (20, None)}}, "within names 'no2'"),
        ({"reference": model.minimum_risk(), "exposure": list(both)}, "Give each its own"),
        ({"counterfactual": DATA[["o3", "no2"]]}, "cannot follow 'no2'"),
        ({"counterfactual": DATA["ac"], "exposure": list(both)}, "one column for each exposure"),
    ]:
        with pytest.raises(ValueError, match=cause):
            model.attributable(DATA, "y", **arguments)
    with pytest.raises(ValueError, match="'o3' has no lag term"):
        fitted("plain modifier").attributable(DATA, "y", {"o3": "minimum"})
