"""`LagModel`: raw frames in, the automatic terms, and scikit-learn's contract."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.utils import estimator_checks

from helpers import make_city
from sklearn_acedlnm import (
    Ace,
    Autoregressive,
    CrossBasis,
    Cyclic,
    DistributedLag,
    Factor,
    LagModel,
    Linear,
    MovingAverage,
    Smooth,
    Strata,
    log_likelihood_scorer,
)
from sklearn_acedlnm.bases import NaturalSpline, Polynomial, Threshold

SLOPE = MovingAverage("pm", basis=Polynomial(1))


@cache
def frame():
    X, y = make_city(800)
    return X.assign(deaths=y, note="unused")


@cache
def model():
    return LagModel("pm", "date", max_lag=7, terms=[DistributedLag("temp", 2)]).fit(
        frame(), "deaths"
    )


def test_it_is_its_pipeline_on_raw_frames():
    X, pipe = frame(), clone(model().pipeline_)
    pipe.fit(X, X["deaths"])
    lagged, pm = pipe[:-1].transform(X), {"exposure": "pm"}
    assert_array_equal(model().predict(X[7:]), pipe.predict(X[7:]))
    assert (
        model().rate_ratio(per=4)["estimate"].equals(pipe[-1].rate_ratio(per=4, **pm)["estimate"])
    )
    last = model().pipeline_[-1]  # unlike a refit of its one form, it holds both
    assert model().rate_ratio(per=4).equals(last.rate_ratio(per=4, **pm))
    burden = last.attributable(lagged, X["deaths"], 5, **pm)
    assert model().attributable(X.drop(columns="note"), "deaths", 5).equals(burden)
    assert model().rate_ratio(per=4)["value"].item() == pytest.approx(X["pm"][7:].median() + 4)
    assert len(model().rate_ratio(per=1, by_lag=True, exposure="temp")) == 3
    assert f"{type(model().form_).__name__}, since" in str(model().summary())


def test_another_outcome_than_the_fitted_one_gets_a_warning():
    with pytest.warns(UserWarning, match="fitted to 'deaths', but y is 'cardiac'"):
        model().attributable(frame().assign(cardiac=frame()["deaths"] // 2), "cardiac", 5)


def test_a_high_threshold_is_summarized_beyond_it():
    knee = frame()["pm"].quantile(0.9)
    term = CrossBasis("pm", 1, basis=Threshold(above=knee))
    fitted = LagModel(term, "date", adjust=None).fit(frame(), "deaths")
    (row,) = fitted.summary().effects.itertuples()
    assert row.value > knee and row.lower < row.upper
    with pytest.warns(UserWarning, match="no effect between its median.*reference="):
        assert fitted.rate_ratio(per=0.01)["upper"].item() == 1


def test_robust_intervals_are_never_the_narrower():
    plain = pickle.loads(pickle.dumps(model())).set_params(covariance="model")
    robust, usual = (each.sustained_response(reference=5) for each in (model(), plain))
    assert (robust["upper"] >= usual["upper"] - 1e-12).all()
    assert (robust["lower"] <= usual["lower"] + 1e-12).all()
    assert np.linalg.eigvalsh(model().covariance_ - plain.covariance_).min() > -1e-9


def series(freq, n, months=range(1, 13)):
    dates, rng = pd.date_range("2001-01-01", periods=n, freq=freq), np.random.default_rng(0)
    X = pd.DataFrame({"date": dates, "pm": rng.gamma(4, 2, n), "y": rng.poisson(30, n)})
    return X[dates.month.isin(months)]


def kinds(terms):
    names = [getattr(t, "period", None) or getattr(t, "calendar", None) for t in terms]
    return [name or type(term).__name__ for name, term in zip(names, terms, strict=True)]


@pytest.mark.parametrize(
    ("X", "cycles"),
    [
        (series("h", 900), ["day", "weekday", "week"]),
        (series("D", 1100), ["year", "weekday"]),
        (series("D", 300), ["weekday"]),
        (series("D", 1500, [6, 7, 8]), ["year", "weekday"]),
        (series("W", 300), ["year"]),
        (series("MS", 120), ["year"]),
        (series("YS", 80), []),
        (series("D", 400).assign(date=np.arange(400)), []),
    ],
    ids=["hourly", "daily", "short", "summers", "weekly", "monthly", "yearly", "numbers"],
)
def test_automatic_terms_suit_the_series(X, cycles):
    fitted = LagModel(SLOPE, "date").fit(X, "y")
    assert kinds(fitted.terms_) == ["Smooth", *cycles, "Autoregressive"]
    assert fitted.converged_
    assert LagModel(SLOPE, "date", adjust=None).fit(X, "y").terms_ == []


@pytest.mark.parametrize(
    ("listed", "added"),
    [
        (Smooth("day", 20), ["year", "weekday", "Autoregressive"]),
        (Factor("year"), ["year", "weekday", "Autoregressive"]),
        (Cyclic("month", 12), ["Smooth", "weekday", "Autoregressive"]),
        (Factor("dow"), ["Smooth", "year", "Autoregressive"]),
        (Autoregressive("date"), ["Smooth", "year", "weekday"]),
        (Linear("after"), ["Smooth", "year", "weekday", "Autoregressive"]),
        (Strata(["year", "month", "dow"]), ["year"]),
    ],
    ids=repr,
)
def test_a_listed_term_replaces_its_automatic_twin(listed, added):
    X = series("D", 1095)
    days = X["date"].dt
    X = X.assign(
        day=X.index, year=days.year, month=days.month, dow=days.day_name(), after=X.index > 400
    )
    fitted = LagModel(SLOPE, "date", terms=[listed], family="poisson").fit(X, "y")
    assert kinds(fitted.terms_[1:]) == added


def test_a_season_is_not_credited_to_an_exposure_that_follows_it():
    X, rng = series("D", 2200), np.random.default_rng(0)
    season = np.cos(2 * np.pi * X.index / 365.25).to_numpy()
    X = X.assign(
        pm=10 - 7 * season + rng.normal(0, 1, 2200), y=rng.poisson(6 * np.exp(0.12 * season))
    )
    ratio = LagModel(DistributedLag("pm", 7), "date").fit(X, "y").rate_ratio(per=5).iloc[0]
    assert ratio["lower"] < 1 < ratio["upper"]


def test_groups_get_their_own_terms_and_the_time_is_found():
    X = pd.concat([series("W", 200).assign(site=site) for site in "ab"])
    fitted = LagModel(SLOPE, group="site").fit(X, "y")
    assert [getattr(term, "by", None) for term in fitted.terms_[:2]] == ["site", "site"]
    assert fitted.terms_[2:] == [
        Cyclic("date", "year", 40),
        Autoregressive("date", "site"),
        Factor("site"),
    ]
    for indexed in (X.set_index("date"), X.set_index("date").rename_axis(None)):
        assert_allclose(clone(fitted).fit(indexed, "y").predict(indexed), fitted.predict(X))
    with pytest.warns(UserWarning, match="no time.*time="):
        LagModel(SLOPE).fit(X[["pm"]][:200], X["y"][:200])


def test_grid_search_over_the_exposure_term():
    X, grid = frame(), {"exposure__max_lag": [0, 5]}
    template = LagModel(DistributedLag("pm"), "date", min_history=5)
    search = GridSearchCV(template, grid, cv=TimeSeriesSplit(2), scoring=log_likelihood_scorer)
    assert search.fit(X, X["deaths"]).best_estimator_.form_ == DistributedLag("pm", 5)


def test_it_is_saved_without_its_outcomes_and_survives_a_refused_fit():
    X = frame().assign(deaths=frame()["deaths"] + 1000)
    fitted = LagModel(SLOPE, "date", series=X).fit(X, "deaths")
    saved, expected = pickle.dumps(fitted), fitted.predict(X)
    assert X["deaths"][20:23].to_numpy().tobytes() not in saved
    with pytest.raises(ValueError, match="negative"):
        fitted.fit(X[:300], -X["deaths"][:300])
    for each in (fitted, pickle.loads(saved), clone(pickle.loads(saved)).fit(X, "deaths")):
        assert_array_equal(each.predict(X), expected)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (LagModel("pm2", "date"), "'pm2'.*Did you mean 'pm'"),
        (LagModel(["pm", "temp"], "date"), r"terms=\[CrossBasis"),
        (LagModel([Ace("pm"), CrossBasis("temp")], "date"), "on one column"),
        (LagModel("pm", "date", terms=[Ace("pm")]), "twice"),
        (LagModel("pm", "date", adjust=True), "adjust must be"),
        (LagModel("pm", "date", covariance="hac"), "covariance must be"),
        (LagModel("pm", "date", max_lag=-1), "max_lag"),
        (LagModel("pm", "when"), "'when', which is not in the data"),
    ],
)
def test_bad_settings_get_a_clear_error(bad, message):
    with pytest.raises(ValueError, match=message):
        bad.fit(frame(), "deaths")


def expected_failures(_):
    reason = "with no time column, the order of the rows is the time"
    names = ["methods_sample_order_invariance", "methods_subset_invariance"]
    return {f"check_{name}": reason for name in [*names, "sample_weight_equivalence_on_dense_data"]}


@pytest.mark.filterwarnings("ignore::UserWarning")  # the checks' data are not counts, nor series
@estimator_checks.parametrize_with_checks(
    [LagModel(0, max_lag=1)], expected_failed_checks=expected_failures
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(("df_a_year", "harmonics"), [(2, 2), (7, 0)])
def test_a_trend_that_holds_the_season_leaves_it_no_free_waves(chicago, df_a_year, harmonics):
    trend = Smooth("date", basis=NaturalSpline(df=14 * df_a_year))
    model = LagModel(DistributedLag("o3", 3), "date", terms=[trend]).fit(chicago, "death")
    assert Cyclic("date", "year", 40, harmonics=harmonics) in model.terms_  # and nothing warned
