"""The terms that ``terms="auto"`` gives to a table's columns."""

import numpy as np
import pandas as pd

from .._common.aliases import Array
from .._frame.dates import holds_dates
from .._frame.table import Table, as_labels, numbers_unless_labels
from .._terms import Factor, Linear, RandomEffect, Smooth, Term

# Labels with more levels get a random effect. It is a judgement: weekdays and months stay free,
# and many levels, each with few rows, are shrunk.
MOST_FACTOR_LEVELS = 20
# Numbers with fewer distinct values get a line: even one cubic piece has four coefficients.
FEWEST_SMOOTH_VALUES = 4


def terms_for_columns(table: Table, names: list[str], y: Array) -> tuple[list[Term], list[str]]:
    """Return a term for each of ``names``, and notes on those that get none."""
    terms, notes = [], []
    for name in names:
        term = _term_for(table.column(name), name, y)
        if term is None:
            notes.append(f"{name!r} is constant, so it has no term.")
        else:
            terms.append(term)
    return terms, notes


def _term_for(column: pd.Series, name: str, y: Array) -> Term | None:
    """Return the term that suits a column's kind, or None if the column is constant."""
    if holds_dates(column) or column.dtype.kind == "m":  # dates or durations
        return Smooth(name) if column.nunique() > 1 else None
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _term_for_labels(column, name)
    values = numbers_unless_labels(column, name)
    if values is None:
        return _term_for_labels(column, name)
    return _term_for_numbers(values, name, y)


def _term_for_labels(column: pd.Series, name: str) -> Term | None:
    n_levels = len(as_labels(column, name).present())
    # With under two rows for each label, it is an identifier, or numbers that hold a typo.
    if n_levels > max(MOST_FACTOR_LEVELS, len(column) / 2):
        raise ValueError(
            f'terms="auto" cannot use {name!r}: it is text with {n_levels} different values in '
            f"{len(column)} rows. If it should be numbers, correct the cells that are not; "
            "otherwise drop it, or list the terms."
        )
    if n_levels < 2:
        return None
    return Factor(name) if n_levels <= MOST_FACTOR_LEVELS else RandomEffect(name)


def _term_for_numbers(values: Array, name: str, y: Array) -> Term | None:
    known = ~np.isnan(values + y)
    if known.sum() > 2 and np.ptp(y[known]) > 0 and np.array_equal(values[known], y[known]):
        raise ValueError(
            f'The column {name!r} is a copy of y, and terms="auto" would explain y with itself. '
            "Drop it from X, or list the terms."
        )
    n_values = len(pd.unique(values[~np.isnan(values)]))
    if n_values < 2:
        return None
    return Smooth(name) if n_values >= FEWEST_SMOOTH_VALUES else Linear(name)
