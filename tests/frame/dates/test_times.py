"""Any spelling of the same times gives the same times, or a refusal that names the cause."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from sklearn_acedlnm import ExposureSplineInterpolator
from sklearn_acedlnm._frame.dates import holds_dates, read_times, to_dates
from sklearn_acedlnm._frame.exposure.axis import Axis, place_rows
from sklearn_acedlnm._frame.table import as_table


def text(form, change=str):
    return lambda dates: {"when": [change(cell) for cell in dates.strftime(form)]}


def parts(**forms):
    return lambda dates: {
        name: [int(cell) if cell.isdigit() else cell for cell in dates.strftime(form)]
        for name, form in forms.items()
    }


def french(dates):
    names = "janv. févr. mars avril mai juin juil. août sept. oct. nov. déc.".split()  # noqa: SIM905
    return {"when": [f"{d.day} {names[d.month - 1]} {d.year}" for d in dates]}


DAYS = [
    *map(text, ["%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d/%m/%Y", "%m-%d-%Y", "%d.%m.%Y", "%Y%m%d"]),
    *map(text, ["%d %b %Y", "%B %d, %Y", "%A, %d %B %Y", "%Y-%b-%d", "%b. %d %Y", " %d-%b-%Y "]),
    *map(text, ["%G-W%V-%u", "%Y-%j", "%m/%d/%Y 12:00:00 AM", "%Y%m%dT000000", "%Y年%m月%d日"]),
    *(text("%d%b%Y", str.upper), text("%d%b%Y:00:00:00", str.lower), text("%B %dth, %Y")),
    *(text(form, int) for form in ["%Y%m%d", "%Y%j", "%d%m%Y", "%m%d%Y"]),
    text("%Y%m%d", float),
    french,
    *(text("%a %b %d %H:%M:%S %Y"), text("%d%b%Y", str.encode)),
    parts(year="%G", week="%V", day="%u"),
    parts(year="%Y", month="%m", day="%d"),
    parts(Day="%d", Month="%b", Year="%Y"),
    parts(a="%Y", b="%m", c="%d"),
    parts(year="%Y", doy="%j"),
    parts(year="%Y", day="%j"),
]
WEEKS = [
    *map(text, ["%G-W%V", "%GW%V", "%Gw%V", "%G-%V", "week %V, %G"]),
    *(text("%V%G", int), parts(week_year="%G", week="%V")),
    *(text("%G%V", int), text("%G.%V", float)),
    *(parts(year="%G", epiweek="%V"), parts(a="%G", b="%V"), parts(week="W%V", year="%G")),
]
MONTHS = [
    *map(text, ["%Y-%m", "%b %Y", "%B-%Y", "%Ym%m", "%m/%Y", "%Y %b", "%d/%m/%Y", "%m/%d/%Y"]),
    text("%m%Y", int),
    *(text("%Y%m", int), text("%Y.%m", float), parts(year="%Y", month="%B"), parts(a="%Y", b="%m")),
]
HOURS = [
    *map(text, ["%Y-%m-%d %H:%M", "%d%b%Y %H:%M:%S", "%b %d, %Y %I:%M %p", "%d %b %Y %I %p"]),
    *(text("%Y%m%d%H", int), text("%Y%m%d%H%M", int)),
    parts(year="%Y", month="%m", day="%d", hour="%H"),
    parts(date="%Y-%m-%d", hour="%H"),
    parts(date="%Y%m%d", time="%H:%M"),
    parts(date="%d %b %Y", hour="%H%M"),
]
QUARTERS = [
    lambda dates: {"when": [f"{d.year}Q{d.quarter}" for d in dates]},
    lambda dates: {"when": dates.year * 10 + dates.quarter},
    lambda dates: {"year": dates.year, "quarter": dates.quarter},
]
SPELLINGS = {"D": DAYS, "W-MON": WEEKS, "MS": MONTHS, "h": HOURS, "QS": QUARTERS}


def read(columns, *learned):
    return read_times(as_table(pd.DataFrame(columns), "X"), list(columns), *learned)


def steps(columns, **options):
    table = as_table(pd.DataFrame(columns), "X")
    return np.diff(Axis.learn(table, list(columns), **options).keys(table))


@pytest.mark.parametrize("freq", SPELLINGS)
def test_every_spelling_is_read_and_its_layout_serves_a_lone_row(freq):
    dates = pd.date_range("2003-12-01", periods=70, freq=freq)
    for spell in SPELLINGS[freq]:
        times = read(spell(dates))
        assert times.is_date and (to_dates(times.values) == dates).all(), spell(dates[:1])
        layout = json.loads(json.dumps(times.layout))
        for row in (2, 69):
            assert read(spell(dates[[row]]), layout, True).values == times.values[row]


@given(st.data(), st.sampled_from(list(SPELLINGS)), st.dates(), st.integers(0, 10**6))
def test_any_spelling_and_row_order_give_the_same_history(data, freq, day, seed):
    start = pd.Timestamp(1950 + day.year % 80, day.month, min(day.day, 28))
    dates, rng = pd.date_range(start, periods=60, freq=freq), np.random.default_rng(seed)
    order, x = rng.permutation(60), rng.normal(size=60)
    columns = data.draw(st.sampled_from(SPELLINGS[freq]))(dates)
    shuffled = pd.DataFrame({**columns, "x": x}).iloc[order]
    lagged = ExposureSplineInterpolator("x", list(columns), 2).fit_transform(shuffled)
    assert_array_equal(lagged["x__lag2of2"].sort_index()[2:], x[:-2])
    keys = place_rows(as_table(lagged, "X"), []).keys
    assert_array_equal(keys - keys.min(), order)


def week_codes(long_years, years=range(2000, 2016)):
    return [100 * y + week for y in years for week in range(1, 53 + (y in long_years))]


@pytest.mark.parametrize(
    ("long_years", "first_day"),
    [((2004, 2009, 2015), "2000-01-03"), ((2003, 2008, 2014), "2000-01-02"), ((), "2000-01-01")],
)
def test_iso_epidemiological_and_52_week_years(long_years, first_day):
    codes = np.array(week_codes(long_years))
    for columns in ({"when": codes}, {"year": codes // 100, "week": codes % 100}):
        assert (steps(columns) == 1).all() and (steps(columns, step=1) == 1).all()
        assert to_dates(read(columns).values)[0] == pd.Timestamp(first_day)


def test_a_week_53_after_the_fit_settles_the_numbering():
    first = read({"when": week_codes((), range(2000, 2003))})
    with pytest.warns(UserWarning, match="week 53 in 2003.*differs from"):
        later = read({"when": week_codes([2003], range(2000, 2006))}, first.layout, True)
    assert_array_equal(later.values[:156], first.values)
    assert (np.diff(later.values) == 7 * 86400).all()


def test_one_absent_week_53_is_pointed_out():
    with pytest.warns(UserWarning, match="no week 53"):
        assert (steps({"when": week_codes((), range(2002, 2007))}) == 1).all()


@pytest.mark.parametrize("day", [0, 3, 6])
def test_weeks_that_restart_each_january(day):
    new_years = pd.date_range("2000", "2009", freq="YS")
    dates = [first + pd.Timedelta(days=7 * k + day) for first in new_years for k in range(52)]
    assert (steps({"when": dates}) == 1).all()
    assert (steps({"when": dates}, step="week") == 1).all()


def test_the_dengue_dates_and_week_numbers_agree(shared):
    dengue = pd.read_csv(shared / "data" / "singapore_dengue.csv")
    assert_array_equal(read(dengue[["year", "eweek"]]).values, read(dengue[["date"]]).values)


@pytest.mark.parametrize(
    "values",
    [
        np.arange(200001, 200700),
        np.arange(1990, 2020),
        np.arange(19000, 21000),
        np.arange(11900, 12200),
        np.arange(1, 9) * 10_000 + 2000,
        2001 + np.arange(99) / 12,
        np.round(2001 + np.arange(99) / 52, 2),
        np.repeat([201234, 203410, 205122], 30),
        np.repeat([19_870_312, 20_010_101], 30),
        1.9e9 + 86400 * np.arange(99),
        np.random.default_rng(0).normal(2000, 50, 99).round(2),
    ],
)
def test_other_numbers_stay_numbers(values):
    assert_array_equal(read({"x": values}).values, values)


@pytest.mark.parametrize("labels", [["Jan", "Feb"], ["Monday"], ["0-4", "5-14"], ["site 2001"]])
def test_labels_are_no_dates(labels):
    assert not holds_dates(pd.Series(labels))


def test_what_was_fitted_as_numbers_stays_so():
    assert not read({"x": week_codes(())[:60]}, None, False).is_date


TWO_YEARS = pd.date_range("2001-01-01", periods=730)
MONDAYS = pd.date_range("2001-06-04", periods=60, freq="W-MON")


def in_utc(dates, zone):
    return {"when": dates.tz_localize(zone).tz_convert("UTC")}


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        *((text(f)(TWO_YEARS), "two-digit") for f in ["%d-%b-%y", "%m/%d/%y", "%y%m%d", "%b-%y"]),
        (text("%y%V", int)(MONDAYS + pd.Timedelta(weeks=260)), "two-digit"),
        (parts(year="%y", month="%m", day="%d")(TWO_YEARS), "two-digit"),
        ({"when": [*TWO_YEARS.strftime("%Y%m%d"), "20030230"]}, "20030230 is no date"),
        ({"when": [*TWO_YEARS.strftime("%d %b %Y"), "Total"]}, "'Total'"),
        ({"when": [200100 + k for k in range(53)] + week_codes((), [2002])}, "week 0"),
        ({"when": week_codes(range(2000, 2016))}, "merge it into week 52"),
        (parts(year="%Y", week="%V")(MONDAYS), "isocalendar"),
        (text("%Y%V", int)(MONDAYS + pd.Timedelta(weeks=104)), "isocalendar"),
        *((text(f, int)(TWO_YEARS), "two-digit") for f in ["%y%j", "%y%m%d"]),
        (text("%m%d%y", int)(TWO_YEARS[:300]), "two-digit"),
        ({"when": [int(f"{y}{m}") for y in (2001, 2002) for m in range(1, 13)]}, "leading zero"),
        (parts(a="%Y", b="%d", c="%m")(TWO_YEARS), "do not make up a time"),
        (parts(a="%d", b="%m", c="%Y")(TWO_YEARS), "do not make up a time"),
        ({"year": [2001, 2001], "month": [2, 2], "day": [28, 29]}, "position 1.*day 29"),
        (parts(month="%m", day="%d")(TWO_YEARS), "do not make up a time"),
        (in_utc(TWO_YEARS, "Europe/London"), "daylight.*tz_convert"),
        (in_utc(TWO_YEARS, "America/Chicago"), "daylight.*tz_convert"),
        (in_utc(TWO_YEARS[TWO_YEARS.day == 1], "Europe/London"), "daylight.*tz_convert"),
        ({"when": TWO_YEARS[(TWO_YEARS.day_of_year % 7 == 1)]}, "53rd"),
        ({"when": MONDAYS + pd.to_timedelta(3 * (np.arange(60) == 9), "D")}, "08-09.*out of step"),
        ({"when": TWO_YEARS[::10]}, "step='10 days'"),
        (
            {
                "when": pd.date_range("2001-10-20", periods=400, freq="h", tz="CET").tz_localize(
                    None
                )
            },
            "daylight.*tz_localize",
        ),
    ],
)
def test_what_is_unclear_is_refused_with_its_cause(columns, cause):
    X = pd.DataFrame(columns).assign(x=1.0)
    with pytest.raises(ValueError, match=cause):
        ExposureSplineInterpolator("x", list(columns), 2).fit(X)


@pytest.mark.parametrize("spell", [DAYS[0], DAYS[7], text("%Y%m%d", int), parts(year="%Y")])
def test_row_order_is_checked_against_a_column_of_times(spell):
    X = pd.DataFrame(spell(TWO_YEARS)).assign(x=1.0)
    interpolator = ExposureSplineInterpolator("x").fit(X)
    for wrong in (X[::-1], X.sample(frac=1, random_state=0)):
        with warnings.catch_warnings(), pytest.raises((ValueError, UserWarning), match="time="):
            interpolator.fit(wrong.reset_index(drop=True))


def test_other_columns_do_not_speak_against_the_row_order(city):
    X, y = city
    ExposureSplineInterpolator("pm").fit(X[["pm"]].assign(y=y, T=X["temp"].round()))


def test_midnights_in_utc_beside_local_dates_get_a_warning():
    X = pd.DataFrame({"when": TWO_YEARS, "x": 1.0})
    series = X.assign(**in_utc(TWO_YEARS, "Asia/Tokyo"))
    with pytest.warns(UserWarning, match="a day off.*tz_convert"):
        ExposureSplineInterpolator("x", "when", series=series).fit(X)
