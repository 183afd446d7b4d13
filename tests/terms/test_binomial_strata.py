"""Binomial strata with several cases, against the same model with a factor."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

from sklearn_acedlnm import Factor, GAMRegressor, LagModel, Linear, MovingAverage, Strata


def make_people(n_people, n_days, slope=0.5):
    rng, person = np.random.default_rng(0), np.arange(n_people).repeat(n_days)
    X = pd.DataFrame({"id": person, "day": np.tile(np.arange(n_days), n_people)})
    X["x"] = rng.normal(size=len(X))
    risk = special.expit(rng.normal(-1, 2.5, n_people)[person] + slope * X["x"])
    return X, risk, rng


@pytest.mark.parametrize("trials", [1, 5])
def test_profiled_strata_are_a_factor(trials):
    X, risk, rng = make_people(60, 30)
    y = np.where(X["id"] < 2, X["id"], rng.binomial(trials, risk) / trials)
    model = GAMRegressor("binomial", [Linear("x"), Strata("id")]).fit(X, y, trials)
    means = pd.Series(y).groupby(X["id"]).transform("mean").to_numpy()
    mixed = (means > 0) & (means < 1)
    factor = GAMRegressor("binomial", [Linear("x"), Factor("id")]).fit(X[mixed], y[mixed], trials)

    assert_allclose(*(m.summary().coefficients.loc["x"] for m in (model, factor)), rtol=1e-5)
    assert model.loglik_ == pytest.approx(factor.loglik_)
    assert_allclose(model.predict(X[mixed]), factor.predict(X[mixed]), atol=1e-5)
    assert_allclose(model.predict(X[~mixed]), means[~mixed])
    new_people = model.log_likelihood(X.assign(id=X["id"] + 99), y, trials)
    assert new_people * trials * mixed.sum() == pytest.approx(model.loglik_)
    assert "nothing but events" in model.describe()
    assert "profiled out" in model.describe()
    assert "conditional" not in model.describe()


def test_short_strata_get_a_warning_that_says_how_much_they_overstate():
    X, risk, rng = make_people(4000, 5)
    with pytest.warns(UserWarning, match="about 5 rows .* by about 25%"):
        model = GAMRegressor("binomial", [Linear("x"), Strata("id")]).fit(X, rng.binomial(1, risk))
    assert model.summary().coefficients["estimate"]["x"] == pytest.approx(1.25 * 0.5, abs=0.06)


def test_a_case_time_series_of_people():
    X, risk, rng = make_people(40, 40)
    y = rng.binomial(1, risk)
    settings = {"group": "id", "family": "binomial", "terms": [Strata("id")]}
    model = LagModel(MovingAverage("x"), "day", **settings).fit(X, y)
    ratio = model.rate_ratio(1, 0)
    assert ratio["lower"][0] < np.exp(0.5) < ratio["upper"][0]
    test = model.association_test(X, y, n_boot=4, progress=False)
    assert test.n_failed == 0
    assert test.null_distribution.max() < 5 < test.statistic
