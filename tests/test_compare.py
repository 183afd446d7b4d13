import numpy as np
import pytest
from sklearn import config_context
from sklearn.model_selection import KFold, TimeSeriesSplit, cross_val_score, cross_validate

from helpers import TERMS, make_city, make_pipe
from sklearn_acedlnm import (
    AceDLNMRegressor,
    DistributedLag,
    Factor,
    GAMRegressor,
    LagModel,
    Linear,
    MovingAverage,
    Smooth,
    Strata,
    compare_models,
    log_likelihood_scorer,
)
from sklearn_acedlnm.bases import NaturalSpline, Polynomial


def test_table_equals_separate_fits_and_cross_validation(city, fitted):
    models = {"ace": make_pipe(), "gam": make_pipe(GAMRegressor(terms=TERMS))}
    table = compare_models(models, *city, cv=TimeSeriesSplit(3), n_jobs=2)
    ace = fitted[-1]
    assert table.loc["ace", ["loglik", "edf", "aic"]].tolist() == pytest.approx(
        [ace.loglik_, ace.edf_, ace.aic_]
    )
    assert table["delta_aic"].tolist() == [0, table["aic"].diff().iloc[1]]
    scores = cross_val_score(
        models["gam"], *city, cv=TimeSeriesSplit(3), scoring=log_likelihood_scorer
    )
    assert table.loc["gam", "cv_score"] == pytest.approx(scores.mean())
    assert table.loc["gam", "cv_se"] == pytest.approx(scores.std(ddof=1) / np.sqrt(3))
    assert (table["fit_time"] > 0).all() and table["converged"].all()
    assert not hasattr(models["ace"][-1], "aic_")


def test_every_model_gets_the_same_rows_even_in_shuffled_folds(city):
    X, y = city
    plain = GAMRegressor(terms=TERMS)
    table = compare_models(
        [make_pipe(max_lag=20), make_pipe(), plain], X, y, KFold(2, shuffle=True, random_state=0)
    )
    assert table["n_samples"].tolist() == [680] * 3
    assert table["aic"].iloc[2] == pytest.approx(plain.fit(X[20:], y[20:]).aic_)
    assert table["cv_score"].idxmin() == "GAMRegressor"


def test_a_failing_model_keeps_its_row(city):
    models = [
        ("bad", make_pipe(exposure="no2")),
        ("quasi", make_pipe(GAMRegressor("quasipoisson", TERMS))),
    ]
    with pytest.warns(UserWarning, match="'bad' failed"):
        table = compare_models(models, *city, cv=2, scoring=None)
    assert "'no2'" in table.loc["bad", "error"]
    assert table["aic"].isna().all()
    assert table["cv_score"].notna().tolist() == [False, True]


@pytest.mark.parametrize("several", [False, True])
def test_routed_weights_reach_the_scorer(city, several):
    (X, y), weight = city, np.tile([1.0, 9.0], 350)
    train, test = np.arange(500), np.arange(500, 700)
    with config_context(enable_metadata_routing=True):
        model = GAMRegressor(terms=[Smooth("temp")]).set_fit_request(sample_weight=True)
        result = cross_validate(
            model,
            X,
            y,
            cv=[(train, test)],
            params={"sample_weight": weight},
            return_estimator=True,
            scoring={"score": log_likelihood_scorer} if several else log_likelihood_scorer,
        )
    expected = result["estimator"][0].log_likelihood(X.iloc[test], y[test], weight[test])
    assert result["test_score"][0] == pytest.approx(expected)


@pytest.mark.parametrize("time", ["date", None])
def test_a_lag_model_compares_as_its_pipeline_does(time):
    X, y = make_city(200)
    data, term = X.assign(y=y).drop(columns=[] if time else "date"), DistributedLag("pm")
    models = {
        "whole": LagModel(term, time, max_lag=3, adjust=None),
        "steps": make_pipe(AceDLNMRegressor(terms=[term]), time=time, max_lag=3),
        "longer": LagModel(term, time, max_lag=9, adjust=None),
    }
    table = compare_models(models, data, "y", cv=KFold(2, shuffle=True, random_state=0))
    assert (table["n_samples"] == 191).all()
    whole, steps, _ = table[["loglik", "aic", "cv_score"]].to_numpy()
    assert whole == pytest.approx(steps)
    fitted = models["whole"].fit(data, "y")
    assert log_likelihood_scorer(fitted, data, "y") == pytest.approx(fitted.loglik_ / 197)


def test_likelihoods_given_different_strata_are_not_ranked():
    X, y = make_city(200)
    X = X.assign(month=X["date"].dt.month, name=X["date"].dt.month_name())

    def compare(*adjustments):
        models = [GAMRegressor("poisson", [Linear("pm"), term]) for term in adjustments]
        return compare_models(models, X, y)

    for other in (Factor("month"), Strata(["month", "dow"])):
        with pytest.warns(UserWarning, match=r"different strata \(Strata\(month\) in"):
            table = compare(Strata("month"), other)
        assert table["delta_aic"].isna().all() and table["aic"].notna().all()
    same = compare(Strata("month"), Strata("name"))
    assert same["delta_aic"].tolist() == pytest.approx([0, 0], abs=1e-6)


def test_qaic_is_that_of_r_and_a_comparison_takes_the_richest_scale(chicago):
    """R: glm(death ~ x + ns(time, df) + dow, quasipoisson), with x the mean of lags 0 and 1."""
    poisson_loglik, scale, rank = np.array([-5708.054515, -5665.809618]), 1.195640486, [20, 36]

    def model(df):
        terms = [Smooth("time", basis=NaturalSpline(df=df)), Factor("dow")]
        ozone = MovingAverage("o3", (0, 1), Polynomial(1))
        return LagModel(ozone, "date", terms=terms, adjust=None, family="quasipoisson")

    data = chicago[:1461]
    assert model(12).fit(data, "death").qaic_ == pytest.approx(11465.89313, abs=1e-3)
    models = {12: model(12), 28: model(28), "negbin": model(12).set_params(family="negbin")}
    table = compare_models(models, data, "death")
    expected = -2 * poisson_loglik + 2 * scale * np.array(rank)
    assert table["qaic"][:2].to_numpy() == pytest.approx(expected, abs=1e-3)
    assert table["delta_qaic"][28] == 0 and np.isnan(table["qaic"]["negbin"])
    assert table.attrs == {"qaic_scale": pytest.approx(scale), "qaic_scale_from": 28}
