"""Every result and figure, as a question to a fitted case.

A question is named after its method or display; words after a comma tell variants apart. It must be
answered unless `REFUSALS` says why not, and a refusal must be a ValueError.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from combination_cases import MAX_LAG, Case
from matplotlib import pyplot as plt

from sklearn_acedlnm import plotting
from sklearn_acedlnm._families import FAMILIES


@dataclass
class Fitted:
    """A case's model with its table, and the values to ask about, in that table's own terms."""

    case: Case
    model: object
    data: pd.DataFrame
    weighted: bool
    high: float = 19.0
    low: float = 12.0
    modifiers: tuple = (0.7, 0.3)
    labels: dict = field(default_factory=dict)  # what the table calls a level, where that differs

    @classmethod
    def of(cls, case, data, weighted, series=None, **values):
        model = case.model(**({} if series is None else {"series": series}))
        name = f"{model.steps[-1][0]}__sample_weight" if case.is_pipeline else "sample_weight"
        model.fit(data.drop(columns="y"), data["y"], **({name: data["n"]} if weighted else {}))
        return cls(case, model, data, weighted, **values)

    def with_model(self, model):
        return replace(self, model=model)

    @property
    def last(self):
        """The step that answers."""
        return self.model[-1] if self.case.is_pipeline else self.model

    @property
    def raw(self):
        return self.data.drop(columns="y")

    @property
    def X(self):
        return self.model[:-1].transform(self.raw) if self.case.is_pipeline else self.raw

    @property
    def y(self):
        return self.data["y"]

    @property
    def weight(self):
        return {"sample_weight": self.data["n"]} if self.weighted else {}

    @property
    def levels(self):
        own = ("old", "young") if self.case.by == "g" else ("early", "late")
        return tuple(self.labels.get(level, level) for level in own)

    @property
    def pair(self):
        return self.high, self.low

    @property
    def which(self):
        """Names the exposure, where a regressor has two."""
        return {"exposure": "x"} if self.case.is_pipeline or self.case.mixture else {}

    @property
    def level(self):
        return self.which | ({"group": self.levels[0]} if self.case.by else {})

    @property
    def along(self):
        """Two values of the modifier m, by name where there is another."""
        return [{"m": m} if self.case.modification == "two" else m for m in self.modifiers]

    @property
    def modified(self):
        return {"modifier": self.along[0]} if self.case.modifier else {}

    @property
    def one(self):
        """Picks one curve."""
        return self.level | self.modified

    @property
    def refit(self):
        return self.one | self.weight | {"progress": False}

    def attributable(self, reference, **options):
        return self.last.attributable(
            self.X, self.y, reference, **self.which, **self.weight, **options
        )

    def scenarios(self):
        """Return the observed exposure, and a higher one."""
        both = [self.raw.assign(path="same"), self.raw.assign(path="higher", x=self.data["x"] + 2)]
        return pd.concat(both, ignore_index=True)

    def project(self, scenarios, **options):
        settings = self.which | self.weight | options
        return self.last.project(scenarios, self.X, self.y, self.low, **settings)


def _histories(f):
    return np.linspace(f.high, f.low, MAX_LAG + 1), np.full(MAX_LAG + 1, f.low)


RESULTS = {
    "predict": lambda f: f.last.predict(f.X),
    "complete_rows": lambda f: f.last.complete_rows(f.X),
    "score": lambda f: f.last.score(f.X, f.y, **f.weight),
    "log_likelihood": lambda f: f.last.log_likelihood(f.X, f.y, **f.weight),
    "residuals": lambda f: f.last.residuals(f.X, f.y, **f.weight),
    "residuals, Pearson's": lambda f: f.last.residuals(f.X, f.y, "pearson", **f.weight),
    "exposure_quantiles": lambda f: f.last.exposure_quantiles([0.1, 0.9], **f.which),
    "check": lambda f: f.last.check(),
    "summary": lambda f: str(f.last.summary()),
    "describe": lambda f: f.last.describe(),
    "coef_": lambda f: f.last.coef_,
    "covariance_": lambda f: f.last.covariance_,
    "predict_interval": lambda f: f.last.predict_interval(f.X),
    "predict_interval, observed": lambda f: f.last.predict_interval(f.X, "observation", **f.weight),
    "exposure_effect": lambda f: f.last.exposure_effect(f.X, **f.which),
    "lag_weights": lambda f: f.last.lag_weights(**f.which),
    "response_curve": lambda f: f.last.response_curve(simultaneous=True, **f.which),
    "term_effect": lambda f: f.last.term_effect(_covariate(f)),
    "sustained_response": lambda f: f.last.sustained_response(simultaneous=True, **f.which),
    "rate_ratio": lambda f: f.last.rate_ratio(*f.pair, **f.which),
    "rate_ratio, by lag": lambda f: f.last.rate_ratio(*f.pair, by_lag=True, **f.one),
    "rate_ratio, cumulative": lambda f: f.last.rate_ratio(*f.pair, "cumulative", **f.which),
    "rate_ratio, to the minimum": lambda f: f.last.rate_ratio(f.high, "minimum", **f.which),
    "exposure_lag_surface": lambda f: f.last.exposure_lag_surface(**f.one),
    "contrast": lambda f: f.last.contrast(*_histories(f), **f.which),
    "group_contrast": lambda f: f.last.group_contrast(*f.levels, *f.pair, **f.which),
    "modifier_contrast": lambda f: f.last.modifier_contrast(*f.along, *f.pair, **f.which),
    "minimum_risk": lambda f: f.last.minimum_risk(**f.which),
    "attributable": lambda f: f.attributable(f.low),
    "attributable, to the minimum": lambda f: f.attributable("minimum", within=("minimum", None)),
    "attributable, forward": lambda f: f.attributable(f.low, direction="forward", by="half"),
    "attributable, capped": lambda f: f.attributable(
        None, counterfactual=f.data["x"].clip(None, 16)
    ),
    "project": lambda f: f.project(f.scenarios(), by="path", baseline={"path": "same"}),
    "overall_coefficients": lambda f: f.last.overall_coefficients(**f.one),
    "modification_test": lambda f: f.last.modification_test(**f.which, **_across(f)),
}
# These fit the model many times.
REFITS = {
    "association_test": lambda f: f.last.association_test(
        f.X, f.y, 4, progress=False, **f.which, **f.weight
    ),
    "placebo_test": lambda f: f.last.placebo_test(f.X, f.y, *f.pair, **f.refit),
    "sensitivity": lambda f: f.last.sensitivity(f.X, f.y, *f.pair, **f.refit),
}


def _covariate(f):
    return {"factor": "kind", "random": "kind", "tensor": ["z", "w"]}.get(f.case.covariate, "z")


def _across(f):
    return {"across": f.case.by} if f.case.by and f.case.seed % 2 else {}


def _draw(make):
    def draw(f):
        try:
            make(f).figure_.draw_without_rendering()
        finally:
            plt.close("all")

    return draw


def _figure(name, arguments=lambda f: (), options=lambda f: f.which):
    display = getattr(plotting, name)
    return {name: _draw(lambda f: display.from_estimator(f.model, *arguments(f), **options(f)))}


def _split(f):
    return {name: value for name, value in f.one.items() if name != "exposure"}


FIGURES = {
    "plot": _draw(lambda f: f.model.plot()),
    **_figure("OverviewDisplay"),
    **_figure("LagWeightsDisplay"),
    **_figure("ResponseCurveDisplay"),
    **_figure("SustainedResponseDisplay"),
    **_figure("RateRatioDisplay", lambda f: f.pair),
    **_figure("SurfaceDisplay", options=lambda f: f.one),
    **_figure("TermDisplay", lambda f: [_covariate(f)], lambda f: {}),
    **_figure("DiagnosticsDisplay", lambda f: (f.raw, f.y), lambda f: f.weight),
    **_figure(
        "AttributableDisplay",
        lambda f: (f.raw, f.y, f.low),
        lambda f: f.which | f.weight | {"by": "half"},
    ),
    **_figure(
        "ProjectionDisplay",
        lambda f: (f.scenarios(), f.raw, f.y, f.low),
        lambda f: f.which | f.weight | {"by": ["path", "half"]},
    ),
    **_figure("PlaceboDisplay", lambda f: (f.raw, f.y, *f.pair), lambda f: f.refit),
    **_figure("SensitivityDisplay", lambda f: (f.raw, f.y, *f.pair), lambda f: f.refit),
    **_figure("SitesDisplay", lambda f: f.pair, _split),
    **_figure("ForestDisplay", lambda f: f.pair, _split),
    **_figure("SiteCurvesDisplay", options=_split),
}
QUESTIONS = RESULTS | REFITS | FIGURES

_OF_SITES = ("SitesDisplay", "ForestDisplay", "SiteCurvesDisplay")
# Pairs of the questions that a case may refuse, and when.
REFUSALS = [
    (["group_contrast"], lambda case: not case.by),
    (["modifier_contrast"], lambda case: not case.modifier),
    (["modification_test"], lambda case: not (case.by or case.modifier)),
    (["term_effect", "TermDisplay"], lambda case: case.covariate in (None, "exposure")),
    (
        ["lag_weights", "response_curve", "LagWeightsDisplay", "ResponseCurveDisplay"],
        lambda case: "surface" in case.term or case.term in ("two terms", "column"),
    ),
    # A placebo is the exposure of another year, which these tables do not all have.
    (["placebo_test", "PlaceboDisplay"], lambda case: case.step == "number" or case.grouped),
    (FAMILIES["cox"].unanswered, lambda case: case.family == "cox"),
    (
        ["attributable, forward", "PlaceboDisplay", "ProjectionDisplay"],
        lambda case: case.family == "cox",
    ),
    (FIGURES.keys() - {"plot", "ProjectionDisplay", *_OF_SITES}, lambda case: case.is_pooled),
    (_OF_SITES, lambda case: not case.is_pooled),
]


def subject(question):
    """Return the method or the display that a question asks."""
    return question.partition(",")[0]


def has_question(f, question):
    """Say whether the estimator has the method at all."""
    return question.endswith("Display") or hasattr(type(f.last), subject(question))


def may_refuse(case, question):
    asked = {question, subject(question)}
    return any(asked & set(names) and when(case) for names, when in REFUSALS)
