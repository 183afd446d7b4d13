"""Bands of one population hold no more than their total, and independent sites hold more."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

from sklearn_acedlnm import Autoregressive, CrossBasis, Factor, LagModel, MovingAverage, Strata
from sklearn_acedlnm.bases import Polynomial

N_DAYS, N_GROUPS = 600, 8
TERM = MovingAverage("x", (0, 2), basis=Polynomial(1))
MODELS = {
    "process": {},
    "own processes": {"terms": [Autoregressive("date", "group")]},
    "strata": {"terms": [Strata(["group", "month"])], "family": "quasipoisson"},
    "neither": {"terms": [Factor("group")], "adjust": None},
}


def groups(shared):
    """Return groups with one exposure of no effect, and with the same shocks or their own."""
    rng, dates = np.random.default_rng(0), pd.date_range("2001", periods=N_DAYS)
    x, *shocks = signal.lfilter([1], [1, -0.7], rng.normal(size=(1 + N_GROUPS, N_DAYS)))
    days = pd.DataFrame({"date": dates, "month": dates.to_period("M").astype(str), "x": x})
    counts = [rng.poisson(15 * np.exp(0.08 * shocks[0 if shared else k])) for k in range(N_GROUPS)]
    return pd.concat([days.assign(group=k, y=y) for k, y in enumerate(counts)], ignore_index=True)


def total(data):
    return data.groupby(["date", "month", "x"], as_index=False)["y"].sum().assign(group=0)


def fit(data, name, term=TERM):
    return LagModel(term, "date", group="group", **MODELS[name]).fit(data, "y")


def width(table):
    return (table["upper"] - table["lower"]).iloc[-1]


@pytest.mark.parametrize("name", MODELS)
def test_bands_give_the_interval_of_their_total(name):
    data = groups(shared=True)
    bands, whole = fit(data, name), fit(total(data), name)
    ratio = width(bands.rate_ratio(per=1)) / width(whole.rate_ratio(per=1))
    assert 0.9 < ratio < 1.2
    assert "Driscoll" in bands.describe() and "Driscoll" not in whole.describe()


@pytest.mark.parametrize("covariance", ["robust", "model"])
def test_bands_share_a_process_and_sites_have_their_own(covariance):
    model = LagModel(TERM, "date", group="group", covariance=covariance)
    assert Autoregressive("date", "group") in model.fit(groups(shared=False), "y").terms_
    data = groups(shared=True)
    assert Autoregressive("date") in model.fit(data, "y").terms_
    bands, whole = model.rate_ratio(per=1), model.fit(total(data), "y").rate_ratio(per=1)
    assert abs(bands["estimate"] - whole["estimate"]).item() < 0.05 * width(whole)


@pytest.mark.parametrize("name", MODELS)
def test_independent_sites_keep_their_precision(name):
    data = groups(shared=False)
    one = np.mean([width(fit(data[data["group"] == k], name).rate_ratio(per=1)) for k in range(4)])
    assert width(fit(data, name).rate_ratio(per=1)) < 1.15 * one / np.sqrt(N_GROUPS)


def test_bands_meet_by_their_dates_and_not_by_their_rows():
    data = groups(shared=True)
    staggered = data[
        data["date"].dt.day_of_year + 365 * (data["date"].dt.year - 2001) > 5 * data["group"]
    ]
    terms = [Strata(["group", "month"]), Factor("date", calendar="weekday")]
    model = LagModel(TERM, "date", group="group", terms=terms, adjust=None, family="quasipoisson")
    expected = width(model.fit(data, "y").rate_ratio(per=1))
    assert width(model.fit(staggered, "y").rate_ratio(per=1)) == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("strength", [0.15, 0.5])
def test_a_total_over_the_bands_own_penalized_effects_is_hardly_surer(strength):
    """Each band's penalty shrinks the same true effect, so their biases do not average out."""
    data = groups(shared=True)
    data["y"] += np.random.default_rng(1).poisson(strength * data["x"] ** 2)
    bands = fit(data, "process", CrossBasis("x", 2, by="group"))
    whole = fit(total(data), "process", CrossBasis("x", 2))
    found = width(bands.attributable(data, "y", 0).loc[["fraction"]])
    assert found > 0.85 * width(whole.attributable(total(data), "y", 0).loc[["fraction"]])
