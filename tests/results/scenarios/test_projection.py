"""``project``: against R, against `attributable`, and on files as climate models write them."""

import json
import warnings
from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import sklearn_acedlnm as ace
from sklearn_acedlnm.bases import BSpline, NaturalSpline, Polynomial, log_knots
from sklearn_acedlnm.exceptions import BridgedGapWarning, IncompleteHistoryWarning
from sklearn_acedlnm.plotting import ProjectionDisplay

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings("ignore::sklearn_acedlnm.exceptions.ModelCheckWarning"),
    pytest.mark.filterwarnings("ignore::sklearn_acedlnm.exceptions.ExtrapolationWarning"),
]

LIMITS = ["estimate", "lower", "upper"]
FRACTIONS = ["fraction", "fraction_lower", "fraction_upper"]
LAG = 4
HEAT = ("minimum", None)


def weather(dates, seed=0, warming=0.0):
    noise = np.random.default_rng(seed).normal(0, 3, len(dates))
    temp = 12 - 9 * np.cos(2 * np.pi * dates.day_of_year / 365.25) + noise + warming
    return pd.DataFrame({"date": dates, "temp": temp})


def future(first="2051", years=2, seed=1, warming=2.0):
    return weather(pd.date_range(first, f"{int(first) + years - 1}-12-31"), seed, warming)


DATA = weather(pd.date_range("2001", "2003-12-31"))
RISK = (0.001 * (DATA["temp"] - 15) ** 2).rolling(3, min_periods=1).mean()
DATA["y"] = np.random.default_rng(0).poisson(100 * np.exp(RISK))
DATA["flat"], DATA["z"] = 100.0, np.linspace(0, 1, len(DATA))
SURFACE = ace.CrossBasis("temp", LAG, basis=NaturalSpline(df=3), lag_basis=NaturalSpline(df=3))


def fitted(term=SURFACE, data=DATA, y="y", **settings):
    settings = {"adjust": None, "family": "poisson", "n_starts": 2} | settings
    return ace.LagModel(term, "date", **settings).fit(data, y)


@pytest.fixture(scope="module")
def model():
    return fitted()


def test_it_matches_dlnm(shared, chicago):
    r = json.loads((shared / "reference" / "dlnm_projection.json").read_text())
    basis, lags = NaturalSpline(percentiles=[10, 75, 90]), NaturalSpline(knots=log_knots(21, 3))
    model = fitted(
        ace.CrossBasis("temp", 21, basis=basis, lag_basis=lags),
        chicago,
        "death",
        terms=[ace.Smooth("time", basis=NaturalSpline(df=112)), ace.Factor("dow")],
        family="quasipoisson",
        covariance="model",
    )
    now = chicago[["date", "temp"]]
    scenarios = pd.concat([now.assign(s="now"), now.assign(s="warmer", temp=now["temp"] + 3)])
    for name, within in {"heat": (20, None), "cold": (None, 20), "all": None}.items():
        with pytest.warns(UserWarning, match="3 higher on average, for s='warmer'"):
            levels, change = (
                model.project(
                    scenarios,
                    chicago,
                    "death",
                    20,
                    within=within,
                    by="s",
                    direction="forward",
                    baseline=baseline,
                )[FRACTIONS]
                for baseline in (None, {"s": "now"})
            )
        assert_allclose(levels, [r[name]["now"], r[name]["warmer"]], atol=1e-3)
        assert_allclose(change, [[0, 0, 0], r[name]["change"]], atol=1e-3)


