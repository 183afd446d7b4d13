"""scikit-learn's contract, and what cross-validation does to lagged features."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    TimeSeriesSplit,
    cross_val_score,
    cross_validate,
)
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks, estimator_html_repr

from helpers import REGRESSORS, TERMS, features, make_city, make_pipe, means
from sklearn_acedlnm import (
    AceDLNMRegressor,
    Cyclic,
    ExposureSplineInterpolator,
    IncompleteHistoryWarning,
    LagIntegralTransformer,
    RandomEffect,
    Smooth,
    log_likelihood_scorer,
)


def expected_failures(estimator):
    if not isinstance(estimator, ExposureSplineInterpolator):
        return {}
    reason = "with no time column, the order of the rows is the time"
    return dict.fromkeys(
        ["check_methods_sample_order_invariance", "check_methods_subset_invariance"], reason
    )


@pytest.mark.filterwarnings("ignore::UserWarning")  # the checks' data are not counts, nor series
@estimator_checks.parametrize_with_checks(
    [ExposureSplineInterpolator(), LagIntegralTransformer(), *(each() for each in REGRESSORS)],
    expected_failed_checks=expected_failures,
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("step", [ExposureSplineInterpolator(), LagIntegralTransformer()])
def test_feature_name_and_output_checks(step):
    estimator_checks.check_transformer_get_feature_names_out(type(step).__name__, step)
    estimator_checks.check_set_output_transform(type(step).__name__, step)


def test_terms_clone_compare_and_print():
    terms = [Smooth("date", 20), Cyclic("month", 12)]
    assert clone(AceDLNMRegressor(terms=terms)).terms == terms == clone(terms)
    assert repr(terms) == "[Smooth('date', n_basis=20), Cyclic('month', period=12)]"
    assert len({Smooth("a"), Smooth("a"), Smooth("b"), RandomEffect("a")}) == 3


def test_names_output_and_html(city, fitted):
    X, y = city
    assert list(fitted[:-1].get_feature_names_out()) == list(features(fitted, X).columns)
    assert "AceDLNMRegressor" in estimator_html_repr(fitted)
    for container in ("pandas", "polars"):
        pipe = make_pipe().set_output(transform=container).fit(X.assign(dow=X.index % 7), y)
        assert pipe.score(X.assign(dow=X.index % 7), y) == pytest.approx(fitted.score(X, y))


def test_columns_are_matched_by_name(city, fitted):
    X = city[0]
    assert_array_equal(means(fitted, X.iloc[:, ::-1].assign(extra=1)), means(fitted, X))
    with pytest.raises(ValueError, match="'temp', which is not in the data"):
        fitted.predict(X.drop(columns="temp"))


def test_column_transformer(city, fitted):
    X, y = city
    lags = make_pipeline(ExposureSplineInterpolator("pm", "date", 7), LagIntegralTransformer())
    columns = ColumnTransformer([("air", lags, ["pm", "date"])], remainder="passthrough")
    terms = [type(t)(("air__" if t.column == "date" else "remainder__") + t.column) for t in TERMS]
    pipe = make_pipeline(columns.set_output(transform="pandas"), AceDLNMRegressor(terms=terms))
    assert_allclose(means(pipe.fit(X, y), X), means(fitted, X), 1e-6)

    numeric = X.assign(date=X.index).drop(columns="dow")
    unnamed = ColumnTransformer([("air", lags, ["pm", "date"])], remainder="passthrough")
    with pytest.raises(ValueError, match="set_output"):
        make_pipeline(unnamed, AceDLNMRegressor()).fit(numeric, y)


def test_sample_weight_is_routed(city):
    X, y = city
    weight = 1.0 + X.index % 3
    direct = make_pipe().fit(X[:525], y[:525], model__sample_weight=weight[:525])
    with sklearn.config_context(enable_metadata_routing=True):
        model = AceDLNMRegressor(terms=TERMS).set_fit_request(sample_weight=True)
        pipe = make_pipe(model.set_score_request(sample_weight=True))
        if sklearn.__version__.startswith("1.6"):  # its Pipeline needs a request of its own
            pipe.set_score_request(sample_weight=True)
        result = cross_validate(pipe, X, y, cv=TimeSeriesSplit(3), params={"sample_weight": weight})
    assert result["test_score"][-1] == pytest.approx(direct.score(X[525:], y[525:], weight[525:]))


@pytest.mark.filterwarnings("ignore::sklearn_acedlnm.IncompleteHistoryWarning")
@pytest.mark.parametrize("cv", [TimeSeriesSplit(3), KFold(3)])
@pytest.mark.parametrize("scoring", [None, "neg_mean_poisson_deviance", log_likelihood_scorer])
def test_cross_validation_in_parallel(city, cv, scoring):
    serial, parallel = (
        cross_val_score(make_pipe(), *city, cv=cv, scoring=scoring, n_jobs=n, error_score="raise")
        for n in (1, 2)
    )
    assert np.isfinite(serial).all()
    assert_allclose(parallel, serial, 1e-8)


def test_group_folds_give_a_new_site_no_effect():
    cities = [make_city(300, seed) for seed in range(4)]
    X = pd.concat([x.assign(site=i) for i, (x, _) in enumerate(cities)], ignore_index=True)
    y = pd.concat([y for _, y in cities], ignore_index=True)
    pipe = make_pipe(AceDLNMRegressor(terms=[*TERMS, RandomEffect("site")]), group="site")
    assert (cross_val_score(pipe, X, y, groups=X["site"], cv=GroupKFold(2)) > 0.4).all()
    assert pipe.fit(X, y)[-1].term_effect("site", at=[99])["estimate"].item() == 0


def test_grid_search_over_max_lag_on_the_same_rows(city):
    X, y = city
    grid = {"exposure__max_lag": [0, 7]}
    search = GridSearchCV(
        make_pipe(min_history=7), grid, cv=TimeSeriesSplit(3), error_score="raise"
    )
    assert search.fit(X, y).best_params_ == {"exposure__max_lag": 7}
    assert make_pipe(max_lag=0, min_history=7).fit(X, y)[-1].n_samples_fit_ == 693
    assert np.isfinite(log_likelihood_scorer(search, X, y))


def test_a_test_fold_takes_its_history_from_the_training_rows(city):
    X = city[0]
    step = ExposureSplineInterpolator("pm", "date", 7).fit(X[:500])
    assert_array_equal(step.transform(X[500:]).iloc[0, :8], X["pm"][500:492:-1])
    whole = ExposureSplineInterpolator("pm", "date", 7).fit_transform(X)
    pd.testing.assert_frame_equal(step.transform(X[500:]), whole[500:])
    changed = step.transform(X[499:].assign(pm=1.0))
    assert changed.iloc[0, :2].tolist() == [1.0, X["pm"][498]]
    pd.testing.assert_frame_equal(step.transform(X[500:]), whole[500:])  # transform keeps nothing


def test_series_makes_features_the_same_under_shuffled_folds(city):
    X = city[0]
    whole = make_pipe()[:-1].fit_transform(X)
    for train, test in KFold(3, shuffle=True, random_state=0).split(X):
        steps = make_pipe(series=X)[:-1].fit(X.iloc[train])
        for rows in (train, test):
            pd.testing.assert_frame_equal(steps.transform(X.iloc[rows]), whole.iloc[rows])


@pytest.fixture(scope="module")
def causal():
    return make_pipe(causal=True).fit(*make_city())


@pytest.mark.filterwarnings("ignore::sklearn_acedlnm.BridgedGapWarning")
@given(row=st.integers(20, 690), value=st.sampled_from([0.0, 500.0]), gap=st.integers(0, 4))
def test_causal_predictions_ignore_later_exposure(causal, row, value, gap):
    X = make_city()[0].assign(date=lambda X: X["date"] + pd.Timedelta(days=1000))
    X.loc[row - gap : row - 1, "pm"] = np.nan
    changed = X.assign(pm=X["pm"].mask(X.index >= row, value))
    assert_array_equal(means(causal, changed)[:row], means(causal, X)[:row])


def test_incomplete_history_is_filled_with_the_training_mean_and_one_warning(city, fitted):
    X = city[0]
    with pytest.warns(IncompleteHistoryWarning, match="7 of 700 rows") as caught:
        predicted = fitted.predict(X)
    assert len(caught) == 1
    earlier = X[:7].assign(date=X["date"][:7] - pd.Timedelta(days=7), pm=X["pm"][7:].mean())
    assert_allclose(predicted[:7], means(fitted, pd.concat([earlier, X]))[7:14], 0.03)
