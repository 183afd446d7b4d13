"""Summer splines, chosen cycles and random curves, against models written another way."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate

from sklearn_acedlnm import (
    Cyclic,
    DistributedLag,
    Factor,
    GAMRegressor,
    LagModel,
    Linear,
    RandomEffect,
    Smooth,
    Strata,
)
from sklearn_acedlnm.bases import BSpline, Harmonics, NaturalSpline, Steps


def least_squares(columns, y):
    design = np.column_stack([np.ones(len(y)), *columns])
    return design @ np.linalg.lstsq(design, y, rcond=None)[0]


def cardinal_splines(knots, x, ends):
    """Return the cubic splines that are one at one knot after the first, and zero at the others."""
    values = np.eye(len(knots))[:, 1:]
    if ends == "periodic":
        values = values[:, :-1]
    return interpolate.CubicSpline(knots, values, bc_type=ends)(x)


def test_without_intercepts_the_years_share_knots_and_start_together():
    rng = np.random.default_rng(0)
    day = np.r_[np.arange(150, 240), np.arange(170, 260)]
    X = pd.DataFrame({"day": day, "year": np.repeat([2006, 2013], 90)})
    y = np.sin(day / 20) + (X["year"] == 2013) + rng.normal(0, 0.1, 180)
    term = Smooth("day", basis=NaturalSpline(df=3), by="year", intercepts=False)
    model = GAMRegressor("gaussian", [term]).fit(X, y)
    spline = cardinal_splines(np.quantile(day, [0, 1 / 3, 2 / 3, 1]), day, "natural")
    by_year = [spline * (X[["year"]] == year).to_numpy() for year in (2006, 2013)]
    assert model.terms_ == [term]
    assert_allclose(model.predict(X), least_squares(by_year, y), 0, 1e-5)
    with pytest.warns(UserWarning, match="mean effect"):
        assert model.predict(X[-1:].assign(day=np.nan)) == pytest.approx(
            model.predict(X[90:]).mean()
        )
    penalized = GAMRegressor("gaussian", [Smooth("day", by="year", intercepts=False)]).fit(X, y)
    assert np.ptp(penalized.predict(X[::90].assign(day=150))) < 1e-9


def test_a_cycle_with_a_chosen_basis():
    rng = np.random.default_rng(0)
    x = rng.uniform(-20, 40, 300)
    X, y = pd.DataFrame({"x": x}), np.abs(np.sin(np.pi * x / 12)) + rng.normal(0, 0.1, 300)
    waves = [f(2 * np.pi * k * x / 12) for f in (np.sin, np.cos) for k in (1, 2)]
    quartiles = np.r_[0, np.quantile(x % 12, [0.25, 0.5, 0.75]), 12]
    for basis, columns in [
        (Harmonics(2), waves),
        (BSpline(knots=[1, 5]), [cardinal_splines([0, 1, 5, 12], x, "periodic")]),
        (NaturalSpline(df=3), [cardinal_splines(quartiles, x, "periodic")]),
    ]:
        model = GAMRegressor("gaussian", [Cyclic("x", 12, basis=basis)]).fit(X, y)
        restored = pickle.loads(pickle.dumps(model))
        assert_allclose(restored.predict(X + 120), least_squares(columns, y), 0, 1e-5)
    for term, message in [
        (Cyclic("x", 12, basis=Steps([6])), "use Factor"),
        (Cyclic("x", 12, basis=BSpline()), "constant"),
        (Smooth("x", basis=Harmonics(1)), "needs a period"),
    ]:
        with pytest.raises(ValueError, match=message):
            GAMRegressor("gaussian", [term]).fit(X, y)


def test_random_slopes_are_the_mixed_models():
    rng = np.random.default_rng(0)
    site, x = np.arange(400) % 40, rng.normal(0, 3, 400)
    y = rng.normal(0, 1, 40)[site] + rng.normal(1, 0.3, 40)[site] * x + rng.normal(0, 1, 400)
    X = pd.DataFrame({"site": site, "x": x})
    terms = [Linear("x"), RandomEffect("site"), RandomEffect("site", term=Linear("x"))]
    model = pickle.loads(pickle.dumps(GAMRegressor("gaussian", terms, tol=1e-9).fit(X, y)))

    # Henderson's equations, at the estimated variances.
    levels, scaled = np.eye(40)[site], (x - x.mean()) / x.std()
    design = np.column_stack([np.ones(400), x, levels, levels * scaled[:, None]])
    ridge = model.scale_ * np.r_[0, 0, np.repeat(list(model.smoothing_.values()), 40)]
    coef = np.linalg.solve(design.T @ design + np.diag(ridge), design.T @ y)
    assert_allclose(model.predict(X), design @ coef, 0, 1e-3)
    assert_allclose(model.coef_[-40:], coef[-40:] / x.std(), 0, 1e-3)
    new = model.predict_interval(pd.DataFrame({"site": [99, 99], "x": [0.0, 30.0]}))
    assert_allclose(new["estimate"], coef[0] + coef[1] * np.array([0, 30]), 0, 1e-3)
    assert (new["upper"] - new["estimate"]).iloc[1] == pytest.approx(1.96 * 0.3 * 30, rel=0.25)


def provinces(means):
    rng, months = np.random.default_rng(0), pd.date_range("2001-01-01", periods=72, freq="MS")
    season = np.tile(np.exp(np.cos(2 * np.pi * np.arange(72) / 12)), len(means))
    X = pd.MultiIndex.from_product([range(len(means)), months], names=["area", "month"])
    X = X.to_frame(index=False).assign(rain=rng.normal(size=len(X)))
    return X.assign(y=rng.poisson(np.repeat(means, 72) * season))


def test_many_groups_or_sparse_ones_borrow_strength():
    model = LagModel(DistributedLag("rain", 1), "month", group="area")
    assert Factor("area") in model.fit(provinces([5, 9, 20]), "y").terms_
    assert RandomEffect("area", sd=10) in model.fit(provinces(np.arange(21) + 5), "y").terms_
    X = provinces([0, 9, 20])
    limits = model.fit(X, "y").predict_interval(X[1:72], kind="observation")
    assert limits["upper"].max() <= 10 and limits["estimate"].min() > 1e-5
    forecast = model.forecast(3).quantiles([0.5, 0.975]).query("area == 0")
    assert (forecast["value"] <= np.tile([0, 10], 3)).all()


def test_the_difference_between_many_groups_is_no_effect():
    X, rng = provinces(np.ones(24)), np.random.default_rng(0)
    north, season = rng.normal(size=24)[X["area"]], np.cos(2 * np.pi * X["month"].dt.month / 12)
    X["rain"] += -3 * north + (4 + 1.5 * north) * season
    X["y"] = rng.poisson(3 * np.exp(-0.3 * north + (0.5 + 0.1 * north) * season))
    model = LagModel(DistributedLag("rain", 1), "month", group="area").fit(X, "y")
    ratio = model.rate_ratio(per=1).iloc[0]
    assert ratio["lower"] < 1 < ratio["upper"]
    # Forecasts do shrink: the groups have no trends of their own to depart by.
    fit = model._results().fit
    (trend,) = (term for term in fit.terms if term.name.startswith("RandomEffect(Smooth"))
    own = np.add.outer(trend.starts, np.arange(24))
    assert model._history.coef[own].std() < 0.5 * fit.coef[own].std()


def test_strata_get_a_season_where_it_moves_within_them():
    def has_season(dates, strata):
        X = pd.DataFrame({"date": dates, "stratum": dates.strftime(strata)})
        rng = np.random.default_rng(0)
        X = X.assign(x=rng.normal(size=len(X)), y=rng.poisson(20, len(X)))
        model = LagModel(
            DistributedLag("x", 1), "date", terms=[Strata("stratum")], family="poisson"
        )
        return any(isinstance(term, Cyclic) for term in model.fit(X, "y").terms_)

    assert has_season(pd.date_range("2001-01-01", periods=500), "%Y-%m %a")
    assert not has_season(pd.date_range("2001-01-01", periods=120, freq="MS"), "%m")
