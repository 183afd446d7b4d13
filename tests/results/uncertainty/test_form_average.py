"""An `Ace` and a `CrossBasis`, weighed by their evidence."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, signal, special, stats

from helpers import make_city, make_pipe
from sklearn_acedlnm import Ace, AceDLNMRegressor, CrossBasis, DistributedLag, LagModel
from sklearn_acedlnm._results.fitted import log_evidence, log_predictive_score
from sklearn_acedlnm._terms.core import sd_prior

LIMITS = ["estimate", "lower", "upper"]
PLAIN = {"adjust": None, "max_lag": 5}

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_acedlnm.ExtrapolationWarning")


def series(truth, seed=0, n=800):
    rng = np.random.default_rng(seed)
    x = signal.lfilter([1], [1, -0.3], rng.normal(size=n))

    def summed(values, weights):
        return np.convolve(values, weights)[:n]

    eta = {
        "cumulative": 0.5 * summed(x, [0.1, 0.2, 0.3, 0.25, 0.15]) ** 2,
        "additive": 0.04 * np.maximum(x - 1, 0) + 0.01 * summed(x, [1, 1, 0.5]),
        "weak": 0.004 * summed(x, np.ones(6)),
    }[truth]
    dates = pd.date_range("2001", periods=n)
    return pd.DataFrame({"date": dates, "x": x, "y": rng.poisson(200 * np.exp(eta))})


def fit(exposure, data, **options):
    return LagModel(exposure, "date", **PLAIN, **options).fit(data, "y")


@cache
def close_call():
    """Return a bare column's fit in which both forms count, and each form's own fit."""
    data = series("weak")
    models = [
        fit(form, data, smoothing_uncertainty=False) for form in ("x", Ace("x"), CrossBasis("x"))
    ]
    assert models[0].form_probability_ < 0.97
    return models


def test_each_truth_gets_its_form():
    cumulative, additive = fit("x", series("cumulative")), fit("x", series("additive"))
    assert cumulative.form_ == Ace("x", 5) and cumulative.form_probability_ > 0.99
    assert additive.form_ == CrossBasis("x", 5)
    assert "Ace, since it has more evidence than a CrossBasis" in cumulative.form_reason_


def assert_mixture(both, ace, surface, ask):
    share = both.form_probability_ if isinstance(both.form_, Ace) else 1 - both.form_probability_
    parts = [np.log(ask(model)[LIMITS].iloc[0].to_numpy()) for model in (ace, surface)]
    normals = [stats.norm(estimate, (upper - estimate) / 1.959964) for estimate, _, upper in parts]

    def cdf(value):
        return share * normals[0].cdf(value) + (1 - share) * normals[1].cdf(value)

    limits = [optimize.brentq(lambda value, p=p: cdf(value) - p, -1, 1) for p in (0.025, 0.975)]
    expected = [parts[share < 0.5][0], *limits]
    assert_allclose(np.log(ask(both)[LIMITS].iloc[0]), expected, atol=1e-6)


def test_limits_are_quantiles_of_the_mixture_of_the_two_fits():
    assert_mixture(*close_call(), lambda model: model.rate_ratio(1, 0))


def test_a_joint_ratio_takes_every_term_from_each_fit():
    data = series("weak", n=400)
    data["z"] = data["x"] + np.random.default_rng(1).normal(size=len(data))
    settings = {"terms": [DistributedLag("z", 1, modifier="x")], "smoothing_uncertainty": False}
    models = [fit(form, data, **settings) for form in ("x", Ace("x"), CrossBasis("x"))]
    assert models[0].form_probability_ < 0.97
    assert_mixture(*models, lambda model: model.contrast({"x": [1, 1], "z": 1}, 0))


def test_draws_are_of_the_same_mixture():
    results = pickle.loads(pickle.dumps(close_call()[0])).set_params(n_draws=40_000)._results()
    quantity = results.effect(results.terms_of(None), None).sustained(np.array([1.0]), 0.0)
    _, lower, upper = results.compare(quantity, 0.95)[:, 0]
    drawn = np.quantile(results.draws(quantity)[1:, 0], [0.025, 0.975])
    assert_allclose(drawn, [lower, upper], atol=0.04 * (upper - lower))


def test_attributable_numbers_count_both_forms():
    both, *forms = close_call()
    data = series("weak")
    found, *own = (m.attributable(data, "y", -1)[LIMITS].iloc[0] for m in (both, *forms))
    for limit in ("lower", "upper"):
        least, most = sorted(each[limit] for each in own)
        assert least < found[limit] < most


def test_a_surface_that_wins_still_answers_for_the_lag_weights_of_the_ace():
    data = series("additive")
    both, ace = fit("x", data), fit(Ace("x"), data)
    assert both.form_probability_ < 1
    for exposure in (None, "x", both.form_):
        assert both.lag_weights(exposure=exposure).equals(ace.lag_weights())
    assert both.response_curve().equals(ace.response_curve())
    assert both.exposure_quantiles(0.5, cumulative=True) == ace.exposure_quantiles(
        0.5, cumulative=True
    )
    assert set(ace.smoothing_) < set(both.smoothing_)
    again = fit("x", data, smoothing=both.smoothing_)
    assert_allclose(again.rate_ratio(2, 0)["estimate"], both.rate_ratio(2, 0)["estimate"], 1e-4)


def test_a_named_ace_keeps_its_estimates_and_at_least_even_odds():
    data = series("additive")
    plain, doubted = fit(Ace("x"), data), fit(Ace("x"), data, form_uncertainty=True)
    assert doubted._results().fit.other_form.probability == 0.5
    ratios = [model.rate_ratio(2, 0, by_lag=True) for model in (plain, doubted)]
    assert_allclose(ratios[1]["estimate"], ratios[0]["estimate"])
    assert not np.allclose(ratios[1]["upper"], ratios[0]["upper"], 1e-3)
    assert doubted.lag_weights().equals(plain.lag_weights())


def test_without_form_uncertainty_a_column_has_the_limits_of_its_form():
    data = series("weak")
    chosen = fit("x", data, form_uncertainty=False)
    assert chosen.rate_ratio(1, 0).equals(fit(chosen.form_, data).rate_ratio(1, 0))


def test_the_evidence_of_a_surface_is_its_marginal_likelihood():
    """With one lag of a yes-or-no exposure there is one variance, which refits can integrate."""
    data = series("weak").assign(x=lambda d: 1.0 * (d["x"] > 0))
    model = LagModel(CrossBasis("x", 0), "date", adjust=None, family="poisson").fit(data, "y")
    own = model._results().fit
    grid = np.arange(-6, 26, 1.0)
    laml = [model.set_params(smoothing={"psi(x)": np.exp(t)}).fit(data, "y").laml_ for t in grid]
    tail = laml[-1] + np.log(2 / sd_prior.POWER - 0.5)
    expected = special.logsumexp([*laml, tail])
    assert log_evidence(own, own.exposure_terms, 1.0) == pytest.approx(expected, abs=0.03)


def test_the_predictive_score_is_the_aic_of_the_term():
    """Without other terms, only the intercept is integrated out, and alike in both forms."""
    data = series("cumulative")
    models = [fit(form, data, family="poisson") for form in (Ace("x"), CrossBasis("x"))]
    fits = [model._results().fit for model in models]
    ace, surface = (log_predictive_score(each, each.exposure_terms[0]) for each in fits)
    assert ace - surface == pytest.approx((models[1].aic_ - models[0].aic_) / 2, abs=0.1)


def test_heat_and_cold_at_different_lags_need_no_ace(monkeypatch):
    data = series("weak")
    heat, cold = data["x"].clip(lower=0), (-data["x"]).clip(lower=0).shift(4, fill_value=0)
    data["y"] = np.random.default_rng(0).poisson(200 * np.exp(0.1 * (heat + cold)))
    assert fit(Ace("x"), data).check().set_index("check").loc["lag form", "passed"] == np.False_
    monkeypatch.setattr(
        "sklearn_acedlnm._solver.search.strategy.screens_at", None
    )  # an Ace needs it
    model = LagModel("x", "date", max_lag=5).fit(data, "y")
    assert model.form_ == CrossBasis("x", 5) and model.form_pvalue_ < 1e-5
    assert "low and high exposures act at different lags" in model.form_reason_


@pytest.mark.parametrize("weights", [[0.85, 0.45, 0.2, 0, -0.1, -0.1], [1, 0.7, 0, -0.7, -1, -0.7]])
def test_a_steep_ace_whose_weights_change_sign_is_still_fitted(weights):
    data = series("weak", n=3000)
    cumulative = np.convolve(data["x"], weights)[:3000]
    eta = 0.05 * (cumulative / cumulative.std() + 1) ** 2
    data["y"] = np.random.default_rng(0).poisson(200 * np.exp(eta))
    assert "different lags" not in LagModel("x", "date", max_lag=5).fit(data, "y").form_reason_


@pytest.mark.parametrize(("factor", "shift"), [(-3.0, 40.0), (1e4, 0.0)])
def test_the_odds_do_not_depend_on_units(factor, shift):
    data = series("weak")
    expected = fit("x", data, family="gaussian")
    found = fit(
        "x", data.assign(x=factor * data["x"] + shift, y=factor * data["y"]), family="gaussian"
    )
    assert found.form_ == expected.form_
    assert found.form_probability_ == pytest.approx(expected.form_probability_, abs=0.01)


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=8)
@given(st.integers(0, 99), st.integers(0, 5), st.sampled_from(["as is", "yes or no", "mostly 0"]))
def test_any_window_and_exposure_gives_ordered_limits(seed, max_lag, kind):
    X, y = make_city(300, seed)
    excess = (X["pm"] - X["pm"].quantile(0.85)).clip(0)
    X["pm"] = {"as is": X["pm"], "yes or no": 1.0 * (excess > 0), "mostly 0": excess}[kind]
    for exposure in ("pm", Ace("pm")):
        model = LagModel(exposure, "date", max_lag=max_lag, terms=[Ace("temp")]).fit(X, y)
        curve = model.sustained_response(reference=X["pm"].min(), simultaneous=True)
        assert (np.diff(curve[["lower", "estimate", "upper"]], axis=1) >= -1e-9).all()


@pytest.mark.parametrize(
    ("exposure", "adjust", "expected"),
    [("pm", None, True), (Ace("pm"), "auto", True), (Ace("pm"), None, False)],
)
def test_auto_doubts_the_form_unless_the_whole_model_is_given(exposure, adjust, expected):
    model = LagModel(exposure, "date", max_lag=3, adjust=adjust).fit(*make_city(200))
    assert model.pipeline_[-1].form_uncertainty is expected


def test_a_wrong_setting_is_refused():
    with pytest.raises(ValueError, match='form_uncertainty must be True, False or "auto"'):
        LagModel("pm", "date", form_uncertainty="yes").fit(*make_city(200))
    with pytest.raises(ValueError, match="form_uncertainty must be True or False"):
        make_pipe(AceDLNMRegressor(form_uncertainty="auto")).fit(*make_city(200))
