"""Puts a question to a model, so that one saved in an older format answers as it always did."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

import numpy as np
import pandas as pd

from .._common.aliases import Array
from .._results.attribution import Lines
from .._results.fitted import Fit, Results
from .._results.uncertainty import Comparison
from .format1_posterior import Format1Posterior
from .format3_departure import ExtendedFit, Format3Posterior
from .format4_tests import saved_modification_test

P = ParamSpec("P")
R = TypeVar("R")


def answer_as_saved(
    question: Callable[Concatenate[Results, P], R],
    results: Results,
    /,
    *args: P.args,
    **kwargs: P.kwargs,
) -> R:
    """Return ``question(results, ...)``, which for any other model is all that this does."""
    name, posterior = question.__name__, results.fit.posterior
    if name == "modification_test" and not results.fit.report.exact_burdens:  # before format 5
        question = cast(Any, saved_modification_test)
    if isinstance(posterior, Format3Posterior):
        saved = {field.name: getattr(results.fit, field.name) for field in fields(Fit)}
        fit = ExtendedFit(**saved, of_burden=name in ("attributable", "project"))
        return question(replace(results, fit=fit), *args, **kwargs)
    if not isinstance(posterior, Format1Posterior):
        return question(results, *args, **kwargs)
    if name == "attributable":
        return question(_DrawnTotals(**vars(results)), *args, **kwargs)
    answer = question(results, *args, **kwargs)
    if name == "predict_interval":
        asked = inspect.signature(question).bind(results, *args, **kwargs)
        asked.apply_defaults()
        _draw_outcomes(answer, results, posterior, asked.arguments)
    return answer


def _draw_outcomes(
    frame: pd.DataFrame, results: Results, posterior: Format1Posterior, asked: dict[str, Any]
) -> None:
    """Put limits from draws in a result of ``predict_interval``, if it is for single outcomes."""
    fit = results.fit
    of_trials = fit.family_name == "binomial" and asked["sample_weight"] is not None
    if asked["kind"] == "observation" and not (of_trials and np.any(asked["sample_weight"] != 1)):
        rows = results.rows(asked["X"])
        limits = posterior.observation_limits(fit, rows, results.sampling, asked["level"])
        frame["lower"], frame["upper"] = limits.astype(float)


@dataclass
class _DrawnTotals(Results):
    """The results of format 1, in which a total against a known reference has limits from draws."""

    def compare(self, comparison: Comparison, level: float, simultaneous: bool = False) -> Array:
        lines = comparison
        if not isinstance(lines, Lines) or lines.size > 1 or any(b.searched for b in lines.burdens):
            return super().compare(comparison, level, simultaneous)
        posterior = self.fit.posterior
        assert isinstance(posterior, Format1Posterior)
        # The number falls as the L of `Lines` rises.
        limits = posterior.attributable_limits(self.fit, lines.burdens, self.sampling, level)
        numbers = limits[[0, 2, 1]]
        if self.fit.family.link_name == "identity":
            return -numbers
        return np.log1p(-numbers / lines.events)