@pytest.mark.parametrize(
    "term",
    [
        "temp",
        ace.Ace("temp", LAG),
        ace.DistributedLag("temp", LAG),
        ace.CrossBasis("temp", LAG, smoothness="uniform", n_basis=(5, 3)),
        ace.MovingAverage("temp", (0, 2), NaturalSpline(df=3), modifier="z"),
        ace.CrossBasis("temp", LAG, 1, NaturalSpline(df=3), Polynomial(1), modifier="z"),
    ],
    ids=str,
)
def test_it_is_attributable_on_other_rows(term):
    model = fitted(term, max_lag=LAG, family="negbin")
    warnings.filterwarnings("ignore", "Risk is least")  # a line has no minimum
    rows = future(years=3).assign(z=DATA["z"].mean() + np.linspace(-0.3, 0.3, 1096))
    for within in (None, HEAT):
        found = model.project(
            rows, DATA, np.full(len(DATA), 100), "minimum", within=within, by="year"
        )
        expected = model.attributable(rows, np.full(1096, 100), "minimum", within, by="year")
        assert_allclose(found[expected.columns], expected, rtol=1e-6)
        assert found.attrs == expected.attrs
    with pytest.warns(BridgedGapWarning):
        found = model.project(rows.drop([99, 200]), DATA, DATA["flat"], 15, within=(20, None))
        expected = model.attributable(rows.drop([99, 200]), np.full(1094, 100), 15, (20, None))
    assert_allclose(found[LIMITS].iloc[0], expected.loc["number"], rtol=1e-6)


def test_rows_expect_the_mean_outcome_at_their_time_of_year(model):
    rows, weight = future(), 1 + np.arange(len(DATA)) % 2
    day = DATA["date"].dt.strftime("%m-%d")
    means = (weight * DATA["y"]).groupby(day).mean()
    expected = means[rows["date"].dt.strftime("%m-%d").replace("02-29", "02-28")].to_numpy()
    ratios = model.rate_ratio(rows["temp"], 15)["estimate"].to_numpy()
    found = model.project(rows, DATA, "y", 15, direction="forward", sample_weight=weight)
    assert found["estimate"].item() == pytest.approx(np.sum(expected * (1 - 1 / ratios)))


def test_risks_and_means_have_their_own_links():
    line, rows = ace.MovingAverage("temp", (0, 0), Polynomial(1)), future()
    model = fitted(line, family="gaussian")
    slope = model.rate_ratio(16, 15)["estimate"].item()
    found = model.project(rows, DATA, "y", 15)["estimate"].item()
    assert found == pytest.approx(slope * (rows["temp"] - 15).sum())

    trials, share = np.full(len(DATA), 400), DATA["y"] / 400
    model = ace.LagModel(line, "date", family="binomial", adjust=None).fit(DATA, share, trials)
    odds = model.rate_ratio(15, 16)["estimate"].item() ** (rows["temp"] - 15) / 3
    found = model.project(rows, DATA, 0 * share + 0.25, 15, sample_weight=trials)
    assert found["estimate"].item() == pytest.approx(400 * (0.25 - odds / (1 + odds)).sum())


def test_a_difference_has_the_interval_of_one_posterior():
    # With a line at lag 0, the difference is a rising function of one slope.
    model = fitted(ace.MovingAverage("temp", (0, 0), Polynomial(1)))
    rows = future()
    scenarios = pd.concat([rows.assign(s="a"), rows.assign(s="b", temp=rows["temp"] + 1)])
    found = model.project(scenarios, DATA, DATA["flat"], 10, by="s", baseline={"s": "a"})
    ratios = model.rate_ratio(11, 10)[LIMITS].to_numpy().T
    expected = 100 * (ratios ** (10 - rows["temp"].to_numpy()) * (1 - 1 / ratios)).sum(axis=1)
    # The delta method leaves out its curvature, which is a hundredth of the interval at most.
    assert_allclose(found.loc["b", LIMITS], expected, atol=0.005 * np.ptp(expected))
    assert_allclose(found.loc["b", FRACTIONS] * 100 * len(rows), found.loc["b", LIMITS])
    assert (found.loc["a", LIMITS + FRACTIONS] == 0).all()


def ensemble_of(warmings):
    return pd.concat(
        future(seed=k, warming=0).assign(member=k, path=path, temp=lambda d, w=w: d["temp"] + w)
        for k, warming in enumerate(warmings)
        for path, w in (("low", 0), ("high", warming))
    )


