"""Forecasts against known truths, and their promises: no leak, no silent filling, and updates."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

import sklearn_acedlnm as ace
from sklearn_acedlnm.bases import Polynomial

RAIN = ace.DistributedLag("rain", 2, lag_basis=Polynomial(1))
MONTHS = pd.date_range("2001-01-01", periods=100, freq="MS")


def autoregression(rng, rho, shape):
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=shape), axis=0)


def provinces(times=MONTHS, areas="abc", seed=0):
    """Return counts with a season, an effect of last month's rain, and shared epidemics."""
    rng, n = np.random.default_rng(seed), len(times)
    season = np.cos(2 * np.pi * np.arange(n) / 12)[:, None]
    rain = 5 + 2 * season + autoregression(rng, 0.5, (n, len(areas)))
    epidemics = 0.5 * autoregression(rng, 0.8, (n, 1)) + 0.3 * autoregression(rng, 0.8, rain.shape)
    cases = rng.poisson(20 * np.exp(0.2 * np.roll(rain, 1, axis=0) + epidemics))
    index = pd.MultiIndex.from_product([times, list(areas)], names=["time", "area"])
    return pd.DataFrame({"rain": rain.ravel(), "cases": 1.0 * cases.ravel()}, index).reset_index()


def model(**settings):
    return ace.LagModel(RAIN, "time", **{"group": "area", "covariance": "model"} | settings)


def paths(forecast):
    return forecast.samples().filter(like="sample_").to_numpy()


@pytest.fixture(scope="module")
def data():
    return provinces()


@pytest.fixture(scope="module")
def fitted(data):
    return model().fit(data[:270], "cases")


def test_the_tables_of_a_forecast(fitted):
    forecast = fitted.forecast(2, n_samples=200)
    samples, values = forecast.samples(), paths(forecast)
    assert list(samples[:0])[:4] == ["area", "time", "horizon", "sample_0"]
    assert samples["area"].tolist() == list("aabbcc")
    assert samples["time"].tolist() == list(MONTHS[90:92]) * 3
    assert (values == np.rint(values)).all() and values.min() >= 0
    quantiles = forecast.quantiles([0.1, 0.5])
    assert_array_equal(quantiles["value"], np.sort(values)[:, [19, 99]].ravel())
    by_area = {"a": 10, "b": 50, "c": 90}
    expected = (values > np.repeat([10, 50, 90], 2)[:, None]).mean(axis=1)
    for threshold in (by_area, pd.Series(by_area)[::-1], np.repeat([10, 50, 90], 2)):
        assert_array_equal(forecast.exceedance(threshold)["probability"], expected)
    assert_array_equal(paths(pickle.loads(pickle.dumps(fitted)).forecast(2, None, 200)), values)
    assert pickle.loads(pickle.dumps(forecast)).samples().equals(samples)
    assert (paths(fitted.forecast(2, None, 200, random_state=1)) != values).any()
    display = forecast.plot(group=["c"], threshold=90)
    assert_array_equal(display.lines_[0].get_ydata().ravel(), quantiles["value"][[9, 11]])
    plt.close("all")


def test_a_gaussian_autoregression_gets_its_own_law():
    rng, n = np.random.default_rng(0), 10_000
    X = pd.DataFrame({"time": np.arange(n), "rain": rng.normal(size=n)})
    process = autoregression(rng, 0.8, n)
    process[-1] = 2.0
    today = ace.MovingAverage("rain", (0, 0), basis=Polynomial(1))
    fitted = ace.LagModel(today, "time", family="gaussian").fit(X, process + 0.5 * X["rain"])
    future = pd.DataFrame({"time": n + np.arange(4), "rain": 1.0})
    carried, levels = 0.8 ** np.arange(1, 5)[:, None], [0.05, 0.25, 0.5, 0.75, 0.95]
    truth = stats.norm(0.5 + 2 * carried, np.sqrt(1 - carried**2)).ppf(levels)
    assert_allclose(fitted.forecast(4, future).quantiles(levels)["value"], truth.ravel(), 0, 0.25)
    correlation = np.corrcoef(paths(fitted.forecast(2, future)))[0, 1]
    assert correlation == pytest.approx(0.8 / np.sqrt(1 + 0.8**2), abs=0.08)
    # Where the exposure is drawn, it has no effect on average, and adds its variance.
    truth = stats.norm(2 * carried, np.sqrt(1.25 - carried**2)).ppf(levels)
    assert_allclose(fitted.forecast(4).quantiles(levels)["value"], truth.ravel(), 0, 0.3)


