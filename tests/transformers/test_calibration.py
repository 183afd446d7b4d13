"""`ExposureCalibrator`, against dense algebra and known truths."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import linalg, signal, stats
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import sklearn_acedlnm as ace
from sklearn_acedlnm._frame.exposure.calibrated import calibration_error
from sklearn_acedlnm._frame.table import as_table
from sklearn_acedlnm._transformers.calibration.banded import inverse_band
from sklearn_acedlnm._transformers.calibration.chains import Chains, filtered, smoothed
from sklearn_acedlnm._transformers.calibration.estimation import _CalibrationPoint
from sklearn_acedlnm.bases import Unconstrained

PARAMETERS = np.array([[-1, 2, 0], [-0.5, 0.7, -0.3], [-1, 0.6, 0], [-0.7, -0.2, 0]], float)


def wander(rng, n, rho):
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=n))


def town(n=400, rho=0.0, seed=0):
    """Return a true exposure, read by a monitor that is low and one that is high and noisier."""
    rng = np.random.default_rng(seed)
    true = np.exp(2.5 + 0.5 * wander(rng, n, 0.55))
    data = pd.DataFrame({"date": pd.date_range("2001", periods=n), "true": true})
    for name, level, sd in (("a", 0.8, 0.3), ("b", 1.2, 0.5)):
        readings = level * true * np.exp(sd * wander(rng, n, rho) - sd**2 / 2)
        data[name] = np.where(rng.random(n) < 0.15, np.nan, readings)
    return data


def calibrator(monitors=("a", "b"), **settings):
    return ace.ExposureCalibrator(list(monitors), "date", "pm", **{"scale": "log"} | settings)


def share_of_effect(data):
    """Return the slope of the true exposure's three-day mean on that of the calibrated one."""
    means = data[["pm", "true"]].rolling(3).mean().dropna()
    return np.polyfit(means["pm"], means["true"], 1)[0]


@pytest.fixture(scope="module")
def fitted_to_town():
    return calibrator().fit(town())


@given(st.integers(1, 60), st.integers(1, 20))
def test_the_band_of_an_inverse(n, width):
    rng = np.random.default_rng([n, width])
    factor = np.vstack([np.full(n, 2.0), rng.normal(0, 0.2, (width - 1, n))])
    factor[np.add.outer(np.arange(width), np.arange(n)) >= n] = 0.0
    lower = sum(np.diag(row[: n - k], -k) for k, row in enumerate(factor[:n]))
    expected = linalg.inv(lower @ lower.T)
    for k, row in enumerate(inverse_band(factor)[:n]):
        assert_allclose(row[: n - k], np.diag(expected, k), atol=1e-12)


def test_likelihood_smoother_and_filter_are_those_of_one_dense_normal():
    n, rng = 25, np.random.default_rng(0)
    readings = np.where(rng.random((n, 2)) < 0.3, np.nan, rng.normal(size=(n, 2)))
    covariances = []
    for log_sd, first, second in np.column_stack([PARAMETERS[:, 0], np.tanh(PARAMETERS[:, 1:])]):
        rho = [1.0, first]
        while len(rho) < n:  # the equations of Yule and Walker
            rho.append(first * (1 - second) * rho[-1] + second * rho[-2])
        covariances.append(np.exp(2 * log_sd) * linalg.toeplitz(rho))
    true, is_read = sum(covariances[:2]), ~np.isnan(readings.T.ravel())
    joint = (np.tile(true, (2, 2)) + linalg.block_diag(*covariances[2:]))[is_read][:, is_read]
    cross, y = np.tile(true, 2)[:, is_read], readings.T.ravel()[is_read]

    mean, band = smoothed(readings, PARAMETERS, n_lags=12)
    posterior = true - cross @ linalg.solve(joint, cross.T)
    assert_allclose(mean, cross @ linalg.solve(joint, y))
    for lag in (0, 1, 11):
        assert_allclose(band[lag, : n - lag], np.diag(posterior, lag))
    for step in (7, n - 1):
        found, so_far = filtered(readings, PARAMETERS), smoothed(readings[: step + 1], PARAMETERS)
        assert_allclose([found[0][step], found[1][0, step]], [so_far[0][-1], so_far[1][0, -1]])

    chains = Chains(~np.isnan(readings))

    def at(parameters):
        return _CalibrationPoint(chains, parameters, chains.of_readings(readings))

    constant = len(y) * np.log(2 * np.pi) / 2
    density = stats.multivariate_normal(cov=joint).logpdf(y)
    assert_allclose(at(PARAMETERS).objective + constant, -density)
    free = PARAMETERS != 0
    nudges = 1e-5 * np.eye(free.size)[free.ravel()].reshape(-1, *free.shape)
    slopes = [(at(PARAMETERS + e).objective - at(PARAMETERS - e).objective) / 2e-5 for e in nudges]
    assert_allclose(at(PARAMETERS).derivatives(free)[0], slopes, rtol=1e-6)


