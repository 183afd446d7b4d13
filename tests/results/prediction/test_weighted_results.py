"""Every result of a weighted fit takes its weights, or warns without them."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from sklearn_acedlnm import LagModel, Linear, MovingAverage, plotting
from sklearn_acedlnm._results.prediction.predictive import proportion_limits
from sklearn_acedlnm.bases import Polynomial

LINE = MovingAverage("x", (0, 2), Polynomial(1))


def fitted(data, y, weight, family):
    model = LagModel(LINE, "t", terms=[Linear("busy")], adjust=None, family=family)
    return model.fit(data, y, weight)


@pytest.fixture(scope="module")
def data():
    rng, days = np.random.default_rng(0), np.arange(700)
    frame = pd.DataFrame({"t": days, "x": rng.normal(size=700), "busy": 1.0 * (days % 7 < 5)})
    frame["n"] = np.where(frame["busy"], 2000, 100)
    eta = -2 - 2 * frame["busy"] + 0.2 * frame["x"].rolling(3, min_periods=1).mean()
    frame["k"] = rng.binomial(frame["n"], special.expit(eta))
    return frame.assign(p=frame["k"] / frame["n"], count=rng.poisson(200 * np.exp(eta)))


@pytest.fixture(scope="module")
def model(data):
    return fitted(data, "p", data["n"], "binomial")


def test_results_warn_without_the_weights(data, model):
    for call in (
        lambda: model.score(data, "p"),
        lambda: model.log_likelihood(data, "p"),
        lambda: model.residuals(data, "p", "pearson"),
        lambda: model.predict_interval(data, "observation"),
        lambda: model.attributable(data, "p", 0),
        lambda: plotting.AttributableDisplay.from_estimator(model, data, "p", 0, by="busy"),
    ):
        with pytest.warns(UserWarning) as caught:
            call()
        assert sum("fitted with sample_weight" in str(each.message) for each in caught) == 1
    plt.close("all")
    with pytest.raises(ValueError, match="fitted with sample_weight"):
        model.association_test(data, "p")


def test_a_weight_of_zero_leaves_a_row_out(data):
    weight = 1.0 * (data["t"] % 2)
    masked = fitted(data, "count", weight, "poisson")
    with pytest.warns(UserWarning, match="fitted with sample_weight"):
        masked.score(data, "count")
    assert np.isnan(masked.residuals(data, "count", sample_weight=weight)[::2]).all()
    assert masked.attributable(data, "count", 0, sample_weight=weight).attrs["n_samples"] == 349


def test_residuals_of_proportions_are_those_of_their_counts(data, model):
    rows = data[2:]
    with pytest.warns(UserWarning, match="history"):
        law = stats.binom(rows["n"], model.predict(data)[2:])
    pearson = model.residuals(data, "p", "pearson", sample_weight=data["n"])[2:]
    assert_allclose(pearson, (rows["k"] - law.mean()) / law.std())
    shown = plotting.DiagnosticsDisplay.from_estimator(model, data, "p", sample_weight=data["n"])
    plt.close(shown.figure_)
    uniform = special.ndtr(shown.residuals)
    assert ((law.cdf(rows["k"] - 1) <= uniform) & (uniform <= law.cdf(rows["k"]))).all()


def test_weighted_yes_or_no_rows_keep_the_residuals_of_single_answers(data):
    rng = np.random.default_rng(1)
    y, weight = 1.0 * (rng.random(700) < 0.3), rng.uniform(1, 50, 700)
    residuals = fitted(data, y, weight, "binomial").residuals(data, y, sample_weight=weight)
    assert np.nanstd(residuals) == pytest.approx(1, abs=0.1)


def test_a_squared_residual_is_the_sum_over_repeated_rows(data):
    weight = 1 + data["t"] % 3
    counts = fitted(data, "count", weight, "poisson")
    single = counts.residuals(data, "count", "deviance", sample_weight=1)
    weighted = counts.residuals(data, "count", "deviance", sample_weight=weight)
    assert np.nansum(weighted**2) == pytest.approx(np.nansum(np.repeat(single, weight) ** 2))


def test_observation_intervals_are_for_the_proportion_of_so_many_trials(data, model):
    with pytest.warns(UserWarning, match="history"):
        limits = model.predict_interval(data, "observation", sample_weight=data["n"])
    covered = data["p"].between(limits["lower"], limits["upper"]).groupby(data["busy"]).mean()
    assert covered.between(0.93, 0.99).all()
    with pytest.raises(ValueError, match="whole numbers"):
        model.predict_interval(data, "observation", sample_weight=1.5)


@pytest.mark.parametrize("eta", [-4.0, 0.3, 5.0])
def test_proportion_limits_match_simulation(eta):
    rng, trials = np.random.default_rng(0), np.array([1.0, 30.0, 5000.0])
    risks = special.expit(eta + 0.3 * rng.normal(size=(100_000, 1)))
    events = np.quantile(rng.binomial(trials.astype(int), risks), [0.05, 0.95], axis=0)
    found = proportion_limits(trials, np.full(3, eta), np.full(3, 0.3), 0.9) * trials
    assert_allclose(found, events, 0.01, 1e-9)


def test_forward_attribution_counts_each_later_row_with_its_own_trials(data, model):
    found = model.attributable(data, "p", 0, direction="forward", by="row", sample_weight=data["n"])
    following = data["k"].rolling(3).mean().shift(-2)
    assert_allclose((found["estimate"] / found["fraction"])[2:], following[2:])
