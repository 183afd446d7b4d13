"""Lag terms where they meet `by`, `modifier` and one another."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_acedlnm import CrossBasis, ExtrapolationWarning, LagModel
from sklearn_acedlnm.bases import Polynomial


@cache
def two_climates(n=300):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "date": np.tile(pd.date_range("2001-01-01", periods=n), 2),
            "city": np.repeat(["cold", "warm"], n),
            "temp": rng.uniform(0, 10, 2 * n) + np.repeat([0, 20], n),
            "o3": rng.gamma(9, 3, 2 * n),
            "m": rng.normal(size=2 * n),
        }
    )
    return data.assign(y=rng.poisson(200 * np.exp(-0.02 * data["temp"])))


def fit(exposure, *terms, data=None, **settings):
    settings = {"adjust": None, "group": "city", "family": "poisson"} | settings
    model = LagModel(exposure, "date", terms=terms, **settings)
    return model.fit(two_climates() if data is None else data, "y")


def test_each_level_is_spoken_of_within_its_own_exposures():
    model = fit(CrossBasis("temp", 1, basis=Polynomial(1), lag_basis=Polynomial(1), by="city"))
    used = two_climates().groupby("city").tail(-1).groupby("city")["temp"]
    with pytest.warns(UserWarning, match="no turning point"):
        assert_allclose(model.minimum_risk()["estimate"], used.quantile(0.99))
    assert_allclose(model.summary().effects["value"], used.quantile(0.75))
    with pytest.warns(ExtrapolationWarning, match="in cold"):
        model.rate_ratio(25, 5, group="cold")
