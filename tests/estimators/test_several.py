"""Several exposures, effects that differ between groups, and weights that fade."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate

from helpers import REGRESSORS, TERMS, features, make_city, make_pipe, means
from sklearn_acedlnm import AceDLNMRegressor, Factor, GAMRegressor, Smooth
from sklearn_acedlnm.simulation import make_ace, synthetic_pm25

SLOPES = {"young": 0.0, "adult": 0.02, "old": 0.04}


@pytest.fixture
def two(city):
    X, y = city
    X["o3"] = synthetic_pm25(700, 5)
    effect = 0.04 * X["o3"].shift(2).fillna(0) + 0.04 * X["o3"].shift(3).fillna(0)
    return X, np.rint(y * np.exp(effect))


@pytest.fixture(scope="module")
def ages():
    parts = []
    for seed, (age, slope) in enumerate(SLOPES.items()):
        size = np.log(10.0**seed)
        data = make_ace(f=lambda e, a=size, b=slope: 3 + a + b * e, theta=50, random_state=seed)
        parts.append(data.X.assign(age=age, log_pop=size, y=data.y))
    return pd.concat(parts, ignore_index=True)


def fit_ages(ages, **options):
    model = AceDLNMRegressor(terms=[Smooth("time")], offset="log_pop", by="age", **options)
    return make_pipe(model, "exposure", "time", 14, group="age").fit(ages, ages["y"])


def test_a_list_of_one_is_the_single_exposure_fit(city, fitted):
    pipe = make_pipe(exposure=["pm"], max_lag={"pm": 7}).fit(*city)
    assert_array_equal(means(pipe, city[0]), means(fitted, city[0]))


@pytest.mark.parametrize("regressor", REGRESSORS)
def test_the_order_of_exposures_changes_nothing(two, regressor):
    first, second = (
        make_pipe(regressor(terms=TERMS), order, max_lag={"pm": 7, "o3": 5}).fit(*two)
        for order in (["pm", "o3"], ["o3", "pm"])
    )
    assert_array_equal(means(first, two[0]), means(second, two[0]))
    pd.testing.assert_frame_equal(*(p[-1].rate_ratio(9, 5, exposure="o3") for p in (first, second)))
    with pytest.raises(ValueError, match="one of 'o3', 'pm'"):
        first[-1].rate_ratio(9, 5)


def test_each_exposure_has_its_own_weights_and_burden(two):
    X, y = two
    pipe = make_pipe(exposure=["pm", "o3"]).fit(X, y)
    peaks = [
        pipe[-1].lag_weights(exposure=name).set_index("lag")["estimate"].idxmax()
        for name in ("pm", "o3")
    ]
    assert peaks == pytest.approx([0, 3], abs=0.5)
    expected = np.nansum(y * (1 - means(pipe, X.assign(o3=5.0)) / means(pipe, X)))
    burden = pipe[-1].attributable(features(pipe, X), y, 5, exposure="o3")
    assert burden.loc["number", "estimate"] == pytest.approx(expected)


def test_settings_by_exposure(two):
    model = GAMRegressor(terms=TERMS, lags={"o3": (2, 3)}, n_basis={"pm": 6})
    make_pipe(model, ["pm", "o3"]).fit(*two)
    assert model.summary().terms["max_df"][:2].tolist() == [19, 5]
    assert np.flatnonzero(
        model.lag_weights(np.arange(8) + 0.5, exposure="o3")["estimate"]
    ).tolist() == [2, 3]
    with pytest.raises(ValueError, match="lags names 'no2'"):
        make_pipe(GAMRegressor(lags={"no2": (0, 1)}), ["pm", "o3"]).fit(*two)


def test_collinear_exposures_get_a_warning(two):
    X, y = two
    with pytest.warns(UserWarning, match="'o3', 'pm' are too collinear"):
        make_pipe(exposure=["pm", "o3"]).fit(X.assign(o3=X["pm"] + 0.1 * X["o3"]), y)


@pytest.mark.parametrize("shared", [True, False])
def test_each_group_has_its_own_curve(ages, shared):
    pipe = fit_ages(ages, shared_weights=shared)
    model = pipe[-1]
    assert model.terms_ == [Smooth("time"), Factor("age")]
    weights = make_ace().weights
    total = integrate.trapezoid(weights["value"], weights["lag"])
    ratios = model.rate_ratio(10, 5, level=0.999).set_index("age")
    for age, slope in SLOPES.items():
        assert ratios.loc[age, "lower"] < np.exp(5 * total * slope) < ratios.loc[age, "upper"]
    contrast = model.group_contrast("old", "adult", 10, 5).iloc[0]
    assert contrast["estimate"] == pytest.approx(
        ratios["estimate"]["old"] / ratios["estimate"]["adult"]
    )
    assert 1 < contrast["lower"] < contrast["estimate"]
    assert model.lag_weights(group="old").equals(model.lag_weights(group="adult")) == shared

    parts = ages["y"] * (1 - means(pipe, ages.assign(exposure=5.0)) / means(pipe, ages))
    burden = model.attributable(features(pipe, ages), ages["y"], 5, group="old")
    assert burden.loc["number", "estimate"] == pytest.approx(parts[ages["age"] == "old"].sum())
    with pytest.raises(ValueError, match="'adult', 'old', 'young'; got 'child'"):
        model.response_curve(group="child")


def test_by_with_one_level_is_the_plain_fit(city, fitted):
    X = city[0].assign(age="all")
    pipe = make_pipe(AceDLNMRegressor(terms=TERMS, by="age")).fit(X, city[1])
    assert_allclose(means(pipe, X), means(fitted, X))


def test_fading_weights_end_at_zero_with_no_slope(fitted):
    model = make_pipe(AceDLNMRegressor(terms=TERMS, fade=True)).fit(*make_city())[-1]
    assert_allclose(model.lag_weights([7.999, 8]).iloc[:, 1:], 0, atol=1e-6)
    faded, free = model.lag_weights(), fitted[-1].lag_weights()
    assert_allclose(faded["estimate"], free["estimate"], 0, 0.1)
    assert (faded["upper"] - faded["lower"]).mean() < (free["upper"] - free["lower"]).mean()
