"""Lag terms where they meet `by`, `modifier` and one another."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_acedlnm import (
    CrossBasis,
    DistributedLag,
    ExtrapolationWarning,
    LagModel,
    Linear,
    MovingAverage,
    Smooth,
    Tensor,
)
from sklearn_acedlnm.bases import Polynomial, Threshold, Unconstrained

LINE = Polynomial(1)


@cache
def two_climates(n=300):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "date": np.tile(pd.date_range("2001-01-01", periods=n), 2),
            "city": np.repeat(["cold", "warm"], n),
            "temp": rng.uniform(0, 10, 2 * n) + np.repeat([0, 20], n),
            "o3": rng.gamma(9, 3, 2 * n),
            "m": rng.normal(size=2 * n),
        }
    )
    return data.assign(y=rng.poisson(200 * np.exp(-0.02 * data["temp"])))


def fit(exposure, *terms, data=None, **settings):
    settings = {"adjust": None, "group": "city", "family": "poisson"} | settings
    model = LagModel(exposure, "date", terms=terms, **settings)
    return model.fit(two_climates() if data is None else data, "y")


def test_each_level_is_spoken_of_within_its_own_exposures():
    model = fit(CrossBasis("temp", 1, basis=Polynomial(1), lag_basis=Polynomial(1), by="city"))
    used = two_climates().groupby("city").tail(-1).groupby("city")["temp"]
    with pytest.warns(UserWarning, match="no turning point"):
        assert_allclose(model.minimum_risk()["estimate"], used.quantile(0.99))
    assert_allclose(model.summary().effects["value"], used.quantile(0.75))
    with pytest.warns(ExtrapolationWarning, match="in cold"):
        model.rate_ratio(25, 5, group="cold")


def slope(column, **settings):
    return MovingAverage(column, basis=LINE, **settings)


def test_another_exposure_modifies_by_its_same_step_value():
    data = two_climates().assign(copy=two_climates()["temp"])
    model = fit(slope("o3", modifier="temp"), slope("temp"))
    other = fit(slope("o3", modifier="copy"), data=data)
    assert_allclose(model.predict(data), other.predict(data), 1e-6)
    assert_allclose(*(m.rate_ratio(per=5, modifier=25) for m in (model, other)), 1e-6)
    assert model.terms_ == [slope("temp")]


def test_a_modifier_has_a_slope_in_each_level():
    data = two_climates()
    data = data.assign(y=np.rint(data["y"] * np.exp(0.3 * data["m"] * (data["city"] == "warm"))))
    model = fit(slope("temp", by="city", modifier="m"), data=data)
    assert Linear("m", by="city") in model.terms_
    assert model.modification_test().pvalue > 0.01
    with pytest.warns(ExtrapolationWarning):
        cold, warm = model.rate_ratio(8, 2, modifier=1)["estimate"]
        ratio = model.group_contrast("cold", "warm", 8, 2, modifier=1)
    assert_allclose(ratio["estimate"], cold / warm)


def test_two_thresholds_on_one_window_equal_a_double_one():
    low, high, both = Threshold(below=5), Threshold(above=25), Threshold(5, 25)
    apart = fit([MovingAverage("temp", (0, 2), low), MovingAverage("temp", (0, 2), high)])
    together = fit(MovingAverage("temp", (0, 2), both))
    assert_allclose(apart.rate_ratio([3, 27], 15), together.rate_ratio([3, 27], 15), 1e-6)


def test_weights_of_terms_of_which_only_one_varies():
    varying = DistributedLag("o3", 1, lag_basis=Unconstrained(), by="city", modifier="m")
    steady = DistributedLag("o3", 3, 2, Unconstrained())
    model = fit([varying, steady])
    expected = [
        model.lag_weights([0.5], exposure=varying, group="warm", modifier=1),
        model.lag_weights([0.5, 2.5], exposure=steady),
    ]
    found = model.lag_weights([0.5, 2.5], group="warm", modifier=1)
    assert_allclose(found.drop(columns="term", index=1), pd.concat(expected))
    assert found.iloc[1, 1:].tolist() == [2.5, 0, 0, 0]


def test_a_name_that_another_exposure_ends_with():
    data = two_climates().rename(columns={"temp": "z", "o3": "xz"})
    assert fit(slope("z"), slope("xz"), data=data).exposure_quantiles(1) == data["z"].max()


def test_forward_counts_the_outcomes_from_the_first_lag_on():
    data = two_climates().assign(reported=pd.Timestamp("2020-01-01"))
    model = fit(slope("o3", lags=(2, 3)), data=data)
    later = data.groupby("city")["y"]
    share = 1 - np.exp(np.log(model.rate_ratio(per=1)["estimate"][0]) * (27 - data["o3"]))
    expected = (share * (later.shift(-2) + later.shift(-3)) / 2).sum()
    found = model.attributable(data, "y", 27, direction="forward", by="year")
    assert_allclose(found.loc[2001, "estimate"], expected)


def test_the_same_step_value_can_be_named_as_the_error_says():
    late = DistributedLag("o3", 3, 1, Unconstrained())
    with pytest.raises(ValueError, match="same-step value, 'o3__lag0of3'"):
        fit(late, Smooth("o3"), adjust="auto")
    data = two_climates().head(60)
    assert "Linear(o3__lag0of3)" in fit(late, Linear("o3__lag0of3"), data=data, adjust="auto").coef_


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ([slope("o3", modifier="o3")], "is its own exposure"),
        ([slope("o3"), Tensor(["m", "o3"])], "names the exposure"),
        ([slope("o3", by="temp"), slope("temp")], "names the exposure 'temp'"),
        ([slope(["o3", "m"]), slope(["o3", "m", "temp"])], "Give both the same list"),
    ],
)
def test_a_part_of_an_effect_that_results_would_miss_is_refused(terms, message):
    with pytest.raises(ValueError, match=message):
        fit(*terms)


@pytest.mark.parametrize("form", [MovingAverage, CrossBasis])
def test_a_threshold_in_tiny_units(form):
    def in_units(unit):
        data = two_climates().assign(temp=two_climates()["temp"] * unit)
        lags = {"max_lag": 1, "lag_basis": LINE} if form is CrossBasis else {}
        model = fit(form("temp", basis=Threshold(above=5 * unit), **lags), data=data)
        ratio = model.rate_ratio(9 * unit, 5 * unit).iloc[0, 1:]
        slope = model.overall_coefficients()[0].item()
        assert slope * 4 * unit == pytest.approx(np.log(ratio["estimate"]))
        return [*ratio, *(model.coef_.iloc[1:] * unit)]

    assert_allclose(in_units(1e-10), in_units(1.0), 1e-5)


def test_a_row_of_minimum_risk_is_no_history():
    model = fit(MovingAverage("o3", (0, 3), Polynomial(2)))
    row = pd.Series({"estimate": 25.0, "lower": 15.0, "upper": 40.0})
    assert_allclose(model.contrast([30, 30], row), model.contrast([30, 30], 25.0))


def test_an_effect_that_changes_over_the_dates():
    data = two_climates().assign(day=two_climates()["date"].dt.day_of_year)
    by_date, by_day = (fit(slope("o3", modifier=name), data=data) for name in ("date", "day"))
    expected = by_day.rate_ratio(per=5, modifier=32)
    for date in ("2001-02-01", pd.Timestamp("2001-02-01")):
        assert_allclose(by_date.rate_ratio(per=5, modifier=date), expected, 1e-6)
    assert "mean of 2001-05-30" in by_date.summary().facts["Modifier of o3"]
    with pytest.raises(ValueError, match="holds dates, so modifier must be one"):
        by_date.rate_ratio(per=5, modifier=32)


def test_within_may_be_the_one_value_of_a_yes_or_no_exposure():
    data = two_climates().assign(alert=two_climates()["o3"] > 35)
    model = fit(slope("alert", lags=(0, 2)), data=data)
    assert_allclose(model.attributable(data, "y", 0, (1, 1)), model.attributable(data, "y", 0))
