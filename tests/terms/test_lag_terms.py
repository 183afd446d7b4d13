"""Lag terms in any mix and any regressor: each equals a model that is written another way."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline

from helpers import REGRESSORS, TERMS, features, make_city, make_pipe, means
from sklearn_acedlnm import (
    Ace,
    AceDLNMRegressor,
    CrossBasis,
    DistributedLag,
    DLMRegressor,
    DRFDLNMRegressor,
    ExtrapolationWarning,
    Factor,
    GAMRegressor,
    LagIntegralTransformer,
    LagModel,
    Linear,
    MovingAverage,
    Smooth,
)
from sklearn_acedlnm.bases import NaturalSpline, Polynomial, Unconstrained
from sklearn_acedlnm.simulation import make_ace, synthetic_pm25

FORMS = [Ace, MovingAverage, DistributedLag, CrossBasis]  # in the order of REGRESSORS


@cache
def table():
    X, y = make_city()
    rng = np.random.default_rng(1)
    return X.assign(o3=synthetic_pm25(700, 5), half=X.index % 2, m=rng.normal(3, 2, 700)), y


def fit(*terms, exposure="pm", **options):
    return make_pipe(GAMRegressor(terms=[*terms, *TERMS]), exposure, **options).fit(*table())


def as_preset(form, column):
    """Return the term of a regressor, whose surface is the paper's."""
    return form(column, smoothness="uniform") if form is CrossBasis else form(column)


@pytest.mark.parametrize(("form", "regressor"), list(zip(FORMS, REGRESSORS, strict=True)))
def test_a_regressor_is_a_preset_of_its_term(form, regressor):
    X, y = table()
    preset = make_pipe(regressor(terms=TERMS)).fit(X, y)
    other = DLMRegressor if form is CrossBasis else DRFDLNMRegressor
    listed = make_pipe(other(terms=[as_preset(form, "pm"), *TERMS])).fit(X, y)
    assert_allclose(means(listed, X), means(preset, X), 1e-9)
    assert [type(term) for term in preset[-1].lag_terms_] == [form]


@pytest.mark.parametrize("form", [Ace, DistributedLag, CrossBasis])
def test_a_shorter_term_equals_a_shorter_interpolator(form):
    X, _ = table()
    within, alone = fit(form("pm", 3)), fit(form("pm"), max_lag=3, min_history=7)
    assert_allclose(means(within, X), means(alone, X), 1e-6)
    assert_allclose(*(each[-1].rate_ratio(9, 5, True) for each in (within, alone)), 1e-4)


def test_terms_on_one_column_add_up_and_others_get_the_preset():
    fast, slow = Ace("pm", 1, 6), DistributedLag("pm", min_lag=2)
    pipe, X = fit(fast, slow, exposure=["pm", "o3"]), table()[0]
    model = pipe[-1]
    assert model.lag_terms_ == [MovingAverage("o3"), fast, slow]
    whole, *parts = (
        model.rate_ratio(9, 5, exposure=each)["estimate"].item() for each in ("pm", fast, slow)
    )
    assert whole == pytest.approx(np.prod(parts))
    steady = [means(pipe, X.assign(pm=value))[300] for value in (9.0, 5.0)]
    assert whole == pytest.approx(steady[0] / steady[1])
    weights = model.lag_weights(exposure="pm").set_index(["term", "lag"])["estimate"]
    assert (weights["pm, lags 2 to 7"][:1.9] == 0).all()
    assert weights["pm, lags 0 to 1"].index.max() == 2


def test_unconstrained_lags_equal_slopes_of_shifted_columns():
    X, y = table()
    model = fit(DistributedLag("pm", 3, 1, Unconstrained()))[-1]
    shifted = X.assign(**{f"l{k}": X["pm"].shift(k) for k in (1, 2, 3)})[7:]
    slopes = [Linear(f"l{k}") for k in (1, 2, 3)]
    plain = GAMRegressor(terms=[*slopes, *TERMS]).fit(shifted, y[7:])
    own, other = (m.coef_.index[1:4] for m in (model, plain))
    assert_allclose(model.coef_[own], plain.coef_[other], 1e-4)
    assert_allclose(model.covariance_.loc[own, own], plain.covariance_.loc[other, other], 1e-3)
    by_lag = np.log(model.rate_ratio(per=1, by_lag=True)["estimate"])
    assert_allclose(by_lag, [0, *plain.coef_[other]], 1e-4, 1e-12)
    slope, variance = model.overall_coefficients()
    assert slope.item() == pytest.approx(by_lag.sum())
    assert variance.iloc[0, 0] == pytest.approx(model.covariance_.loc[own, own].sum().sum())


