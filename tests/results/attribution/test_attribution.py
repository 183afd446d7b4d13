"""Attributable numbers by period and direction, and against an uncertain minimum."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone

from helpers import make_city
from sklearn_acedlnm import Ace, CrossBasis, LagModel
from sklearn_acedlnm.bases import NaturalSpline, Polynomial


@cache
def data():
    X, rng = make_city()[0], np.random.default_rng(0)
    risk = (0.001 * (X["temp"] - 12) ** 2).rolling(3, 1).mean()
    return X.assign(y=rng.poisson(40 * np.exp(risk)).astype(float))


@cache
def surface():
    term = CrossBasis("temp", 3, basis=NaturalSpline(df=3), lag_basis=Polynomial(1))
    return LagModel(term, "date", adjust=None, family="poisson", covariance="model").fit(
        data(), "y"
    )


@cache
def adaptive(finer):
    hours = pd.date_range("2001-01-01", periods=1400, freq="12h")
    record = pd.DataFrame({"date": hours, "temp": data()["temp"].repeat(2).to_numpy()})
    model = LagModel(Ace("temp", 3, 6), "date", adjust=None, series=record if finer else None)
    return model.fit(data(), "y"), record


@settings(max_examples=8)
@given(low=st.floats(-5, 20), width=st.floats(1, 30), seed=st.integers(0, 99))
def test_within_replaces_just_those_days_in_any_row_order(low, width, seed):
    model, X = adaptive(False)[0], data().sample(frac=1, random_state=seed)
    replaced = X.assign(temp=X["temp"].mask(X["temp"].between(low, low + width), 12.0))
    complete = model.complete_rows(X)
    with pytest.warns(UserWarning, match="lack a complete"):
        expected = (X["y"] * (1 - model.predict(replaced) / model.predict(X))).where(complete)
    by_row = model.attributable(X, "y", 12, (low, low + width), by="row")
    assert_allclose(by_row["estimate"], expected, 1e-8, 1e-9)
    assert by_row.index.equals(X.index)


def test_within_on_a_finer_record_replaces_whole_days():
    (model, record), X = adaptive(True), data()
    replaced = record.assign(temp=record["temp"].mask(record["temp"] >= 20, 12.0))
    steps = clone(model.pipeline_[:-1]).set_params(exposure__series=replaced)
    ratios = model.pipeline_[-1].predict(steps.fit_transform(X[["date"]])[3:]) / model.predict(
        X[3:]
    )
    found = model.attributable(X, "y", 12, (20, None)).iloc[0, 0]
    assert found == pytest.approx(X["y"][3:] @ (1 - ratios))
    everything = model.attributable(X, "y", 12, (None, None))
    assert_allclose(everything, model.attributable(X, "y", 12), 1e-6)


@pytest.mark.parametrize("direction", ["backward", "forward"])
def test_rows_and_years_add_up_to_the_total(direction):
    X = data()
    total, years, rows = (
        surface().attributable(X, "y", 12, direction=direction, by=by)
        for by in (None, "year", "row")
    )
    assert years.index.tolist() == [2001, 2002]
    assert_allclose(years["estimate"], rows["estimate"].groupby(X["date"].dt.year).sum())
    assert years["estimate"].sum() == pytest.approx(total.loc["number", "estimate"])
    assert (years["lower"] < years["estimate"]).all()


def test_forward_applies_each_day_to_the_outcomes_that_follow():
    X = data()
    with pytest.warns(UserWarning, match="extrapolation"):
        ratios = surface().rate_ratio(X["temp"], 12)["estimate"]
    expected = (1 - 1 / ratios) * X["y"].rolling(4).mean().shift(-3)
    found = surface().attributable(X, "y", 12, direction="forward", by="row")["estimate"]
    assert_allclose(found, expected, 1e-8, 1e-9)


def test_limits_equal_those_of_simulated_coefficients():
    X, model, rng = data(), surface(), np.random.default_rng(0)
    results = model._results()
    (term,), rows = results.fit.exposure_terms, results.rows(X)[np.arange(3, 700)]
    draws = rng.multivariate_normal(model.coef_.iloc[1:], model.covariance_.iloc[1:, 1:], 4000).T
    draws /= term.form.unit()
    observed = term.form.design(term.features(rows)[0]) @ draws
    grid = np.linspace(*model.minimum_risk().attrs["within"], 201)
    best = model.minimum_risk()["estimate"].item()
    curve = term.form.design(np.outer(np.append(grid, best), np.ones(4))) @ draws
    fixed, free = (
        np.quantile(-X["y"][3:].to_numpy() @ np.expm1(baseline - observed), [0.025, 0.975])
        for baseline in (curve[-1], curve.min(axis=0))
    )
    tolerance = 0.04 * np.ptp(fixed)
    assert_allclose(model.attributable(X, "y", best).iloc[0, 1:], fixed, 0, tolerance)
    uncertain = model.attributable(X, "y", "minimum")
    assert_allclose(uncertain.iloc[0, 1:], [fixed[0], free[1]], 0, tolerance)
    assert uncertain.equals(model.attributable(X, "y", model.minimum_risk()))


def test_the_minimum_is_a_reference_everywhere():
    model, least = surface(), surface().minimum_risk()
    for ask in (
        model.rate_ratio,
        model.sustained_response,
        model.exposure_lag_surface,
        model.contrast,
    ):
        expected = ask(20, least["estimate"].item())
        assert ask(20, "minimum").equals(expected) and ask(20, least).equals(expected)
    assert model.rate_ratio(20, "minimum").attrs["reference"] == least["estimate"].item()
    with pytest.raises(ValueError, match='number or "minimum"'):
        model.rate_ratio(20, "mmt")
    with pytest.raises(ValueError, match="Say what to compare"):
        model.rate_ratio(20)
