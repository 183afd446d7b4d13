"""Read a table's columns the way that a model's terms need them."""

import numbers
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._families import Family
from .._frame.lag_columns import LagColumns
from .._frame.table import Table, as_labels, as_numbers, as_vector, listing
from .._frame.times import as_times
from .._inference.model import Covariate, Model, Rows
from .._splines.window import natural_operator
from .._terms.bases import LevelBasis
from .._terms.exposure import ExposureTerm
from .._typing import Array
from ..exceptions import IncompleteHistoryWarning


def read_outcome(y: Any, table: Table, family: Family) -> Array:
    """Return y as floats, with NaN where it is missing."""
    if y is None:
        raise ValueError("This model requires y to be passed, but the target y is None.")
    name = "y" if getattr(y, "name", None) in (None, "", "y") else f"y ({y.name})"
    values = as_vector(y, name, table)
    impossible = ~family.supports(values) & ~np.isnan(values)
    if impossible.any():
        kind = "negative" if (values[impossible] < 0).all() else "impossible"
        raise ValueError(
            f"{name} has {impossible.sum()} {kind} values, such as {values[impossible][0]:g} at "
            f"position {impossible.argmax()}, but family={family.name!r} needs {family.support}. "
            "Correct them, set them to NaN, or choose another family."
        )
    return values


def read_weight(sample_weight: Any, table: Table) -> Array:
    if sample_weight is None:
        return np.ones(len(table))
    if isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(len(table), sample_weight)
    weight = as_vector(sample_weight, "sample_weight", table)
    if not (weight >= 0).all():
        raise ValueError("sample_weight has negative or missing values. Use 0 to leave a row out.")
    if not weight.any():
        raise ValueError("sample_weight is zero in every row. Give some rows a positive weight.")
    return weight


def feature_names(columns: LagColumns, integrals: bool, bare_names: list[str] | None) -> list[str]:
    """Return the columns that an exposure term reads."""
    if bare_names is not None:
        return bare_names
    return columns.integrals if integrals else columns.lags


def has_history(table: Table, columns: LagColumns, features: Array, bare: bool) -> Array:
    known = ~np.isnan(features.sum(axis=1))
    if bare:
        return known
    flags = table.matrix([columns.complete])[:, 0]
    if ((flags != 0) & (flags != 1) & ~np.isnan(flags)).any():
        raise ValueError(
            f"{columns.complete!r} must be 0 or 1, so the lag columns have been changed. Put any "
            "scaling before ExposureSplineInterpolator; the model itself needs none."
        )
    return known & (flags == 1)


def covariate_values(column: pd.Series, covariate: Covariate) -> Array:
    """Return numbers, seconds or level codes, with NaN where the column is missing."""
    name = covariate.column
    if covariate.levels is not None:
        random = isinstance(covariate.basis, LevelBasis) and covariate.basis.random
        codes = level_codes(column, name, covariate.levels, allow_unseen=random)
        return np.where(codes == -1, np.nan, codes)
    if column.isna().all():
        return np.full(len(column), np.nan)
    times = as_times(column, name, covariate.day_first)
    if times.is_date != covariate.is_date:
        kinds = ("dates", "numbers") if covariate.is_date else ("numbers", "dates")
        raise ValueError(f"{name!r} held {kinds[0]} in fit but holds {kinds[1]} now. Convert it.")
    return times.values


def level_codes(column: pd.Series, name: str, levels: list[Any], allow_unseen: bool) -> Array:
    labels = as_labels(column, name)
    codes = labels.recode(levels)
    if not allow_unseen and (codes == -2).any():
        raise ValueError(
            f"{name!r} has levels that fit never saw: {listing(labels[codes == -2].present())}. "
            f"It knows {listing(levels)}. Fit with rows of every level, or use "
            f"RandomEffect({name!r}), which gives a new level no effect."
        )
    return codes


