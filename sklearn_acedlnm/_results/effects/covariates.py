"""The curves and levels of the covariate terms."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._common.aliases import Array, Column, Label
from ..._common.arguments import result_frame
from ..._common.docstrings import shared_docs
from ..._frame.dates import to_dates
from ..._frame.exposure import Numbers, Rows
from ..._frame.table import Table, listing
from ..._terms import (
    CovariateTerm,
    Linearization,
    Term,
    total,
)
from ..fitted import (
    Results,
    level_code,
    levels_of,
    stacked,
)

# The sizes of default grids. Each trades a smooth picture against the cost of more intervals.
_COVARIATE_POINTS = 201
_SURFACE_POINTS = 31  # along each axis of a `Tensor`
_MOST_TERMS_LISTED = 30  # in a message


@shared_docs
def term_effect(
    results: Results,
    column: Column | list[Column] | Term,
    at: ArrayLike | None = None,
    level: float = 0.95,
    *,
    simultaneous: bool = False,
    group: Label | None = None,
) -> pd.DataFrame:
    """Return a covariate's curve or levels, on the link scale.

    Curves and lines are centred over the training rows, and a factor is against its first
    level.

    Parameters
    ----------
    column : column name or term
        A column gives the sum of its terms; one of ``terms_`` gives that term alone.
    at : array-like, default=None
        Values of the column; None takes every level, or an even grid. For a `Tensor`, a
        row for each pair of values.
    {level}
    {simultaneous}
    {group}

    Returns
    -------
    DataFrame
        The column's values, ``estimate``, ``lower`` and ``upper``.
    """
    chosen = _covariates(results, column)
    by = levels_of(chosen)

    def question(code: int) -> pd.DataFrame:
        levels = [0 if term.by is None else code for term in chosen]
        grid, values = _grid(chosen, levels, at)

        def effect(coef: Array) -> Linearization:
            return total([t.at(values, coef, k) for t, k in zip(chosen, levels, strict=True)])

        bounds = results.limits(effect, "level", level, simultaneous)
        return result_frame(grid, bounds, results.link_measure)

    if group is not None:
        return question(level_code(by, group))
    if by is None:
        return question(0)
    return stacked([question(code) for code in range(len(by))], by.name, by.levels)


def _covariates(results: Results, column: Column | list[Column] | Term) -> list[CovariateTerm]:
    """Return the one term that ``column`` is, or the terms that read the same column."""
    pairs = zip(results.fit.requests, results.fit.terms, strict=True)
    terms = {request: term for request, term in pairs if isinstance(term, CovariateTerm)}
    if isinstance(column, Term):
        chosen = [term for request, term in terms.items() if request == column]
    else:
        name = str(tuple(column) if isinstance(column, list) else column)
        chosen = [term for term in terms.values() if [v.name for v in term.inputs] == [name]]
        if not chosen:  # the name that the user gave the term, where its input has another
            chosen = [t for r, t in terms.items() if str(getattr(r, "column", "")) == name]
    if not chosen:
        known = listing([repr(request) for request in terms], _MOST_TERMS_LISTED)
        raise ValueError(f"No term is on {column!r}. The terms are {known}.")
    first = chosen[0].inputs[0]
    if len({term.by.name for term in chosen if term.by is not None}) > 1:
        raise ValueError(f"The terms on {column!r} differ in by=. Pass one of terms_ instead.")
    # A column may be read both as numbers and as levels, which cannot share a grid.
    return [term for term in chosen if type(term.inputs[0]) is type(first)]


class _CovariateGrid(NamedTuple):
    """The points at which covariate terms are given."""

    shown: dict[str, ArrayLike]  # the first columns of the result
    features: Array  # the same points, as the terms' bases take them


def _grid(terms: list[CovariateTerm], levels: list[int], at: ArrayLike | None) -> _CovariateGrid:
    """Return the points ``at``, or by default every level or an even grid."""
    first = terms[0]
    variable = first.inputs[0]
    if isinstance(variable, Numbers):
        if at is None:
            return _even_grid(terms, levels)
        if len(first.inputs) == 1:
            frame = _as_series(at).to_frame(variable.name)
        else:
            frame = pd.DataFrame(at, columns=[each.name for each in first.inputs])
    else:
        labels = pd.Series(variable.levels) if at is None else _as_series(at)
        if len(variable.columns) > 1 or variable.name not in variable.columns:
            # No column holds these labels: they combine several, or are parts of a date.
            codes = np.array([level_code(variable, label) for label in labels], float)
            return _CovariateGrid({variable.name: labels.array}, codes)
        frame = labels.to_frame(variable.name)

    if frame.isna().any(axis=None):
        raise ValueError("at has missing values. Remove them.")
    shown, rows = {name: frame[name].array for name in frame}, Rows(Table(frame, False))
    if isinstance(variable, Numbers) and len(variable.columns) > 1:
        # The term read its dates from several columns, but the grid holds whole dates.
        return _CovariateGrid(shown, Numbers(list(frame), True).read(rows))
    return _CovariateGrid(shown, first.features(rows))


def _as_series(at: ArrayLike) -> pd.Series:
    return pd.Series(at if np.ndim(at) else [at])


def _even_grid(terms: list[CovariateTerm], levels: list[int]) -> _CovariateGrid:
    """Return a grid over the training range of each input, but over one period at most."""
    first, inputs = terms[0], terms[0].inputs
    bases = [term.basis(level) for term, level in zip(terms, levels, strict=True)]
    periods = [getattr(basis, "period", np.inf) for basis in bases]
    low, high = first.ranges[levels[0]].reshape(2, -1)
    if len(terms) == 1 and np.isfinite(periods[0]):
        # Keep to the part of the cycle that was seen: a summers-only season has no winter.
        low, high = np.array([[getattr(bases[0], end)] for end in ("low", "high")])
    n_points = _COVARIATE_POINTS if len(low) == 1 else _SURFACE_POINTS
    axes = np.linspace(low, np.minimum(high, low + max(periods)), n_points)

    shown: dict[str, ArrayLike] = {}
    columns = []
    for variable, mesh in zip(inputs, np.meshgrid(*axes.T, indexing="ij"), strict=True):
        points = mesh.ravel()
        shown[variable.name] = points
        if isinstance(variable, Numbers) and variable.is_date:
            shown[variable.name] = to_dates(points)
            points = np.round(points * 1e3) / 1e3  # seconds, to the milliseconds that are shown
        columns.append(points)
    return _CovariateGrid(shown, columns[0] if len(columns) == 1 else np.column_stack(columns))
