"""Get at the parts of a model that may be a regressor, a pipeline or a search."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from ._transformers import ExposureSplineInterpolator


def final_step(model: Any, X: Any = None) -> tuple[Any, Any]:
    """Return the last step of a fitted model, and X as that step takes it."""
    model = getattr(model, "best_estimator_", model)
    if not isinstance(model, Pipeline):
        return model, X
    if X is not None and len(model) > 1:
        X = model[:-1].transform(X)
    return final_step(model[-1], X)


def interpolator_of(model: Any) -> ExposureSplineInterpolator | None:
    """Return a pipeline's last interpolator, if it has one."""
    model = getattr(model, "best_estimator_", model)
    steps = [step for _, step in getattr(getattr(model, "pipeline_", model), "steps", [])]
    return next((s for s in steps[::-1] if isinstance(s, ExposureSplineInterpolator)), None)


def named_models(models: Any) -> dict[Any, Any]:
    """Return a dict, a list of (name, model) or a list of models as a dict."""
    if not isinstance(models, Mapping | list | tuple) or not models:
        raise ValueError(f"models must be a dict or a list of one or more; got {models!r}.")
    named: dict[Any, Any] = {}
    for position, item in enumerate(models.items() if isinstance(models, Mapping) else models):
        name, model = (
            item if isinstance(item, tuple) else (type(final_step(item)[0]).__name__, item)
        )
        named[f"{name} ({position})" if name in named else name] = model
    return named


def take_rows(data: Any, rows: Any) -> Any:
    """Return rows of a frame, a series or an array, by position."""
    if hasattr(data, "iloc"):
        return data.iloc[rows]
    if hasattr(data, "column_names"):  # an Arrow table
        return data.take(np.arange(len(data))[rows])
    return (data if hasattr(data, "shape") else np.asarray(data))[rows]
