"""Small data sets and models for the tests."""

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from sklearn_acedlnm import (
    AceDLNMRegressor,
    DLMRegressor,
    DRFDLNMRegressor,
    ExposureSplineInterpolator,
    Factor,
    GAMRegressor,
    LagIntegralTransformer,
    Smooth,
)
from sklearn_acedlnm.simulation import make_ace, synthetic_pm25

MAX_LAG = 7
TERMS = [Smooth("date"), Smooth("temp"), Factor("dow")]
REGRESSORS = [AceDLNMRegressor, GAMRegressor, DLMRegressor, DRFDLNMRegressor]
FAMILIES = ["negbin", "poisson", "quasipoisson", "gamma", "gaussian", "binomial"]


def make_city(n=700, seed=0):
    """Daily counts that rise with `pm` over the last few days."""
    rng = np.random.default_rng(seed)
    data = make_ace(
        w=lambda lag: np.exp(-lag / 2),
        f=lambda ace: 2.5 + 0.25 * np.sqrt(np.abs(ace)),
        exposure=synthetic_pm25(n, seed),
        max_lag=MAX_LAG,
        theta=30,
        random_state=seed,
    )
    dates = pd.date_range("2001-01-01", periods=n)
    X = pd.DataFrame(
        {
            "date": dates,
            "pm": data.X["exposure"],
            "temp": rng.normal(10, 8, n),
            "dow": dates.day_name(),
        }
    )
    return X, data.y.fillna(15.0)


def make_pipe(model=None, exposure="pm", time="date", max_lag=MAX_LAG, **options):
    return Pipeline(
        [
            ("exposure", ExposureSplineInterpolator(exposure, time, max_lag, **options)),
            ("lags", LagIntegralTransformer()),
            ("model", AceDLNMRegressor(terms=TERMS) if model is None else model),
        ]
    )


def features(pipe, X):
    return pipe[:-1].transform(X)


def means(pipe, X):
    """Predictions, with NaN and no warning where a row is incomplete."""
    lagged = features(pipe, X)
    complete = pipe[-1].complete_rows(lagged)
    result = np.full(len(complete), np.nan)
    result[complete] = pipe[-1].predict(lagged[complete])
    return result


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


def outcome_for(family, counts):
    if family == "binomial":
        return (counts > np.median(counts)).astype(float)
    return counts + 0.5 * (family == "gamma")
