"""Ratios of several exposures equal ratios of predictions, and their intervals those of a GLM."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sklearn_acedlnm as ace
from sklearn_acedlnm._results.effects import collinear_exposures, joint
from sklearn_acedlnm.bases import NaturalSpline, Polynomial, Unconstrained

pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn_acedlnm.ModelCheckWarning",
    "ignore::sklearn_acedlnm.IncompleteHistoryWarning",
    "ignore:.*earlier steps lie outside",
    "ignore::sklearn_acedlnm.ExtrapolationWarning",
)
LIMITS = ["estimate", "lower", "upper"]
HIGH, LOW = {"temp": [28, 27, 26], "o3": 50}, {"temp": 18, "o3": 20}
SURFACE = {"basis": NaturalSpline(df=3), "lag_basis": Unconstrained()}


def series(n=500, size=60, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"date": pd.date_range("2001", periods=n), "temp": rng.uniform(10, 30, n)})
    data["o3"] = data["temp"] + rng.uniform(-10, 30, n)
    data["wind"], data["half"] = rng.uniform(0, 10, n), np.where(np.arange(n) % 2, "a", "b")
    data["zone"] = rng.choice(["east", "west"], n)
    eta = 0.002 * data["o3"] + 0.0004 * (data["temp"] - 10) * data["o3"]
    return data.assign(y=rng.poisson(size * np.exp(eta)))


def line(column, **settings):
    return ace.MovingAverage(column, (0, 0), Polynomial(1), **settings)


def fitted(terms, data=None, **settings):
    settings = {"family": "poisson", "covariance": "model", "adjust": None} | settings
    model = ace.LagModel(terms[0], "date", terms=terms[1:], **settings)
    return model.fit(series() if data is None else data, "y")


OZONE = ace.DistributedLag("o3", 1, lag_basis=Unconstrained())
MODELS = {
    "apart": [ace.CrossBasis("temp", 3, **SURFACE), OZONE],
    "modified": [ace.CrossBasis("temp", 3, **SURFACE, modifier="o3"), OZONE],
    "ace": [ace.Ace("temp", 3, 6, modifier="o3"), OZONE],
    "lagged": [line("temp", modifier=ace.MovingAverage("o3", (0, 3))), OZONE],
    "curved": [line("temp", modifier=ace.Smooth("o3", 5)), OZONE],
    "several": [line("temp", modifier=["wind", "o3"]), OZONE],
    "mixture": [ace.Mixture(["temp", "o3"], 2, 6)],
    "wind": [ace.CrossBasis("temp", 3, **SURFACE, modifier="wind"), OZONE],
    "by": [line("temp", by="half", modifier="o3"), line("o3")],
    "two by": [line("temp", by="half"), line("o3", by="zone")],
    "lines": [line("temp", modifier="o3"), line("o3")],
}


@cache
def model(name, **settings):
    return fitted(MODELS[name], **settings)


def predicted(model, history, background, **columns):
    """Return the mean on a day after these histories, amid days at the background."""
    rows = pd.DataFrame({"date": pd.date_range("2020", periods=60)})
    rows = rows.assign(**{"wind": 5.0, "half": "a", "zone": "east"} | columns)
    for name, given in history.items():
        rows[name] = float(background[name] if np.ndim(given) else given)
        rows.loc[30 - np.arange(np.size(given)), name] = given
    return model.predict(rows)[30]


def predicted_ratio(model, high, low, **columns):
    return predicted(model, high, low, **columns) / predicted(model, low, low, **columns)


@pytest.mark.parametrize("name", ["apart", "modified", "ace", "lagged", "curved", "mixture"])
def test_a_joint_ratio_is_a_ratio_of_predictions(name):
    found = model(name).contrast(HIGH, LOW)
    assert_allclose(found["estimate"], predicted_ratio(model(name), HIGH, LOW), 1e-8)
    listed = model(name).contrast([[28, 27, 26], 50], [18, 20], exposure=["temp", "o3"])
    assert listed.equals(found)
    assert_allclose(model(name).contrast(dict(reversed(HIGH.items())), pd.Series(LOW)), found)


@pytest.mark.filterwarnings("ignore:Risk is least")
def test_one_exposure_is_the_case_of_one_column():
    own = model("modified")
    found = own.contrast({"temp": [28, 27]}, {"temp": 18}, modifier=30)
    assert found.equals(own.contrast([28, 27], 18, modifier=30))
    assert_allclose(found, own.contrast({"temp": [28, 27], "o3": 30}, {"temp": 18, "o3": 30}))
    assert_allclose(own.contrast({"o3": 50}, 20), own.rate_ratio(50, 20, exposure="o3")[LIMITS])
    least = own.contrast(
        {"temp": 28, "o3": 50}, {"temp": 18, "o3": own.minimum_risk(exposure="o3")}
    )
    assert least["estimate"].item() > 1


def test_the_ratio_of_an_exposure_counts_what_it_modifies():
    own, mean = model("modified"), series()["temp"][3:].mean()
    for temp, held in [(mean, None), (28.0, 28), (28.0, {"temp": 28})]:
        right = predicted_ratio(own, {"temp": temp, "o3": 50}, {"temp": temp, "o3": 20})
        assert_allclose(own.rate_ratio(50, 20, exposure="o3", modifier=held)["estimate"], right)
    by_lag = own.rate_ratio(50, 20, True, exposure="o3", modifier=28)
    assert_allclose(by_lag["estimate"].prod(), right)


def test_a_lagged_modifier_acts_at_each_of_its_lags():
    own, low = model("lagged"), {"temp": 28, "o3": 20}
    found = own.rate_ratio(50, 20, True, exposure="o3", modifier=28)["estimate"]
    right = [predicted_ratio(own, low | {"o3": [20] * lag + [50]}, low) for lag in range(4)]
    assert_allclose(found, right)


def test_a_column_of_a_mixture_is_taken_at_a_value_of_another():
    own, low = model("mixture"), {"temp": 24, "o3": 20}
    found = own.rate_ratio(40, 20, exposure="o3", modifier=24)["estimate"]
    assert_allclose(found, predicted_ratio(own, low | {"o3": 40}, low))
    with pytest.warns(ace.ExtrapolationWarning) as caught:
        own.contrast({"temp": 29, "o3": 55}, low)
    assert "together" in str(caught[-1].message)


@pytest.mark.parametrize("name", ["wind", "several"])
def test_a_modifier_without_a_lag_term_takes_its_main_effect_along(name):
    own, high, low = model(name), HIGH | {"wind": 8}, LOW | {"wind": 2}
    assert_allclose(own.contrast(high, low)["estimate"], predicted_ratio(own, high, low))


def test_each_level_gets_its_row():
    own = model("two by")
    high = {"temp": 28, "o3": 50}
    found = own.contrast(high, LOW)
    assert found.columns[:2].tolist() == ["half", "zone"] and len(found) == 4
    for half, zone, estimate in found.to_numpy()[:, :3]:
        assert_allclose(estimate, predicted_ratio(own, high, LOW, half=half, zone=zone))
    one = own.contrast(high, LOW, group={"zone": "west", "half": "b"})
    assert_allclose(one, found[LIMITS][3:])


def test_the_levels_of_a_modified_term_are_chosen_or_averaged():
    own, ask = model("by"), {"exposure": "o3", "modifier": 28}
    high, low = {"temp": 28, "o3": 50}, {"temp": 28, "o3": 20}
    each = [predicted_ratio(own, high, low, half=half) for half in "ab"]
    assert_allclose(own.rate_ratio(50, 20, group="b", **ask)["estimate"], each[1])
    with pytest.warns(UserWarning, match="differs by 'half'"):
        assert_allclose(own.rate_ratio(50, 20, **ask)["estimate"], np.sqrt(np.prod(each)))


def glm_draws(data, n_draws=400_000):
    """Return draws of the three log ratios from the textbook fit of y ~ temp * o3."""

    def design(temp, o3):
        return np.column_stack([np.ones_like(temp), temp, o3, temp * o3]).astype(float)

    X, y = design(data["temp"], data["o3"]), data["y"].to_numpy()
    coef = np.array([np.log(y.mean()), 0, 0, 0])
    for _ in range(12):
        mu = np.exp(X @ coef)
        coef += np.linalg.solve(X.T * mu @ X, X.T @ (y - mu))
    corners = design(np.array([28, 18, 28, 18]), np.array([20, 50, 50, 20]))
    rows = corners[:3] - corners[3]
    covariance = rows @ np.linalg.inv(X.T * mu @ X) @ rows.T
    draws = np.random.default_rng(0).multivariate_normal(rows @ coef, covariance, n_draws)
    return np.vstack([rows @ coef, draws])


@pytest.mark.parametrize("size", [60, 0.5])  # with few events, RERI is far from normal
def test_an_interaction_has_the_limits_of_the_textbook_model(size):
    data = series(size=size)
    found = fitted(MODELS["lines"], data).interaction({"temp": 28, "o3": 50}, LOW)
    first, second, both = np.exp(glm_draws(data)).T
    right = np.array([first, second, both, both / first / second, both - first - second + 1])
    lower, upper = np.quantile(right[:, 1:], [0.025, 0.975], axis=1)
    assert found.index.tolist() == ["temp", "o3", "both", "multiplicative", "reri"]
    assert_allclose(found["estimate"], right[:, 0], 1e-4)
    assert (np.abs(found.to_numpy().T[1:] - [lower, upper]) < 0.03 * (upper - lower)).all()


def test_terms_that_cannot_interact_say_so():
    with pytest.warns(UserWarning, match="No term reads both"):
        found = model("apart").interaction(HIGH, LOW)
    assert_allclose(found.loc["multiplicative"], 1)
    assert_allclose(found["estimate"]["reri"], np.prod(found["estimate"].iloc[:2] - 1))


def test_an_interaction_of_differences_is_additive():
    found = model("lines", family="gaussian").interaction(
        HIGH["temp"][:1] + [50], [18, 20], exposure=["temp", "o3"]
    )
    first, second, both, _ = found["estimate"]
    assert_allclose(found["estimate"]["additive"], both - first - second)


def test_a_robust_joint_interval_is_that_of_one_exposure_that_carries_the_other():
    data = series().assign(y=lambda d: d["y"] + np.repeat([0, 4] * 10, 25) * d["temp"].astype(int))
    terms, carried = [line("temp"), line("o3")], data.assign(o3=data["o3"] - 3 * data["temp"])
    found = fitted(terms, data, covariance="robust").contrast({"temp": 28, "o3": 50}, LOW)
    assert_allclose(found, fitted(terms, carried, covariance="robust").contrast(28, 18), 1e-5)
    assert (
        found["upper"].item()
        > 1.01 * fitted(terms, data).contrast({"temp": 28, "o3": 50}, LOW)["upper"].item()
    )


def test_many_steady_ratios_at_once():
    results = model("modified")._results()
    ratios = joint.steady_ratios(results, {"temp": np.array([20.0, 28.0]), "o3": 50.0}, LOW)
    right = model("modified").contrast({"temp": 28, "o3": 50}, LOW)
    assert_allclose(np.exp(results.compare(ratios, 0.95)[:, 1]), right.iloc[0])


@pytest.mark.filterwarnings("ignore:.*too collinear")
def test_twins_have_wide_intervals_alone_and_a_tight_one_together():
    data = series()
    data["o3"] = data["temp"] + np.random.default_rng(1).normal(0, 1, len(data))
    twins = fitted([line("temp"), line("o3")], data)
    moments = np.cov(data["temp"], data["o3"], aweights=twins.predict(data))
    inflation = np.sqrt(moments[0, 0] * np.linalg.inv(moments)[0, 0])
    found = collinear_exposures(twins._results())
    assert found == pytest.approx({"temp": inflation, "o3": inflation}, 1e-3)
    alone, both = twins.contrast({"o3": 25}, 15), twins.contrast(25, 15, exposure=["temp", "o3"])
    assert np.ptp(np.log(alone.to_numpy())) > 4 * np.ptp(np.log(both.to_numpy()))
    assert not collinear_exposures(model("apart")._results())


@pytest.mark.parametrize(
    ("history", "reference", "options", "words"),
    [
        ({"temp": 28, "ozone": 50}, LOW, {}, "'ozone', which is no exposure"),
        (HIGH, pd.Series({"temp": 18, "ozone": 20}), {}, "reference names 'ozone'"),
        ({}, LOW, {}, "history is empty"),
        (pd.DataFrame([LOW]), LOW, {}, "history is a frame"),
        ({"temp": [28] * 9}, 18, {}, "has 9 values"),
        ({"temp": [[28, 27]]}, 18, {}, r"history\['temp'\] must be a finite"),
        ({"temp": 28, "o3": np.nan}, LOW, {}, r"history\['o3'\] must be a finite"),
        ({"temp": 28, "wind": [1, 2]}, {"temp": 18}, {}, "at one step only"),
        (HIGH, [18, 20], {}, "reference must say what it is for each"),
        ([28, 27, 26], 18, {"exposure": ["temp", "o3"]}, "history must say what"),
        (HIGH, LOW, {"exposure": "temp"}, "'o3' is named"),
        (HIGH, LOW, {"modifier": {"o3": 30}}, "modifier names 'o3'"),
        (28, 18, {"exposure": ["temp", "temp"]}, "twice"),
    ],
)
def test_what_does_not_fit_is_refused(history, reference, options, words):
    with pytest.raises(ValueError, match=words):
        model("wind").contrast(history, reference, **options)


def test_several_modifiers_are_given_by_name_or_in_order():
    own = model("several")
    assert own.rate_ratio(28, 18, modifier=[8, 50]).equals(
        own.rate_ratio(28, 18, modifier={"o3": 50, "wind": 8})
    )
    with pytest.raises(ValueError, match="changes with 'wind', 'o3'"):
        own.rate_ratio(28, 18, modifier=8)


def test_questions_that_need_one_exposure_or_two_say_so():
    with pytest.raises(ValueError, match="use contrast"):
        model("wind").rate_ratio(28, 18, exposure=["temp", "o3"])
    with pytest.raises(ValueError, match="no mapping"):
        model("wind").rate_ratio(LOW, 18)
    with pytest.warns(UserWarning, match="read as values of one exposure"):
        model("wind").rate_ratio(pd.Series(LOW), 18)
    with pytest.raises(ValueError, match="needs two exposures"):
        model("wind").interaction(HIGH | {"wind": 8}, LOW | {"wind": 2})
    with pytest.warns(UserWarning, match="has 3 values.*lags 0 to 1"):
        model("curved").contrast(HIGH, LOW)
    with pytest.warns(UserWarning, match="read as one exposure's history"):
        model("wind").contrast(pd.Series({"heat": 28, "ozone": 25}), 18)
