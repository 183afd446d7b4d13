"""Covariates by level, surfaces, strata and the process, against models written another way."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

from helpers import make_city, rms
from sklearn_acedlnm import (
    Autoregressive,
    Cyclic,
    Factor,
    GAMRegressor,
    Linear,
    RandomEffect,
    Smooth,
    Strata,
    Tensor,
)
from sklearn_acedlnm._terms.covariates.autoregressive import autoregressive_path
from sklearn_acedlnm.bases import NaturalSpline


def test_terms_by_site_equal_a_fit_of_each_site():
    parts = [make_city(300 + 50 * k, k) for k in range(3)]
    X = pd.concat([x.assign(site=k) for k, (x, _) in enumerate(parts)], ignore_index=True)
    y = pd.concat([y for _, y in parts], ignore_index=True)

    def terms(**by):
        season = Cyclic("date", 90, 6, harmonics=1, **by)
        curve = Smooth("temp", basis=NaturalSpline(df=3), **by)
        return [Smooth("date", 6, **by), season, curve, Factor("date", calendar="weekday", **by)]

    joint = GAMRegressor("poisson", terms(by="site"), tol=1e-8).fit(X, y)
    for k, (own, counts) in enumerate(parts):
        alone = GAMRegressor("poisson", terms(), tol=1e-8).fit(own, counts)
        assert_allclose(joint.predict(own.assign(site=k)), alone.predict(own), 1e-4)
        ours, theirs = joint.term_effect("temp", group=k), alone.term_effect("temp")
        assert_allclose(ours, theirs, 0, 1e-4)
    assert joint.term_effect("weekday")["weekday"][:2].tolist() == ["Monday", "Tuesday"]


def test_free_harmonics_survive_any_penalty():
    X = pd.DataFrame({"t": np.linspace(0, 7, 200)})  # only part of the cycle
    y = np.sin(2 * np.pi * X["t"] / 12 + 1) + np.random.default_rng(0).normal(0, 0.01, 200)
    model = GAMRegressor("gaussian", [Cyclic("t", 12, 20, harmonics=1)], smoothing=1e14).fit(X, y)
    assert model.edf_ == pytest.approx(3, abs=1e-3)
    assert rms(model.predict(X) - y) < 0.011


def test_tensor_recovers_a_surface():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": rng.uniform(0, 3, 600), "b": rng.uniform(-100, 100, 600)})
    truth = np.sin(X["a"]) * X["b"] / 100
    model = GAMRegressor("gaussian", [Tensor(["a", "b"])]).fit(X, truth + rng.normal(0, 0.1, 600))
    assert rms(model.predict(X) - truth) < 0.025
    effect = model.term_effect(["a", "b"], X)["estimate"]
    assert_allclose(effect + model.coef_["intercept"], model.predict(X))
    assert model.term_effect(Tensor(["a", "b"])).shape == (31 * 31, 5)


@pytest.mark.parametrize("family", ["poisson", "quasipoisson"])
def test_strata_equal_a_factor_of_those_with_events(family):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {"a": np.arange(900) % 30, "b": np.arange(900) // 300, "x": rng.normal(size=900)}
    )
    y = rng.poisson(np.exp(rng.normal(-1.5, 1, (30, 3))[X["a"], X["b"]] + 0.3 * X["x"]))
    eventful = pd.Series(y).groupby([X["a"], X["b"]]).transform("sum") > 0
    model = GAMRegressor(family, [Linear("x"), Strata(["a", "b"])]).fit(X, y)
    full = GAMRegressor(family, [Linear("x"), Factor(["a", "b"])]).fit(X[eventful], y[eventful])
    assert_allclose(model.summary().coefficients, full.summary().coefficients.loc[["x"]], 1e-5)
    assert_allclose(model.predict(X[eventful]), full.predict(X[eventful]), 1e-4)
    assert model.edf_ == pytest.approx(1) and list(model.coef_.index) == ["Linear(x)"]
    assert f"{(~eventful).sum() // 10} strata with no events" in str(model.summary())
    assert (model.predict_interval(X[~eventful], "observation") == 0).all(axis=None)


def test_strata_with_one_case_each_are_conditional_logistic_regression():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(150, 4))
    case = (0.5 * x + rng.gumbel(size=x.shape)).argmax(axis=1)
    best = optimize.minimize_scalar(
        lambda b: -special.log_softmax(b * x, 1)[range(150), case].sum()
    )
    X = pd.DataFrame({"x": x.ravel(), "set": np.arange(150).repeat(4)})
    y = np.eye(4)[case].ravel()
    model = GAMRegressor("binomial", [Linear("x"), Strata("set")]).fit(X, y)
    assert (model.coef_.item(), model.loglik_) == pytest.approx((best.x, -best.fun), rel=1e-5)
    assert model.aic_ == pytest.approx(2 * best.fun + 2)
    assert model.summary().ratios.columns.name == "odds ratio per unit"
    assert 600 * model.log_likelihood(X.assign(set=X["set"] + 999), y) == pytest.approx(-best.fun)
    with pytest.warns(UserWarning, match="more than one case"):
        model.fit(X.assign(set=X["set"] // 2), y)
    with pytest.raises(ValueError, match="family='negbin'.*quasipoisson"):
        GAMRegressor(terms=[Strata("set")]).fit(X, y)


def test_a_new_level_carries_the_variance_of_the_random_effect():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"site": np.arange(80).repeat(10)})
    y = rng.normal(0, 2, 80)[X["site"]] + rng.normal(size=800)
    model = GAMRegressor("gaussian", [RandomEffect("site")]).fit(X, y)
    groups = y.reshape(80, 10)
    within, of_means = groups.var(axis=1, ddof=1).mean(), groups.mean(axis=1).var(ddof=1)
    variance = of_means - within / 10 + of_means / 80
    for kind, total in [("mean", variance), ("observation", variance + within)]:
        band = model.predict_interval(pd.DataFrame({"site": [999]}), kind).iloc[0]
        assert band["upper"] - band["estimate"] == pytest.approx(1.96 * np.sqrt(total), rel=2e-3)


def test_the_process_predicts_as_universal_kriging_does():
    rng = np.random.default_rng(0)
    t = np.delete(np.arange(160), np.r_[60:75])
    X = pd.DataFrame({"t": t, "x": rng.normal(size=len(t))})
    y = 1 + X["x"] + autoregressive_path(t, 0.9, 1.0, rng) + rng.normal(0, 0.5, len(t))
    order = rng.permutation(len(t))
    model = GAMRegressor("gaussian", [Linear("x"), Autoregressive("t")], tol=1e-9)
    process = model.fit(X.iloc[order], y.iloc[order]).autoregression_
    new = pd.concat([X[10:12], pd.DataFrame({"t": [66, 161, 900], "x": 0.0})])

    def between(first, second):
        return process.sd**2 * process.rho ** np.abs(np.subtract.outer(first, second))

    design, wanted = (np.column_stack([np.ones(len(each)), each["x"]]) for each in (X, new))
    system = np.block(
        [[between(t, t) + model.scale_ * np.eye(len(t)), design], [design.T, np.zeros((2, 2))]]
    )
    right = np.vstack([between(t, new["t"].to_numpy()), wanted.T])
    solution = np.linalg.solve(system, right)
    band = model.predict_interval(new)
    assert_allclose(band["estimate"], y @ solution[:-2], 1e-3)
    error = np.sqrt(process.sd**2 - (solution * right).sum(axis=0))
    assert_allclose(band["upper"] - band["estimate"], 1.96 * error, 0.01)


def test_a_drawn_path_has_the_stationary_law_across_gaps_and_series():
    rng, keys = np.random.default_rng(0), np.array([0, 1, 4, 2**31])
    paths = np.array([autoregressive_path(keys, 0.8, 2.0, rng) for _ in range(4000)])
    assert_allclose(np.cov(paths.T), 4 * 0.8 ** np.abs(keys - keys[:, None]), 0, 0.25)


def test_the_limit_is_checked_before_any_basis_is_computed(monkeypatch):
    monkeypatch.setattr(Smooth, "_basis", lambda *_: pytest.fail("a basis was computed"))
    X = pd.DataFrame(np.random.default_rng(0).random((100, 6))).add_prefix("x")
    with pytest.raises(ValueError, match="past the limit of 5,000"):
        GAMRegressor(terms=[Smooth(name, 1000) for name in X]).fit(X, np.arange(100) % 7)