@dataclass
class Reading:
    """A table read for a fitted model, with what was unknown filled in."""

    table: Table
    rows: Rows
    complete: Array
    filled_history: Array
    filled_columns: dict[str, int]

    def warn_if_filled(self) -> None:
        if self.filled_history.any():
            warnings.warn(
                f"{self.filled_history.sum()} of {len(self.rows)} rows lack a complete exposure "
                "history, so the exposure's training mean stands in for what is missing. Supply "
                "the earlier rows or series=, or keep only the rows of complete_rows(X).",
                IncompleteHistoryWarning,
                stacklevel=3,
            )
        if self.filled_columns:
            counts = ", ".join(f"{name!r} in {n} rows" for name, n in self.filled_columns.items())
            warnings.warn(
                f"Covariates are missing ({counts}), so their mean effect in training stands in. "
                "Fill them in, or keep only the rows of complete_rows(X).",
                UserWarning,
                stacklevel=3,
            )


def _fill(table: Table, term: ExposureTerm, features: Array, unknown: Array) -> Array:
    exposure, features = term.exposure, features.copy()
    columns = exposure.columns
    if exposure.bare:
        typical = term.sustained(np.array([exposure.mean]))
        return np.where(np.isnan(features), typical, features)
    lags = np.nan_to_num(table.matrix(columns.lags)[unknown], nan=exposure.mean)
    if term.uses_integrals:
        lags = lags @ natural_operator(columns.n_lags, columns.n_integrals)
    features[unknown] = lags
    return features


def term_columns(table: Table, model: Model, term: ExposureTerm, integrals: bool) -> Array:
    """Return an exposure's integrals or lags."""
    bare_names = None
    if term.exposure.bare:
        named = {model.offset, model.by, *(covariate.column for covariate in model.covariates)}
        bare_names = [name for name in table.names if name not in named]
    return table.matrix(feature_names(term.exposure.columns, integrals, bare_names))


def read_rows(table: Table, model: Model) -> Reading:
    """Read what ``model`` needs from ``table``."""
    complete, filled_history = np.ones(len(table), bool), np.zeros(len(table), bool)
    all_features, filled_columns = [], {}
    for term in model.exposures:
        name = term.exposure.name
        if not term.exposure.bare and term.exposure.columns.complete not in table.names:
            raise ValueError(
                f"X lacks the lag columns of {name!r} that the model was fitted with. A regressor "
                "takes the output of the steps before it: pass pipeline[:-1].transform(X)."
            )
        features = term_columns(table, model, term, term.uses_integrals)
        complete &= has_history(table, term.exposure.columns, features, term.exposure.bare)
        unknown = np.isnan(features.sum(axis=1))
        filled_history |= unknown
        all_features.append(_fill(table, term, features, unknown) if unknown.any() else features)

    def column(name: str) -> pd.Series:
        return table.column(table.resolve(name, "The fitted model"))

    values = [covariate_values(column(c.column), c) for c in model.covariates]
    missing = {c.column: np.isnan(v) for c, v in zip(model.covariates, values, strict=True)}
    offset = np.zeros(len(table))
    if model.offset is not None:
        offset = as_numbers(column(model.offset), model.offset)
        missing[model.offset] = np.isnan(offset)
        offset = np.nan_to_num(offset, nan=model.mean_offset)
    for name, rows in missing.items():
        if rows.any():
            complete &= ~rows
            filled_columns[name] = int(rows.sum())

    groups = np.zeros(len(table), int)
    if model.by is not None:
        groups = level_codes(column(model.by), model.by, model.levels, allow_unseen=False)
        if (groups < 0).any():
            raise ValueError(
                f"{model.by!r} is missing in {(groups < 0).sum()} rows, so their response curve "
                "is unknown. Fill it in or drop those rows."
            )
    return Reading(
        table, Rows(all_features, values, offset, groups), complete, filled_history, filled_columns
    )
