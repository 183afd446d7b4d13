"""What a journal asks of a figure: its axes, its reference, its order and its labels."""

import calendar
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from crowding import crowded
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sklearn_acedlnm as ace
from sklearn_acedlnm import plotting
from sklearn_acedlnm.bases import NaturalSpline, Polynomial
from sklearn_acedlnm.plotting._calendar import in_calendar_order
from sklearn_acedlnm.plotting._style import effect_axis

LIMITS = ["estimate", "lower", "upper"]
SURFACE = dict(basis=NaturalSpline(df=3), lag_basis=Polynomial(1))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@cache
def town(freq="D", n=1100):
    """Deaths that are fewest at 15 degrees, and that rise with ozone."""
    rng, dates = np.random.default_rng(0), pd.date_range("2001-03-01", periods=n, freq=freq)
    X = pd.DataFrame({"date": dates, "temp": rng.normal(14, 6, n), "o3": rng.gamma(4, 5, n)})
    recent = X[["temp", "o3"]].rolling(3, min_periods=1).mean()
    mean = 80 * np.exp(0.004 * (recent["temp"] - 15) ** 2 + 0.01 * recent["o3"])
    X["o3_before"] = np.roll(X["o3"], 1)
    age = rng.choice(["_under65", "65+"], n)
    X["district"] = [f"The long name of district {k % 7}" for k in X.index]
    return X.assign(deaths=rng.poisson(mean), age=age, wind=rng.uniform(size=n), area=X.index % 14)


def fit(exposure, data=None, **options):
    options = {"max_lag": 3, "adjust": None, "family": "poisson"} | options
    return ace.LagModel(exposure, "date", **options).fit(town() if data is None else data, "deaths")


@cache
def model():
    return fit(ace.Ace("temp"), terms=[ace.DistributedLag("o3")], adjust="auto")


def captions(ax):
    return [text.get_text().replace("\n", " ") for text in ax.texts]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def ticks(ax):
    ax.figure.draw_without_rendering()
    return [label.get_text() for label in ax.get_xticklabels()]


def test_the_overview_takes_the_minimum_of_a_u_shape_and_else_the_median():
    shown = model().plot()
    temp, ozone = (d for d in shown.displays if isinstance(d, plotting.SustainedResponseDisplay))
    least = model().minimum_risk()["estimate"].item()
    assert abs(least - 15) < 1 and temp.reference == least
    assert captions(temp.ax_) == [f"Reference {least:.3g} (minimum risk)"]
    assert [line.get_xdata()[0] for line in temp.ax_.lines if line.get_gid() == "reference"] == [
        least
    ]
    x, y = temp.lines_[0].get_data()
    assert_allclose(y, model().rate_ratio(x, least)["estimate"])
    assert temp.ax_.get_yscale() == "log" and len(temp.rug_.get_segments()) > 150
    assert ozone.reference == model().exposure_quantiles(0.5, exposure="o3")
    assert shown.ax_[0].get_xlabel() == shown.ax_[3].get_xlabel() == "Lag (days)"
    assert crowded(shown.figure_) == []
    assert ticks(shown.ax_[-1]) == ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]


def test_a_reference_is_for_the_models_own_exposure():
    shown = model().plot(reference=10, covariates=False, n_columns=1)
    assert (shown.displays[2].reference, shown.displays[6].reference_name) == (10, "median")
    assert shown.figure_.get_figwidth() == 3.4


MIXES = {
    "surfaces by level": (ace.CrossBasis("temp", by="age", **SURFACE), [], 5),
    "many levels": (ace.MovingAverage("temp", (0, 2), Polynomial(2), by="area"), [], 5),
    "two on a column": (
        [ace.MovingAverage("temp", (0, 1)), ace.CrossBasis("temp", min_lag=2, **SURFACE)],
        [ace.Tensor(["o3", "wind"], 4), ace.Strata("area")],
        6,
    ),
    "wide table": (ace.DistributedLag(["o3", "o3_before"]), [ace.CrossBasis("temp", **SURFACE)], 7),
    "long names": (ace.DistributedLag("o3", by="district"), [], 5),
    "random slopes": (
        ace.MovingAverage("o3", (0, 0), Polynomial(1)),
        [ace.Linear("wind"), ace.RandomEffect("area", term=ace.Linear("wind"))],
        5,
    ),
    "modifier": (ace.DistributedLag("o3", modifier="wind"), [], 5),
}


@pytest.mark.parametrize("name", MIXES)
def test_the_overview_suits_any_mix_without_a_warning_or_crowding(name):
    exposure, terms, n_panels = MIXES[name]
    shown = fit(exposure, terms=terms).plot()
    assert len(shown.ax_) == n_panels and crowded(shown.figure_) == []


def test_crowding_is_seen():
    _, ax = plt.subplots(figsize=(2, 2))
    ax.set_xticks([0.4, 0.5], ["a long label", "its neighbour"])
    assert ("a long label", "its neighbour") in crowded(ax.figure)


