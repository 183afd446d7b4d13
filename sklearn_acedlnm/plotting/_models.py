"""What the displays ask of one fitted model or of several."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import product
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from .._common.aliases import Array, Column, Label, TableLike
from .._common.warn import warn
from .._estimators import LagEstimator, PooledEstimator
from .._frame.dates import DAY, to_dates
from .._frame.exposure import QUANTILE_LEVELS
from .._results.fitted import ModifierChoice
from .._results.reporting import Naming
from .._terms import ExposureTerm
from .._transformers.pipelines import final_step, interpolator_of, named_models
from ..exceptions import ExtrapolationWarning
from ._calendar import in_calendar_order
from ._style import LABEL_LETTERS, number
from ._types import Curves, Models, ModifierGrid, Reference, WhichExposure

_ONE_CURVE_COLUMNS = 4  # of a result: the grid, the estimate and its two limits
_LOW_AND_HIGH = (0.1, 0.9)  # the quantiles of a modifier at which curves are drawn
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
    if isinstance(step, PooledEstimator):
        raise ValueError(
            f"This display draws one fit, and a {type(step).__name__} has an effect for each site. "
            "Use its plot(), SiteCurvesDisplay or ForestDisplay; or for a TwoStageModel pass "
            "model.estimators_[site]."
        )
    return step, features


def regressors(estimator: Models) -> dict[str, LagEstimator]:
    """Return the last step of each model, by name. A single model's name is empty."""
    return {str(name): answering_step(model)[0] for name, model in _named(estimator).items()}


def first_model(estimator: Models, exposure: WhichExposure) -> tuple[LagEstimator, str]:
    """Return the first regressor, and the name of the exposure in question."""
    model = next(iter(regressors(estimator).values()))
    return model, model._results().terms_of(exposure)[0].exposure.name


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

    by_label: dict[str, ModifierChoice]  # None leaves them at their mean
    notes: list[str]


def modifier_values(
    terms: list[ExposureTerm], modifier: ModifierGrid, naming: Naming
) -> ModifierValues:
    """Return each curve's ``modifier=`` by its label, and a note on those left at their mean."""
    names = list(dict.fromkeys(each.name for term in terms for each in term.modifiers))
    if isinstance(modifier, Mapping):
        given = {str(name): values for name, values in modifier.items()}
    else:  # bare values are those of the first modifier
        given = {} if modifier is None else {next(iter(names), "Modifier"): modifier}
    is_named = isinstance(modifier, Mapping) or len(names) > 1
    by_label: dict[str, ModifierChoice] = {}
    for values in product(*(pd.Series(v if np.ndim(v) else [v]) for v in given.values())):
        held: dict[Column, Any] = dict(zip(given, values, strict=True))
        label = joined(*(f"{naming.name(k)} {naming.amount(k, _text(v))}" for k, v in held.items()))
        by_label[label] = (held or None) if is_named else next(iter(values), None)
    at_mean = [name for name in names if name not in given]
    return ModifierValues(by_label, [f"At the mean of {naming.names(at_mean)}"] if at_mean else [])


def _text(value: object) -> str:
    """Return a modifier's value, a number or a date, for a legend."""
    if isinstance(value, Real) and not isinstance(value, bool):
        return f"{value:g}".replace("-", "\N{MINUS SIGN}")
    return str(value).removesuffix(" 00:00:00")


def usual_modifier_values(terms: list[ExposureTerm]) -> Array | None:
    """Return a low and a high value of the terms' first modifier, or None if they have none."""
    modifier = next((each for term in terms for each in term.modifiers), None)
    if modifier is None:
        return None
    if modifier.variable.is_date:
        return np.asarray(to_dates(low_and_high(modifier.quantiles, step=DAY)))
    return low_and_high(modifier.quantiles)


def low_and_high(quantiles: Array, step: float | None = None) -> Array:
    """Return a column's 10th and 90th percentiles, rounded for a legend.

    They are multiples of ``step``, or else of about a hundredth of their distance.
    """
    values = np.interp(_LOW_AND_HIGH, QUANTILE_LEVELS, quantiles)
    if values[0] == values[1]:  # mostly one value, such as a rare yes or no
        values = quantiles[[0, -1]]
    if step is None:
        rounded = values.round(1 - math.floor(math.log10(np.ptp(values))))
    else:
        rounded = np.floor(values / step) * step
    return rounded.clip(quantiles[0], quantiles[-1]) if rounded[0] < rounded[1] else values


def sustained_label(naming: Naming, exposure: str) -> str:
    """Return the label of an axis of exposures that are held for a whole window."""
    if exposure not in naming:
        return f"Sustained {exposure}"
    heading = naming.heading(exposure)
    is_long = len(heading) + len(", sustained") > LABEL_LETTERS  # then keep the label on one line
    return f"{heading},\nsustained" if is_long else f"{heading}, sustained"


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
