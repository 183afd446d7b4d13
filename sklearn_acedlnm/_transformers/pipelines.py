"""Get at the parts of a model that may be a regressor, a pipeline or a search."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline

from .._common.aliases import Label, RowValues, TableLike
from .._fitting import Estimate
from . import ExposureSplineInterpolator

# Several models, as the user may list them: by name, or as models or (name, model) pairs.
Models: TypeAlias = (
    Mapping[Label, BaseEstimator] | Sequence[BaseEstimator | tuple[Label, BaseEstimator]]
)


def final_step(model: BaseEstimator, X: TableLike | None = None) -> tuple[BaseEstimator, Any]:
    """Return the last step of a fitted model, and X as the steps before it hand it on."""
    model = _chosen_by_search(model)
    if not isinstance(model, Pipeline):
        return model, X
    if X is not None and len(model) > 1:
        X = model[:-1].transform(X)
    return final_step(model[-1], X)


def regressor_of(model: BaseEstimator) -> BaseEstimator:
    """Return the last step of a model, which need not be fitted."""
    regressor, _ = final_step(model)
    return regressor


def fitted_estimate(
    model: BaseEstimator, X: TableLike, y: RowValues, weight: RowValues | None
) -> Estimate:
    """Fit a model as its `fit` would, and return the estimate of its last step."""
    if hasattr(model, "_fit_rows"):
        return model._fit_rows(X, y, weight)
    if not isinstance(model, Pipeline):  # a search, which keeps no estimate of its best model
        model.fit(X, y, **({} if weight is None else {"sample_weight": weight}))
        return fitted_estimate(model.best_estimator_, X, y, weight)
    if len(model) > 1:
        head = model[:-1]
        # Under metadata routing, the steps say which of them want weights.
        routed = weight is not None and get_config()["enable_metadata_routing"]
        wanted = routed and head.get_metadata_routing().consumes("fit", ["sample_weight"])
        X = head.fit_transform(X, y, **({"sample_weight": weight} if wanted else {}))
        model.steps[:-1] = head.steps  # with memory=, it has fitted clones of them
    return fitted_estimate(model[-1], X, y, weight)


def interpolator_of(model: BaseEstimator) -> ExposureSplineInterpolator | None:
    """Return the last interpolator of a pipeline or of a fitted `LagModel`, if it has one."""
    model = _chosen_by_search(model)
    pipeline = getattr(model, "pipeline_", model)
    for _, step in reversed(getattr(pipeline, "steps", [])):
        if isinstance(step, ExposureSplineInterpolator):
            return step
    return None


def named_models(models: Models) -> dict[Label, BaseEstimator]:
    """Return the models by name.

    One without a name takes that of its regressor's class. A repeated name gets its position added.
    """
    if not isinstance(models, Mapping | list | tuple) or not models:
        raise ValueError(f"models must be a dict or a list of one or more; got {models!r}.")
    named: dict[Label, BaseEstimator] = {}
    items = models.items() if isinstance(models, Mapping) else models
    for position, item in enumerate(items):
        if isinstance(item, tuple):
            name, model = item
        else:
            name, model = type(regressor_of(item)).__name__, item
        if name in named:
            name = f"{name} ({position})"
        named[name] = model
    return named


def _chosen_by_search(model: BaseEstimator) -> BaseEstimator:
    """Return the best model of a fitted search, or any other model as it is."""
    return getattr(model, "best_estimator_", model)
