"""Lag curves that start from zero, wide tables that start late, and an Ace after a latency."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sklearn_acedlnm as ace
from sklearn_acedlnm import bases

RNG = np.random.default_rng(0)
SERIES = pd.DataFrame({"t": np.arange(600), "x": RNG.normal(size=600)})
WIDE = pd.DataFrame({f"x_{lag}": SERIES["x"].shift(lag) for lag in range(3, 10)})
Y = WIDE @ np.array([0, 3, 4, 3, 2, 1, 0]) / 10 + RNG.normal(0, 0.3, 600)


def fit(term, X=SERIES):
    time = "t" if "t" in X else None
    return ace.LagModel(term, time, family="gaussian", adjust=None).fit(X, Y)


def by_lag(model):
    return model.rate_ratio(1, 0, by_lag=True)["estimate"].to_numpy()


SINCE = np.arange(7.0)


@pytest.mark.parametrize(
    ("basis", "columns"),
    [
        (bases.Polynomial(2, intercept=False), [SINCE, SINCE**2]),
        (bases.Polynomial(1, bounds=(0, 9), intercept=False), [SINCE + 3]),
        (bases.BSpline(df=3, intercept=False), [SINCE, SINCE**2, SINCE**3]),
        (bases.NaturalSpline(intercept=False), [SINCE]),
        (bases.Steps([4, 7], intercept=False), [SINCE >= 1, SINCE >= 4]),
        (bases.Threshold(above=5, intercept=False), [np.maximum(SINCE - 2, 0)]),
        (bases.Unconstrained(intercept=False), np.eye(7)[1:]),
    ],
    ids=lambda each: type(each).__name__,
)
def test_without_an_intercept_a_lag_curve_starts_from_zero(basis, columns):
    curves = np.array(columns, float).T
    design = np.column_stack([WIDE.to_numpy() @ curves, np.ones(600)])[9:]
    coef = np.linalg.lstsq(design, Y[9:], rcond=None)[0]
    found = by_lag(fit(ace.DistributedLag("x", 9, 3, basis)))
    assert_allclose(found, np.r_[0, 0, 0, curves @ coef[:-1]], atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "options", "window"),
    [
        (ace.DistributedLag, {"lag_basis": bases.NaturalSpline(knots=[5])}, {}),
        (ace.CrossBasis, {"basis": bases.Polynomial(2), "lag_basis": bases.Steps([6])}, {}),
        (ace.CrossBasis, {"basis": bases.Polynomial(1)}, {}),
        (ace.MovingAverage, {"lags": (4, 9), "basis": bases.Polynomial(2)}, None),
    ],
)
def test_first_lag_numbers_the_columns_of_a_wide_table(kind, options, window):
    window = {} if window is None else {"max_lag": 9, "min_lag": 3}
    wide = fit(kind(list(WIDE), first_lag=3, **options), WIDE)
    assert_allclose(by_lag(wide), by_lag(fit(kind("x", **options, **window))), atol=1e-6)


@pytest.mark.parametrize("kind", [ace.Ace, ace.DistributedLag])
def test_first_lag_only_moves_a_penalized_spline(kind):
    late = fit(kind(list(WIDE), first_lag=3), WIDE)
    assert_allclose(by_lag(late), np.r_[0, 0, 0, by_lag(fit(kind(list(WIDE)), WIDE))], atol=1e-6)
    assert "lags 3 to 9" in late.describe()


def test_an_ace_can_start_after_a_latency():
    model = fit(ace.Ace("x", 9, min_lag=3))
    assert_allclose(by_lag(model), np.array([0, 0, 0, 0, 3, 4, 3, 2, 1, 0]) / 10, atol=0.05)
    weights = model.lag_weights(np.arange(0.005, 10, 0.01))
    assert (weights["estimate"][weights["lag"] < 3] == 0).all()
    assert 0.01 * (weights["estimate"] ** 2).sum() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (ace.DistributedLag("x", 9, first_lag=3), "is for the columns of a wide table"),
        (ace.DistributedLag(list(WIDE), min_lag=1, first_lag=3), "columns start at lag 3"),
        (ace.MovingAverage(list(WIDE), (0, 5), first_lag=3), "columns start at lag 3"),
        (ace.Ace(list(WIDE), first_lag=-1), "first_lag of"),
        ([ace.Ace(list(WIDE), first_lag=1), ace.CrossBasis(list(WIDE))], "the same first_lag"),
        (ace.DistributedLag("x", 0, 0, bases.Unconstrained(intercept=False)), "its only lag"),
        (ace.DistributedLag("x", 4, 0, bases.Polynomial(1, intercept="no")), "True or False"),
    ],
)
def test_a_start_that_makes_no_sense_is_explained(term, message):
    with pytest.raises(ValueError, match=message):
        fit(term, SERIES.join(WIDE))
