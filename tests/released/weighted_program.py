"""A user's program against the first two releases: it fits with weights, and asks without."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline

import sklearn_acedlnm as ace
from sklearn_acedlnm import plotting

LIMITS = ["estimate", "lower", "upper"]
# By name, the family, the outcome and the weights.
FITS = {
    "counts": ("negbin", "y", "n"),
    "masked": ("poisson", "y", "kept"),
    "means": ("gaussian", "y", "fraction"),
    "proportions": ("binomial", "share", "trials"),
}


def data():
    rng, days = np.random.default_rng(5), np.arange(360)
    X = pd.DataFrame({"date": pd.date_range("2010-01-01", periods=360), "pm": rng.gamma(6, 2, 360)})
    eta = 0.02 * X["pm"].rolling(3, min_periods=1).mean() + rng.normal(0, 0.2, 360)
    X = X.assign(n=1.0 + days % 3, kept=1.0 * (days % 4 > 0), fraction=0.5 + days % 5 / 4)
    X = X.assign(y=rng.poisson(40 * np.exp(eta)), trials=100.0 + days % 7)
    return X.assign(share=rng.binomial(X["trials"].astype(int), 0.2 * np.exp(eta)) / X["trials"])


def pipeline(family):
    return make_pipeline(
        ace.ExposureSplineInterpolator("pm", "date", 3),
        ace.LagIntegralTransformer(5),
        ace.DLMRegressor(family, [ace.Smooth("date", 5)]),
    )


def fitted(name):
    X, (family, y, weight) = data(), FITS[name]
    return pipeline(family).fit(X[["date", "pm"]], X[y], dlmregressor__sample_weight=X[weight])


def answers(name, pipe):
    """Return each result's numbers, by question."""
    X, y = data()[["date", "pm"]], data()[FITS[name][1]]
    model, features = pipe[-1], pipe[:-1].transform(X)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        found = {
            "attributable": model.attributable(features, y, 10)["estimate"],
            "score": model.score(features, y),
            "log_likelihood": model.log_likelihood(features, y),
            "observation": model.predict_interval(features, "observation")[LIMITS][10::90],
        }
        for kind in ["pearson", "deviance"] + ["quantile"] * (name != "proportions"):
            found[kind] = model.residuals(features, y, kind)[10::90]
        if name == "counts":
            plotting.DiagnosticsDisplay.from_estimator(pipe, X, y)
            plt.close("all")
    return {question: np.ravel(values).tolist() for question, values in found.items()}


def search_scores():
    X, grid = data(), {"dlmregressor__family": ["poisson", "negbin"]}
    search = GridSearchCV(pipeline("poisson"), grid, cv=TimeSeriesSplit(2))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        search.fit(X[["date", "pm"]], X["y"], dlmregressor__sample_weight=X["n"])
    return search.cv_results_["mean_test_score"].tolist()
