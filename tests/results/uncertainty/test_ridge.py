"""An Ace's likelihood has a curved ridge, which its quadratic must not take for a straight one."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import sklearn_acedlnm as ace
from sklearn_acedlnm._results.uncertainty.smoothing import LOG_FACTORS
from sklearn_acedlnm.bases import NaturalSpline

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_a_clear_bend_is_not_smoothed_away_in_the_intervals(shared):
    data = pd.read_csv(shared / "data/chicago.csv", parse_dates=["date"])[2000:4000]
    terms = [ace.Smooth("time", basis=NaturalSpline(df=43)), ace.Factor("dow")]
    settings = {"family": "quasipoisson", "adjust": None, "covariance": "model"}
    model = ace.LagModel(ace.Ace("temp", 21), "date", terms=terms, **settings).fit(data, "death")

    # The model itself says that a much smoother f is out of the question, and so must its path.
    smoother = model.smoothing_ | {"f(temp)": model.smoothing_["f(temp)"] * np.exp(4)}
    assert clone(model).set_params(smoothing=smoother).fit(data, "death").laml_ < model.laml_ - 15
    assert model._results().fit.laplace._mode.path(1).laml[LOG_FACTORS >= 4].max() < -15

    values = model.exposure_quantiles([0.01, 0.1, 0.9, 0.99])
    ratios = np.log(model.rate_ratio(values, 11)[["estimate", "lower", "upper"]])
    position = (ratios["estimate"] - ratios["lower"]) / (ratios["upper"] - ratios["lower"])
    assert position.between(0.35, 0.65).all()
