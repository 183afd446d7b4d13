"""Times that are plain numbers, against the same rows with their dates."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_acedlnm import (
    Cyclic,
    DistributedLag,
    ExposureSplineInterpolator,
    Factor,
    LagModel,
    Smooth,
)
from sklearn_acedlnm._estimators.unnamed_cycles import cycles_in
from sklearn_acedlnm._frame.grid import Grid

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_acedlnm.exceptions.ModelCheckWarning")
TERM = DistributedLag("x", 3)
FREQUENCIES = {"hour": "h", "day": "D", "week": "7D", "month": "MS"}


def days(dates):
    return ((dates - pd.Timestamp("1970")) / pd.Timedelta(days=1)).to_numpy()


def decimal_years(dates):
    return (dates.year + (dates.day_of_year - 1) / (365 + dates.is_leap_year)).to_numpy()


SPELLINGS = {
    "steps": lambda dates: np.arange(len(dates)) + 1,
    "R": days,
    "Excel": lambda dates: days(dates) + 25569,
    "seconds": lambda dates: np.rint(days(dates) * 86400),
    "years": decimal_years,
    "rounded years": lambda dates: decimal_years(dates).round(3),
    "even years": lambda dates: 1970 + days(dates) / 365.25,
}


def seasonal(step="day", n=1100):
    dates, rng = pd.date_range("2003", periods=n, freq=FREQUENCIES[step]), np.random.default_rng(0)
    wave = np.cos(2 * np.pi * days(dates) / 365.25)
    mean = 30 * np.exp(0.2 * wave + 0.1 * (dates.day_of_week == 0))
    return pd.DataFrame({"t": dates, "x": rng.normal(-3 * wave), "y": rng.poisson(mean)}), dates


@pytest.mark.parametrize(
    ("step", "spelling"),
    # Decimal years, as written here, name only the day.
    [(s, name) for s in FREQUENCIES for name in SPELLINGS if s != "hour" or "years" not in name],
)
def test_a_lag_is_one_step_however_the_time_is_written(step, spelling):
    data, dates = seasonal(step, 800)
    data = data.assign(t=SPELLINGS[spelling](dates))
    for series in (None, data):
        lags = ExposureSplineInterpolator("x", "t", 2, step=step, series=series).fit(data[:700])
        assert lags.step_ == f"1 {step}"
        assert_array_equal(lags.transform(data[700:])["x__lag2of2"], data["x"][698:-2])


def test_weekly_day_counts_take_a_daily_record():
    daily, dates = seasonal()
    daily = daily.assign(t=days(dates))
    lags = ExposureSplineInterpolator("x", "t", 1, step="week", series=daily)
    means = lags.fit_transform(daily[["t"]][:700:7])["x__lag0of1"]
    assert_allclose(means, daily["x"][:700].to_numpy().reshape(-1, 7).mean(axis=1))


@pytest.mark.parametrize(
    ("step", "n", "spelling"),
    [("day", 1100, "Excel"), ("day", 1100, "years"), ("week", 300, "steps"), ("month", 150, "R")],
)
def test_numbers_with_a_step_give_the_fit_of_dates(step, n, spelling):
    data, dates = seasonal(step, n)
    numbered = data.assign(t=SPELLINGS[spelling](dates))
    right = LagModel(TERM, "t", family="poisson").fit(data, "y")
    model = LagModel(TERM, "t", family="poisson", step=step).fit(numbered, "y")
    assert list(map(type, model.terms_)) == list(map(type, right.terms_))
    assert_allclose(model.rate_ratio(per=1), right.rate_ratio(per=1), rtol=2e-3)
    later = pickle.loads(pickle.dumps(model)).predict(numbered[-9:])
    assert_allclose(later, right.predict(data[-9:]), rtol=0.01)


def test_a_wide_table_takes_a_step_too():
    data, dates = seasonal()
    wide = data.assign(t=days(dates), x1=data["x"].shift(1), x2=data["x"].shift(2))
    model = LagModel(DistributedLag(["x", "x1", "x2"]), "t", step="day", family="poisson")
    assert Factor("t", calendar="weekday") in model.fit(wide, "y").terms_


def test_a_season_without_a_term_is_pointed_out():
    data, dates = seasonal()
    data = data.assign(t=days(dates))
    with pytest.warns(UserWarning, match='365.2 in .t., like a season.*step="day"'):
        LagModel(TERM, "t", family="poisson").fit(data, "y")
    weekday = Cyclic("t", 7, n_basis=8)
    for own in (Cyclic("t", 365.25), Smooth("t", 25)):
        LagModel(TERM, "t", family="poisson", terms=[own, weekday]).fit(data, "y")


def test_serial_correlation_is_no_cycle():
    rng, times = np.random.default_rng(0), np.arange(1000.0)
    for alpha in (1.0, 0.3, 0.02) * 10:
        y = pd.Series(rng.normal(size=1000)).ewm(alpha=alpha).mean().to_numpy()
        assert not list(cycles_in(y, times, np.zeros(1000, int), Grid("number", 0, 1)))