@pytest.mark.parametrize("rho", [0.0, 0.7])
def test_levels_errors_and_the_effect_are_recovered(rho):
    model = calibrator()
    data = model.fit_transform(town(4000, rho))
    expected = [[0.8, 0.3, 0.85], [1.2, 0.5, 0.85]]
    assert_allclose(model.monitors_[["level", "error", "share"]], expected, atol=0.04)
    assert_allclose(model.monitors_["persistence"], rho, atol=0.1)
    assert share_of_effect(data) == pytest.approx(1, abs=0.06)
    assert model.reliability_ == pytest.approx(data["pm"].corr(data["true"]) ** 2, abs=0.04)
    assert ((data["true"] - data["pm"]) / data["pm_sd"]).std() == pytest.approx(1, abs=0.07)


def test_an_exposure_that_is_not_lognormal_keeps_its_effect():
    data, rng = town(3000), np.random.default_rng(1)
    data["true"] = (30 + 10 * wander(rng, 3000, 0.55)).clip(1)  # as ozone is
    data["a"] = data["true"] * rng.lognormal(-0.045, 0.3, 3000)
    found = calibrator("a", error_sd=0.3).fit_transform(data)
    assert share_of_effect(found) == pytest.approx(1, abs=0.07)


def test_zeros_and_marks_are_readings_below_detection():
    data = town(1500)
    low = data[["a", "b"]] < 5
    zeros = data.assign(**data[["a", "b"]].mask(low, 0.0))
    marks = data.assign(a=data["a"].astype(object).mask(low["a"], "<5"), b=zeros["b"])
    model = calibrator()
    found = model.fit_transform(zeros)
    assert_allclose(model.monitors_["below_detection"], low.sum() / data[["a", "b"]].count())
    assert_allclose(calibrator().fit_transform(marks)["pm"], found["pm"])
    assert share_of_effect(found) == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize("settings", [{}, {"scale": "linear"}, {"causal": True}])
def test_an_exact_monitor_passes_through(settings):
    data = town(100).assign(a=lambda d: d["true"].mask(d.index == 5, 0.0))
    model = calibrator("a", **settings)
    found = model.fit_transform(data)
    assert_array_equal(found["pm"], data["a"])
    assert not found["pm_sd"].any() and model.reliability_ == 1
    with_gap = model.transform(data.assign(a=data["a"].mask(data.index == 50)))
    assert_array_equal(with_gap["pm_sd"] > 0, data.index == 50)


@pytest.mark.parametrize(
    ("low", "error_sd", "is_kept"), [(-2.0, None, True), ("<2", None, False), (-2.0, 0.1, False)]
)
def test_the_words_say_what_became_of_a_lone_monitors_low_readings(low, error_sd, is_kept):
    data = town(100).assign(a=lambda d: d["true"].astype(object).mask(d.index == 5, low))
    model = calibrator("a", error_sd=error_sd)
    found, text = model.fit_transform(data)["pm"][5], model.describe()
    assert found == low if is_kept else found > 0
    assert ("zero or less (1.0%) were kept" in text) == is_kept
    assert ("(1.0%) took their expected value" in text) != is_kept


def test_causal_rows_read_nothing_later_and_remember_the_fit():
    data = town().assign(wind=lambda d: -d["true"] + np.random.default_rng(1).normal(0, 5, 400))
    model = calibrator(causal=True, predictors="wind").fit(data[:300])
    whole = model.transform(data)
    assert_frame_equal(model.transform(data[300:350]), whole[300:350])
    later = data.assign(**{c: data[c].mask(data.index >= 100, 20.0) for c in ("a", "b", "wind")})
    assert_frame_equal(model.transform(later)[:100], whole[:100])


def test_order_repeats_units_and_saving_do_not_matter(fitted_to_town):
    data = town()
    expected = fitted_to_town.transform(data)["pm"]
    mixed = pd.concat([data, data]).sample(frac=1, random_state=0)
    mixed = mixed.assign(a=1000 * mixed["a"], b=1000 * mixed["b"], date=mixed["date"].astype(str))
    before = mixed.copy()
    assert_allclose(calibrator("ba").fit_transform(mixed)["pm"] / 1000, expected[mixed.index], 1e-6)
    assert_frame_equal(mixed, before)
    saved = pickle.dumps(fitted_to_town)
    assert b"pandas" not in saved and b"sklearn_acedlnm._" not in saved
    assert_allclose(pickle.loads(saved).transform(pl.from_pandas(data))["pm"], expected)