def test_without_a_process_it_is_the_regression_and_keeps_no_outcomes(data):
    plain = model(adjust=None).fit(data[:270], "cases")
    later = data[270:276].sort_values(["area", "time"])
    limits = plain.predict_interval(later, "observation", 0.8)[["lower", "upper"]]
    quantiles = plain.forecast(2, later, 20_000).quantiles([0.1, 0.9])
    assert_allclose(quantiles["value"], limits.to_numpy().ravel(), 0.04, 1)
    assert plain._history.fitted is None


def test_updates_agree_with_each_other_and_with_a_refit(data, fitted):
    whole = copy.deepcopy(fitted).update(data[270:], "cases")
    assert_array_equal(whole.coef_, fitted.coef_)
    # Counts that come late, in any order, or are revised, end in the same forecast.
    parts = copy.deepcopy(fitted)
    parts.update(data[270:285].assign(cases=1.0), "cases").forecast(1)
    parts.update(data[285:].assign(cases=np.nan), "cases")
    parts.update(data[270:].sample(frac=1, random_state=0), "cases")
    assert_array_equal(paths(parts.forecast(3)), paths(whole.forecast(3)))
    # Rows that the fit has seen change nothing.
    again = copy.deepcopy(fitted).update(data[240:270], "cases")
    assert_allclose(paths(again.forecast(3)), paths(fitted.forecast(3)), 0, 1)
    refit = model(smoothing=fitted.smoothing_, theta=fitted.theta_).fit(data[:276], "cases")
    one, other = (m.forecast(3) for m in (refit, again.update(data[270:276], "cases")))
    assert_allclose(*(f.quantiles([0.25, 0.5, 0.75])["value"] for f in (one, other)), 0.15)


def test_a_late_count_is_forecast_from_further_back(data, fitted):
    late = data[264:270].assign(cases=lambda d: d["cases"].where(d["area"] != "a"))
    forecasts = fitted.forecast(1), copy.deepcopy(fitted).update(late, "cases").forecast(1)
    before, after = (np.log1p(paths(each)).std(axis=1) for each in forecasts)
    assert forecasts[1].samples()["time"].eq(MONTHS[90]).all()
    assert after[0] > 1.2 * before[0]
    assert_allclose(after[1:], before[1:], 0.1)


def test_counts_count_though_their_weather_is_late(data):
    X = data[:270].assign(rain=lambda d: d["rain"].where(d.index < 258))
    surge = X.assign(cases=X["cases"] * np.where(X.index < 261, 1, 5))
    with pytest.warns(UserWarning) as caught:
        usual, high = (np.median(paths(model().fit(d, "cases").forecast(1))) for d in (X, surge))
    assert high > 2 * usual
    assert any("'rain' lacks 6 values before" in str(each.message) for each in caught)


def test_nothing_is_filled_in_silently(data, fitted):
    future = data[270:276].assign(rain=[8.0, np.nan, 8, 8, 8, 8])
    with pytest.warns(UserWarning, match="'rain' lacks 1 values in future"):
        table = fitted.forecast(2, future).exposures()
    assert table.loc[table["drawn"], ["area", "horizon"]].to_numpy().tolist() == [["b", 1]]
    assert table.query("horizon > 0 and not drawn")["mean"].eq(8).all()
    with pytest.warns(UserWarning, match="none of the columns.*'rain'"):
        fitted.forecast(1, future.rename(columns={"rain": "wet"}), 20)
    with pytest.warns(ace.ExtrapolationWarning, match="-999"):
        fitted.forecast(1, future.fillna(-999), 20)
    for_all = fitted.forecast(2, pd.DataFrame({"time": MONTHS[90:92], "rain": 8.0}))
    assert_array_equal(paths(for_all), paths(fitted.forecast(2, future.assign(rain=8.0))))

    X = data.assign(size=data.index / 900, feast=data["time"].dt.month % 5 == 0)
    both = model(offset="size", terms=[ace.Factor("feast")]).fit(X[:270], "cases")
    with pytest.raises(ValueError, match="'feast', which changes.*future="):
        both.forecast(1)
    with pytest.warns(UserWarning, match="offset 'size' keeps its last value"):
        kept = both.forecast(1, X[270:].drop(columns="size"))
    doubled = both.forecast(1, X[270:].assign(size=0.3 + np.log(2)))
    assert_allclose(np.median(paths(doubled) / paths(kept)), 2, 0.25)