def test_levels_keep_their_names_and_their_own_minimum():
    split = fit(ace.MovingAverage("temp", (0, 2), Polynomial(2), by="age"))
    shown = plotting.SustainedResponseDisplay.from_estimator(split, reference="minimum")
    assert legend(shown.ax_) == ["65+", "_under65"]
    assert_allclose(shown.reference, split.minimum_risk()["estimate"])
    plotting.SustainedResponseDisplay.from_estimator(model(), ax=shown.ax_, name="all")
    assert legend(shown.ax_) == ["65+", "_under65", "all"]


@pytest.mark.parametrize(
    ("column", "values"), [("wind", [0.2, 0.8]), ("date", ["2001-07-01", "2003-07-01"])]
)
def test_each_value_of_a_modifier_gets_a_curve(column, values):
    fitted = fit(ace.DistributedLag("o3", modifier=column))
    shown = plotting.RateRatioDisplay.from_estimator(fitted, 30, 20, modifier=values)
    assert legend(shown.ax_) == [f"{column} {value}" for value in values]
    last = fitted.rate_ratio(30, 20, by_lag=True, modifier=values[1])
    assert_allclose(shown.lines_[1].get_ydata(), last["estimate"])


def test_differences_are_on_a_linear_axis():
    additive = fit(ace.CrossBasis("temp", **SURFACE), family="gaussian")
    shown = plotting.SustainedResponseDisplay.from_estimator(additive)
    assert (shown.ax_.get_yscale(), shown.ax_.get_ylabel()) == ("linear", "Difference")
    assert plotting.SurfaceDisplay.from_estimator(additive).mesh_.get_array().min() < 0


@pytest.mark.parametrize("reach", [1e-4, 0.01, 0.2, 0.6, 1.5, 5, 40])
def test_ratio_ticks_are_round_and_hold_one(reach):
    _, ax = plt.subplots(figsize=(3.4, 2.8))
    effect_axis(ax, "odds ratio")
    ax.set_ylim(np.exp(-reach / 3), np.exp(reach))
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert_allclose([float(label) for label in labels], ax.get_yticks())
    assert 3 <= len(labels) <= 10 and 1 in map(float, labels) and max(map(len, labels)) <= 7


def test_the_surface_and_its_slices_are_ratios():
    shown = plotting.SurfaceDisplay.from_estimator(model(), reference=15)
    table = model().exposure_lag_surface(reference=15)
    assert_allclose(shown.mesh_.get_array().T.ravel(), np.exp(table["estimate"]))
    labels = {shown.colorbar_.ax.get_ylabel(), *(ax.get_ylabel() for ax in shown.ax_[1:])}
    assert labels == {"Rate ratio"}
    hot = model().rate_ratio(model().exposure_quantiles(0.99), 15, by_lag=True)
    assert_allclose(shown.lines_[1].get_ydata(), hot["estimate"])
    assert "99th percentile" in legend(shown.ax_[1])[1] and crowded(shown.figure_) == []


def test_single_lags_that_contradict_the_overall_ratio_say_so():
    with pytest.warns(UserWarning, match="point the other way"):
        model().rate_ratio(22, 12, by_lag=True)
    shown = plotting.RateRatioDisplay.from_estimator(model(), 22, 12)
    assert "point the other way" in captions(shown.ax_)[1]
    assert len(plotting.RateRatioDisplay.from_estimator(model(), 22, 16).ax_.texts) == 1


def test_an_extrapolation_that_the_caller_chose_warns():
    with pytest.warns(ace.ExtrapolationWarning):
        shown = plotting.SustainedResponseDisplay.from_estimator(model(), reference=60)
    assert "extrapolation" in captions(shown.ax_)[1]


@given(
    st.sampled_from([list(calendar.day_name), list(calendar.month_name)[1:]]),
    st.sampled_from([str.upper, str.lower, str.title]),
    st.sampled_from([3, 4, 9]),
)
def test_any_spelling_of_the_calendar_is_put_in_order(names, case, letters):
    names = [case(name[:letters]) for name in names]
    assert in_calendar_order(sorted(names)) == names
    assert in_calendar_order(names[-1:] + names[:-1]) == names[-1:] + names[:-1]


def test_parts_of_the_calendar_and_other_labels():
    assert in_calendar_order(["Dec", "Feb", "Jan", "Nov"]) == ["Nov", "Dec", "Jan", "Feb"]
    assert in_calendar_order(["Di", "Do", "Fr", "Mi", "Mo"]) == ["Mo", "Di", "Mi", "Do", "Fr"]
    assert in_calendar_order(["1", "10", "2"]) == ["1", "2", "10"]
    for labels in (["F", "M"], ["May", "Paris"], ["low", "high"], [3, 1]):
        assert in_calendar_order(labels) == labels