def test_an_ensemble_is_the_mixture_of_its_members(model):
    scenarios = ensemble_of([1, 2, 4])
    options = {"within": (15, None), "baseline": {"path": "low"}}
    each = model.project(scenarios, DATA, "y", 15, by=["path", "member"], **options).loc["high"]
    found = model.project(scenarios, DATA, "y", 15, by="path", ensemble="member", **options)
    members = stats.norm(each["estimate"], (each["upper"] - each["estimate"]) / 1.959964)
    limits = [
        optimize.brentq(lambda x, p=p: members.cdf(x).mean() - p, 0, 1e5) for p in (0.025, 0.975)
    ]
    assert_allclose(found.loc["high", LIMITS], [each["estimate"].mean(), *limits], rtol=1e-6)

    twins = pd.concat([future().assign(member=k) for k in range(3)])
    alone = model.project(future(), DATA, "y", "minimum")
    assert_allclose(model.project(twins, DATA, "y", "minimum", ensemble="member"), alone, 1e-6)
    with pytest.warns(UserWarning, match="1 of 2 lines of the result lack some of the 3 members"):
        fewer = scenarios.query("member < 2 or path == 'low'")
        model.project(fewer, DATA, "y", 15, by="path", ensemble="member")


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from(["backward", "forward"]))
def test_order_does_not_matter_and_parts_add_up(model, seed, direction):
    scenarios = ensemble_of([1, 3]).reset_index(drop=True)
    scenarios["part"] = np.tile(np.random.default_rng(seed).integers(3, size=731), 4)
    shuffled = scenarios.sample(frac=1, random_state=seed)
    options = {"within": HEAT, "ensemble": "member", "direction": direction}
    whole = model.project(scenarios, DATA, "y", "minimum", by="path", **options)
    parts = model.project(shuffled, DATA, "y", "minimum", by=["part", "path"], **options)
    assert_allclose(parts["estimate"].groupby("path").sum(), whole["estimate"], 1e-9)


def test_a_future_run_takes_its_history_from_the_historical_one(model):
    past, low, high = future("2048", 3), future(seed=2), future(seed=3, warming=4)
    runs = pd.concat(
        [past.assign(path="historical"), low.assign(path="low"), high.assign(path="high")]
    )
    found = model.project(runs, DATA, "y", 15, by=["path", "year"])
    joined = model.project(pd.concat([past, high]), DATA, "y", 15, by="year")
    assert_allclose(found.loc["high"], joined.loc[2051:], 1e-9)
    # Only the historical run has that year, so it is the baseline of all.
    options = {"by": ["path", "year"], "baseline": {"year": 2050}}
    with pytest.warns(UserWarning, match="2048 counts 361 steps, and its baseline 365"):
        model.project(runs, DATA, "y", 15, **options)
    runs["year"] = runs["date"].dt.year.astype("Int64").replace(2048, pd.NA)
    change, found = model.project(runs, DATA, "y", 15, **options), found.drop(2048, level=1)
    assert_allclose(change["estimate"], found["estimate"] - found["estimate"]["historical", 2050])


def test_a_period_that_the_historical_run_shares_is_told_once_with_its_remedy(model):
    past, later = future("2039", 16), future("2055", 5, seed=2)
    options = {"by": ["path", "decade"], "baseline": {"decade": "2040s"}}
    runs = pd.concat([past.assign(path="historical"), later.assign(path="high")])
    runs = runs[runs["date"] > "2039-12-27"]  # which leaves only history in the 2030s
    with pytest.warns(UserWarning, match="decade='2050s' counts 1,825.*copy of it before") as said:
        display = ProjectionDisplay.from_estimator(model, runs, DATA, "y", 15, **options)
    plt.close(display.figure_)
    assert sum("unequal length" in str(each.message) for each in said) == 1
    model.project(runs.assign(path="high"), DATA, "y", 15, **options)  # any warning is an error


@dataclass(eq=False)
class ModelDate:
    """Has the fields of cftime's dates. Like them, two of other calendars cannot be compared."""

    year: int
    month: int
    day: int
    hour: int = 12
    minute: int = 0

    def __eq__(self, other):
        raise TypeError("cannot compare")


MONTHS = {"noleap": [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31], "360_day": [30] * 12}
WRITERS = {
    "text": lambda *date: "{}-{:02}-{:02} 12:00:00".format(*date),
    "objects": ModelDate,
    "in UTC": lambda *date: "{}-{:02}-{:02}T12:00:00Z".format(*date),
    "digits": lambda *date: "{}{:02}{:02}".format(*date),
    "number": lambda year, month, day: (year * 100 + month) * 100 + day + 0.5,
    "day first": lambda *date: "{2}/{1}/{0}".format(*date),
}