def test_slips_in_the_names_of_future_are_named(data, fitted):
    future = data[270:273]
    for name, slip in [("rain", "Rainfall"), ("area", "AREA")]:
        with pytest.warns(UserWarning, match=f"lacks '{name}' but has '{slip}'"):
            fitted.forecast(1, future[:1].rename(columns={name: slip}), 20)
    with pytest.warns(UserWarning) as caught:
        fitted.forecast(1, future.assign(area=list("abz"), rains=0), 20)
    said = " ".join(str(each.message) for each in caught)
    assert "not fitted: 'z'. Their rows were not used" in said and "rains" not in said
    with pytest.raises(ValueError, match=r"not fitted: 'x'.*'z'.*own are 'a'"):
        fitted.forecast(1, future.assign(area=list("xyz")))


@pytest.mark.parametrize("adjust", ["auto", None])
def test_an_offset_on_another_scale_is_named(data, adjust):
    people = data["area"].map({"a": 2e4, "b": 1e5, "c": 3e6}) * (1 + data.index / 3000)
    X = data.assign(size=np.log(people))
    fitted = model(offset="size", adjust=adjust).fit(X[:270], "cases")

    def ahead(size):
        return fitted.forecast(1, X.assign(size=size)[270:], 20)

    def updated(size):
        later = copy.deepcopy(fitted).update(X.assign(size=size)[270:273], "cases")
        return later.forecast(1, X.assign(size=size)[273:], 20)

    for call in (ahead, updated):
        with pytest.warns(UserWarning, match=r"offset 'size' jumps.* 3 rows, as from 9.989 to 4.3"):
            call(np.log10(people))
        with pytest.warns(UserWarning, match="jumps"), pytest.raises(ValueError, match="too large"):
            call(people)
        call(np.log(2 * people))


def test_a_figure_says_that_it_leaves_groups_out():
    forecast = model(adjust=None).fit(provinces(MONTHS[:30], "abcdefg"), "cases").forecast(1)
    assert "6 of 7 groups" in forecast.plot().figure_.get_suptitle()
    assert not forecast.plot(group="a").figure_.get_suptitle()
    axes = plt.subplots(2, 3)[1]
    forecast.plot(ax=axes)
    assert "6 of 7" in axes[0, 0].texts[0].get_text()
    plt.close("all")


def test_the_whole_history_can_be_passed_again_with_a_group_that_never_reported(data):
    X = data.assign(cases=data["cases"].where(data["area"] != "b"))
    fitted = model().fit(X[:270], "cases").update(X, "cases")
    with pytest.warns(UserWarning, match="no forecast for 'b'"):
        assert fitted.forecast(1, n_samples=20).samples()["area"].tolist() == ["a", "c"]