def test_overall_coefficients_give_the_cumulative_curve():
    basis = NaturalSpline(knots=[6, 12], bounds=(0, 50))
    model = fit(CrossBasis("pm", basis=basis, lag_basis=Polynomial(2)))[-1]
    coef, covariance = model.overall_coefficients()
    rows = basis._learn(np.arange(50.0), False, "").matrix(np.array([12.0, 5.0]))
    gradient, ratio = rows[0] - rows[1], np.log(model.rate_ratio(12, 5).iloc[0])
    assert gradient @ coef == pytest.approx(ratio["estimate"])
    error = np.sqrt(gradient @ covariance @ gradient)
    assert ratio["upper"] - ratio["estimate"] == pytest.approx(1.959964 * error)


@pytest.mark.parametrize("form", FORMS)
def test_by_and_modifier_equal_ratios_of_predictions(form):
    small = {Ace: 6, MovingAverage: 6, CrossBasis: (5, 4)}.get(form)
    size = {} if small is None else {"n_basis": small}
    pipe, X = fit(form("pm", by="half", modifier="m", **size)), table()[0]
    assert pipe[-1].terms_[-2:] == [Factor("half"), Linear("m", by="half")]
    for half, m in [(0, 1.0), (1, 5.0)]:
        high, low = (means(pipe, X.assign(pm=pm, half=half, m=m))[300] for pm in (9.0, 5.0))
        ratio = pipe[-1].rate_ratio(9, 5, group=half, modifier=m)["estimate"].item()
        assert ratio == pytest.approx(high / low)
    total = pipe[-1].exposure_effect(features(pipe, X)[7:])["estimate"].mean()
    assert total == pytest.approx(pipe[-1].summary().coefficients["estimate"].iloc[0])


def test_a_linear_modifier_is_the_usual_interaction_test():
    X, y = table()
    model = fit(MovingAverage("pm", basis=Polynomial(1), modifier="m"))[-1]
    product = X.assign(both=X["pm"] * X["m"])[7:]
    terms = [Linear("both"), Linear("pm"), Linear("m"), *TERMS]
    plain = GAMRegressor(terms=terms).fit(product, y[7:])
    z = plain.coef_["Linear(both)"] / np.sqrt(plain.covariance_.iloc[1, 1])
    test = model.modification_test()
    assert (test.df, test.pvalue) == (1, pytest.approx(2 * stats.norm.sf(abs(z)), rel=1e-3))


@pytest.mark.parametrize("form", [Ace, CrossBasis])
def test_a_true_modification_is_found(form):
    X = table()[0]
    slope = 0.02 + 0.005 * (X["m"] - 3)
    y = np.random.default_rng(0).poisson(50 * np.exp(slope * X["pm"].rolling(2, 1).mean()))
    model = LagModel(form("pm", 3, modifier="m"), "date", adjust=None).fit(X, y)
    assert model.modification_test().pvalue < 1e-4
    ratio = model.rate_ratio(10, 5, level=0.99, modifier=6).iloc[0]
    assert ratio["lower"] < np.exp(5 * 0.035) < ratio["upper"]


