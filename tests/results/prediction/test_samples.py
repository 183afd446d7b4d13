"""Samples of the fit agree with its intervals, and sample k is the same in every call."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import sklearn_acedlnm as ace
from sklearn_acedlnm._results.prediction.samples import _stationary_paths
from sklearn_acedlnm._results.uncertainty import posterior

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LATER = pd.DataFrame({"date": pd.date_range("2002-03", periods=40), "ward": "7"})
TAILS = [0.025, 0.975]


@cache
def series(n=400):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"date": pd.date_range("2001", periods=n), "x": rng.normal(size=n)})
    shock = signal.lfilter([0.08], [1, -0.7], rng.normal(size=n))
    dose = data["x"].ewm(halflife=1).mean()
    data["y"] = rng.poisson(60 * np.exp(0.15 * dose + 0.03 * dose**2 + shock))
    return data.assign(ward=rng.integers(50, size=n).astype(str))


MODELS = {
    "ace": ace.LagModel(ace.Ace("x", 3, 6), "date", adjust=None, covariance="model"),
    "two forms": ace.LagModel("x", "date", max_lag=3, adjust=None),
    "process": ace.LagModel(
        ace.DistributedLag("x", 3),
        "date",
        terms=[ace.Smooth("date", 6), ace.Autoregressive("date")],
        adjust=None,
        covariance="model",
    ),
    "wards": ace.LagModel(
        ace.DistributedLag("x", 3),
        "date",
        terms=[ace.RandomEffect("ward")],
        smoothing={"RandomEffect(ward)": 50},
        adjust=None,
        covariance="model",
    ),
}


@cache
def model(name):
    return MODELS[name].fit(series(), "y")


def assert_like_limits(samples, limits, share):
    lower, upper = limits[["lower", "upper"]].to_numpy().T
    samples = np.atleast_2d(samples)
    assert (
        np.abs(np.quantile(samples, TAILS, axis=-1) - [lower, upper]) < share * (upper - lower)
    ).all()


@pytest.mark.parametrize("name", MODELS)
def test_sample_k_is_the_same_in_every_call(name):
    whole = model(name).sample_y(series(), 30)
    assert whole.shape == (400, 30)
    assert_allclose(model(name).sample_y(series()[100:200], 7)[30:70], whole[130:170, :7], 1e-8)


@pytest.mark.parametrize("name", MODELS)
def test_ratios_of_samples_have_the_limits_of_contrast(name):
    high, low = (model(name).sample_y(LATER.assign(x=x), 8000)[20] for x in (1.0, -0.5))
    assert_like_limits(high / low, model(name).contrast(1, -0.5), 0.05)
    assert name != "two forms" or 0.05 < model(name).form_probability_ < 0.95


@pytest.mark.parametrize("name", ["ace", "process", "wards"])
@pytest.mark.parametrize("kind", ["mean", "observation"])
def test_samples_have_the_limits_of_predict_interval(name, kind):
    rows = series(420)[380:].assign(ward=["new"] * 20 + ["7"] * 20)  # half lie beyond the fit
    samples = model(name).sample_y(rows, 4000, kind)
    assert_like_limits(samples[3:], model(name).predict_interval(rows, kind)[3:], 0.09)
    assert_array_equal(samples, model(name).sample_y(rows, 4000, kind))
    assert kind == "mean" or (samples == np.rint(samples)).all()


def test_a_new_level_has_one_effect_in_all_its_rows():
    rows = LATER.assign(x=0.0, ward=["new", "newer"] * 20)
    samples = model("wards").sample_y(rows, 500)
    assert_allclose(samples[4], samples[6])
    assert abs(np.corrcoef(samples[4], samples[5])[0, 1]) < 0.2


def test_very_many_levels_are_drawn_given_the_rest(monkeypatch):
    monkeypatch.setattr(posterior, "_MOST_DENSE", 10)
    results = model("wards")._results()
    laplace, sampling = results.fit.laplace, results.sampling._replace(uncertainty=False)
    (draws,) = laplace.coefficient_draws(20_000, sampling)
    right = laplace.model.of(np.arange(len(laplace.coef)))
    scale = np.sqrt(np.outer(right.diagonal(), right.diagonal()))
    assert len(laplace.model.core) < len(right)
    assert_allclose(np.cov(draws.steps.T) / scale, right / scale, atol=0.05)


def test_paths_of_a_process_have_its_correlation_across_their_runs():
    paths = _stationary_paths(np.arange(-30, 30), 0.8, 20_000, [0])
    assert_allclose(
        np.cov(paths), 0.8 ** np.abs(np.subtract.outer(*[np.arange(60)] * 2)), atol=0.05
    )


def test_proportions_are_of_their_trials():
    data = series().assign(y=lambda d: (d["y"] % 5) / 4)
    shares = ace.LagModel(ace.DistributedLag("x", 1), "date", family="binomial", adjust=None)
    shares.fit(data, "y", sample_weight=4)
    assert set(shares.sample_y(data, 20, "observation", sample_weight=4).ravel() * 4) == {
        0,
        1,
        2,
        3,
        4,
    }


@pytest.mark.parametrize("settings", [{"n_samples": 0}, {"kind": "outcome"}])
def test_bad_settings_are_refused(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        model("ace").sample_y(series(), **settings)
