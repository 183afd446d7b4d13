"""The summary leads with where the effect is, and both it and the methods leave nothing out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_acedlnm import CrossBasis, DistributedLag, LagModel, MovingAverage
from sklearn_acedlnm.bases import NaturalSpline, Unconstrained


def series(effect, n=800):
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    y = rng.poisson(200 * np.exp(effect(x)[:n]))
    return pd.DataFrame({"date": pd.date_range("2010", periods=n), "x": x, "y": y})


def fitted(term, data, family="poisson", **settings):
    return LagModel(term, "date", adjust=None, family=family, **settings).fit(data, "y")


@pytest.mark.parametrize(
    "term", [CrossBasis("x", 8), CrossBasis("x", 8, 0, NaturalSpline(df=2)), DistributedLag("x", 8)]
)
def test_an_effect_that_outlasts_its_window_is_noted_and_no_other(term):
    for weights, noted in [([0.06, *[0.015] * 12], True), ([0.06, 0.03, 0.015], False)]:
        data = series(lambda x, weights=weights: np.convolve(x, weights))
        assert ("max_lag" in str(fitted(term, data).summary())) == noted


@pytest.mark.parametrize(("side", "name"), [(1, "99th"), (-1, "1st")])
def test_the_summary_leads_with_the_end_at_which_the_effect_lies(side, name):
    data = series(lambda x: 0.02 * side * x + 0.2 * (side * x - 1).clip(0))
    summary = fitted(MovingAverage("x"), data).summary()
    assert f"({name} percentile) against" in str(summary).splitlines()[2]
    assert summary.effects["reference"].item() == pytest.approx(data["x"].median())


def test_the_methods_state_the_settings_that_changed_the_numbers():
    data = series(lambda x: 0.05 * x, 200)
    data.loc[[20, 50, 51], "x"] = np.nan
    term = DistributedLag("x", 2)
    with pytest.warns(UserWarning, match="bridged"):
        text = fitted(term, data, "negbin", theta=50, smoothing=7.0).describe()
    for phrase in ("fixed at 50", "fixed at 7 for", "three missing values", "0 to 2 days"):
        assert phrase in text
    text = fitted(term, data.interpolate(), "negbin", causal=True).describe()
    assert "was estimated as" in text and "later values" in text and "filled in" not in text


@pytest.mark.filterwarnings("ignore::sklearn_acedlnm.ExtrapolationWarning")
@pytest.mark.parametrize("share", [0.004, 0.03, 0.5, 0.99])
def test_a_yes_or_no_is_one_against_zero_at_each_lag(share):
    rng, n = np.random.default_rng(0), 800
    data = pd.DataFrame({"date": pd.date_range("2010", periods=n), "x": rng.random(n) < share})
    data["y"] = rng.poisson(200 * np.exp(np.convolve(data["x"], [0.1, 0.4, 0.2])[:n]))
    model = fitted(DistributedLag("x", 4, lag_basis=Unconstrained()), data.astype({"x": int}))
    summary, by_lag = model.summary(), model.rate_ratio(1, 0, by_lag=True)
    assert "for x at 1 against 0, at lag 1," in summary.facts["Rate ratio"]
    assert_allclose(summary.by_lag, by_lag[["estimate", "lower", "upper"]])
    (effect,) = summary.effects.itertuples()
    assert (effect.value, effect.reference) == (1, 0)
    assert effect.estimate == pytest.approx(by_lag["estimate"].prod())


@pytest.mark.filterwarnings("ignore:.*collinear")
@pytest.mark.parametrize(("noise", "noted"), [(0.2, True), (2, False)])
def test_collinear_exposures_are_noted_with_their_joint_ratio(noise, noted):
    data = series(lambda x: 0.05 * x)
    data["z"] = data["x"] + np.random.default_rng(1).normal(0, noise, len(data))
    x, z = (DistributedLag(name, 1, lag_basis=Unconstrained()) for name in "xz")
    model = fitted(x, data, terms=[z])
    notes = [each for each in model.summary().warnings if "nearly collinear" in each]
    assert len(notes) == noted
    high, low = (
        {name: model.exposure_quantiles(q, exposure=name) for name in "xz"} for q in (0.75, 0.25)
    )
    joint = "{estimate:.3f} (95% CI {lower:.3f}".format(**model.contrast(high, low).iloc[0])
    assert all(joint in note for note in notes)


def test_a_test_of_no_modification_comes_with_the_size_of_the_change():
    data = series(lambda x: 0.05 * x).assign(m=lambda data: data.index % 2)
    model = fitted(DistributedLag("x", 2, modifier="m"), data)
    summary = model.summary()
    (effect,) = summary.effects.itertuples()
    change = model.modifier_contrast(1, 0, effect.value, effect.reference).iloc[0]
    text = summary.facts["Modifier of x"]
    assert "multiplied by {estimate:.3f} (95% CI {lower:.3f}".format(**change) in text
    assert "of strength" in text and "of shape" in text