def model_days(calendar, first=2295, years=3):
    return [
        (year, month, day + 1)
        for year in range(first, first + years)
        for month, n_days in enumerate(MONTHS[calendar], 1)
        for day in range(n_days)
    ]


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_each_member_has_its_own_calendar(model, write):
    plain = future(years=4)
    members, expected = [], []
    for calendar, months in MONTHS.items():
        dates = [write(*day) for day in model_days(calendar)]
        members.append(plain[: len(dates)].assign(date=dates, member=calendar))
        unbroken = model.attributable(plain[: len(dates)], np.full(len(dates), 100), 15)
        expected.append(unbroken.loc["number"] * 365 / sum(months))
    found = model.project(pd.concat(members), DATA, DATA["flat"], 15, by="member")
    assert_allclose(found.loc[list(MONTHS), LIMITS], expected, 1e-9)
    if write is not ModelDate:
        coded = pd.concat(members).astype({"date": "category"})
        assert_allclose(model.project(coded, DATA, DATA["flat"], 15, by="member"), found)


def test_other_ways_to_write_the_time(model):
    rows = future(years=3)
    rows = rows[rows["date"].dt.strftime("%m-%d") != "02-29"]
    expected = model.project(rows, DATA, "y", 15)
    assert expected.attrs["n_samples"] == 3 * 365 - LAG
    noon = rows["date"] + pd.Timedelta(hours=12)
    for dates in (noon, noon.dt.tz_localize("UTC"), noon.dt.date, noon.dt.to_period("D")):
        assert_allclose(model.project(rows.assign(date=dates), DATA, "y", 15), expected)
    assert_allclose(model.project(rows.set_index("date"), DATA, "y", 15), expected)

    def in_parts(frame):
        dates = frame["date"].dt
        return frame.assign(year=dates.year, month=dates.month, day=dates.day).drop(columns="date")

    parted = ace.LagModel(SURFACE, ["year", "month", "day"], adjust=None, family="poisson")
    parted.fit(in_parts(DATA), "y")
    assert_allclose(parted.project(in_parts(rows), in_parts(DATA), "y", 15), expected)
    days = pd.DataFrame(model_days("360_day"), columns=["year", "month", "day"]).assign(temp=20.0)
    assert parted.project(days, in_parts(DATA), "y", 15).attrs["n_samples"] == 1080 - LAG


@pytest.mark.parametrize("frequency", ["h", "W", "MS"])
def test_other_steps(frequency):
    n_rows = {"h": 24 * 365, "W": 160, "MS": 60}[frequency]
    data = weather(pd.date_range("2001", periods=n_rows, freq=frequency))
    data["y"] = 50 + data["date"].dt.month + data["date"].dt.hour
    model = fitted(ace.MovingAverage("temp", (0, 1), Polynomial(1)), data)
    later = data.assign(date=pd.date_range("2057", periods=n_rows, freq=frequency))[:8000]
    found = model.project(later, data, "y", 0)[LIMITS].to_numpy()[0]
    expected = model.attributable(data[:8000], "y", 0).loc["number"]
    assert_allclose(found, expected, 5e-3 if frequency == "W" else 1e-9)


def test_numbered_days_have_a_time_of_year():
    def numbered(frame):
        return frame.assign(date=(frame["date"] - pd.Timestamp("1970")).dt.days)

    found = fitted(data=numbered(DATA), step="day").project(
        numbered(future()), numbered(DATA), "y", 15
    )
    # Their year has 365.25 days, so a day's expected outcome may be that of the next.
    assert_allclose(found[LIMITS], fitted().project(future(), DATA, "y", 15)[LIMITS], 5e-3)
    with pytest.warns(UserWarning, match="no time of year"):
        fitted(data=numbered(DATA)).project(numbered(future()), numbered(DATA), "y", 15)


