"""Robust forecasts widen where the process has momentum, and hardly where it is an AR(1)."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

from sklearn_acedlnm import Autoregressive, GAMRegressor


def widths(momentum):
    """Return robust over model widths at a fitted time and 15 steps on, and the truth's."""
    rng, poles = np.random.default_rng(0), np.poly([0.9, momentum])
    y = signal.lfilter([1], poles, rng.normal(size=6000)) + rng.normal(0, 0.1, 6000)
    model = GAMRegressor("gaussian", [Autoregressive("t")], covariance="robust")
    model.fit(pd.DataFrame({"t": np.arange(6000)}), y)
    robust, usual = (
        model.set_params(covariance=each).predict_interval(pd.DataFrame({"t": [3000, 6014]}))
        for each in ("robust", "model")
    )
    robust, usual = ((band["upper"] - band["estimate"]).to_numpy() for band in (robust, usual))
    carried, ahead = model.autoregression_.rho**15, y[15:]
    return robust / usual, 1.96 * np.std(ahead - carried * y[:-15]) / usual[1]


def test_an_ar1_keeps_its_own_forecast_variance():
    assert widths(0.0)[0] == pytest.approx(1, abs=0.03)


def test_momentum_widens_forecasts_to_their_errors():
    (_, ahead), needed = widths(0.6)
    assert needed > 1.25
    assert needed * 0.99 < ahead < 1.25 * needed
