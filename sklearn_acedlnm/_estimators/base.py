"""The base of every estimator that has results. It holds settings, and hands each question on."""

import functools
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags

from .._common.aliases import Column, Seed
from .._common.arguments import check_integer
from .._common.threads import serial_blas
from .._fitting import FixedSmoothing
from .._old_formats import answer_as_saved
from .._results import attribution, checks, scenarios
from .._results.effects import coefficients, contrasts, covariates, curves, joint, modification_test
from .._results.fitted import Results
from .._results.prediction import predictions, samples
from .._results.reporting import description, summary
from .._results.uncertainty import Sampling
from .._saving.state import VersionedState
from . import refits
from .parameters import Terms, check_bool_or_auto
from .term_parameters import nested_parameters, with_parameter

P = ParamSpec("P")
R = TypeVar("R")
# The parameters that may hold terms, whose settings are then parameters too.
_HOLD_TERMS = ("exposure", "terms")
# With fewer draws, a 95% band would lie beyond them all. More would only cost memory.
_LEAST_DRAWS, _MOST_DRAWS = 20, 1_000_000


def _method(
    question: Callable[Concatenate[Results, P], R], reported: bool = True
) -> Callable[Concatenate["LagEstimator", P], R]:
    """Turn ``question(results, ...)`` into the method ``estimator.question(...)``.

    The method has the function's docstring and signature. If its answer is one that would be
    ``reported`` in a paper, it also warns of failed model checks, once for each fit.
    """

    @functools.wraps(question)
    def method(self: "LagEstimator", /, *args: P.args, **kwargs: P.kwargs) -> R:
        results = self._results()
        results.fit.family.require_answer(question.__name__)
        with serial_blas():
            answer = answer_as_saved(question, results, *args, **kwargs)
        if reported:
            checks.warn_once(results.fit)
        return answer

    signature = inspect.signature(question)
    first, *others = signature.parameters.values()
    own = first.replace(name="self", annotation=first.empty)
    method.__signature__ = signature.replace(parameters=[own, *others])  # type: ignore[attr-defined]
    return method


class LagEstimator(VersionedState, RegressorMixin, BaseEstimator, ABC):
    """An estimator whose methods are the functions of `_results`.

    A subclass has the parameters below, fits, and returns its fit from `_results`. For the methods
    that refit, it also has what `refits.Refittable` lists.
    """

    family: str
    terms: Terms
    offset: Column | None
    theta: float | None
    smoothing: FixedSmoothing
    covariance: str
    n_draws: int
    smoothing_uncertainty: bool | str
    max_iter: int
    tol: float
    verbose: int
    random_state: Seed

    predict = _method(predictions.predict, reported=False)
    complete_rows = _method(predictions.complete_rows, reported=False)
    score = _method(predictions.score, reported=False)
    log_likelihood = _method(predictions.log_likelihood, reported=False)
    residuals = _method(predictions.residuals, reported=False)
    exposure_quantiles = _method(curves.exposure_quantiles, reported=False)
    check = _method(checks.check, reported=False)
    summary = _method(summary.summary, reported=False)
    describe = _method(description.describe)
    predict_interval = _method(predictions.predict_interval)
    sample_y = _method(samples.sample_y)
    exposure_effect = _method(predictions.exposure_effect)
    lag_weights = _method(curves.lag_weights)
    mixture_weights = _method(curves.mixture_weights)
    response_curve = _method(curves.response_curve)
    term_effect = _method(covariates.term_effect)
    sustained_response = _method(contrasts.sustained_response)
    rate_ratio = _method(contrasts.rate_ratio)
    exposure_lag_surface = _method(contrasts.exposure_lag_surface)
    contrast = _method(joint.contrast)
    interaction = _method(joint.interaction)
    group_contrast = _method(contrasts.group_contrast)
    modifier_contrast = _method(contrasts.modifier_contrast)
    minimum_risk = _method(contrasts.minimum_risk)
    attributable = _method(attribution.attributable)
    project = _method(scenarios.project)
    overall_coefficients = _method(coefficients.overall_coefficients)
    modification_test = _method(modification_test)
    association_test = refits.association_test
    placebo_test = refits.placebo_test
    sensitivity = refits.sensitivity

    @abstractmethod
    def _results(self) -> Results:
        """Return the results object, or raise if there is no fit."""

    def _sampling(self) -> Sampling:
        """Check and return the settings of intervals, which may be changed after a fit."""
        check_bool_or_auto(self.smoothing_uncertainty, "smoothing_uncertainty")
        if not isinstance(self.covariance, str) or self.covariance not in ("model", "robust"):
            raise ValueError(f'covariance must be "model" or "robust"; got {self.covariance!r}.')
        n_draws = check_integer(self.n_draws, "n_draws", _LEAST_DRAWS, _MOST_DRAWS)
        robust = self.covariance == "robust"
        return Sampling(n_draws, self.smoothing_uncertainty, robust, expects_line=True)

    @property
    def coef_(self) -> pd.Series:
        """The coefficients, by term."""
        return coefficients.coef(self._results())

    @property
    def covariance_(self) -> pd.DataFrame:
        """The covariance of the coefficients."""
        return coefficients.covariance(self._results())

    @property
    def qaic_(self) -> float:
        """The quasi-AIC of a quasi-Poisson fit, at its own scale. See also `compare_models`."""
        report = self._results().fit.report
        return report.qaic(report.scale)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters.

        Parameters
        ----------
        deep : bool, default=True
            Also give each term and its settings, as ``terms__0`` and ``terms__0__n_basis``.

        Returns
        -------
        dict
            The values by name.
        """
        params = super().get_params(deep)
        if deep:
            for name in _HOLD_TERMS:
                params.update(nested_parameters(name, params.get(name)))
        return params

    def set_params(self, **params: Any) -> Self:
        """Set parameters, including those of terms.

        Parameters
        ----------
        **params
            Values by the names that `get_params` gives.

        Returns
        -------
        self
            The estimator.
        """
        own = [name for name in _HOLD_TERMS if name in self.get_params(deep=False)]
        nested = [key for key in params if "__" in key and key.partition("__")[0] in own]
        super().set_params(**{key: value for key, value in params.items() if key not in nested})
        # A whole term is set before any of its settings.
        for key in sorted(nested, key=lambda key: key.count("__")):
            name, *path = key.split("__")
            setattr(self, name, with_parameter(name, getattr(self, name), path, params[key]))
        return self

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.target_tags.positive_only = self.family != "gaussian"
        return tags
