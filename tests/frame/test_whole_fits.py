"""Real forms of a file through `LagModel` and the terms: the same fit, or a named cause."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sklearn_acedlnm as ace
from helpers import make_city

X, Y = make_city(120)
SPELLINGS = [
    lambda dates: {"when": dates.strftime("%d%b%Y").str.upper()},
    lambda dates: {"when": dates.strftime("%B %d, %Y")},
    lambda dates: {"when": dates.strftime("%d/%m/%Y")},
    lambda dates: {"when": dates.strftime("%Y%m%d").astype(int)},
    lambda dates: {"when": dates.tz_localize("Europe/London")},
    lambda dates: {"year": dates.year, "month": dates.month, "day": dates.day},
]


def model(time="date", **options):
    return ace.LagModel(ace.DistributedLag("pm"), time, max_lag=3, **options)


@pytest.fixture(scope="module")
def expected():
    return model().fit(X, Y).rate_ratio(per=5)


@settings(max_examples=8)
@given(st.sampled_from(SPELLINGS), st.integers(0, 10**6))
def test_any_spelling_and_row_order_give_the_same_fit(expected, spell, seed):
    columns = spell(pd.DatetimeIndex(X["date"]))
    data = X[["pm"]].assign(**columns, y=Y).sample(frac=1, random_state=seed)
    fitted = pickle.loads(pickle.dumps(model(list(columns)).fit(data, "y")))
    assert_allclose(fitted.rate_ratio(per=5), expected, 1e-4)


def test_terms_read_dengue_weeks_as_its_dates(shared):
    dengue = pd.read_csv(shared / "data" / "singapore_dengue.csv")[:260]
    dengue["code"] = 100 * dengue["year"] + dengue["eweek"]
    fits = [
        ace.GAMRegressor(terms=[ace.Smooth(t, 5), ace.Cyclic(t, "year"), ace.Autoregressive(t)])
        .fit(dengue, dengue["dengue_cases"])
        .predict(dengue[230:231])
        for t in ("date", "code", ["year", "eweek"])
    ]
    assert_allclose(fits[1:], [fits[0]] * 2)


@pytest.mark.parametrize("column", ["y", "pm", "temp", "offset", "weight"])
def test_a_code_is_pointed_out_wherever_it_lies(column):
    data = X.assign(y=Y, offset=0.0, weight=1.0)
    code = data.loc[50, column] = -99 if column == "offset" else 9999
    with pytest.warns(UserWarning, match=rf"holds {code} in 1 row \(position 50\)"):
        model(terms=[ace.Linear("temp")], offset="offset", adjust=None).fit(
            data, "y", data["weight"]
        )


def test_a_code_in_an_hourly_series_is_pointed_out():
    hours = pd.date_range("2001-01-01", periods=120 * 24, freq="h")
    series = pd.DataFrame({"date": hours, "pm": np.where(hours == hours[99], -999, hours.hour)})
    with pytest.warns(UserWarning, match="In series, 'pm' holds -999"):
        ace.ExposureSplineInterpolator("pm", "date", series=series).fit(X)


def test_a_refused_refit_leaves_the_old_model_whole(expected):
    fitted, doubled = model().fit(X, Y), pd.concat([X, X[-1:]])
    with pytest.raises(ValueError, match="duplicate"):
        fitted.fit(doubled, Y[doubled.index])
    assert fitted.rate_ratio(per=5).equals(expected)
