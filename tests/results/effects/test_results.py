"""Each published number equals its definition in terms of `predict`."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from sklearn.exceptions import NotFittedError

from helpers import FAMILIES, REGRESSORS, TERMS, features, make_city, make_pipe, means, outcome_for
from sklearn_acedlnm import (
    AceDLNMRegressor,
    DLMRegressor,
    DRFDLNMRegressor,
    ExtrapolationWarning,
    Factor,
    GAMRegressor,
    Linear,
    Smooth,
)
from sklearn_acedlnm.simulation import make_ace

each_regressor = pytest.mark.parametrize("regressor", REGRESSORS)


@cache
def fit(regressor, family="negbin", causal=False):
    X, y = make_city()
    model = regressor(family, TERMS, **({"lags": (0, 3)} if regressor is GAMRegressor else {}))
    return make_pipe(model, causal=causal).fit(X, outcome_for(family, y))


def scenario(pipe, exposure):
    """Means on 100 days far from the training data, in which only the exposure changes."""
    dates = pd.date_range("2020-01-01", periods=100)
    return means(pipe, pd.DataFrame({"date": dates, "pm": exposure, "temp": 10.0, "dow": "Monday"}))


@each_regressor
@pytest.mark.parametrize("causal", [False, True])
def test_ratios_equal_ratios_of_predictions(regressor, causal):
    pipe = fit(regressor, causal=causal)
    model, days, base = pipe[-1], np.arange(100), scenario(pipe, 5.0)[50]
    overall = scenario(pipe, 12.0)[50] / base
    assert model.rate_ratio(12, reference=5)["estimate"].item() == pytest.approx(overall)
    assert model.sustained_response([12], 5)["estimate"].item() == pytest.approx(np.log(overall))
    assert model.contrast(12, 5)["estimate"].item() == pytest.approx(overall)

    pulse = scenario(pipe, np.where(days == 50, 12.0, 5.0))[50:58] / base
    assert_allclose(model.rate_ratio(12, 5, by_lag=True)["estimate"], pulse, 1e-9)
    assert_allclose(model.exposure_lag_surface([12], 5)["estimate"], np.log(pulse), 0, 1e-9)

    wave = scenario(pipe, np.r_[np.full(48, 5), 9, 20, 14, np.full(49, 5)])
    assert model.contrast([14, 20, 9], 5)["estimate"].item() == pytest.approx(wave[50] / base)
    two = model.contrast([14, 20, 9], [5, 14, 20, 9], background=5)
    assert two["estimate"].item() == pytest.approx(wave[50] / wave[51], rel=1e-9)


@pytest.mark.parametrize(
    ("family", "label", "compare"),
    [
        ("quasipoisson", "rate ratio", np.divide),
        ("gaussian", "difference", np.subtract),
        ("binomial", "odds ratio", lambda a, b: np.exp(special.logit(a) - special.logit(b))),
    ],
)
def test_ratios_are_labelled_by_family(family, label, compare):
    pipe = fit(AceDLNMRegressor, family)
    result = pipe[-1].rate_ratio(12, 5)
    assert result.columns.name == label
    assert result["estimate"].item() == pytest.approx(
        compare(*(scenario(pipe, x)[50] for x in (12, 5)))
    )


@each_regressor
@pytest.mark.parametrize("family", ["negbin", "gaussian", "binomial"])
def test_attributable_equals_its_definition(city, regressor, family):
    pipe, X, y = fit(regressor, family), city[0], outcome_for(family, city[1])
    observed, baseline = means(pipe, X), means(pipe, X.assign(pm=6.0))
    parts = observed - baseline if family == "gaussian" else y * (1 - baseline / observed)
    lagged = features(pipe, X)
    whole = pipe[-1].attributable(lagged, y, 6)
    assert_allclose(whole["estimate"], np.nansum(parts) / np.array([1, y[7:].sum()]))
    assert (whole["lower"] < whole["estimate"]).all() and (whole["estimate"] < whole["upper"]).all()
    low, high = (pipe[-1].attributable(lagged, y, 6, part) for part in [(None, 6), (6, np.inf)])
    assert low.loc["number", "estimate"] < 0 < high.loc["number", "estimate"]
    for part, days in ((low, X["pm"] < 6), (high, X["pm"] >= 6)):
        replaced = means(pipe, X.assign(pm=X["pm"].mask(days, 6.0)))
        parts = observed - replaced if family == "gaussian" else y * (1 - replaced / observed)
        assert part.loc["number", "estimate"] == pytest.approx(np.nansum(parts))


@each_regressor
def test_terms_add_up_to_the_prediction(city, regressor):
    pipe, X = fit(regressor), city[0][7:]
    total = pipe[-1].exposure_effect(features(pipe, X))["estimate"].to_numpy()
    effects = [
        pipe[-1].term_effect(name, X[name])["estimate"].to_numpy() for name in X if name != "pm"
    ]
    assert_allclose(total + np.sum(effects, axis=0), np.log(pipe.predict(X)))
    assert_allclose(np.mean(effects[:2], axis=1), 0, atol=1e-12)
    assert total.mean() == pytest.approx(
        pipe[-1].summary().coefficients.loc["intercept", "estimate"]
    )


@pytest.mark.parametrize("regressor", REGRESSORS[:3])
def test_response_curve_is_the_sustained_response_on_another_axis(regressor):
    model = fit(regressor)[-1]
    w = model.lag_weights((np.arange(8000) + 0.5) / 1000)["estimate"]
    total = 8 * w.mean() / np.sqrt(8 * (w**2).mean())
    curve = model.response_curve([12 * total], reference=5 * total, ace_scale=True)
    assert curve["estimate"].item() == pytest.approx(
        model.sustained_response(12, 5)["estimate"].item(), 1e-5
    )
    assert model.response_curve()["estimate"].mean() == pytest.approx(0, abs=1e-12)


def test_minimum_risk_finds_the_bottom_of_a_u():
    data = make_ace(
        w=np.ones_like, f=lambda e: 3 + 0.002 * (e - 9 * np.sqrt(15)) ** 2, random_state=0
    )
    best = data.pipeline().fit(data.X, data.y)[-1].minimum_risk().iloc[0]
    assert 8 < best["lower"] < 9 < best["upper"] < 10


def test_a_minimum_at_the_edge_gets_a_warning(fitted):
    with pytest.warns(UserWarning, match="an end of the range"):
        least = fitted[-1].minimum_risk(within=(4, 12))["estimate"]
    assert fitted[-1].rate_ratio(9, least).equals(fitted[-1].rate_ratio(9, 4))


def test_intervals_are_repeatable_nested_and_agree_with_the_delta_method(fitted):
    model = fitted[-1]

    def width(**options):
        result = model.lag_weights(**options)
        return (result["upper"] - result["lower"]).to_numpy()

    pd.testing.assert_frame_equal(model.lag_weights(), model.lag_weights())
    assert (width(level=0.5) < width()).all() and (width() < width(simultaneous=True)).all()
    assert_allclose(width(method="delta"), width(), 0.12)


@pytest.mark.parametrize("max_lag", [0, 1, 3])
def test_loose_weights_do_not_pull_a_ratio_towards_one(city, max_lag):
    X = city[0]
    y = np.random.default_rng(0).poisson(200 * np.exp(0.01 * X["pm"]))
    ace, dlm = (
        make_pipe(regressor(terms=[], smoothing_uncertainty=False), max_lag=max_lag).fit(X, y)[-1]
        for regressor in (AceDLNMRegressor, DLMRegressor)
    )
    _, estimate, lower, upper = np.log(ace.rate_ratio(15, 5).iloc[0])
    assert upper - estimate == pytest.approx(estimate - lower, rel=0.15)
    assert upper - lower == pytest.approx(
        np.ptp(np.log(dlm.rate_ratio(15, 5).iloc[0, 2:])), rel=0.3
    )


def test_intervals_do_not_depend_on_where_the_exposure_is_centred(city):
    options = {"terms": TERMS, "smoothing": {"f(pm)": 1e12}, "n_draws": 20_000}
    centred, raw = (
        make_pipe(AceDLNMRegressor(ace_bounds=bounds, **options)).fit(*city)[-1].summary()
        for bounds in (None, (0, 80))
    )
    assert_allclose(centred.coefficients, raw.coefficients, 0, 2e-3)


def test_smoothing_uncertainty_widens_intervals(city):
    model = make_pipe(AceDLNMRegressor(terms=TERMS, n_draws=20_000)).fit(*city)[-1]
    widths = []
    for flag in (False, True):
        curve = model.set_params(smoothing_uncertainty=flag).response_curve()
        widths.append((curve["upper"] - curve["lower"]).mean())
    assert 1.01 * widths[0] < widths[1] < 1.5 * widths[0]


def test_intervals_equal_least_squares_ones():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(5, 3, 400), "level": np.arange(400) % 50})
    y = X["x"] + rng.normal(size=400)
    model = GAMRegressor("gaussian", [Linear("x"), Factor("level")], n_draws=20_000).fit(X, y)
    design = np.column_stack([np.ones(400), X["x"] - X["x"].mean(), np.eye(50)[X["level"], 1:]])
    coef, (squares,), *_ = np.linalg.lstsq(design, y, rcond=None)
    covariance = squares / (400 - 51) * np.linalg.inv(design.T @ design)
    upper = coef + 1.959964 * np.sqrt(covariance.diagonal())
    assert_allclose(model.summary().coefficients["upper"][1:], upper[1:], 0, 1e-5)
    upper = design @ coef + 1.959964 * np.sqrt(((design @ covariance) * design).sum(axis=1))
    assert_allclose(model.predict_interval(X)["upper"], upper, 0, 0.03)


@pytest.mark.parametrize("family", FAMILIES)
def test_residuals_and_prediction_intervals_fit_a_true_model(family):
    scale = {"quasipoisson": 2.0, "gamma": 0.1}.get(family, 1.0)
    level = -1 if family in ("binomial", "poisson") else 3  # Poisson counts with many zeros
    data = make_ace(f=lambda e: level + 0.03 * e, family=family, scale=scale, random_state=0)
    pipe = data.pipeline().fit(data.X, data.y)
    model, lagged = pipe[-1], features(pipe, data.X)
    quantile = model.residuals(lagged, data.y)
    assert np.isnan(quantile[:14]).all()
    assert_array_equal(quantile, model.residuals(lagged, data.y))
    assert stats.kstest(quantile[14:], "norm").pvalue > 0.01
    assert np.nanvar(model.residuals(lagged, data.y, "pearson")) == pytest.approx(1, abs=0.15)
    response = model.residuals(lagged, data.y, "response")
    assert_allclose(response, data.y - means(pipe, data.X))
    assert_array_equal(np.sign(model.residuals(lagged, data.y, "deviance")), np.sign(response))
    interval = model.predict_interval(lagged[14:], "observation")
    covered = data.y[14:].between(interval["lower"], interval["upper"]).mean()
    assert 0.93 < covered <= (1 if level < 0 else 0.98)


@each_regressor
def test_association_test(city, regressor):
    (X, y), pipe = city, fit(regressor)
    result = pipe[-1].association_test(features(pipe, X), y, n_boot=9, progress=False)
    assert (result.pvalue, result.n_failed, result.n_unconverged) == (0.1, 0, 0)
    assert result.statistic == pytest.approx(
        pipe[-1].laml_ - GAMRegressor(terms=TERMS).fit(X[7:], y[7:]).laml_
    )


def test_association_test_under_the_null_on_any_number_of_workers(city, fitted, capsys):
    lagged, noise = features(fitted, city[0]), np.random.default_rng(0).poisson(20, 700)
    one, two = (fitted[-1].association_test(lagged, noise, 19, n_jobs) for n_jobs in (1, 2))
    assert_array_equal(one.null_distribution, two.null_distribution)
    assert one.pvalue > 0.05
    assert "19/19" in capsys.readouterr().err


@each_regressor
def test_questions_outside_the_data_get_a_warning(regressor):
    with pytest.warns(ExtrapolationWarning, match="'pm' ranged from"):
        fit(regressor)[-1].rate_ratio(500, 5)


def test_a_sustained_extreme_is_outside_the_cumulative_range(city, fitted):
    with pytest.warns(ExtrapolationWarning, match="cumulative exposure"):
        fitted[-1].rate_ratio(city[0]["pm"][7:].max(), 5)
    with pytest.warns(ExtrapolationWarning):
        fitted[-1].response_curve([1e3])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.lag_weights(level=95), "level must lie"),
        (lambda m: m.lag_weights([9]), "from 0 to 8"),
        (lambda m: m.lag_weights(method="boot"), "method must be"),
        (lambda m: m.rate_ratio(9, 5, 0.9), "by_lag must be"),
        (lambda m: m.rate_ratio(np.nan, 5), "value must be"),
        (lambda m: m.rate_ratio(9, 5, exposure="o3"), "one of 'pm'"),
        (lambda m: m.rate_ratio(9, 5, group="old"), "no groups"),
        (lambda m: m.term_effect("wind"), "No term is on 'wind'"),
        (lambda m: m.minimum_risk(within=(5, 1)), "within must be"),
        (lambda m: fit(DRFDLNMRegressor)[-1].lag_weights(), "exposure_lag_surface"),
    ],
)
def test_bad_questions_get_a_clear_error(fitted, call, message):
    with pytest.raises(ValueError, match=message):
        call(fitted[-1])


def test_results_need_a_fit():
    for call in (
        AceDLNMRegressor().summary,
        DLMRegressor().lag_weights,
        GAMRegressor().minimum_risk,
    ):
        with pytest.raises(NotFittedError):
            call()


def test_summary_warns_only_where_it_should(city, fitted):
    X, y = city
    assert fitted[-1].summary().warnings == []
    assert "far from zero at max_lag" in str(make_pipe(max_lag=1).fit(X, y)[-1].summary())
    wavy = np.rint(y * np.exp(0.5 * np.sin(X.index / 25)))
    order = np.random.default_rng(0).permutation(700)
    notes = make_pipe().fit(X.iloc[order], wavy.iloc[order])[-1].summary().warnings
    assert any("autocorrelated" in note for note in notes)
    bent = GAMRegressor(terms=[Smooth("date", 5)]).fit(
        X, np.rint(30 * np.exp(np.sin(X.index / 80)))
    )
    assert "basis of Smooth(date) may be too small" in str(bent.summary())


def test_column_names_stay_text_in_html(city):
    name = "<script>alert(1)</script>"
    X = city[0].rename(columns={"pm": name}).assign(dow=np.where(city[0].index % 2, "<b>", "<i>"))
    html = make_pipe(exposure=name).fit(X, city[1])[-1].summary()._repr_html_()
    assert "&lt;script&gt;" in html
    assert not any(tag in html for tag in ("<script>", "<b>", "<i>"))
