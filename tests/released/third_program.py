"""A user's program against the third release: that of the second, with cohorts and scenarios."""

import warnings

import numpy as np
import pandas as pd
import second_program as second

import sklearn_acedlnm as ace
from sklearn_acedlnm.bases import NaturalSpline

# Those models of the second program whose saved form the third release changed.
REPEATED = ["column", "doubted", "surface", "towns_strata", "pooled_chosen", "pooled_column"]


def rows():
    X = second.data()
    return X.assign(region=X["town"].isin(["A", "B"]), n=1.0 + X.index % 3)


def fitted_models():
    """Return the fitted models, by name."""
    models = {name: second.fitted(name, second.models()[name]) for name in REPEATED}
    spline, X = NaturalSpline(df=2), rows()
    one = ace.LagModel(ace.CrossBasis("pm", 3, basis=spline, lag_basis=spline), "date", adjust=None)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        nested = ace.TwoStageModel(one, "town", cluster="region", progress=False)
        models["nested"] = nested.fit(X, "y")
        grouped = ace.LagModel("pm", "date", max_lag=3, group="town")
        models["weighted groups"] = grouped.fit(X, "y", X["n"])
    estimates, variances = np.cos(np.arange(12.0)), 0.05 + np.arange(12) / 100
    models["meta"] = ace.meta_regression(estimates, variances, levels=np.arange(12) // 3)
    return models


def answers(name, model):
    """Return each result's estimates and limits, by question."""
    if name in REPEATED:
        return {key: each["values"] for key, each in second.answers(name, model).items()}
    if name == "meta":
        return {"predict": [np.ravel(each).tolist() for each in model.predict(None, True)]}
    X = rows()
    weight = {"sample_weight": X["n"]} if name == "weighted groups" else {}
    paths = pd.concat([X.assign(path="same"), X.assign(path="more", pm=X["pm"] + 1)])
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        found = {
            "rate_ratio": model.rate_ratio([9, 16], 12),
            "by_lag": model.rate_ratio(16, 12, by_lag=True),
            "contrast": model.contrast([16, 16], 12),
            "attributable": model.attributable(X, "y", 12, **weight),
            "project": model.project(paths, X, "y", 12, by="path", **weight),
        }
    return {key: frame[second.LIMITS].to_numpy().tolist() for key, frame in found.items()}
