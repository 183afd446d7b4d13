"""Cohorts and lists of cases, against loops in pandas and the conditional Poisson model."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import sklearn_acedlnm as ace
from sklearn_acedlnm.bases import Unconstrained
from sklearn_acedlnm.reshape import count_cases, person_periods, referent_days

COHORT = pd.DataFrame(
    {"id": ["c", "a", "b"], "entry": [30, 50, 40], "exit": [50, 50, 60], "died": [1, 1, 0]}
)
DATES = pd.Series(pd.to_datetime(["2020-02-29", "2019-12-31", "2020-03-01", "2020-02-29"]))
WRITTEN = {
    "dates": DATES,
    "day first": DATES.dt.strftime("%d/%m/%Y"),
    "codes": DATES.dt.strftime("%Y%m%d").astype(int),
    "objects": DATES.dt.date,
    "periods": DATES.dt.to_period("D"),
    "evenings": (DATES + pd.Timedelta(hours=23)).dt.tz_localize("America/Chicago"),
}


def periods(cohort, **options):
    return person_periods(cohort, "entry", "exit", "died", "age", **options)


def test_each_person_has_a_row_for_every_age():
    expected = pd.DataFrame(
        {**row, "died": int(row["died"] and age == row["exit"]), "age": age}
        for row in COHORT.to_dict("records")
        for age in range(row["entry"], row["exit"] + 1)
    )
    before = COHORT.copy()
    for cohort in (COHORT, COHORT.set_index("id"), pl.DataFrame(COHORT.to_dict("list"))):
        assert_frame_equal(periods(cohort), expected, check_dtype=False)
    assert_frame_equal(COHORT, before)
    assert_frame_equal(periods(COHORT.astype({"died": bool})), expected)


def test_people_without_a_name_are_numbered():
    twins = COHORT.drop(columns="id").iloc[[1, 1]]
    assert periods(twins)["id"].tolist() == [0, 1]
    assert "id" not in periods(COHORT.rename(columns={"id": "miner"}))
    assert len(periods(COHORT.assign(id=1, town=[1, 2, 3]), person=["town", "id"])) == 43


@pytest.mark.parametrize(
    ("entry", "exit", "step", "expected"),
    [
        (40.7, 42.1, 1, [40, 41, 42]),
        (0.3, 0.5, 0.1, [0.3, 0.4, 0.5]),
        ("01/02/2020", "13/02/2020", None, pd.date_range("2020-02-01", "2020-02-13")),
        ("2020-01-31", "2020-03-01", "month", pd.date_range("2020-01", "2020-03", freq="MS")),
        ("2020-01-05", "2020-01-06", "week", pd.to_datetime(["2019-12-30", "2020-01-06"])),
        ("2019-11", "2020-01", None, pd.date_range("2019-11", "2020-01", freq="MS")),
        ("2020-W52", "2021-W01", None, pd.date_range("2020-12-21", periods=3, freq="7D")),
        (pd.Period("2019"), pd.Period("2020"), None, pd.to_datetime(["2019", "2020"])),
        (pd.Timestamp("2020-01-05 14:00"), "2020-01-05", None, pd.to_datetime(["2020-01-05"])),
    ],
)
def test_a_time_counts_in_the_step_that_holds_it(entry, exit, step, expected):
    rows = periods(pd.DataFrame({"entry": [entry], "exit": [exit], "died": 1}), step=step)
    assert rows["age"].tolist() == (pytest.approx(expected) if step == 0.1 else list(expected))
    assert rows["died"].tolist() == [0] * (len(expected) - 1) + [1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"exit": [50, 49, 60]}, "'exit' is before the entry 'entry'.*position 1, 49 is before 50"),
        ({"died": [1, 2, 0]}, "'died' must be 0 or 1.*it is 2"),
        ({"died": [1, None, 0]}, "'died' must be 0 or 1.*it is missing"),
        ({"died": ["yes", "no", "no"]}, "must be 0 or 1.*'died'"),
        ({"exit": [50, None, 60]}, "'exit' is missing in 1 rows, first at position 1"),
        ({"entry": "2020-01-01", "exit": ["2020-01-02", "", None]}, "'exit' is missing in 2"),
        ({"id": ["c", "a", "c"]}, "repeated: 'id' has more than one row for 'c'"),
        ({"id": ["c", "a", None]}, "person 'id' is missing"),
        ({"entry": "2020-01-01"}, "'entry' holds dates, but 'exit' holds numbers"),
        ({"entry": 30.5}, "not whole.*Set step="),
        ({"age": 1}, "makes a column 'age'"),
        ({"entry": "2020-01-01", "exit": "2199-12-31"}, "stray time"),
    ],
)
def test_a_bad_cohort_is_explained(changes, message):
    with pytest.raises(ValueError, match=message):
        periods(COHORT.assign(**changes))


def test_a_repeated_row_is_found_whatever_people_are_called():
    with pytest.raises(ValueError, match="repeated: 'miner'"):
        periods(COHORT.rename(columns={"id": "miner"}).iloc[[0, 1, 2, 0]])


@pytest.mark.parametrize("form", WRITTEN)
def test_cases_are_read_in_any_form(form):
    cases = pd.DataFrame({"day": WRITTEN[form], "sex": list("fmff")})
    counts = count_cases(cases, "day")
    expected = DATES.value_counts().reindex(pd.date_range(DATES.min(), DATES.max()), fill_value=0)
    assert list(zip(counts["day"], counts["cases"], strict=True)) == list(expected.items())
    assert referent_days(cases, "day").to_numpy().tolist() == [
        [day, sex, stratum, int(day == own)]
        for stratum, (own, sex) in enumerate(zip(DATES, cases["sex"], strict=True))
        for day in pd.date_range(own.replace(day=1), periods=own.days_in_month)
        if day.weekday() == own.weekday()
    ]


def test_a_date_in_parts_or_from_polars():
    parts = pd.DataFrame({"year": DATES.dt.year, "month": DATES.dt.month, "day": DATES.dt.day})
    for reshape in (count_cases, referent_days):
        expected = reshape(DATES.to_frame("date"), "date")
        assert_frame_equal(reshape(parts, list(parts)), expected, check_dtype=False)
        polars = pl.DataFrame({"date": DATES.dt.date.tolist()})
        assert_frame_equal(reshape(polars, "date"), expected, check_dtype=False)


def test_each_series_is_counted_over_the_whole_span():
    cases = pd.DataFrame({"date": DATES, "sex": list("mffm"), "town": pd.Categorical(list("BAAB"))})
    with pytest.warns(UserWarning, match="Left out 1 of the 4 cases"):
        counts = count_cases(cases, "date", ["town", "sex"], "month", ("2020-01-01", "2020-04-30"))
    assert counts["cases"].tolist() == [0, 0, 1, 0, 0, 2, 0, 0]
    assert counts["sex"].tolist() == list("ffffmmmm")
    assert counts["town"].dtype == cases["town"].dtype
    sundays = count_cases(cases, "date", step="week", span=("2019-12-29", None))
    assert (sundays["date"].dt.day_name() == "Sunday").all()
    assert sundays["cases"].tolist() == [1, *[0] * 7, 2, 1]
    numbered = count_cases(pd.DataFrame({"t": [2, 4.5, 2]}), "t", span=(1, 5))
    assert numbered.to_numpy().tolist() == [[1, 0], [2, 2], [3, 0], [4, 1], [5, 0]]


def test_hours_are_counted_across_daylight_saving():
    hours = pd.date_range("2020-10-25", periods=5, freq="h", tz="Europe/London")
    cases = pd.DataFrame({"at": hours[[1, 2, 2]] + pd.Timedelta(minutes=40)})
    counts = count_cases(cases, "at", step="hour", span=("2020-10-25 00:00", "2020-10-25 03:00"))
    assert counts["at"].tolist() == list(hours)
    assert_array_equal(counts["cases"], [0, 1, 2, 0, 0])


@pytest.mark.parametrize(
    ("reshape", "columns", "options", "message"),
    [
        (count_cases, {"date": [DATES[0], pd.NaT]}, {}, "'date' is missing in 1"),
        (referent_days, {"date": ["2020-01-01", None]}, {}, "'date' is missing in 1"),
        (referent_days, {"date": [1, 2]}, {}, "'date' holds numbers"),
        (referent_days, {"date": ["2020-01", "2020-02"]}, {}, "only the month"),
        (count_cases, {"date": ["2020-01", "2020-02"]}, {}, "Set step='month'"),
        (count_cases, {"date": DATES, "cases": 3}, {}, "Each row counts as one case"),
        (referent_days, {"date": DATES, "case": 3}, {}, "makes a column 'case'"),
        (count_cases, {"date": DATES, "sex": [1, 2, None, 1]}, {"by": "sex"}, "'sex' of by is"),
        (count_cases, {"date": DATES}, {"span": ("2021-01-01", "2019-01-01")}, "No case is within"),
        (count_cases, {"date": DATES}, {"span": (2019, 2020)}, "span must hold dates"),
        (count_cases, {"date": DATES}, {"span": "2020"}, "span must be a pair"),
    ],
)
def test_a_bad_list_of_cases_is_explained(reshape, columns, options, message):
    with pytest.raises(ValueError, match=message):
        reshape(pd.DataFrame(columns), "date", **options)


def test_a_case_crossover_is_the_conditional_poisson_model_of_its_counts():
    rng, days = np.random.default_rng(0), pd.date_range("2018-12-20", "2019-12-31")
    record = pd.DataFrame({"date": days, "o3": rng.normal(30, 8, len(days))})
    per_day = rng.poisson(2 * np.exp(0.02 * (record["o3"] - 30))) * (days.year == 2019)
    cases = pd.DataFrame({"date": rng.permutation(days.repeat(per_day))})
    term = ace.DistributedLag("o3", max_lag=2, lag_basis=Unconstrained())

    rows = ace.reshape.referent_days(cases, "date")
    model = ace.LagModel(
        term, "date", series=record, terms=[ace.Strata("stratum")], family="binomial"
    )
    crossover = model.fit(rows, "case").rate_ratio(40, 30)

    counts = ace.reshape.count_cases(cases, "date", span=("2019-01-01", "2019-12-31"))
    counts["stratum"] = counts["date"].dt.strftime("%Y-%m %a")
    poisson = model.set_params(family="poisson").fit(counts, "cases").rate_ratio(40, 30)
    limits = ["estimate", "lower", "upper"]
    assert_allclose(crossover[limits], poisson[limits], rtol=1e-5)


def test_entry_and_exit_that_are_swapped():
    cohort = pd.DataFrame({"entry": [40, 52, 7], "exit": [42, 53, 7], "died": [1, 0, 0]})
    with pytest.raises(ValueError, match=r"in 2 of 3 rows.*may be swapped"):
        person_periods(cohort, "exit", "entry", "died")


@pytest.mark.parametrize(
    ("first", "last", "each_day", "options", "short"),
    [
        ("2020-01-08", "2020-02-03", 9, {"step": "week"}, [0, 4]),  # from Wednesday to Monday
        ("2020-01-07", "2020-02-01", 1, {"step": "week"}, []),  # so few may be chance
        ("2020-01-06", "2020-01-28", 1, {"step": "week", "span": (None, "2020-01-29")}, [3]),
        ("2020-01-06", "2020-02-02", 9, {"step": "week", "span": (None, "2020-01-27")}, []),
        ("2020-01-08", "2020-01-28", 9, {"step": "week", "span": ("2020-01-08", None)}, []),
        ("2020-01-20", "2020-03-31", 1, {"step": "month", "span": ("2020-01-20", None)}, [0]),
        ("2020-01-20", "2020-03-10", 1, {"step": "month", "span": ("2020-01", "2020-03")}, []),
    ],
)
@pytest.mark.filterwarnings("ignore:The (first|last) step of 'date' is cut short")
def test_a_step_that_is_cut_short_has_no_count(first, last, each_day, options, short):
    cases = pd.DataFrame({"date": pd.date_range(first, last).repeat(each_day)})
    assert np.flatnonzero(count_cases(cases, "date", **options)["cases"].isna()).tolist() == short


def test_a_weighted_stratum_is_that_many_cases():
    rng = np.random.default_rng(0)
    days = pd.DataFrame({"date": pd.date_range("2001", periods=120), "x": rng.normal(size=120)})
    days["n"] = 1 + rng.poisson(3 * np.exp(0.3 * days["x"]))
    model = ace.LagModel(
        ace.DistributedLag("x", 0),
        "date",
        terms=[ace.Strata("stratum")],
        family="binomial",
        series=days,
        adjust=None,
    )
    each = referent_days(days.loc[days.index.repeat(days["n"]), ["date"]], "date")
    expected = model.fit(each, "case").rate_ratio(1, 0), model.loglik_
    short = referent_days(days[["date", "n"]], "date")
    assert_allclose(model.fit(short, "case", short["n"]).rate_ratio(1, 0), expected[0], 1e-3)
    assert model.loglik_ == pytest.approx(expected[1])