def test_each_site_is_calibrated_alone(fitted_to_town):
    lone = town(seed=1).assign(site="South", b=np.nan)
    model = calibrator(group="site", error_sd=0.3)
    found = model.fit_transform(pd.concat([lone, town().assign(site="North")]))
    north = found[found["site"] == "North"]
    assert_allclose(north["pm"], fitted_to_town.transform(town())["pm"])
    assert list(model.monitors_.index) == [("North", "a"), ("North", "b"), ("South", "a")]
    assert model.reliability_["North"] == fitted_to_town.reliability_
    own = fitted_to_town._sites[0].quality.effect_error
    assert calibration_error(as_table(north, ""), "pm") == pytest.approx(own)
    assert "three monitors at two sites" in model.describe()
    with pytest.raises(ValueError, match="never saw: 'East'"):
        model.transform(lone.assign(site="East"))


def test_a_model_adds_the_calibrations_error_and_no_term_for_the_readings(fitted_to_town):
    data = town()
    y = np.random.default_rng(0).poisson(3000 * np.exp(0.01 * data.pop("true")))
    term = ace.DistributedLag("pm", 1, lag_basis=Unconstrained())
    model = ace.LagModel(term, "date", adjust=None, family="poisson", covariance="model")
    with_note = make_pipeline(calibrator(), model).fit(data, y)
    without = with_note[0].transform(data)
    without.attrs = {}
    own, plain = (
        np.log(each.rate_ratio(per=1).iloc[0, -3:])
        for each in (model, clone(model).fit(without, y))
    )
    added = stats.norm.ppf(0.975) * fitted_to_town._sites[0].quality.effect_error * own["estimate"]
    assert own["upper"] - own["estimate"] == pytest.approx(
        np.hypot(plain["upper"] - plain["estimate"], added), rel=1e-4
    )
    steps = ace.ExposureSplineInterpolator("pm", "date", 1), ace.GAMRegressor()
    assert make_pipeline(calibrator(), *steps).fit(data, y)[-1].terms_ == [ace.Smooth("date")]


def test_one_day_in_three_needs_a_companion():
    data = town(1500)
    data["a"] = data["true"].where(data.index % 3 == 0)
    with pytest.warns(
        UserWarning, match="day-to-day correlation.*daily monitor.*predictors.*single"
    ):
        assert "could not identify" in calibrator("a").fit(data).describe()
    data["haze"] = data["true"] * np.random.default_rng(1).lognormal(0, 0.3, len(data))
    found = calibrator("a", predictors=["haze"]).fit_transform(data)
    assert share_of_effect(found) == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (lambda d: d.assign(b=np.nan), {}, "'b' is left out"),
        (lambda d: d.assign(a=d["a"][:50], b=d["b"][50:]), {}, "hardly ever read at the same"),
        (lambda d: d, {"error_sd": 0.1}, "error_sd is for a lone monitor"),
        (lambda d: d.assign(a=d["a"] - 8), {}, "readings of 'a' are below detection"),
        (lambda d: d.assign(a=d["a"].mask(d.index == 9, -999)), {}, "'a' holds -999"),
    ],
)
def test_what_is_doubtful_gets_a_warning(change, settings, message):
    with pytest.warns(UserWarning, match=message):
        calibrator(**settings).fit(change(town(100)))


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (lambda d: d, {"scale": "sqrt"}, "scale must be"),
        (lambda d: d, {"predictors": ["a"]}, "two roles"),
        (lambda d: d, {"monitors": "a", "error_sd": 20}, "an error of 20% is 0.2"),
        (lambda d: d.assign(pm=1), {}, "makes a column 'pm'"),
        (lambda d: d[:20], {}, "needs 30 steps"),
        (lambda d: pd.concat([d, town(100, seed=1)]), {}, "'a' differs.*group=.*pivot"),
    ],
)
def test_what_is_wrong_is_refused(change, settings, message):
    with pytest.raises(ValueError, match=message):
        calibrator(**settings).fit(change(town(100)))


def test_the_figure_and_the_paragraph(fitted_to_town):
    labels = {"pm": ("PM2.5", "µg/m³"), "a": "Park"}
    rows = town().drop(index=range(100, 200))
    display = fitted_to_town.plot(rows, labels=labels)
    plt.close(display.figure_)
    assert display.ax_.get_ylabel() == "PM2.5 (µg/m³)"
    assert [each.get_label() for each in display.points_] == ["Park", "b"]
    assert np.isnan(display.line_.get_ydata()).sum() == 1
    band = display.exposure
    assert list(band.index) == list(rows["date"])
    assert rows["true"].set_axis(band.index).between(band["lower"], band["upper"]).mean() > 0.9
    text = fitted_to_town.describe(labels=labels)
    assert "We estimated PM2.5" in text and f"recovered {fitted_to_town.reliability_:.0%}" in text
