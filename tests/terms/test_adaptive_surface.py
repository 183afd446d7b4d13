"""The adaptive `CrossBasis`: its prior, its invariances, and what it finds."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, signal

from sklearn_acedlnm import CrossBasis, DistributedLag, DRFDLNMRegressor, LagModel, Strata
from sklearn_acedlnm._terms import AdaptiveSurface, exposure_parts
from sklearn_acedlnm._terms.core import sd_prior
from sklearn_acedlnm._terms.lags.adaptive_surface import lag_parts

LIMITS = ["estimate", "lower", "upper"]
COLUMNS = [f"x{lag}" for lag in range(6)]

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_acedlnm.ExtrapolationWarning")


def weather(n=1500, seed=0):
    """Heat acts on the hottest days at once, and cold a little over ten days."""
    rng = np.random.default_rng(seed)
    x = 12 + signal.lfilter([1], [1, -0.7], rng.normal(0, 4, n))
    cold = np.convolve(np.maximum(12 - x, 0), np.full(10, 0.001))[:n]
    eta = 0.04 * np.maximum(x - 21, 0) + cold
    dates = pd.date_range("2001", periods=n)
    return pd.DataFrame({"date": dates, "x": x, "eta": eta, "y": rng.poisson(150 * np.exp(eta))})


def fitted(data, term=None, y="y", weight=None, **options):
    term = term or CrossBasis("x", 10)
    return LagModel(term, "date", adjust=None, **options).fit(data, y, weight)


def test_the_prior_of_a_variance_is_a_density_with_these_derivatives():
    area, _ = integrate.quad(lambda t: np.exp(sd_prior.log_density(t)), -60, 400, points=[0, 30])
    assert area == pytest.approx(1, abs=1e-6)
    at, h = np.linspace(-8, 12, 9), 1e-4
    below, here, above = (sd_prior.log_density(at + step) for step in (-h, 0, h))
    assert_allclose(sd_prior.slope(at), (above - below) / (2 * h), atol=1e-7)
    assert_allclose(sd_prior.curvature(at), -(above - 2 * here + below) / h**2, atol=1e-5)


@pytest.mark.parametrize("n_lags", [1, 2, 22, 200])
def test_the_sum_over_the_lags_of_each_part_has_variance_one(n_lags):
    for functions in lag_parts(n_lags, delayed=True).values():
        assert (functions.sum(axis=0) ** 2).sum() == pytest.approx(1)


@given(st.integers(0, 99), st.integers(1, 8), st.sampled_from([0.0, 0.6]))
def test_the_design_and_the_effect_are_sums_over_the_lags(seed, n_lags, zeros):
    rng = np.random.default_rng(seed)
    lags = rng.lognormal(0, 1, (40, n_lags)) * (rng.random((40, n_lags)) >= zeros)
    parts = exposure_parts(lags.ravel(), np.ones(lags.size), n_knots=4)
    form = AdaptiveSurface.of(0, n_lags - 1, parts, 30, 0.5).centred(lags, np.ones(40))
    by_hand = sum(
        form.curve_matrix(lags[:, lag])[:, form.along_exposure] * row[form.along_lag]
        for lag, row in enumerate(form.lag_basis)
    )
    assert by_hand.shape[1] <= 30
    assert_allclose(form.design(lags), by_hand - by_hand.mean(axis=0), atol=1e-10)
    coef = rng.normal(size=by_hand.shape[1])
    assert_allclose(form.effect(lags, coef), form.design(lags) @ coef, atol=1e-10)


def test_beyond_the_data_a_ramp_goes_on_straight_and_without_a_kink():
    values = np.random.default_rng(0).lognormal(0, 1, 500)
    ramps, end, h = exposure_parts(values, np.ones(500), 7)["high"], values.max(), 1e-5
    before, at, after, far = ramps.matrix(np.array([end - h, end, end + h, 3 * end]))
    assert_allclose((at - before) / h, (after - at) / h, atol=1e-7)
    assert_allclose(far, at + 2 * end * (after - at) / h, atol=1e-6)


@settings(max_examples=5)
@given(st.sampled_from([-1.0, 1.8, -1e-4, 1e5]), st.floats(-300, 300))
def test_results_do_not_depend_on_the_units_or_the_sign_of_the_exposure(factor, shift):
    data, values = weather(400), np.array([2.0, 24.0, 12.0])
    expected = fitted(data).rate_ratio(values[:2], values[2])[LIMITS]
    moved = factor * (values + shift)
    found = fitted(data.assign(x=factor * (data["x"] + shift))).rate_ratio(moved[:2], moved[2])
    assert_allclose(found[LIMITS], expected, rtol=2e-4)


def test_a_gaussian_fit_scales_with_the_outcome():
    data = weather(400)
    ratios = [
        fitted(data, y=factor * data["y"], family="gaussian").rate_ratio(24, 12)[LIMITS] / factor
        for factor in (1, 1e-6, 1e6)
    ]
    assert_allclose(ratios[1], ratios[0], rtol=1e-3)
    assert_allclose(ratios[2], ratios[0], rtol=1e-3)


def test_a_weight_of_two_is_a_repeated_row():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.gamma(2, 1, (300, 6)), columns=COLUMNS)
    y, weight = rng.poisson(20 * np.exp(0.1 * np.log1p(X["x0"]))), rng.integers(1, 3, 300)
    model = LagModel(CrossBasis(COLUMNS), family="poisson", covariance="model")
    weighted = model.fit(X, y, weight).rate_ratio(4, 1)[LIMITS]
    repeated = model.fit(X.loc[X.index.repeat(weight)], y.repeat(weight)).rate_ratio(4, 1)[LIMITS]
    assert_allclose(weighted, repeated, rtol=1e-4)


def test_heat_on_the_same_day_is_found_sharply_where_a_uniform_surface_blurs_it():
    errors = {"adaptive": [], "uniform": []}
    for seed in range(4):
        for smoothness, own in errors.items():
            model = fitted(weather(seed=seed), CrossBasis("x", 21, smoothness=smoothness))
            by_lag = np.log(model.rate_ratio(26, 12, by_lag=True)["estimate"])
            own.append(by_lag - 0.2 * (np.arange(22) == 0))
    adaptive, uniform = (np.sqrt(np.mean(np.square(own))) for own in errors.values())
    assert adaptive < 0.7 * uniform


def test_a_dose_with_a_long_tail_keeps_the_effect_of_low_doses():
    rng = np.random.default_rng(1)
    doses = rng.lognormal(3.5, 1.3, (4000, 6)) * (rng.random((4000, 6)) < 0.4)
    y = rng.poisson(0.5 * np.exp(0.1 * np.log1p(doses / 5).sum(axis=1)))
    model = LagModel(CrossBasis(COLUMNS), family="poisson")
    ratio = model.fit(pd.DataFrame(doses, columns=COLUMNS), y).rate_ratio(20, 0).iloc[0]
    assert ratio["lower"] < 5**0.6 < ratio["upper"] < 1.6 * ratio["lower"]


@pytest.mark.parametrize(
    "family", ["negbin", "poisson", "quasipoisson", "gamma", "gaussian", "binomial"]
)
def test_every_family_finds_the_heat(family):
    data = weather()
    y = (data["y"] > 165).astype(int) if family == "binomial" else data["y"]
    model = fitted(data, y=y, family=family)
    null = 0 if family == "gaussian" else 1
    assert model.converged_ and model.rate_ratio(26, 12, by_lag=True)["lower"].iloc[0] > null


def test_levels_modifiers_and_strata_each_get_their_effect():
    data = weather(2400)
    late = (data.index >= 1200).astype(int)
    y = np.random.default_rng(0).poisson(150 * np.exp(late * data["eta"]))
    data = data.assign(late=late, y=y, month=data["date"].dt.strftime("%Y-%m"))
    for term, where in [
        (CrossBasis("x", 10, by="late"), "group"),
        (CrossBasis("x", 10, modifier="late"), "modifier"),
    ]:
        model = fitted(data, term, family="poisson", terms=[Strata("month")])
        for level in (0, 1):
            ratio = model.rate_ratio(23, 12, True, 0.99, **{where: level}).iloc[0]
            assert ratio["lower"] < np.exp(0.08 * level) < ratio["upper"] < 1.15 * ratio["lower"]


def test_a_yes_or_no_exposure_gets_only_the_line():
    data = weather(400)
    model = fitted(data.assign(x=(data["x"] > 21) * 1.0), CrossBasis("x", 3))
    assert list(model.smoothing_) == ["psi(x):line, fast", "psi(x):line, slow"]


@pytest.mark.parametrize(
    "smoothing", [{"psi(x):exposure": 3.0, "psi(x):lag": 3.0}, [3.0, 3.0], 3.0]
)
def test_lambdas_of_the_two_margins_ask_for_the_uniform_surface(smoothing):
    data = weather(300)
    uniform = fitted(data, CrossBasis("x", 10, smoothness="uniform"), smoothing=smoothing)
    model = fitted(data, smoothing=smoothing)
    assert model.form_ == uniform.form_
    assert model.rate_ratio(24, 12).equals(uniform.rate_ratio(24, 12, exposure=CrossBasis("x")))


def test_its_own_lambdas_can_be_given_back():
    data = weather(300)
    model = fitted(data)
    again = fitted(data, smoothing=model.smoothing_)
    assert_allclose(
        again.rate_ratio(24, 12)["estimate"], model.rate_ratio(24, 12)["estimate"], 1e-4
    )


def test_the_regressor_keeps_the_papers_surface_and_a_wrong_word_is_refused():
    data = weather(300)
    pipe = fitted(data).pipeline_.set_params(model=DRFDLNMRegressor(terms=[]))
    assert pipe.fit(data, data["y"])[-1].lag_terms_[0].smoothness == "uniform"
    with pytest.raises(ValueError, match='smoothness must be "adaptive" or "uniform"'):
        fitted(data, CrossBasis("x", 10, smoothness="sharp"))


@pytest.mark.parametrize("max_lag", [0, 21])
def test_an_adaptive_line_is_sharp_at_the_first_lag_in_any_units(max_lag):
    rng = np.random.default_rng(0)
    x = signal.lfilter([1], [1, -0.5], rng.normal(size=1500))
    data = pd.DataFrame({"t": np.arange(1500), "x": x, "y": rng.poisson(100 * np.exp(0.03 * x))})
    model = LagModel(DistributedLag("x", max_lag, smoothness="adaptive"), "t", adjust=None)
    by_lag = np.log(model.fit(data, "y").rate_ratio(1, 0, by_lag=True)["estimate"].to_numpy())
    assert_allclose(by_lag, 0.03 * (np.arange(max_lag + 1) == 0), atol=0.005)
    assert "a fast and a slow Gaussian process" in model.describe()
    assert model.lag_weights([0.5])["estimate"].item() == pytest.approx(by_lag[0])
    mirrored = model.fit(data.assign(x=5 - 10 * x), "y").rate_ratio(-5, 5, by_lag=True)
    assert_allclose(np.log(mirrored["estimate"]), by_lag, atol=1e-6)
