"""The methods paragraph is prose, in the user's own names and units."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sklearn_acedlnm as ace
from sklearn_acedlnm import bases
from sklearn_acedlnm._results.reporting import Naming
from sklearn_acedlnm._results.reporting.basis_phrases import basis_phrase, lag_basis_phrase
from sklearn_acedlnm._results.reporting.prose import figure, ordinal

# A call, a keyword, a name in snake case or in quotes, a class of ours, or too many digits.
PYTHON = re.compile(r"\w\(\w*[=,')]|\w=|\w_\w|'\w+'|\bAce\b|[a-z][A-Z]|\d\.\d{5}|\de[+-]\d")
LABELS = {
    "x_1": ("temperature", "°C"),
    "x_2": "Cost in $ {0} of 100%s \\1",
    "z_1": ("humidity", "%"),
    "site_id": "city",
    "log_n": "log population",
    "n_deaths": "deaths",
    "not in the model": "ignored",
}


def table(n=500):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(10, 4, (n, 3)), columns=["x_1", "x_2", "z_1"])
    data = data.assign(the_day=pd.date_range("2010", periods=n), site_id=np.arange(n) // 250)
    data.loc[30, "z_1"] = np.nan
    return data.assign(log_n=0.0, n_deaths=rng.poisson(50 * np.exp(0.02 * data["x_1"])))


CHOSEN = ace.CrossBasis(
    "x_1",
    21,
    0,
    bases.Threshold(above=12.345678),
    bases.NaturalSpline(knots=bases.log_knots(21, 3)),
)
MODELS = {
    "bare": ("x_1", {"max_lag": 3, "adjust": "auto"}, ["preferred to", "the day of the week"]),
    "chosen": (
        CHOSEN,
        {"terms": [ace.Smooth("z_1", basis=bases.BSpline(2, knots=[8, 11]))], "offset": "log_n"},
        ["above 12.3 °C", "knots at 8 and 11%", "log population", "a missing value of humidity"],
    ),
    "modified": (
        ace.DistributedLag("x_1", 2, by="site_id", modifier="x_2"),
        {"terms": [ace.Tensor(["x_2", "z_1"], 4)], "smoothing": 3.0},
        ["separately by city", LABELS["x_2"], "3 for the lag weights of temperature"],
    ),
    "random": (
        ace.DistributedLag("x_1", 2),
        {
            "terms": [
                ace.RandomEffect("site_id", sd=10),
                ace.RandomEffect("site_id", term=ace.Linear("z_1"), sd=1),
            ]
        },
        ["fixed at 10 on", "humidity (%) vary by city", "scale. Smoothing parameters were chosen"],
    ),
    "stratified": (
        ace.MovingAverage("x_1", weights=[2, 1]),
        {"terms": [ace.Strata("site_id"), ace.Cyclic("the_day", 30.5, basis=bases.Harmonics(2))]},
        ["0.667 and 0.333", "stratum of city", "two pairs", "30.5 days"],
    ),
}


@pytest.mark.filterwarnings("ignore::sklearn_acedlnm.ModelCheckWarning")
@pytest.mark.parametrize("name", MODELS)
def test_the_paragraph_has_the_users_words_and_no_python(name):
    exposure, settings, phrases = MODELS[name]
    settings = {"adjust": None, "family": "quasipoisson"} | settings
    text = ace.LagModel(exposure, "the_day", **settings).fit(table(), "n_deaths").describe(LABELS)
    assert not PYTHON.findall(text.replace("AR(1)", ""))
    for phrase in ["temperature (°C)", "daily observations of deaths", *phrases]:
        assert phrase in text


@pytest.mark.filterwarnings("ignore::sklearn_acedlnm.ModelCheckWarning")
def test_incomplete_histories_have_one_total():
    terms = [ace.DistributedLag("x_2", 7), ace.Linear("z_1")]
    model = ace.LagModel(ace.DistributedLag("x_1", 3), "the_day", terms=terms, adjust=None)
    model.fit(table(100), "n_deaths")
    assert "excluding 7 with an incomplete exposure history and 1 with a" in model.describe()
    assert "7 for an incomplete exposure history" in str(model.summary())


def test_every_basis_has_words():
    examples = {
        bases.NaturalSpline(): "a linear term",
        bases.NaturalSpline(percentiles=[97.5]): "with a knot at the 97.5th percentile",
        bases.BSpline(1, df=1, bounds=(-5, 5)): "1 degree of freedom and boundary knots at \u22125",
        bases.BSpline(5, knots=range(9)): "B-spline of degree 5 with nine knots from 0 to 8",
        bases.Polynomial(2): "a quadratic polynomial",
        bases.Threshold(3, 4): "linear terms below 3 and above 4",
        bases.Steps([2]): "a step function with a break at 2",
        bases.Harmonics(1): "one pair of sine and cosine terms",
        bases.Unconstrained(intercept=False): "coefficients, without an intercept",
    }
    assert {type(each).__name__ for each in examples} == set(bases.__all__) - {"log_knots"}
    for basis, words in examples.items():
        is_for_lags = isinstance(basis, bases.Unconstrained)
        assert words in (lag_basis_phrase(basis, 0, 3) if is_for_lags else basis_phrase(basis))
    assert lag_basis_phrase(bases.Steps([1, 3.5]), 0, 7).endswith("lags 0, 1 to 3 and 4 to 7")


@given(st.floats(-1e12, 1e12, allow_subnormal=False))
def test_a_figure_is_within_half_a_percent_and_has_no_exponent(value):
    text = figure(value)
    assert "e" not in text
    assert float(text.replace(",", "").replace("\u2212", "-")) == pytest.approx(value, rel=0.005)


def test_ordinals():
    assert [*map(ordinal, [1, 2.5, 11, 22, 93])] == ["1st", "2.5th", "11th", "22nd", "93rd"]


@pytest.mark.parametrize("labels", ["temperature", ["a", "b"], {"x": 3}, {"x": ("a", "b", "c")}])
def test_labels_of_another_shape_are_refused(labels):
    with pytest.raises(ValueError, match="must be a"):
        Naming(labels)
