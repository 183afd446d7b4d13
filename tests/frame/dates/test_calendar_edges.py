"""Weeks with a weekday or in two tables, periods of several units, and skipped midnights."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from sklearn_acedlnm import ExposureSplineInterpolator
from sklearn_acedlnm._frame.dates import read_times, to_dates
from sklearn_acedlnm._frame.exposure import Numbers, Rows
from sklearn_acedlnm._frame.table import as_table


def from_sunday(days):
    """A week from Sunday belongs to the year of its Wednesday."""
    weekday = (days.day_of_week + 1) % 7
    middle = days + pd.to_timedelta(3 - weekday, "D")
    week = (middle.day_of_year - 1) // 7 + 1
    return pd.DataFrame({"year": middle.year, "week": week, "weekday": weekday + 1})


@pytest.mark.parametrize(
    ("first", "last", "name"),
    [("2015-02", "2018", "week"), ("2014-02", "2016", "week"), ("2017-02", "2019", "epiweek")],
)
def test_weeks_with_a_weekday_give_their_dates(first, last, name):
    days = pd.date_range(first, f"{last}-06")
    epidemiological = from_sunday(days).rename(columns={"week": name})
    for frame in (epidemiological, days.isocalendar()):
        assert_array_equal(to_dates(read_times(as_table(frame, "X"), list(frame)).values), days)


def test_the_record_settles_the_numbering_of_weeks():
    sundays = pd.date_range("2021-01-03", "2026-06-28", freq="7D")
    record = from_sunday(sundays).eval("t = 100 * year + week").assign(x=np.arange(len(sundays)))
    lags = ExposureSplineInterpolator("x", "t", 1, series=record).fit(record[["t"]][:150])
    last = lags.transform(record[["t"]][-5:])
    assert_array_equal(last["x__lag0of1"], record["x"][-5:])
    rows = Rows(as_table(last, "X"))
    assert_array_equal(to_dates(Numbers.of(rows, "t", "time").read(rows)), sundays[-5:])


def midnights(zone):
    hours = pd.date_range("2015-06-01", periods=24 * 400, freq="h", tz=zone)
    return pd.Series(0, hours).resample("D").sum().index


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (midnights("America/Sao_Paulo"), "1 day"),
        (midnights("America/Santiago").astype(str), "1 day"),
        (pd.date_range("2015-10-17", periods=60, freq="h", tz="America/Sao_Paulo"), "1 hour"),
        (pd.period_range("2001", periods=60, freq="2W"), "2 weeks"),
        (pd.period_range("2001", periods=60, freq="3D").astype(object), "3 days"),
        (pd.period_range("2001", periods=60, freq="2M"), "2 months"),
    ],
)
def test_each_row_follows_the_last(times, step):
    data = pd.DataFrame({"t": times, "x": np.sin(np.arange(len(times)))})
    lags = ExposureSplineInterpolator("x", "t", 1)
    assert_array_equal(lags.fit_transform(data)["x__lag1of1"][1:], data["x"][:-1])
    assert lags.step_ == step
