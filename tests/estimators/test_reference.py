"""Agreement with the R packages aceDLNM, mgcv and dlnm."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from helpers import make_pipe, means, rms
from sklearn_acedlnm import (
    AceDLNMRegressor,
    Cyclic,
    DLMRegressor,
    DRFDLNMRegressor,
    Factor,
    GAMRegressor,
    Smooth,
)
from sklearn_acedlnm.datasets import load_chicago

SETS = ["sim_w1_f1_n1000", "sim_w2_f2_n2000", "sim_w3_f3_n1000"]
TERMS = [Smooth("date"), Smooth("temp"), Cyclic("month", period=12), Factor("dow")]
NO_TEMP = [term for term in TERMS if term.column != "temp"]


def reference(shared, name):
    return json.loads((shared / "reference" / f"{name}.json").read_text())


def fit_simulated(shared, name, **options):
    data = pd.read_csv(shared / "data" / f"{name}.csv")
    model = AceDLNMRegressor(terms=[Smooth("time", int(name[-4:]) // 100)], **options)
    return make_pipe(model, "pm25", "time", 14).fit(data, data["y"]), data


@pytest.mark.parametrize("name", SETS)
def test_default_fit_matches_acedlnm(shared, name):
    r = reference(shared, f"acedlnm_{name}")
    pipe, data = fit_simulated(shared, name)
    model = pipe[-1]
    assert_allclose(model.lag_weights(r["w"]["lag"])["estimate"], r["w"]["estimate"], 0, 0.01)
    assert np.log(model.theta_) == pytest.approx(r["log_theta"], abs=0.02)
    assert rms(np.log(means(pipe, data)[14:]) - r["eta"]) < 0.02
    assert model.aic_ == pytest.approx(r["aic"], abs=5)


@pytest.mark.filterwarnings("ignore::sklearn_acedlnm.ExtrapolationWarning")
@pytest.mark.parametrize("name", SETS)
def test_interval_limits_match_acedlnm(shared, name):
    r, model = reference(shared, f"acedlnm_{name}"), fit_simulated(shared, name)[0][-1]
    pairs = [
        (model.lag_weights(r["w"]["lag"]), r["w"]),
        (model.response_curve(r["f"]["ace"]), r["f"]),
    ]
    for ours, theirs in pairs:
        width = np.subtract(theirs["upper"], theirs["lower"])
        for limit in ("lower", "upper"):
            assert np.mean(np.abs(ours[limit] - theirs[limit]) / width) < 0.15


@pytest.mark.parametrize("name", SETS)
def test_paper_criterion_matches_acedlnm_closely(shared, name):
    r = reference(shared, f"acedlnm_{name}")
    model = fit_simulated(shared, name, laml="paper", ace_bounds=r["ace_bounds"])[0][-1]
    assert_allclose(model.lag_weights(r["w"]["lag"])["estimate"], r["w"]["estimate"], 0, 0.003)
    assert model.loglik_ == pytest.approx(r["loglik"], abs=0.3)


def test_chicago_temperature(shared, chicago):
    r = reference(shared, "acedlnm_chicago_temp")
    model = AceDLNMRegressor(terms=[Smooth("time"), Factor("dow"), Cyclic("month", period=11)])
    pipe = make_pipe(model, "temp", "date", 14).fit(chicago, chicago["death"])
    assert model.converged_
    assert rms(np.log(means(pipe, chicago)[14:]) - r["eta"]) < 0.01
    assert model.aic_ == pytest.approx(r["aic"], abs=20)


def test_chicago_ozone_finds_the_decaying_mode(chicago):
    model = make_pipe(AceDLNMRegressor(terms=TERMS), "o3", "date", 14).fit(
        chicago, chicago["death"]
    )[-1]
    assert model.converged_
    assert (model.loglik_, model.edf_) == pytest.approx((-20129, 33.5), abs=1)
    assert np.log(model.theta_) == pytest.approx(5.6, abs=0.05)


@pytest.mark.filterwarnings("ignore::sklearn_acedlnm.BridgedGapWarning")
def test_chicago_three_exposures_converge(chicago):
    pipe = make_pipe(AceDLNMRegressor(terms=NO_TEMP), ["o3", "pm10", "temp"], "date", 14)
    model = pipe.fit(chicago, chicago["death"])[-1]
    assert model.converged_
    assert 25 < model.edf_ < 90


@pytest.mark.parametrize(
    "name",
    ["lag0_negbin", "lag07_negbin"]
    + [
        f"lag01_{f}" for f in ("negbin", "poisson", "quasipoisson", "gaussian", "gamma", "binomial")
    ],
)
def test_gam_matches_mgcv(shared, chicago, name):
    r, (window, family) = reference(shared, "mgcv_chicago")[f"gam_{name}"], name.split("_")
    expected = pd.read_csv(shared / "reference" / "mgcv_chicago_eta.csv")[f"gam_{name}"]
    y = chicago["death"] > 125 if family == "binomial" else chicago["death"]
    model = GAMRegressor(family, TERMS, lags=(0, int(window[-1])))
    mu = means(make_pipe(model, "o3", "date", 14).fit(chicago, y), chicago)[14:]
    if family in ("gaussian", "binomial"):
        eta = mu if family == "gaussian" else np.log(mu / (1 - mu))
        assert rms(eta - expected) < 0.03 * expected.std()
    else:
        assert rms(np.log(mu) - expected) < 0.003
    assert model.edf_ == pytest.approx(r["edf"], abs=1.5)
    assert model.scale_ == pytest.approx(r["scale"], rel=0.03)
    assert model.theta_ == (pytest.approx(r["theta"], rel=0.03) if family == "negbin" else None)


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("dlm_o3_negbin", DLMRegressor(terms=TERMS)),
        ("drf_temp_negbin", DRFDLNMRegressor(terms=NO_TEMP)),
    ],
)
def test_lag_models_match_dlnm(shared, chicago, name, model):
    r = reference(shared, "mgcv_chicago")[name]
    expected = pd.read_csv(shared / "reference" / "mgcv_chicago_eta.csv")[name]
    pipe = make_pipe(model, name.split("_")[1], "date", 14).fit(chicago, chicago["death"])
    assert rms(np.log(means(pipe, chicago)[14:]) - expected) < 0.005
    overall = model.rate_ratio(r["exposure"], r["reference"]).iloc[0, 1:]
    assert_allclose(overall, r["overall_rr"], 0, 0.01)
    by_lag = model.rate_ratio(r["exposure"], r["reference"], by_lag=True)
    assert_allclose(by_lag["estimate"], r["lag_rr"], 0, 0.01)
    assert model.edf_ == pytest.approx(r["edf"], abs=1.5)
    assert model.theta_ == pytest.approx(r["theta"], rel=0.03)


def test_load_chicago_is_the_reference_data(chicago):
    pd.testing.assert_frame_equal(load_chicago().astype({"dow": chicago["dow"].dtype}), chicago)
