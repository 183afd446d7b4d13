"""Intervals that allow for the form of an `Ace`, against dense algebra."""

import copy
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose, assert_array_equal
from scipy import interpolate, linalg, optimize, stats

from helpers import make_city, make_pipe
from sklearn_acedlnm import Ace, AceDLNMRegressor, DistributedLag, LagModel, Smooth
from sklearn_acedlnm._results.uncertainty import sample_limits
from sklearn_acedlnm.bases import log_knots

LIMITS = ["estimate", "lower", "upper"]
PLAIN = {"adjust": None, "covariance": "model", "smoothing_uncertainty": False}


@cache
def doubted():
    X, y = make_city()
    model = LagModel(
        Ace("pm"), "date", max_lag=7, family="poisson", terms=[Smooth("date")], **PLAIN
    )
    return model.set_params(form_uncertainty=True).fit(X, y)


def natural_splines(knots, at):
    return interpolate.CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(at)


def extended_predictor(pm):
    """Return the rows' log means at these exposures, as a function of all the coefficients."""
    X, results = make_city()[0], doubted()._results()
    rows = results.rows(X.assign(pm=pm))[np.arange(7, len(X))]
    lags = sliding_window_view(np.broadcast_to(pm, len(X)), 8)[:, ::-1]
    curves = natural_splines([X["pm"].min(), X["pm"][7:].mean(), X["pm"].max()], lags)[..., 1:]
    by_lag = natural_splines([0, *log_knots(7, 1), 7], np.arange(8))
    columns = np.einsum("tlj,lk->tjk", curves, by_lag).reshape(len(lags), 6)
    return lambda coef: results.fit.predictor(rows, coef[:-6], False).value + columns @ coef[-6:]


@pytest.mark.parametrize("question", ["ratio", "burden"])
def test_limits_give_even_odds_to_one_newton_step_in_the_extended_model(question):
    (X, y), model = make_city(), doubted()
    posterior, counts = model._results().fit.posterior, y.to_numpy()[7:]
    seen, high, low = map(extended_predictor, (X["pm"].to_numpy(), 14.0, 4.0))
    if question == "ratio":
        ours = np.log(model.rate_ratio(14, 4)[LIMITS].iloc[0])
    else:
        ours = -np.log1p(-model.attributable(X, y, 4).loc["fraction"])

    def answer(coef):
        burden = -np.log(np.average(np.exp(low(coef) - seen(coef)), weights=counts))
        return (high(coef) - low(coef))[0] if question == "ratio" else burden

    coef, (weights,) = np.append(posterior.coef, np.zeros(6)), posterior.spheres
    jacobian, gradient = (optimize.approx_fprime(coef, each, 1e-7) for each in (seen, answer))
    penalty, on_sphere = np.zeros((2, len(coef)))
    on_sphere[slice(*weights)], mean, each = 1.0, np.exp(seen(coef)), []
    for positions, values in posterior.precisions:
        penalty[positions] += values
    hessian = jacobian.T * mean @ jacobian + np.diag(penalty + on_sphere)
    for held in (6, 0):
        normals = np.vstack([on_sphere * coef, np.eye(len(coef))[len(coef) - held :]])
        tangent = linalg.null_space(normals)
        inverse = tangent @ np.linalg.inv(tangent.T @ hessian @ tangent) @ tangent.T
        step = inverse @ (jacobian.T @ (counts - mean) - penalty * coef)
        each.append((answer(coef) + gradient @ step, np.sqrt(gradient @ inverse @ gradient)))
    both = stats.norm(*np.transpose(each))
    limits = [
        optimize.brentq(lambda x, p: both.cdf(x).mean() - p, -5, 5, (p,)) for p in (0.025, 0.975)
    ]
    assert_allclose(ours, [answer(coef), *limits], atol=0.003 * np.ptp(limits))
    assert np.abs(ours.to_numpy()[1:] - stats.norm.interval(0.95, *each[0])).max() > 0.03 * np.ptp(
        limits
    )


def test_draws_and_the_covariance_are_those_of_the_same_mixture():
    results = doubted()._results()
    results.sampling = results.sampling._replace(n_draws=40_000)
    effect = results.effect(results.terms_of(None), None)
    quantity = effect.sustained(np.array([3.0, 14.0]), 7.0)
    limits, draws = (
        results.limits(quantity, "comparison", 0.9),
        results.samples(quantity, "comparison"),
    )
    assert_allclose(sample_limits(draws, 0.9), limits, atol=0.02 * np.ptp(limits, axis=0).min())
    errors = draws[1:] - draws[0]
    covariance = results.fit.posterior.covariance(quantity(effect.coef), results.sampling)
    assert_allclose(errors.T @ errors / len(errors), covariance, atol=0.03 * covariance.max())


def test_the_lambdas_count_beside_it_only_by_lag():
    model = copy.deepcopy(doubted())
    model._results().fit.posterior.rivals = []
    both = [
        [model.set_params(smoothing_uncertainty=s).rate_ratio(12, 7, lags) for s in (False, "auto")]
        for lags in (False, True)
    ]
    assert both[0][0].equals(both[0][1]) and not both[1][0].equals(both[1][1])
    assert_allclose(model.contrast(12, 7), both[0][0][LIMITS])


def test_the_terms_own_curves_and_other_exposures_keep_their_limits():
    X, y = make_city()
    plain, wider = (
        LagModel("pm", "date", terms=[DistributedLag("temp", 2)], form_uncertainty=flag).fit(X, y)
        for flag in (False, True)
    )
    for ask in (LagModel.lag_weights, LagModel.response_curve):
        assert_array_equal(ask(plain), ask(wider))
    assert_array_equal(*(each.rate_ratio(per=5, exposure="temp") for each in (plain, wider)))
    assert not plain.rate_ratio(per=5).equals(wider.rate_ratio(per=5))


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=12)
@given(st.integers(0, 99), st.integers(0, 5), st.sampled_from(["as is", "yes or no", "mostly 0"]))
def test_any_window_and_exposure_gives_nested_limits(seed, max_lag, kind):
    X, y = make_city(300, seed)
    excess = (X["pm"] - X["pm"].quantile(0.85)).clip(0)
    X["pm"] = {"as is": X["pm"], "yes or no": 1.0 * (excess > 0), "mostly 0": excess}[kind]
    model = LagModel(Ace("pm"), "date", max_lag=max_lag, terms=[Ace("temp")]).fit(X, y)
    assert set(model._results().fit.posterior.departure.forms) == {"pm", "temp"}
    robust = model.sustained_response(reference=X["pm"].min())
    usual = model.set_params(covariance="model").sustained_response(reference=X["pm"].min())
    ordered = [robust["lower"], usual["lower"], usual["estimate"], usual["upper"], robust["upper"]]
    assert (np.diff(ordered, axis=0) >= -1e-9).all()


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
