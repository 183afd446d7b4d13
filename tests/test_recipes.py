"""The recipes of docs/architecture.md: a new family or term works in every result, unaided."""

import inspect
import pickle
from dataclasses import KW_ONLY, dataclass

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from helpers import make_city
from sklearn_acedlnm import DistributedLag, LagModel, plotting
from sklearn_acedlnm._estimators.base import LagEstimator
from sklearn_acedlnm._families import FAMILIES, Family
from sklearn_acedlnm._families.base import Frozen
from sklearn_acedlnm._jit import kernel
from sklearn_acedlnm._terms import AverageForm, Covariate, LagTerm, SplineBasis

pytestmark = [
    pytest.mark.filterwarnings("ignore:Risk is least"),
    pytest.mark.filterwarnings("ignore::sklearn_acedlnm.exceptions.IncompleteHistoryWarning"),
]


@kernel
def exponential_rows(y, log_y, weight, eta, psi, out):
    total = 0.0
    for t in range(len(y)):
        ratio = y[t] * np.exp(-eta[t])
        total += weight[t] * (log_y[t] - eta[t] - ratio + 1.0)
        out[0, t] = weight[t] * (ratio - 1.0)
        out[1, t] = weight[t] * ratio
        out[2, t] = -1.0
        out[3, t] = 0.0
        out[4, t] = 0.0
    return total, 0.0, 0.0


class Exponential(Family):
    name = "exponential"
    effect_name = "ratio of means"
    support = "positive numbers"
    discrete = False
    fill_rows = staticmethod(exponential_rows)

    def supports(self, y):
        return y > 0

    def saturated(self, y, counts, psi):
        return -counts @ (np.log(y) + 1), 0.0, 0.0

    def variance(self, mu, psi):
        return mu**2

    def deviance(self, y, mu, psi):
        return 2 * (y / mu - 1 - np.log(y / mu))

    def distribution(self, mu, psi):
        return Frozen(stats.expon, scale=mu)


@dataclass(frozen=True, repr=False)
class Trend(Covariate):
    column: str
    per_year: int = 7

    def _basis(self, inputs, sample, offered):
        seconds = inputs[0].read(sample.rows)
        years = (seconds.max() - seconds.min()) / (365.25 * 86_400)
        return SplineBasis.learn(seconds, sample.weight, round(self.per_year * years), "level")


@dataclass(frozen=True, repr=False)
class Decay(LagTerm):
    max_lag: int | None = None
    half_life: float = 2.0
    _: KW_ONLY
    by: str | None = None
    modifier: str | None = None

    def _form(self, exposure, sample):
        first, last = self._window(exposure)
        weights = 0.5 ** (np.arange(last + 1) / self.half_life)
        weights /= weights.sum()
        average = exposure.window(sample.rows).lags(first, last) @ weights
        curve = SplineBasis.learn(average, sample.weight, 10, "linear")
        return AverageForm(first, last, weights, curve)


@pytest.fixture
def data():
    X, y = make_city(800)
    return X.assign(side=np.where(X.index % 2, "east", "west")), y + 0.5


