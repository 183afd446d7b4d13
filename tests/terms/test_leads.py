"""Leads as negative controls, and lag strata that begin at the first lag."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_acedlnm import Ace, CrossBasis, DistributedLag, LagModel
from sklearn_acedlnm.bases import Polynomial, Steps, Unconstrained


@pytest.fixture(scope="module")
def data():
    """The outcome follows lags 0 and 1, and through a confounder, the exposure two steps later."""
    rng, n = np.random.default_rng(0), 400
    x = pd.Series(rng.normal(10, 1, n))
    y = 1.0 * x + 0.5 * x.shift(1) + 0.7 * x.shift(-2) + rng.normal(0, 0.5, n)
    return pd.DataFrame({"t": np.arange(n), "x": x, "y": y})


def fitted(data, term):
    return LagModel(term, "t", adjust=None, family="gaussian", covariance="model").fit(data, "y")


@pytest.mark.parametrize(
    ("basis", "functions"),
    [(Unconstrained(), np.eye(6)), (Polynomial(2), np.vander(np.arange(-2, 4), 3))],
)
def test_chosen_leads_are_those_of_least_squares(data, basis, functions):
    shifted = np.column_stack([data["x"].shift(lag) for lag in range(-2, 4)])[3:-2]
    design = np.column_stack([np.ones(len(shifted)), shifted @ functions])
    slopes = functions @ np.linalg.lstsq(design, data["y"][3:-2], rcond=None)[0][1:]

    for term in DistributedLag("x", 3, -2, basis), CrossBasis("x", 3, -2, Polynomial(1), basis):
        model = fitted(data, term)
        by_lag = model.rate_ratio(per=1, by_lag=True)
        assert list(by_lag["lag"]) == [-2, -1, 0, 1, 2, 3]
        assert_allclose(by_lag["estimate"], slopes, atol=1e-6)
        assert model.rate_ratio(per=1)["estimate"].item() == pytest.approx(slopes[2:].sum(), 1e-5)
        burden = model.attributable(data, "y", 9)["estimate"]["number"]
        assert burden == pytest.approx(np.sum((shifted[:, 2:] - 9) @ slopes[2:]), 1e-5)


@pytest.mark.parametrize("smoothness", ["uniform", "adaptive"])
@pytest.mark.parametrize("form", [DistributedLag, CrossBasis])
def test_a_penalty_neither_hides_a_lead_nor_smooths_the_lags_into_one(data, form, smoothness):
    model = fitted(data, form("x", 3, min_lag=-2, smoothness=smoothness))
    by_lag = model.rate_ratio(11, 9.5, by_lag=True)["estimate"] / 1.5
    assert_allclose(by_lag[:4], [0.7, 0.0, 1.0, 0.5], atol=0.12)
    assert model.rate_ratio(11, 9.5)["estimate"].item() / 1.5 == pytest.approx(1.5, abs=0.15)


def test_leads_are_refused_where_they_cannot_be_had(data):
    with pytest.raises(ValueError, match="For leads, use DistributedLag or CrossBasis"):
        fitted(data, Ace("x", 3, min_lag=-1))
    with pytest.raises(ValueError, match="A wide table has none"):
        fitted(data.assign(x1=data["x"].shift()), DistributedLag(["x", "x1"], min_lag=-1))


@pytest.mark.parametrize("intercept", [False, True])
def test_a_break_at_the_first_lag_starts_the_first_stratum(data, intercept):
    with_break, without = (
        fitted(data, DistributedLag("x", 3, lag_basis=basis)).rate_ratio(per=1, by_lag=True)
        for basis in (Steps([0, 1, 2], intercept=intercept), Steps([1, 2]))
    )
    assert_allclose(with_break, without)
