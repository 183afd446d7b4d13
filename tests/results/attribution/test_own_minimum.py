"""Attribution against a minimum that moves with a modifier, and beyond the fitted range."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_acedlnm import Ace, ExtrapolationWarning, LagModel, Linear, MovingAverage
from sklearn_acedlnm.bases import Polynomial


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"t": np.arange(500), "x": rng.normal(15, 6, 500)})
    frame["m"] = rng.integers(0, 6, 500) / 5
    frame["risk"] = 0.002 * (frame["x"] - 10 - 8 * frame["m"]) ** 2
    return frame.assign(y=rng.poisson(2000 * np.exp(frame["risk"])))


def fitted(data, term):
    terms = [Linear("m"), Linear("m2")]
    return LagModel(term, "t", terms=terms, adjust=None, family="poisson").fit(data, "y")


@pytest.fixture(scope="module")
def squared(data):
    data["m2"] = data["m"] ** 2
    return fitted(data, MovingAverage("x", (0, 0), Polynomial(2), modifier="m"))


@pytest.mark.parametrize("direction", ["backward", "forward"])
def test_each_row_is_compared_with_its_own_minimum(data, squared, direction):
    true = data["y"] * -np.expm1(-data["risk"])
    heat = data["x"] > 10 + 8 * data["m"]
    for within, expected in [(None, true.sum()), (("minimum", None), true[heat].sum())]:
        found = squared.attributable(data, "y", "minimum", within, direction=direction)
        estimate, lower, upper = found.loc["number"]
        assert estimate == pytest.approx(expected, 0.03) and lower < estimate < upper
    assert found.attrs["reference"] == "minimum"


def test_rows_of_one_modifier_get_the_number_at_that_modifiers_minimum(data, squared):
    model, options = fitted(data, Ace("x", 1, 6, modifier="m")), {"by": "m"}
    own = model.attributable(data, "y", "minimum", ("minimum", None), **options)
    for m in (0.0, 0.6):
        least = model.minimum_risk(modifier=m)["estimate"].item()
        fixed = model.attributable(data, "y", least, (least, None), **options)
        assert_allclose(own.loc[m, "estimate"], fixed.loc[m, "estimate"], 1e-5)
        assert own.loc[m, "upper"] >= fixed.loc[m, "upper"] * (1 - 1e-5)


def test_rows_beyond_the_fitted_range_warn_if_they_count(data, squared):
    hot = data.assign(x=data["x"].mask(data["t"] == 9, 60))
    with pytest.warns(ExtrapolationWarning, match="'x' ranged"):
        squared.attributable(hot, "y", 15)
    squared.attributable(hot, "y", 15, (None, 15))
    with pytest.warns(ExtrapolationWarning, match="'m' ranged"):
        squared.attributable(data.assign(m=data["m"] + 1), "y", 15)
