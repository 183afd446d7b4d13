"""Ratios cumulated up to each lag, and leads."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sklearn_acedlnm as ace
from sklearn_acedlnm.bases import NaturalSpline, Unconstrained

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_acedlnm.ModelCheckWarning")
LIMITS = ["estimate", "lower", "upper"]
CLASSICAL = {"family": "quasipoisson", "adjust": None, "covariance": "model"}


@cache
def series(n=400):
    rng = np.random.default_rng(0)
    x = pd.Series(rng.uniform(0, 10, n))
    eta = 0.03 * x + 0.01 * x.shift(1, fill_value=5) + 0.02 * x.shift(-2, fill_value=5)
    return pd.DataFrame({"date": pd.date_range("2001", periods=n), "x": x}).assign(
        y=rng.poisson(200 * np.exp(eta))
    )


def test_cumulative_ratios_match_dlnm(chicago):
    """The figures are cumRRfit, cumRRlow and cumRRhigh of dlnmpy 0.8.4, a port of R's dlnm."""
    bases = {"basis": NaturalSpline(knots=[0, 18]), "lag_basis": NaturalSpline(knots=[1, 3])}
    model = ace.LagModel(ace.CrossBasis("temp", 5, **bases), "date", **CLASSICAL)
    found = model.fit(chicago[:1000], "death").rate_ratio(-10, 20, by_lag="cumulative")
    right = [
        [0.9441058, 0.992196, 1.0377273, 1.0395899, 1.0540302, 1.1268048],
        [0.8991972, 0.9513378, 0.9922269, 0.9952994, 1.0070756, 1.1008],
        [0.9912573, 1.034809, 1.0853143, 1.0858513, 1.1031741, 1.1534239],
    ]
    assert found["lag"].tolist() == [0, 1, 2, 3, 4, 5]
    assert_allclose(found[LIMITS].T, right, 1e-6)


def test_an_ace_cumulates_over_episodes_and_ends_at_its_overall_ratio():
    model = ace.LagModel(ace.Ace("x", 2, 6), "date", **CLASSICAL).fit(series(), "y")
    found = model.rate_ratio([6, 7], 4, by_lag="cumulative")
    assert found["value"].tolist() == [6, 6, 6, 7, 7, 7]
    right = pd.concat([model.contrast(history, 4) for history in ([7], [7, 7], 7)])
    assert_allclose(found[LIMITS][3:], right, 1e-6)


@pytest.mark.parametrize(
    "term",
    [
        ace.DistributedLag("x", 2, min_lag=-2, lag_basis=Unconstrained()),
        ace.CrossBasis("x", 2, -2, basis=NaturalSpline(df=2), lag_basis=Unconstrained()),
    ],
    ids=["line", "curve"],
)
@pytest.mark.filterwarnings("ignore::sklearn_acedlnm.IncompleteHistoryWarning")
def test_leads_are_shown_by_lag_and_left_out_of_the_rest(term):
    model = ace.LagModel(term, "date", **CLASSICAL).fit(series(), "y")
    later = pd.DataFrame({"date": pd.date_range("2020", periods=21), "x": 3.0})
    means = model.predict(later.assign(x=np.where(later.index == 10, 8.0, 3.0)))
    by_lag = model.rate_ratio([6, 8], 3, by_lag=True)[5:]
    assert by_lag["lag"].tolist() == [-2, -1, 0, 1, 2]
    assert_allclose(by_lag["estimate"], means[8:13] / means[5])
    assert by_lag["lower"].iloc[0] < np.exp(0.1) < by_lag["upper"].iloc[0]
    assert_allclose(model.exposure_lag_surface(8, 3, lags=-2)[LIMITS], np.log(by_lag[LIMITS][:1]))

    lags = by_lag["estimate"][2:]
    assert_allclose(model.rate_ratio(8, 3, by_lag="cumulative")["estimate"], lags.cumprod())
    for overall in (model.rate_ratio(8, 3), model.contrast({"x": 8}, {"x": 3})):
        assert_allclose(overall["estimate"], lags.prod())


def test_an_unknown_kind_of_table_is_refused():
    model = ace.LagModel(ace.DistributedLag("x", 1), "date", **CLASSICAL).fit(series(), "y")
    with pytest.raises(ValueError, match='"cumulative"'):
        model.rate_ratio(8, 3, by_lag="cumul")
