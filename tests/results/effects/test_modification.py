"""Comparisons between the levels of ``by``, and along a modifier."""

import numpy as np
import pandas as pd
import pytest

from sklearn_acedlnm import Factor, LagModel, Linear, MovingAverage
from sklearn_acedlnm.bases import Polynomial


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 300
    frame = pd.DataFrame({"t": np.arange(n), "x": rng.normal(size=n), "m": rng.uniform(size=n)})
    frame["g"] = np.resize(["a", "b", "c"], n)
    slope = 0.3 + 0.5 * frame["m"] + 0.25 * (frame["g"] == "c")
    return frame.assign(y=slope * frame["x"] + rng.normal(size=n))


def fitted(data, terms, **settings):
    term = MovingAverage("x", (0, 0), basis=Polynomial(1), **settings)
    model = LagModel(term, "t", terms=terms, adjust=None, family="gaussian", covariance="model")
    return model.fit(data, "y")


def least_squares(data, columns):
    design = np.column_stack([np.ones(len(data)), *columns]).astype(float)
    coef, rss, *_ = np.linalg.lstsq(design, data["y"], rcond=None)
    return coef, np.linalg.inv(design.T @ design) * rss / (len(data) - len(coef))


def test_a_modifier_contrast_is_the_interaction_of_least_squares(data):
    model = fitted(data, [Linear("m")], modifier="m")
    coef, covariance = least_squares(data, [data["m"], data["x"], data["x"] * data["m"]])
    expected = 0.6 * 1.5 * (coef[3] + np.array([0, -1.96, 1.96]) * np.sqrt(covariance[3, 3]))
    found = model.modifier_contrast(0.8, 0.2, 1, -0.5)
    np.testing.assert_allclose(found.iloc[0, 1:], expected, rtol=1e-3)
    assert found.columns.name.endswith("0.8 against 0.2")


def test_a_modifier_contrast_is_given_for_each_level(data):
    model = fitted(data, [Linear("m"), Factor("g")], modifier="m", by="g")
    high, low = (model.rate_ratio(1, 0, modifier=at)["estimate"] for at in (0.8, 0.2))
    np.testing.assert_allclose(model.modifier_contrast(0.8, 0.2, 1, 0)["estimate"], high - low)
    with pytest.raises(ValueError, match="no modifier"):
        fitted(data, []).modifier_contrast(1, 0, 1, 0)


def test_the_test_between_levels_is_that_of_least_squares(data):
    x, (b, c) = data["x"], (data["g"] == level for level in "bc")
    coef, covariance = least_squares(data, [b, c, x, x * b, x * c])
    expected = coef[-2:] @ np.linalg.solve(covariance[-2:, -2:], coef[-2:])
    test = fitted(data, [Factor("g")], by="g").modification_test()
    assert (test.statistic, test.df) == (pytest.approx(expected, 1e-3), 2)


def test_across_says_which_of_a_modifier_and_levels_is_tested(data):
    model = fitted(data, [Linear("m"), Factor("g")], modifier="m", by="g")
    assert model.modification_test() == model.modification_test(across="m")
    assert [model.modification_test(across=name).df for name in "mg"] == [3, 2]
    with pytest.raises(ValueError, match="across must be"):
        model.modification_test(across="x")


def test_the_names_of_penalized_levels_do_not_matter(data):
    model = LagModel(MovingAverage("x", by="g", n_basis=6), "t", adjust=None, family="gaussian")
    renamed = data.assign(g=data["g"].map({"a": "z", "b": "y", "c": "x"}))
    first, second = (model.fit(each, "y").modification_test() for each in (data, renamed))
    assert (first.statistic, first.df) == (pytest.approx(second.statistic, 1e-2), second.df)


def test_a_combined_pvalue_is_shown_as_one(data):
    term = MovingAverage("x", (0, 0), basis=Polynomial(2), modifier="m", by="g")
    model = LagModel(term, "t", adjust=None, family="gaussian").fit(data, "y")
    test = model.modification_test()
    assert test.pvalue == pytest.approx(min(test.strength_pvalue / 0.8, test.shape_pvalue / 0.2, 1))
    assert f"combines strength_pvalue={test.strength_pvalue:.3g} (statistic=" in repr(test)
    assert repr(model.modification_test(across="g")).startswith("WaldTestResult(statistic=")
