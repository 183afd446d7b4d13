"""A user's program against the second release: `LagModel`, `TwoStageModel` and the terms."""

import warnings

import numpy as np
import pandas as pd
from scipy import signal

import sklearn_acedlnm as ace
from sklearn_acedlnm.bases import BSpline, NaturalSpline, Unconstrained, log_knots

LIMITS = ["estimate", "lower", "upper"]
WEEK = [f"pm_{lag}" for lag in range(4)]


def data():
    """Return four towns, in which deaths rise with `pm` over a few days and with the cold."""
    rng, days, towns = np.random.default_rng(2), np.arange(740), []
    for number, name in enumerate("ABCD"):
        pm = 12 + signal.lfilter([1], [1, -0.5], rng.normal(0, 3, len(days)))
        temp = 10 - 8 * np.cos(2 * np.pi * days / 365.25) + rng.normal(0, 3, len(days))
        recent = np.convolve(pm - 12, [0.5, 0.3, 0.2])[: len(days)]
        drift = signal.lfilter([1], [1, -0.8], rng.normal(0, 0.03, len(days)))
        eta = 4 + (0.03 + 0.004 * number) * recent + 0.004 * recent**2 - 0.01 * temp + drift
        dates = pd.date_range("2010-01-01", periods=len(days))
        town = pd.DataFrame({"town": name, "date": dates, "pm": pm, "temp": temp})
        town[WEEK] = np.column_stack([town["pm"].shift(lag) for lag in range(4)])
        towns.append(town.assign(poverty=number / 4, y=rng.poisson(np.exp(eta))))
    X = pd.concat(towns, ignore_index=True)
    return X.assign(month=X["date"].dt.strftime("%Y-%m"), dow=X["date"].dt.day_name(), offset=0.1)


def rows_for(name):
    X = data()
    return X if name.startswith(("towns", "pooled")) else X[X["town"] == "A"]


def models():
    chosen = ace.CrossBasis(
        "pm", 5, basis=BSpline(2, percentiles=[50]), lag_basis=NaturalSpline(knots=log_knots(5, 1))
    )
    given = [ace.Smooth("date", 6), ace.Linear("temp"), ace.Factor("dow")]
    cycles = [ace.Cyclic("date", "year", 6, harmonics=1), ace.Autoregressive("date")]
    by_town = [ace.Tensor(["temp", "date"], (4, 4)), ace.RandomEffect("town")]

    def whole(exposure, terms=given, **settings):
        return ace.LagModel(exposure, "date", terms=terms, adjust=None, **settings)

    def pooled(one, **settings):
        return ace.TwoStageModel(one, "town", progress=False, **settings)

    return {
        "column": ace.LagModel("pm", "date", max_lag=5, terms=[ace.Linear("temp")]),
        "ace": whole(ace.Ace("pm", 5, 8, fade=True), given + cycles, offset="offset"),
        "doubted": whole(ace.Ace("pm", 5), form_uncertainty=True, theta=300, n_lag_basis=8),
        "surface": whole(ace.CrossBasis("pm", 5, n_basis=(6, 4))),
        "chosen": whole(chosen, family="quasipoisson", covariance="model"),
        "line": whole(ace.DistributedLag("pm", 5), family="gaussian", smoothing_uncertainty=True),
        "two_terms": whole(
            [
                ace.MovingAverage("pm", (0, 1), n_basis=6),
                ace.DistributedLag("pm", 4, 2, Unconstrained()),
            ],
            family="poisson",
        ),
        "wide": ace.LagModel(ace.DistributedLag(WEEK), family="gamma"),
        "towns_by": whole(ace.MovingAverage("pm", (0, 2), by="town"), by_town, group="town"),
        "towns_strata": whole(
            ace.DistributedLag("pm", 3, modifier="poverty"),
            [ace.Strata(["town", "month"])],
            group="town",
            family="quasipoisson",
        ),
        "pooled_chosen": pooled(whole(chosen), between_uncertainty=False),
        "pooled_percentiles": pooled(
            whole(ace.MovingAverage("pm", (0, 2), NaturalSpline(df=2))), scale="percentile"
        ),
        "pooled_line": pooled(whole(ace.DistributedLag("pm", 5)), moderators="poverty"),
        "pooled_surface": pooled(whole(ace.CrossBasis("pm", 5))),
        "pooled_column": pooled(whole("pm", max_lag=5)),
    }


def questions(name, model, X):
    """Return the calls that a user of this model would make, by name."""
    high, low = (90, 50) if name == "pooled_percentiles" else (16, 12)
    where = {"group": "B"} if name == "towns_by" else {}
    asked = {
        "rate_ratio": lambda: model.rate_ratio([low - 3, high], low, **where),
        "by_lag": lambda: model.rate_ratio(high, low, by_lag=True, level=0.9, **where),
        "sustained": lambda: model.sustained_response([low - 3, high], low, **where),
        "surface": lambda: model.exposure_lag_surface([high], low, lags=[0, 2], **where),
        "contrast": lambda: model.contrast([high, high], low, **where),
        "attributable": lambda: model.attributable(X, "y", low),
        "predict": lambda: model.predict(X)[20::200],
        "score": lambda: model.score(X, "y"),
    }
    if name != "wide":
        asked["forward"] = lambda: model.attributable(X, "y", low, (low, None), direction="forward")
    if name in ("column", "ace", "doubted", "line", "pooled_line", "pooled_column"):
        asked["w"] = lambda: model.lag_weights([0, 1.5, 4])
    if name in ("column", "ace", "doubted"):
        asked["f"] = lambda: model.response_curve([15, 20, 25])
        asked["minimum"] = lambda: model.minimum_risk(within=(5, 15))
    if name.startswith("pooled"):
        asked["blup"] = lambda: model.rate_ratio(high, low, site="C")
        return asked
    asked["mean"] = lambda: model.predict_interval(X)[20::200]
    asked["exposure_effect"] = lambda: model.exposure_effect(X)[20::200]
    asked["residuals"] = lambda: model.residuals(X, "y", "pearson")[20::200]
    asked["n_samples"] = lambda: model.n_samples_fit_
    if name == "towns_by":
        asked["groups"] = lambda: model.group_contrast("A", "D", high, low)
    if name == "towns_strata":
        asked["modified"] = lambda: model.rate_ratio(high, low, modifier=0.7)
        asked["test"] = lambda: model.modification_test().statistic
    if name == "chosen":
        asked["overall"] = lambda: model.overall_coefficients()[0]
    return asked


def answers(name, model):
    """Return every result's estimates and limits, and the names of its columns, by question."""
    found = {}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for question, ask in questions(name, model, rows_for(name)).items():
            result, columns = ask(), []
            if isinstance(result, pd.DataFrame):
                columns, result = list(result.columns), result[LIMITS].to_numpy()
            else:
                result = np.reshape(np.asarray(result), (-1, 1))
            found[question] = {"columns": columns, "values": result.tolist()}
        assert str(model.summary()) and model.describe() and len(model.check())
    return found


def fitted(name, model):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return model.fit(rows_for(name), "y")


def attributes(model):
    """Return the names of the fitted attributes."""
    return [name for name in dir(model) if name.endswith("_") and not name.startswith("_")]