def test_each_group_has_its_own_outcomes_and_curve():
    other = DATA.assign(y=np.random.default_rng(1).poisson(10 * np.exp(2 * RISK)))
    data = pd.concat([DATA.assign(age="young"), other.assign(age="old")], ignore_index=True)
    term = ace.MovingAverage("temp", (0, 2), Polynomial(2), by="age")
    model = fitted(term, data, group="age", terms=[ace.Factor("age")])
    scenarios = future().merge(pd.DataFrame({"age": ["old", "young"]}), how="cross")
    found = model.project(scenarios, data, "y", "minimum", by="age")
    alone = fitted(ace.MovingAverage("temp", (0, 2), Polynomial(2)), other)
    expected = alone.project(future(), other, "y", "minimum")["estimate"].item()
    assert found.loc["old", "estimate"] == pytest.approx(expected, rel=1e-4)
    total = model.project(scenarios, data, "y", "minimum")["estimate"].item()
    assert total == pytest.approx(found["estimate"].sum())
    with pytest.warns(UserWarning, match="groups of scenarios differ in length"):
        model.project(scenarios.query("age == 'old' or date < '2052'"), data, "y", 15)
    with pytest.raises(ValueError, match="group names the column 'age'"):
        model.project(future(), data, "y", 15)


def test_a_regressor_takes_raw_scenarios(model):
    lagged = model.pipeline_[:-1].transform(DATA)
    found = model.pipeline_[-1].project(future(), lagged, DATA["y"], 15)
    assert_allclose(found, model.project(future(), DATA, "y", 15))


@pytest.mark.parametrize("basis", [Polynomial(3), BSpline(3, df=5), None], ids=str)
def test_beyond_the_range_a_curve_goes_on_straight(basis):
    model = fitted(ace.CrossBasis("temp", 1, basis=basis, n_basis=(6, 2)))
    for end, away in ((DATA["temp"].max(), 1), (DATA["temp"].min(), -1)):
        temps = end + away * np.array([-1e-4, 0, 1e-4, 1, 2])
        rows = pd.DataFrame({"date": pd.date_range("2050", periods=5), "temp": temps})
        found = model.project(rows, DATA, "y", 15, by="date", direction="forward")
        log_ratios = -np.log1p(-found["fraction"].to_numpy())
        slopes = np.diff(log_ratios) / np.diff(temps)
        assert_allclose(slopes, slopes[0], 1e-2)
        assert_allclose(found["extrapolated"], [0, 0, 1, 1, 1], atol=1e-9)


def test_the_share_from_beyond_the_range(model):
    rows, hottest = future(warming=5), DATA["temp"].max()
    found = model.project(rows, DATA, "y", 15, within=(15, None))
    beyond = model.project(rows, DATA, "y", 15, within=(hottest, None))
    assert 0.05 < found["extrapolated"].item() < 0.5
    assert found["extrapolated"].item() == pytest.approx((beyond / found)["estimate"].item())


def test_a_modifier_is_held_unless_it_is_given():
    model = fitted(ace.MovingAverage("temp", (0, 2), Polynomial(2), modifier="z"))
    with pytest.warns(UserWarning, match="'z' is held at its mean"):
        held = model.project(future(), DATA, "y", 15)
    assert_allclose(held, model.project(future().assign(z=DATA["z"][2:].mean()), DATA, "y", 15))
    given = model.project(future(), DATA, "y", 15, modifier=1)
    assert_allclose(given, model.project(future().assign(z=1), DATA, "y", 15))


def test_scenarios_unlike_the_observations_get_a_warning(model):
    own_weather = weather(pd.DatetimeIndex(DATA["date"]), seed=5)
    temp, summer = own_weather["temp"], own_weather["date"].dt.month.isin([6, 7, 8])
    for values, finding in [
        (temp + 273.15, "another scale"),
        (1.8 * temp + 32, "another scale"),
        (temp * 1e-9, "another scale"),
        (temp - 2, "lower on average"),
        (temp + np.where(summer, 3, -1), "in one season"),
    ]:
        with pytest.warns(UserWarning, match=f"{finding}.*bias correction"):
            model.project(own_weather.assign(temp=values), DATA, "y", 15)
    with warnings.catch_warnings(record=True) as caught:
        for rows in (own_weather, future(warming=6), future()[150:240]):
            model.project(rows, DATA, "y", 15)
    assert not caught