def check_every_result(model, X, y):
    """Ask a model with ``by="side"`` and a modifier for every result, and save it."""
    low, high = np.percentile(X["pm"], [25, 75])
    one = {"group": "east"}
    quiet = {"progress": False}
    answers = {
        "predict": model.predict(X),
        "complete_rows": model.complete_rows(X),
        "score": model.score(X, y),
        "log_likelihood": model.log_likelihood(X, y),
        "residuals": model.residuals(X, y),
        "exposure_quantiles": model.exposure_quantiles([0.1, 0.9], cumulative=True, **one),
        "check": model.check(),
        "summary": str(model.summary()),
        "describe": model.describe(),
        "predict_interval": model.predict_interval(X, "observation"),
        "sample_y": model.sample_y(X, 20),
        "exposure_effect": model.exposure_effect(X),
        "lag_weights": model.lag_weights(),
        "response_curve": model.response_curve(),
        "term_effect": model.term_effect("date"),
        "sustained_response": model.sustained_response(),
        "rate_ratio": model.rate_ratio(high, low),
        "exposure_lag_surface": model.exposure_lag_surface(),
        "contrast": model.contrast(np.full(4, high), np.full(4, low)),
        "group_contrast": model.group_contrast("east", "west", high, low),
        "interaction": model.interaction({"pm": high, "temp": 15}, {"pm": low, "temp": 5}),
        "modifier_contrast": model.modifier_contrast(15, 5, high, low),
        "minimum_risk": model.minimum_risk(),
        "attributable": model.attributable(X, y, low),
        "project": model.project(X, X, y, low, by="year"),
        "overall_coefficients": model.overall_coefficients(**one),
        "modification_test": model.modification_test(),
        "association_test": model.association_test(X, y, 19, **quiet),
        "placebo_test": model.placebo_test(X, y, high, low, **one, **quiet),
        "sensitivity": model.sensitivity(X, y, high, low, **one, **quiet),
    }
    methods = {name for name, member in vars(LagEstimator).items() if inspect.isfunction(member)}
    methods.remove("mixture_weights")  # which only a Mixture has
    assert set(answers) >= {n for n in methods if not n.startswith(("_", "get_", "set_"))}
    for name, answer in answers.items():
        if isinstance(answer, pd.DataFrame) and "estimate" in answer:
            assert answer["estimate"].notna().any(), name
    assert (answers["rate_ratio"]["estimate"] > 1).all()
    assert pickle.loads(pickle.dumps(model)).describe() == answers["describe"]


def draw_every_figure(model, X, y):
    """Draw every figure that one model has; the others are of a `TwoStageModel`."""
    low, high = np.percentile(X["pm"], [25, 75])
    refit = {"group": "east", "progress": False}
    try:
        model.plot()
        plotting.LagWeightsDisplay.from_estimator(model)
        plotting.ResponseCurveDisplay.from_estimator(model)
        plotting.SustainedResponseDisplay.from_estimator(model)
        plotting.RateRatioDisplay.from_estimator(model, high, low)
        plotting.SurfaceDisplay.from_estimator(model, group="east")
        plotting.TermDisplay.from_estimator(model, "date")
        plotting.AttributableDisplay.from_estimator(model, X, y, low)
        plotting.ProjectionDisplay.from_estimator(model, X, X, y, low, by="year")
        plotting.DiagnosticsDisplay.from_estimator(model, X, y)
        plotting.PlaceboDisplay.from_estimator(model, X, y, high, low, **refit)
        plotting.SensitivityDisplay.from_estimator(model, X, y, high, low, **refit)
    finally:
        plt.close("all")


def test_a_new_family(data, monkeypatch):
    monkeypatch.setitem(FAMILIES, "exponential", Exponential())
    term = DistributedLag("pm", 3, by="side", modifier="temp")
    model = LagModel(term, "date", family="exponential").fit(*data)
    check_every_result(model, *data)
    draw_every_figure(model, *data)
    assert model.describe().startswith("We fitted an exponential regression with a log link")


def test_a_new_covariate(data):
    term = DistributedLag("pm", 3, by="side", modifier="temp")
    model = LagModel(term, "date", terms=[Trend("date")], family="gamma").fit(*data)
    check_every_result(model, *data)
    draw_every_figure(model, *data)
    assert "for date, by the term Trend('date')" in model.describe()


def test_a_new_lag_term(data):
    term = Decay("pm", 3, by="side", modifier="temp")
    model = LagModel(term, "date", family="gamma").fit(*data)
    check_every_result(model, *data)
    draw_every_figure(model, *data)
    text = model.describe()
    assert f"over lags 0 to 3 days by the term {term!r}" in text and "separately by side" in text


def test_a_new_term_can_bring_its_own_words(data):
    class WordyTrend(Trend):
        def _words(self, fitted):
            return f"{self.per_year} knots a year"

    model = LagModel(DistributedLag("pm", 3), "date", terms=[WordyTrend("date")], family="gamma")
    assert "date, by 7 knots a year" in model.fit(*data).describe()


def test_a_family_does_not_inherit_the_title_of_another():
    class Rounded(type(FAMILIES["gaussian"])):
        name = "rounded"

    assert Rounded().title == "rounded"
