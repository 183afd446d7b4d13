"""Projecting the observed series gives the number of `attributable`, whatever the design."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sklearn_acedlnm as ace
from sklearn_acedlnm.bases import Polynomial

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TERM = ace.MovingAverage("x", (0, 2), Polynomial(1))
RNG = np.random.default_rng(0)
DAYS = pd.DataFrame({"date": pd.date_range("2000-12-01", "2001-12-31")})
DAYS["x"] = RNG.normal(10, 3, len(DAYS))
YEAR = DAYS[31:].assign(y=lambda d: RNG.poisson(np.exp(0.1 * d["x"])), n=RNG.integers(1, 4, 365))


def assert_same(model, rows, y, weight=None, scenario=DAYS):
    """In one year, each time of year expects just the outcomes that it had."""
    scenario = scenario.assign(year=pd.Series(2001, YEAR.index))
    found = model.project(scenario, rows, y, 8, by="year", sample_weight=weight)
    expected = model.attributable(rows, y, 8, sample_weight=weight)
    assert_allclose(found.iloc[0, :6], expected.to_numpy().ravel(), 1e-8)


def fitted(rows, y, weight=None, series=DAYS, **settings):
    model = ace.LagModel(TERM, "date", series=series, adjust=None, **settings)
    return model.fit(rows, y, weight)


def test_weights():
    assert_same(fitted(YEAR, "y", YEAR["n"]), YEAR, "y", YEAR["n"])


def test_rows_that_share_a_date():
    rows = YEAR.melt("date", ["y", "n"], "cause", "deaths")
    assert_same(fitted(rows, "deaths", terms=[ace.Factor("cause")]), rows, "deaths")


def test_cases_beside_their_referents():
    rows = ace.reshape.referent_days(YEAR.loc[YEAR.index.repeat(YEAR["y"]), ["date"]], "date")
    assert_same(
        fitted(rows, "case", family="binomial", terms=[ace.Strata("stratum")]), rows, "case"
    )


def test_a_day_without_rows_had_no_case():
    days = pd.DataFrame({"date": pd.date_range("2000-12-01", "2003-12-31")})
    days["x"] = 10 + 3 * np.sin(days["date"].dt.day_of_year)  # every year is alike
    cases = days[31:].sample(40, random_state=0)[["date"]]
    rows = ace.reshape.referent_days(cases, "date")
    model = fitted(rows, "case", series=days, family="binomial", terms=[ace.Strata("stratum")])
    found = model.project(
        days[days["date"] >= rows["date"].min() - pd.Timedelta(days=2)], rows, "case", 6
    )
    expected = model.attributable(rows, "case", 6).loc["number", "estimate"]
    assert found["estimate"].item() == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("setting", [{"max_gap": 4}, {"absent": 0}], ids=str)
def test_gaps_are_read_as_in_the_fit(setting):
    gap = range(100, 104)
    series, rows = DAYS.drop(gap), YEAR.drop(gap)
    assert_same(fitted(rows, "y", series=series, **setting), rows, "y", scenario=series)


def test_one_lag_of_a_sparse_series():
    days = DAYS.assign(x=DAYS["x"].where(DAYS.index % 3 == 0), y=YEAR["y"])
    term = ace.MovingAverage("x", (1, 1), Polynomial(1))
    model = ace.LagModel(term, "date", adjust=None, max_gap=0).fit(days, "y")
    assert_same(model, days, "y", scenario=days)