def test_a_part_of_a_scenario_that_is_unlike_the_rest_gets_a_warning(model):
    rows = future(years=7)
    temp, month, later = rows["temp"], rows.index // 30 == 20, rows["date"] > "2055-04"
    for values, finding in [
        (temp.mask(month, 1e20), "1e\\+20.*code"),
        (temp.mask(month, -999), "-999.*code"),
        (temp + 273.15 * month, "units"),
        (temp + 273.15 * later, "far outside.*kelvin"),
        (temp.mask(later, 1.8 * temp + 32), "at one time, and then"),
    ]:
        with pytest.warns(UserWarning, match=finding):
            model.project(rows.assign(temp=values), DATA, "y", 15, within=(15, None))
    model.project(rows.assign(temp=temp + np.linspace(0, 9, len(rows))), DATA, "y", 15)


def test_a_member_that_ends_early_is_named(model):
    members = pd.concat([future().assign(member="long"), future()[:400].assign(member="short")])
    with pytest.warns(UserWarning, match="member='short' counts 396 steps, and another member 726"):
        model.project(members, DATA, "y", 15, ensemble="member")


def test_a_label_that_is_spelled_in_two_ways_is_named(model):
    with pytest.warns(UserWarning, match="'high '"):
        path = np.where(np.arange(731) < 400, "high", "high ")
        model.project(future().assign(path=path), DATA, "y", 15, by="path")


def test_rows_that_cannot_count_are_named(model):
    rows = future()
    with pytest.warns(IncompleteHistoryWarning, match="no row for 3 absent steps"):
        model.project(rows.drop([100, 101, 300]), DATA, "y", 15, direction="forward")
    with pytest.warns(BridgedGapWarning, match="1 missing steps"):
        model.project(rows.drop(100), DATA, "y", 15)
    with pytest.warns(IncompleteHistoryWarning, match="14 of the 731 rows"):
        gapped = rows.assign(temp=rows["temp"].mask(rows.index // 10 == 30))
        assert model.project(gapped, DATA, "y", 15).notna().all(axis=None)
    summers = DATA[DATA["date"].dt.month.isin([6, 7, 8])]
    with pytest.warns(UserWarning, match="only serve as history"):
        assert model.project(rows, summers, "y", 15).attrs["n_samples"] == 2 * 92


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda d: d.drop(columns="temp"), {}, "exposure of scenarios names the column 'temp'"),
        (lambda d: d, {"by": "path"}, "such as 'member', in by= or ensemble="),
        (lambda d: d[:731:7], {}, "Resample"),
        (lambda d: d[:3], {}, "Pass longer series"),
        (lambda d: d[:1].assign(date="2051-02-31"), {}, "a date in no calendar"),
        (lambda d: d.assign(date=range(len(d))), {}, "holds numbers"),
        (lambda d: d.assign(member=np.nan), {"ensemble": "member"}, "'member' is missing"),
        (lambda d: d, {"by": "member", "ensemble": "member"}, "in both"),
        (lambda d: d[:99], {"by": "path", "baseline": "low"}, "must be a dict"),
        (lambda d: d[:99], {"by": "path", "baseline": {"path": "mid"}}, "They have 'low'"),
        (
            lambda d: d[731:],
            {"by": "path", "ensemble": "member", "baseline": {"path": "low"}},
            "'high', member=0 has no baseline",
        ),
    ],
)
def test_bad_input_is_refused_with_its_cause(model, change, options, cause):
    with pytest.raises(ValueError, match=cause):
        model.project(change(ensemble_of([1, 2])), DATA, "y", 15, **options)


def test_the_display_draws_the_three_projections(model):
    scenarios = ensemble_of([1, 3])
    options = {"by": ["path", "year"], "ensemble": "member", "baseline": {"year": 2051}}
    options["direction"] = "forward"
    shown = ProjectionDisplay.from_estimator(model, scenarios, DATA, "y", fraction=True, **options)
    plt.close(shown.figure_)
    assert [ax.get_title() for ax in shown.ax_] == ["high", "low"]
    assert shown.ax_[0].get_ylim() == shown.ax_[1].get_ylim()
    heat, cold, net = (line.get_ydata() for line in shown.lines_[3:])
    expected = model.project(scenarios, DATA, "y", "minimum", within=HEAT, **options).loc["low"]
    assert_allclose(heat, 100 * expected["fraction"])
    assert_allclose(heat + cold, net, atol=1e-12)
    band = shown.intervals_[3].get_paths()[0].vertices[:, 1]
    assert np.isin(100 * expected[FRACTIONS[1:]], band).all()
