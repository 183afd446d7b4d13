"""What the displays ask of one fitted model or of several."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from .._estimators import LagEstimator, TwoStageModel
from .._pipelines import final_step, interpolator_of, named_models
from .._results.reporting import Naming
from .._terms import LagTerm
from .._typing import Column, Label, TableLike
from .._warn import warn
from ..exceptions import ExtrapolationWarning
from ._calendar import in_calendar_order
from ._style import number
from ._types import Curves, Models, Reference, WhichExposure

_ONE_CURVE_COLUMNS = 4  # of a result: the grid, the estimate and its two limits
_PERCENTILE_NAMES = {
    1: "1st percentile",
    5: "5th percentile",
    10: "10th percentile",
    25: "25th percentile",
    50: "median",
    75: "75th percentile",
    90: "90th percentile",
    95: "95th percentile",
    99: "99th percentile",
}
EXTRAPOLATION = "In part an extrapolation"


def _named(estimator: Models) -> dict[Label, BaseEstimator]:
    several = isinstance(estimator, Mapping | list | tuple)
    return named_models(estimator) if several else {"": estimator}


def answering_step(model: BaseEstimator, X: TableLike | None = None) -> tuple[LagEstimator, Any]:
    """Do `final_step`, for a display that draws one fit."""
    step, features = final_step(model, X)
    if isinstance(step, TwoStageModel):
        raise ValueError(
            "This display draws one fit, and a TwoStageModel has one for each site. Use its "
            "plot(), SiteCurvesDisplay or ForestDisplay; or pass model.estimators_[site]."
        )
    return step, features


def regressors(estimator: Models) -> dict[str, LagEstimator]:
    """Return the last step of each model, by name. A single model's name is empty."""
    return {str(name): answering_step(model)[0] for name, model in _named(estimator).items()}


def first_model(estimator: Models, exposure: WhichExposure) -> tuple[LagEstimator, str]:
    """Return the first regressor, and the name of the exposure in question."""
    model = next(iter(regressors(estimator).values()))
    model.exposure_quantiles(0.5, exposure=exposure)  # refuses no fit, and a wrong name
    terms = lag_terms(model)
    if exposure is None:
        return model, next(iter(terms), "None")
    column: object
    if hasattr(exposure, "column"):  # a term
        column = exposure.column
    elif isinstance(exposure, Iterable) and np.asarray(exposure).ndim:  # a wide table's columns
        column = tuple(exposure)
    else:
        column = exposure
    named = (name for name, own in terms.items() if column in (name, own[0].column))
    return model, str(next(named, column))


def lag_terms(model: LagEstimator) -> dict[str, list[LagTerm]]:
    """Return the terms of each exposure, with a `LagModel`'s own exposure first."""
    columns = dict.fromkeys(str(term.column) for term in model.lag_terms_)
    # A wide table's columns are no exposure's name, but they come in the same order.
    unnamed = iter(name for name in model.exposures_ if name not in columns)
    terms = {
        column if column in model.exposures_ else next(unnamed, column): [
            term for term in model.lag_terms_ if str(term.column) == column
        ]
        for column in columns
    }
    form = getattr(model, "form_", None)
    own = getattr(form[0] if isinstance(form, list) else form, "column", None)
    return dict(sorted(terms.items(), key=lambda item: item[1][0].column != own))


def collect(estimator: Models, result: Callable[[LagEstimator], pd.DataFrame | Curves]) -> Curves:
    """Return one curve for each model, and for each of its terms and levels."""
    curves = {}
    for name, model in regressors(estimator).items():
        found = result(model)
        parts = found if isinstance(found, dict) else {"": found}
        for part, frame in parts.items():
            for level, curve in _split(frame).items():
                curves[joined(name, str(part), level)] = curve
    return curves


def _split(frame: pd.DataFrame) -> Curves:
    """Return a curve for each value of the columns before the grid, unless they share one."""
    if frame.shape[1] == _ONE_CURVE_COLUMNS:
        return {"": frame}
    if frame.iloc[:, 0].isna().all():  # a term that serves all levels, beside one that has them
        return _split(frame.iloc[:, 1:])
    grouped = frame.iloc[:, 1:].groupby(frame.iloc[:, 0].to_numpy(), sort=False)
    found = dict(list(grouped))
    parts = {level: found[level].copy() for level in in_calendar_order(list(found))}
    for level, part in parts.items():
        part.attrs = {k: v.get(level) if isinstance(v, dict) else v for k, v in frame.attrs.items()}
    first, *others = parts.values()
    if all(np.array_equal(first, other) for other in others):  # shared lag weights
        return _split(first)
    return {
        joined(str(level), inner): curve
        for level, part in parts.items()
        for inner, curve in _split(part).items()
    }