def test_refusals(data, fitted):
    old = copy.deepcopy(fitted)
    del old._history
    stratified = model(terms=[ace.Strata("area")], family="poisson", adjust=None)
    for call, message in [
        (lambda: fitted.forecast(0), "horizon"),
        (lambda: fitted.forecast(2, data[290:]), "call update first"),
        (lambda: fitted.forecast(1).quantiles(95), "between 0 and 1"),
        (lambda: fitted.forecast(1).exceedance({"a": 1}), "no value for.*'b'"),
        (
            lambda: fitted.update(data[270:273].assign(area=list("abz")), "cases"),
            "no outcome of 'z'",
        ),
        (lambda: fitted.update(data[270:].assign(cases=-1), "cases"), "negative"),
        (lambda: old.forecast(1), "Fit it again"),
        (lambda: stratified.fit(data, "cases").forecast(1), "without Strata"),
        (lambda: ace.backtest(fitted, data, "cases", 1, ["2031-01-01"]), "outside the series"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert_array_equal(
        *(paths(each.forecast(1)) for each in (fitted, model().fit(data[:270], "cases")))
    )


def _in_parts(times):
    return {"year": times.year, "month": times.month}


@pytest.mark.parametrize(
    ("times", "written"),
    [
        (MONTHS[:62], lambda times: {"time": times.strftime("%Y-%m")}),
        (MONTHS[:62], _in_parts),
        (pd.date_range("2003", periods=62, freq="ME"), None),
        (pd.date_range("2001-01-24", periods=62, tz="Europe/London"), None),
        (pd.date_range("2001-03-22 12:00", periods=62, freq="h", tz="Europe/London"), None),
        (pd.Index(np.arange(-100, 24, 2)), None),
    ],
    ids=["text", "parts", "month ends", "days", "hours", "numbers"],
)
def test_the_times_ahead(times, written):
    columns = {"time": times} if written is None else written(times)
    X = provinces(range(62), "a").drop(columns="time").assign(**columns)
    time = list(columns) if len(columns) > 1 else "time"
    fitted = ace.LagModel(RAIN, time, covariance="model").fit(X[:59], "cases")
    assert fitted.forecast(3, X[59:], 20).samples().iloc[:, 0].tolist() == list(times[59:])


@pytest.fixture(scope="module")
def backtested(data):
    return ace.backtest(model(), data, "cases", 3, MONTHS[[80, 88, 98]], progress=False)


@pytest.mark.parametrize("separate", [False, True])
def test_no_forecast_sees_past_its_origin(data, separate):
    def run(X):
        settings = {"exposure": ace.MovingAverage("rain", (0, 1), basis=Polynomial(1))}
        estimator = model(series=X if separate else None).set_params(**settings)
        result = ace.backtest(estimator, X, "cases", 2, MONTHS[[80, 88]], progress=False)
        return paths(result), result._baselines["persistence"], result._baselines["season"]

    later = data["time"] > MONTHS[80]
    changed = data.assign(rain=data["rain"] + 3 * later, cases=data["cases"] * (1 + later))
    ones, others = run(data), run(changed)
    for one, other in zip(ones, others, strict=True):
        assert_array_equal(one[:6], other[:6])
    assert (ones[0][6:] != others[0][6:]).any()


def test_a_backtest_is_the_forecasts_of_its_origins(data, backtested):
    alone = model().fit(data[data["time"] <= MONTHS[88]], "cases").forecast(3)
    ours = backtested.quantiles(0.5).query("origin == @MONTHS[88]")
    assert_allclose(ours["value"], alone.quantiles(0.5)["value"], 0.03, 1)
    observed = backtested.observed().merge(data, how="left")
    assert_array_equal(observed["observed"], observed["cases"])
    assert backtested.scores("horizon")["n"].tolist() == [9, 6, 6]
    restored = pickle.loads(pickle.dumps(backtested))
    assert restored.scores(["origin", "area"]).equals(backtested.scores(["origin", "area"]))
    assert len(backtested.plot(log=True).lines_) == 5
    plt.close("all")


def test_a_backtest_scores_the_outcomes_that_are_known(backtested):
    observed = backtested.observed()["observed"].to_numpy()
    known, scores = ~np.isnan(observed), backtested.scores(log=True).iloc[0]
    table = backtested.quantiles()
    errors = np.log1p(observed.repeat(23)) - np.log1p(table["value"])
    assert scores["n"] == known.sum() == 21
    assert scores["wis"] == pytest.approx(2 * (errors * (table["quantile"] - (errors < 0))).mean())
    low, high = backtested.quantiles([0.025, 0.975])["value"].to_numpy().reshape(-1, 2).T
    assert scores["coverage_95"] == ((low <= observed) & (observed <= high))[known].mean()
    assert scores["wis"] < scores["wis_season"]
