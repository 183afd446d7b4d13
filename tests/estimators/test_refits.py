"""Placebos, sensitivity analyses and the bootstrap equal the fits that a user would make."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from helpers import features, make_city, make_pipe
from sklearn_acedlnm import (
    Ace,
    Autoregressive,
    DistributedLag,
    DLMRegressor,
    GAMRegressor,
    LagModel,
    MovingAverage,
    Smooth,
    Strata,
)
from sklearn_acedlnm._terms.covariates.autoregressive import autoregressive_path
from sklearn_acedlnm.bases import NaturalSpline, Polynomial, Steps
from sklearn_acedlnm.simulation import power, synthetic_pm25

LIMITS = ["estimate", "lower", "upper"]
SLOPE = MovingAverage("pm", basis=Polynomial(1))


@cache
def three_years():
    X, y = make_city(1095)
    X = X.assign(y=y)
    return X, LagModel(DistributedLag("pm", 4), "date", terms=[Smooth("date")], adjust=None).fit(
        X, "y"
    )


def test_a_placebo_is_a_fit_with_the_exposure_of_other_years(capsys):
    X, model = three_years()
    table = model.placebo_test(X.sample(frac=1, random_state=0), "y", 9, 5)
    assert table["shift"].tolist() == [1, 2] and "2/2" in capsys.readouterr().err
    moved = clone(model).fit(X.assign(pm=np.roll(X["pm"], -365)), "y").rate_ratio(9, 5)
    assert_allclose(table.loc[[0], LIMITS].astype(float), moved[LIMITS], 1e-6)
    assert table["false_finding"].tolist() == ((table["lower"] > 1) | (table["upper"] < 1)).tolist()
    assert table["upper"].max() < table.attrs["observed"]["lower"][0]

    pipe = make_pipe(DLMRegressor(terms=[Smooth("date")]), max_lag=4).fit(X, X["y"])
    lagged = pipe[-1].placebo_test(features(pipe, X), X["y"], 9, 5, progress=False)
    assert_allclose(lagged["estimate"], table["estimate"], 0.01)
    with pytest.raises(ValueError, match="more than one year"):
        model.placebo_test(X[:300], "y", 9, 5)


def test_sensitivity_refits_each_alternative_and_finds_the_influential_days():
    X, model = three_years()
    X = X.assign(y=X["y"].mask(X.index == X["pm"].rolling(5).mean().idxmax(), 900))
    model = clone(model).fit(X, "y")
    table = model.sensitivity(X, "y", 9, 5, progress=False).set_index("analysis")
    assert table.index[0] == "as fitted" and table["error"].isna().all()
    assert {"unpenalized trend of 18 df", "lags to 2", "lags to 6", "Ace", "CrossBasis"} < set(
        table.index
    )
    longer = clone(model).set_params(exposure__max_lag=6).fit(X, "y").rate_ratio(9, 5)
    assert_allclose(table.loc[["lags to 6"], LIMITS].astype(float), longer[LIMITS], 1e-6)
    usual = clone(model).set_params(terms=[Smooth("date", basis=NaturalSpline(df=24))]).fit(X, "y")
    found = table.loc[["time by 8 df a year alone"], LIMITS].astype(float)
    assert_allclose(found, usual.rate_ratio(9, 5)[LIMITS], 1e-6)
    assert X["y"].idxmax() in table.attrs["influential"]
    fewer = clone(model).fit(X, X["y"].mask(X.index.isin(table.attrs["influential"])))
    assert table["estimate"].iloc[-1] == pytest.approx(fewer.rate_ratio(9, 5)["estimate"].item())


def test_variants_are_the_fits_that_set_params_gives():
    X, model = three_years()
    variants = {("lags", 2): {"exposure__max_lag": 2}, "bad": {"terms": [Smooth("absent")]}}
    with pytest.warns(UserWarning, match="1 of 3 fits failed"):
        table = model.sensitivity(X, "y", per=2, variants=variants, progress=False)
    assert table["analysis"].tolist() == ["as fitted", ("lags", 2), "bad"]
    assert_allclose(table.loc[[0], LIMITS].astype(float), model.rate_ratio(per=2)[LIMITS])
    shorter = clone(model).set_params(exposure__max_lag=2).fit(X, "y")
    expected = shorter.rate_ratio(per=2, reference=table.attrs["reference"])
    assert_allclose(table.loc[[1], LIMITS].astype(float), expected[LIMITS])
    for wrong, says in [({"a": {"lag": 2}}, "variant 'a'"), ({"max_lag": 2}, "labels to settings")]:
        with pytest.raises(ValueError, match=says):
            model.sensitivity(X, "y", per=2, variants=wrong)


def test_the_bootstrap_draws_the_process_anew():
    rng, days = np.random.default_rng(2), np.arange(300)
    slow, process = (autoregressive_path(days, 0.9, sd, rng) for sd in (1.0, 0.3))
    X = pd.DataFrame({"t": days, "pm": slow, "y": rng.poisson(50 * np.exp(process))})
    naive = LagModel(SLOPE, "t", adjust=None, family="poisson")
    aware = clone(naive).set_params(terms=[Autoregressive("t")])
    tests = [m.fit(X, "y").association_test(X, "y", 19, progress=False) for m in (naive, aware)]
    assert tests[0].pvalue == 0.05 < tests[1].pvalue
    assert tests[1].null_distribution.std() < 2  # twice the gain is about chi-squared on one df


def test_the_bootstrap_keeps_one_case_in_each_stratum():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"pm": rng.normal(size=400), "set": np.arange(400) // 4, "t": np.arange(400)})
    y = np.eye(4)[
        (X["pm"].to_numpy().reshape(100, 4) + rng.gumbel(size=(100, 4))).argmax(1)
    ].ravel()
    model = LagModel(SLOPE, "t", terms=[Strata("set")], adjust=None, family="binomial").fit(X, y)
    test = model.association_test(X, y, 19, progress=False)
    assert (test.pvalue, test.n_failed) == (0.05, 0)
    assert test.null_distribution.std() < 2


def test_a_process_lowers_the_power():
    term, process = MovingAverage("exposure", (0, 6), Polynomial(1)), [Autoregressive("time")]
    model = LagModel(term, "time", terms=process, adjust=None, family="poisson", covariance="model")
    options = {"mean_count": 50, "n_replicates": 10, "n_null": 19, "progress": False}
    independent, correlated = (
        power(synthetic_pm25(200), 1.12, estimator=model, autoregression=each, **options)
        for each in (None, (0.8, 0.3))
    )
    assert independent["power"].item() > correlated["power"].item() + 0.3
    assert independent["n_failed"].item() == correlated["n_failed"].item() == 0


def test_a_placebo_moves_a_record_of_every_third_day_onto_its_own_days():
    X, _ = three_years()
    record, rows = X[["date", "pm"]][::3], X[["date", "y"]]
    model = LagModel(SLOPE, "date", series=record, adjust=None)
    with pytest.warns(UserWarning, match="bridged"):
        table = model.fit(rows, "y").placebo_test(rows, "y", 9, 5, shifts=[1], progress=False)
        moved = model.set_params(series=record.assign(pm=np.roll(record["pm"], -122))).fit(
            rows, "y"
        )
    assert_allclose(table["estimate"], moved.rate_ratio(9, 5)["estimate"], 0.01)


def test_no_placebo_lies_within_reach_of_the_lags():
    X = three_years()[0][:72].assign(date=pd.date_range("2001", periods=72, freq="MS"))
    model = LagModel(MovingAverage("pm", (0, 12), Polynomial(1)), "date", adjust=None).fit(X, "y")
    values = model.exposure_quantiles([0.6, 0.5])
    assert model.placebo_test(X, "y", *values, progress=False)["shift"].tolist() == [2, 3, 4]
    with pytest.raises(ValueError, match="true exposure in the window"):
        model.placebo_test(X, "y", *values, shifts=[-1])


def test_sensitivity_keeps_the_first_lag_and_the_modifier():
    X = three_years()[0][:300]
    term = DistributedLag("pm", 8, 2, Steps([4, 7]), modifier="temp")
    model = LagModel(term, "date", adjust=None).fit(X, "y")
    table = model.sensitivity(X, "y", 9, 7, modifier=15, progress=False).set_index("analysis")
    assert table["error"].isna().all()
    late = LagModel(Ace("pm", 8, min_lag=2, modifier="temp"), "date", adjust=None).fit(X, "y")
    assert table["estimate"]["Ace"] == pytest.approx(late.rate_ratio(9, 7, modifier=15).iloc[0, 1])
    other = model.set_params(exposure=MovingAverage("pm", (2, 8), modifier="temp")).fit(X, "y")
    expected = other.rate_ratio(9, 7, modifier=15)["estimate"].item()
    assert table.loc["MovingAverage", "estimate"] == pytest.approx(expected)


def test_sensitivity_of_a_bare_array():
    X = three_years()[0][:200]
    lags, y = np.column_stack([np.roll(X["pm"], lag) for lag in range(3)]), X["y"].to_numpy()
    table = GAMRegressor(lags=(0, 2)).fit(lags, y).sensitivity(lags, y, 9, 7, progress=False)
    assert len(table) > 4 and table["error"].isna().all()


def test_leaving_out_influential_rows_keeps_a_fixed_smoothness():
    X = three_years()[0][:200]
    model = LagModel(MovingAverage("pm"), "date", adjust=None, smoothing=1e-3).fit(X, "y")
    table = model.sensitivity(X, "y", 9, 7, progress=False)
    model.fit(X, X["y"].mask(X.index.isin(table.attrs["influential"])))
    assert table["estimate"].iloc[-1] == pytest.approx(model.rate_ratio(9, 7)["estimate"].item())


def test_a_year_cut_short_lends_no_exposure_to_a_placebo():
    X = three_years()[0][:800]
    model = LagModel(SLOPE, "date", adjust=None).fit(X, "y")
    table = model.placebo_test(X, "y", 9, 5, progress=False)
    moved = X["pm"].to_numpy()[np.r_[365:730, 0:365, 365:435]]
    expected = model.fit(X.assign(pm=moved), "y").rate_ratio(9, 5)["estimate"]
    assert_allclose(table["estimate"], expected, 1e-6)