def joined(*labels: str | None) -> str:
    """Join the labels that are not empty."""
    return ", ".join(filter(None, labels))


def leading_curve(curves: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Return the first curve, whose grid and measure stand for those of all."""
    return next(iter(curves.values()))


class ModifierValues(NamedTuple):
    """The values of a modifier at which to draw."""

    by_label: dict[str, float | None]  # None leaves it at its mean
    notes: list[str]


def modifier_values(
    model: LagEstimator, exposure: str, modifier: ArrayLike | None, naming: Naming
) -> ModifierValues:
    """Return the values of the modifier by their label, and a note if it is at its mean."""
    own = lag_terms(model).get(exposure, [])
    name = next((term.modifier for term in own if term.modifier is not None), None)
    if modifier is None:
        notes = [] if name is None else [f"At the mean of {naming.name(name)}"]
        return ModifierValues({"": None}, notes)
    values = pd.Series(modifier if np.ndim(modifier) else [modifier])
    texts = values.map("{:g}".format) if values.dtype.kind in "iuf" else values.astype(str)
    labels = [
        f"{naming.name(name or 'Modifier')} {naming.amount(name, text)}"
        for text in texts.str.removesuffix(" 00:00:00")
    ]
    return ModifierValues(dict(zip(labels, values, strict=True)), [])


def lag_label(estimator: Models) -> str:
    """Return "Lag" with its unit, if the models agree on one."""
    steps = {
        getattr(final_step(model)[0], "step_", None) or getattr(interpolator_of(model), "step_", "")
        for model in _named(estimator).values()
    }
    if not all(hasattr(model, "feature_names_in_") for model in regressors(estimator).values()):
        return "Lag"  # a bare array may hold integrals, over a window of unknown length
    count, _, unit = (steps.pop() if len(steps) == 1 else "").partition(" ")
    if not unit:
        return "Lag (steps)" if count in ("", "1") else f"Lag (steps of {count})"
    return f"Lag ({unit}s)" if count == "1" else f"Lag (steps of {count} {unit})"


def percentile_name(model: LagEstimator, exposure: WhichExposure, value: float) -> str:
    """Return a name such as "99th percentile", if the value is one of those that papers use."""
    found = model.exposure_quantiles(np.array(list(_PERCENTILE_NAMES)) / 100, exposure=exposure)
    same = [
        name
        for name, at in zip(_PERCENTILE_NAMES.values(), found, strict=True)
        if np.isclose(at, value, rtol=1e-9, atol=0)  # equal but for rounding
    ]
    return same[0] if len(same) == 1 else ""  # a value that is several of them has no one name


def reference_name(
    model: LagEstimator, exposure: WhichExposure, given: Reference | None, value: float
) -> str:
    """Return what the reference ``value`` is, such as "median", from how it was ``given``."""
    if isinstance(given, str | pd.DataFrame):
        return "minimum risk"
    return percentile_name(model, exposure, value)


def amount(naming: Naming, column: Column, value: float) -> str:
    """Return a value of a column with its unit, such as "28 °C"."""
    return naming.amount(column, number(value))


def reference_text(text: str, given: Reference | None) -> str:
    """Return a reference for a caption, which says if it was found as the minimum risk."""
    return text if is_number(given) else f"{text} (minimum risk)"


def is_number(value: object) -> bool:
    """Say whether an exposure was chosen by the caller, rather than found in the data."""
    return not (value is None or isinstance(value, str | pd.DataFrame))


@contextmanager
def warnings_as_notes(chosen: bool) -> Iterator[list[str]]:
    """Yield the notes for a panel. An extrapolation also warns, if the caller has ``chosen`` it."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        warnings.filterwarnings("ignore", ".*point the other way")  # results have a note of it
        yield notes
    distinct = dict.fromkeys((str(each.message), each.category) for each in caught)
    if any(category is ExtrapolationWarning for _, category in distinct):
        notes.append(EXTRAPOLATION)
    for message, category in distinct:
        if chosen or category is not ExtrapolationWarning:
            warn(message, category)
