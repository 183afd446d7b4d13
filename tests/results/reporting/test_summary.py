"""The summary and the methods paragraph say what is true of the fit."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from helpers import make_city
from sklearn_acedlnm import CrossBasis, GAMRegressor, LagModel, Linear, MovingAverage, Smooth
from sklearn_acedlnm.bases import NaturalSpline


def test_the_summary_leads_with_the_ratio_that_rate_ratio_gives(fitted):
    summary = fitted[-1].summary()
    (effect,) = summary.effects.itertuples()
    ratio = fitted[-1].rate_ratio(effect.value, effect.reference).iloc[0]
    assert_allclose([effect.value, effect.reference], fitted[-1].exposure_quantiles([0.75, 0.25]))
    line = "{estimate:.3f} (95% CI {lower:.3f} to {upper:.3f})".format(**ratio)
    assert line in str(summary).splitlines()[2]
    assert list(summary.facts)[1:5] == [
        "Exposure pm",
        "Rows used",
        "Rows left out",
        "Failed checks",
    ]


def test_a_u_shape_is_reported_against_its_minimum_and_slopes_as_ratios():
    X, rng = make_city()[0], np.random.default_rng(0)
    y = rng.poisson(40 * np.exp(0.001 * (X["temp"] - 12) ** 2 + 0.01 * X["pm"]))
    model = LagModel(MovingAverage("temp"), "date", terms=[Linear("pm")]).fit(X, y)
    summary = model.summary()
    assert summary.effects["reference"].tolist() == [model.minimum_risk()["estimate"].item()] * 2
    assert "(1st percentile)" in summary.facts["Rate ratio"]
    assert summary.ratios.loc["pm", "estimate"] == pytest.approx(np.exp(model.coef_["Linear(pm)"]))


def test_the_description_follows_the_fit(city):
    careful = LagModel("pm", "date", max_lag=7).fit(*city).describe()
    for phrase in ("negative binomial", "693", "adaptive", "lags 0 to 7", "AR(1)", "sandwich"):
        assert phrase in careful
    basis = NaturalSpline(df=3)
    classical = LagModel(
        CrossBasis("pm", 5, 1, basis, basis), "date", terms=[Smooth("date", basis=basis)],
        adjust=None, family="quasipoisson", covariance="model",
    ).fit(*city).describe()  # fmt: skip
    assert all(each in classical for each in ("quasi-Poisson", "lags 1 to 5", "3 degrees", "Wald"))
    assert not any(each in classical for each in ("AR(1)", "sandwich", " penalized", "Laplace"))
    assert "temp, as a linear term" in GAMRegressor(terms=[Linear("temp")]).fit(*city).describe()


def test_a_summary_that_was_pickled_without_the_later_tables(fitted):
    summary = fitted[-1].summary()
    del summary.effects, summary.ratios
    loaded = pickle.loads(pickle.dumps(summary))
    assert loaded.effects.empty and "Rows used" in repr(loaded)