@pytest.mark.parametrize(("form", "regressor"), list(zip(FORMS, REGRESSORS, strict=True)))
@pytest.mark.filterwarnings("ignore:GAMRegressor reads a bare array")
def test_a_wide_table_fits_as_a_bare_array_and_nearly_as_its_series(form, regressor):
    X, y = table()
    names = [f"pm_{k}" for k in range(8)]
    wide = pd.DataFrame({name: X["pm"].shift(k) for k, name in enumerate(names)}).assign(y=y)
    model = LagModel(as_preset(form, names)).fit(wide.sample(frac=1, random_state=0), "y")
    assert (model.exposures_, model.n_samples_fit_) == (["pm"], 693)
    lags, integrals = wide[names][7:].to_numpy(), form in (Ace, DistributedLag)
    bare = make_pipeline(*[LagIntegralTransformer()] * integrals, regressor()).fit(lags, y[7:])
    assert_allclose(model.predict(wide[7:]), bare.predict(lags), 1e-3)
    # A series' spline also sees the days around its window.
    series = LagModel(as_preset(form, "pm"), "date", max_lag=7, min_history=7, adjust=None).fit(
        X, y
    )
    ratios = (each.rate_ratio(9, 5)["estimate"] for each in (model, series))
    assert_allclose(*ratios, 0.01 if integrals else 1e-6)
    capped = wide[names].mask(wide[names] >= 10, 5.0)[7:]
    expected = y[7:] @ (1 - model.predict(capped) / model.predict(wide[7:]))
    assert model.attributable(wide, "y", 5, (10, None)).iloc[0, 0] == pytest.approx(expected)


def test_settings_of_terms_are_parameters():
    X, y = table()
    terms = [Smooth("date"), MovingAverage("pm", basis=NaturalSpline(df=2))]
    grid = {"model__terms__0__n_basis": [4], "model__terms__1__lags": [(0, 3), (6, 7)]}
    search = GridSearchCV(make_pipe(GAMRegressor(terms=terms)), grid, cv=TimeSeriesSplit(2))
    best = search.fit(X, y).best_estimator_[-1]
    assert best.terms == [Smooth("date", 4), MovingAverage("pm", (0, 3), NaturalSpline(df=2))]
    assert terms[0].n_basis == 10
    assert clone(best).set_params(terms__1__basis__df=3).get_params()["terms__1__basis__df"] == 3
    with pytest.raises(ValueError, match="Invalid parameter 'size'.*'n_basis'"):
        best.set_params(terms__0__size=3)


def test_lags_that_point_the_other_way_are_noted():
    data = make_ace(random_state=0)  # its f falls and then rises
    model = data.pipeline().fit(data.X, data.y)[-1]
    with pytest.warns(UserWarning, match="point the other way"):
        by_lag = model.rate_ratio(11, 6, by_lag=True)
    overall = model.rate_ratio(11, 6)
    assert np.log(by_lag["estimate"]).sum() * np.log(overall["estimate"].item()) < 0
    assert "other way" in overall.attrs["note"]


def test_a_level_that_never_lasted_a_window_is_an_extrapolation():
    X, y = table()
    model = LagModel(CrossBasis("wave", 7, basis=Polynomial(1)), "date", adjust=None)
    model.fit(X.assign(wave=1.0 * (X.index % 30 == 0)), y)
    with pytest.warns(ExtrapolationWarning, match="never stayed near [-0-9].*contrast"):
        model.rate_ratio(1, 0)
    assert len(model.rate_ratio(1, 0, by_lag=True)) == 8


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ([Ace("pn")], "'pn', which is not in the data. The exposures are 'pm'"),
        ([CrossBasis("o3")], "no lag columns of it. Put ExposureSplineInterpolator"),
        ([Ace("pm"), Ace("pm", 7)], "twice.*different lags"),
        ([Ace("pm", 9)], "needs lags up to 9.*max_lag=7"),
        ([DistributedLag("pm", 2, 3)], "min_lag.*above its max_lag"),
        ([CrossBasis("pm", basis=NaturalSpline(knots=[500]))], "knot"),
        ([DistributedLag("pm", 2, lag_basis=NaturalSpline(df=5))], "lag_basis"),
        ([CrossBasis("pm", basis="ns")], "one of sklearn_acedlnm.bases"),
        ([Ace("pm", by="m")], "'m' is a number with 700 values.*modifier="),
        ([Ace("pm", 2, by="half"), Ace("pm", by="dow")], "same by="),
        ([Ace(["o3", "o4"])], "'o4', which is not in the data"),
    ],
)
def test_bad_lag_terms_get_a_clear_error(terms, message):
    with pytest.raises(ValueError, match=message):
        make_pipe(AceDLNMRegressor(terms=terms)).fit(*table())
