"""Records with a value at only some steps: single lags, and what is said of the others."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sklearn_acedlnm as ace
from sklearn_acedlnm.bases import Polynomial, Unconstrained

RNG = np.random.default_rng(0)
DAILY = pd.DataFrame({"date": pd.date_range("2001", periods=420), "pm": RNG.gamma(4, 5, 420)})
DAILY["y"] = RNG.poisson(100 * np.exp(0.01 * DAILY["pm"].shift(1).fillna(20)))
PLAIN = {"time": "date", "family": "poisson", "adjust": None, "covariance": "model"}


def one_in(n):
    return DAILY.assign(pm=DAILY["pm"].where(DAILY.index % n == 0))


def single(lag, **settings):
    return ace.LagModel(ace.MovingAverage("pm", (lag, lag), Polynomial(1)), **PLAIN | settings)


@pytest.mark.parametrize(("n", "lag"), [(3, 1), (6, 2)])
def test_a_single_lag_is_fitted_on_the_days_that_have_it(n, lag):
    data = one_in(n)
    by_hand = data.assign(pm=data["pm"].shift(lag))
    model, expected = single(lag, max_gap=0).fit(data, "y"), single(0, max_gap=0).fit(by_hand, "y")
    assert model.n_samples_fit_ == len(data) // n
    assert_allclose(model.rate_ratio(30, 10), expected.rate_ratio(30, 10), 1e-6)
    total = expected.attributable(by_hand, "y", 10, within=(20, None)).iloc[0, 0]
    for direction in ("backward", "forward"):
        found = model.attributable(data, "y", 10, within=(20, None), direction=direction)
        assert found.iloc[0, 0] == pytest.approx(total, 1e-6)


def test_single_lags_of_a_full_series_keep_the_same_rows():
    lagged = ace.ExposureSplineInterpolator("pm", "date", 5).fit_transform(DAILY[["date", "pm"]])
    model = ace.GAMRegressor(lags=(1, 1), terms=[], family="poisson").fit(lagged, DAILY["y"])
    assert model.n_samples_fit_ == len(DAILY) - 5


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (one_in(3), "67% of 'pm', enough to bias.*single lags.*ExposureCalibrator"),
        (DAILY.assign(pm=DAILY["pm"].mask(DAILY.index % 5 == 2)), "20%.*bias.*ExposureCalibrator"),
        (DAILY.assign(pm=DAILY["pm"].mask(DAILY.index % 30 == 2)), "in 14 gaps. If the rows"),
    ],
)
def test_bridging_much_is_said_to_bias(data, message):
    with pytest.warns(ace.BridgedGapWarning, match=message):
        ace.ExposureSplineInterpolator("pm", "date", 3).fit_transform(data)


def test_a_weekly_record_beside_daily_rows():
    model = ace.LagModel(ace.DistributedLag("pm", 7), **PLAIN, series=DAILY[::7])
    with pytest.raises(ValueError, match="one step in 7.*repeat it") as refusal:
        model.fit(DAILY[["date"]], DAILY["y"])
    assert "absent" not in str(refusal.value)
    with pytest.warns(UserWarning, match="steps of 1 week, and absent makes it 0"):
        model.set_params(absent=0).fit(DAILY[["date"]], DAILY["y"])


def test_values_that_a_causal_spline_makes_up_are_counted():
    interpolator = ace.ExposureSplineInterpolator("pm", "date", 2, causal=True).fit(DAILY[:400])
    with pytest.warns(ace.BridgedGapWarning, match="'pm' has no value in 2 steps"):
        interpolator.transform(DAILY[400:405].assign(pm=np.nan))


def test_only_a_term_that_reads_the_same_step_copies_the_outcome():
    data = DAILY.assign(past=np.log(DAILY["y"]))
    whole_lags = {"lag_basis": Unconstrained()}
    term = ace.DistributedLag("past", 2, min_lag=1, **whole_lags)
    ace.LagModel(term, **PLAIN, causal=True).fit(data, "y")
    for term in (ace.DistributedLag("past", 2, **whole_lags), ace.Ace("past", 3, min_lag=1)):
        with pytest.warns(UserWarning) as caught:
            ace.LagModel(term, **PLAIN, causal=True).fit(data, "y")
        assert any("'past' is a copy of the outcome" in str(each.message) for each in caught)