def test_each_level_keeps_its_estimate_in_calendar_order():
    data = town().assign(dow=lambda X: X["date"].dt.strftime("%a").str.upper())
    fitted = fit(ace.DistributedLag("o3"), data, terms=[ace.Factor("dow")])
    shown = plotting.TermDisplay.from_estimator(fitted, "dow")
    labels, (x, y) = ticks(shown.ax_), shown.lines_[0].get_data()
    assert labels == ["MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN"]
    effects = fitted.term_effect("dow").set_index("dow")["estimate"]
    assert_allclose(y, effects[[labels[round(at)] for at in x]])


@pytest.mark.parametrize(
    ("freq", "period", "peak", "label", "unit"),
    [
        ("D", "year", lambda t: (t.day_of_year - 197) / 365, "Jul", "days"),
        ("W", "year", lambda t: (t.day_of_year - 15) / 365, "Jan", "weeks"),
        ("h", "day", lambda t: (t.hour - 18) / 24, "18", "hours"),
        ("h", "week", lambda t: (t.day_of_week + t.hour / 24 - 4) / 7, "Fri", "hours"),
    ],
)
def test_a_cycle_peaks_at_the_right_label(freq, period, peak, label, unit):
    data = town(freq)
    data = data.assign(
        deaths=np.rint(data["deaths"] * np.exp(np.cos(2 * np.pi * peak(data["date"].dt))))
    )
    fitted = fit(
        ace.DistributedLag("o3"), data, terms=[ace.Cyclic("date", period)], family="negbin"
    )
    _, (left, right) = plt.subplots(1, 2, figsize=(14, 3))
    x, y = plotting.TermDisplay.from_estimator(fitted, "date", ax=left).lines_[0].get_data()
    assert (
        left.get_xticklabels()[np.abs(left.get_xticks() - x[y.argmax()]).argmin()].get_text()
        == label
    )
    plotting.LagWeightsDisplay.from_estimator(fitted.pipeline_[-1], ax=right)
    assert right.get_xlabel() == f"Lag ({unit})"


def test_a_season_covers_only_the_months_that_were_seen():
    winters = town()[town()["date"].dt.month.isin([12, 1, 2])]
    fitted = fit(ace.DistributedLag("o3"), winters, terms=[ace.Cyclic("date", "year")])
    assert ticks(plotting.TermDisplay.from_estimator(fitted, "date").ax_) == ["Dec", "Jan", "Feb"]


@pytest.mark.parametrize("display", [plotting.PlaceboDisplay, plotting.SensitivityDisplay])
def test_refits_are_drawn_as_their_table_has_them(display):
    fitted = fit(ace.MovingAverage("temp", (0, 2), Polynomial(2)))
    shown = display.from_estimator(fitted, town(), "deaths", 20, 15, progress=False)
    across = display is plotting.SensitivityDisplay
    drawn = np.concatenate([line.get_data()[not across] for line in shown.lines_])
    observed = [] if across else fitted.rate_ratio(20, 15)["estimate"]
    assert_allclose(np.sort(drawn), np.sort(np.append(shown.table["estimate"], observed)))
    assert (shown.ax_.get_xscale() if across else shown.ax_.get_yscale()) == "log"
    assert crowded(shown.figure_) == []
    shown.table.loc[1, LIMITS] = np.nan
    again = display(shown.table).plot().ax_
    assert "fit" in (again.get_yticklabels()[1].get_text() if across else captions(again)[0])


def test_diagnostics_of_a_raw_frame_say_when_a_process_is_taken_out():
    noise = pd.Series(np.random.default_rng(1).normal(0, 0.3, len(town())))
    data = town().assign(deaths=np.rint(town()["deaths"] * np.exp(noise.ewm(alpha=0.2).mean())))
    exposure = ace.MovingAverage("temp", (0, 2), Polynomial(2))
    for terms in ([], [ace.Autoregressive("date")]):
        fitted = fit(exposure, data, terms=terms)
        ax = plotting.DiagnosticsDisplay.from_estimator(fitted, data, "deaths").ax_[2]
        assert (ax.get_xlabel(), len(ax.texts)) == ("Lag (days)", len(terms))


def test_attributable_numbers_by_year_and_by_day():
    parts = dict(Cold=(None, 15), Heat=(15, None))
    shown = plotting.AttributableDisplay.from_estimator(model(), town(), "deaths", 15, parts)
    heat = model().attributable(town(), "deaths", 15, parts["Heat"], by="year")
    assert_allclose(shown.lines_[1].get_ydata(), heat["estimate"])
    assert legend(shown.ax_) == ["Cold", "Heat"] and ticks(shown.ax_)[0] == "2001"

    rows = town().iloc[np.r_[:50, 80:120]][::-1]
    shown = plotting.AttributableDisplay.from_estimator(model(), rows, "deaths", 15, by="row")
    dates, numbers = shown.lines_[0].get_data()
    daily = model().attributable(rows, "deaths", 15, by="row")["estimate"]
    assert_allclose(pd.Series(numbers, dates)[rows["date"]], daily)
    assert np.isnan(numbers[50])  # the line does not bridge the gap
