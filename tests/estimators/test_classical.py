"""Classical analyses through `LagModel`, against R's dlnm, gnm and glmmTMB."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sklearn_acedlnm as ace
from sklearn_acedlnm.bases import (
    BSpline,
    NaturalSpline,
    Steps,
    Threshold,
    Unconstrained,
    log_knots,
)

LIMITS = ["estimate", "lower", "upper"]
CLASSICAL = {"family": "quasipoisson", "adjust": None, "covariance": "model"}
CONFOUNDERS = [ace.Smooth("time", basis=NaturalSpline(df=112)), ace.Factor("dow")]
LAGS = NaturalSpline(knots=log_knots(21, 3))


def reference(shared, name):
    return json.loads((shared / "reference" / f"{name}.json").read_text())


def test_temperature_and_its_attributable_fractions_match_dlnm(shared, chicago):
    r = reference(shared, "dlnm_chicago")["temperature"]
    term = ace.CrossBasis("temp", 21, basis=BSpline(2, percentiles=[10, 75, 90]), lag_basis=LAGS)
    model = ace.LagModel(term, "date", terms=CONFOUNDERS, **CLASSICAL).fit(chicago, "death")
    values = r["values"]
    assert_allclose(model.rate_ratio(values, 20)[LIMITS].T, [r["rr"], r["lower"], r["upper"]], 1e-5)
    by_lag = model.rate_ratio(values[0], 20, by_lag=True)["estimate"]
    assert_allclose(by_lag, r["rr_by_lag_at_first_value"], 1e-5)
    assert model.scale_ == pytest.approx(r["scale"], rel=1e-5)
    assert model.minimum_risk()["estimate"].item() == pytest.approx(r["minimum_risk"], abs=0.05)
    questions = {
        "backward": {},
        "forward": {"direction": "forward"},
        "cold": {"within": (None, 20)},
        "heat": {"within": (20, None)},
        "above_last_value": {"within": (values[-1], None)},
        "below_first_value": {"within": (None, values[0])},
    }
    for name, options in questions.items():
        found = model.attributable(chicago, "death", 20, **options).loc["fraction", "estimate"]
        assert found == pytest.approx(r["attributable_fraction"][name], rel=1e-3), name


def test_ozone_per_ten_units_matches_dlnm(shared, chicago):
    r = reference(shared, "dlnm_chicago")["ozone"]
    basis = NaturalSpline(percentiles=[10, 75, 90])
    terms = [ace.CrossBasis("temp", 21, basis=basis, lag_basis=LAGS), *CONFOUNDERS]
    ozone = ace.DistributedLag("o3", 7, lag_basis=Unconstrained())
    model = ace.LagModel(ozone, "date", terms=terms, **CLASSICAL).fit(chicago, "death")
    assert_allclose(model.rate_ratio(per=10)[LIMITS].iloc[0], r["rr_per_10"], 1e-5)
    assert_allclose(model.rate_ratio(per=10, by_lag=True)["estimate"], r["rr_by_lag"], 1e-5)


def test_a_case_time_series_matches_gnm(shared):
    r = reference(shared, "gnm_london_areas")
    areas = pd.read_csv(shared / "data" / "london_areas.csv.gz", parse_dates=["date"])
    days = areas["date"].dt
    areas = areas.assign(year=days.year, month=days.month, day=days.day_of_year)
    heat = ace.CrossBasis(
        "tmean", 3, basis=NaturalSpline(percentiles=[50, 90]), lag_basis=NaturalSpline(knots=[1])
    )
    terms = [
        ace.Strata(["area", "year", "month"]),
        ace.Smooth("day", by="year", basis=NaturalSpline(df=3)),
        ace.Factor("date", calendar="weekday"),
    ]
    model = ace.LagModel(heat, "date", group="area", terms=terms, **CLASSICAL).fit(areas, "deaths")
    found = np.log(model.rate_ratio(r["values"], r["reference"])[LIMITS].T)
    assert_allclose(found, np.log([r["rr"], r["lower"], r["upper"]]), 0, 0.002)


def test_the_latent_process_matches_glmmtmb(shared, chicago):
    r, angle = reference(shared, "glmmtmb_chicago"), 2 * np.pi * chicago["time"] / 365.25
    X = chicago.assign(sin=np.sin(angle), cos=np.cos(angle))[:1826]
    terms = [
        *map(ace.Linear, ["temp", "sin", "cos"]),
        ace.Factor("dow"),
        ace.Autoregressive("date"),
    ]
    model = ace.GAMRegressor("poisson", terms).fit(X, X["death"])
    assert model.coef_["Linear(temp)"] == pytest.approx(r["slope"], abs=0.1 * r["se"])
    assert np.sqrt(model.covariance_.iloc[1, 1]) == pytest.approx(r["se"], rel=0.02)
    assert model.autoregression_.rho == pytest.approx(r["rho"], abs=0.005)
    assert model.autoregression_.sd == pytest.approx(r["sd"], rel=0.05)


def test_summer_heat_matches_dlnm(chicago):
    heat = ace.CrossBasis("temp", 10, basis=Threshold(above=25), lag_basis=Steps([2, 6]))
    curves = [ace.Smooth(x, basis=NaturalSpline(df=df)) for x, df in [("doy", 4), ("time", 3)]]
    model = ace.LagModel(heat, "date", terms=[*curves, ace.Factor("dow")], **CLASSICAL)
    model.fit(chicago[chicago["month"].between(6, 9)], "death")
    # From dlnm 2.4.7, with crossbasis(..., group = year) and glm.
    assert_allclose(model.rate_ratio(28, 25)[LIMITS].iloc[0], [1.14420, 1.10873, 1.18081], 1e-5)
    by_lag = model.rate_ratio(28, 25, by_lag=True)["estimate"]
    assert_allclose(by_lag[[0, 2, 6]], [1.051383, 1.018487, 0.992274], 1e-6)
