"""The model that all areas share: the user's `LagModel` of one area, made into one of all."""

from dataclasses import replace

import numpy as np

from .._common.aliases import Column
from .._design import is_nested
from .._frame.exposure import Levels, Rows, categories_of
from .._frame.table import as_list
from .._terms import Autoregressive, Factor, RandomEffect, Spatial, Strata, Term


def common_terms(
    terms: list[Term], rows: Rows, areas: Levels, series: list[Column], time: Column | None
) -> tuple[list[Term], list[str]]:
    """Return the terms with a level for each of the ``series``, and notes on any that are dropped.

    Given a ``time``, they also get a process that all areas share.
    """
    kept: list[Term] = []
    notes = []
    for term in terms:
        if isinstance(term, Strata):
            if not _lies_within(term.columns, rows, areas):
                raise ValueError(
                    f"Each area needs its own level, but the strata of {term!r} hold several "
                    f"areas. Add {areas.name!r} to their columns."
                )
            kept.append(replace(term, profile=True))
        elif _is_level_of_areas(term, rows, areas):
            notes.append(f"{term!r} is left out, since each area has a free level, which holds it.")
        else:
            refuse_division(term, rows, areas)
            kept.append(term)

    if not any(isinstance(term, Strata) for term in kept):
        kept.append(Strata(series if len(series) > 1 else series[0], profile=True))
    if time is not None and not any(isinstance(term, Autoregressive) for term in kept):
        kept.append(Autoregressive(time))
    return kept, notes


def refuse_division(term: Term, rows: Rows, areas: Levels) -> None:
    """Refuse a term that some areas share and others do not.

    It would take up a part of their departures, and the areas' scores hold all such terms fixed.
    """
    column = getattr(term, "by", None)
    if isinstance(term, RandomEffect):
        column = term.column
    elif isinstance(term, Autoregressive) and term.group is not None:
        column = None if _lies_within(term.group, rows, areas) else term.group
    if column is not None and _divides_map(column, rows, areas):
        raise ValueError(
            f"{term!r} differs between areas, but in SmallAreaModel all areas share their terms. "
            "For an effect that differs by region, name that in moderators=. For each area's own "
            f"season or trend, list Strata([{areas.name!r}, 'month']) or the like; and for its own "
            f"process, Autoregressive with group={areas.name!r}."
        )


def _is_level_of_areas(term: Term, rows: Rows, areas: Levels) -> bool:
    if not isinstance(term, Factor | RandomEffect | Spatial) or getattr(term, "calendar", None):
        return False
    return term._intercepts(rows) is not None and _divides_map(term.column, rows, areas)


def _lies_within(columns: Column, rows: Rows, areas: Levels) -> bool:
    """Say whether each level of the columns has the rows of only one area."""
    return is_nested(areas.read(rows).astype(float), categories_of(rows, columns, "Strata"), rows)


def _divides_map(columns: Column, rows: Rows, areas: Levels) -> bool:
    """Say whether any of the columns tells areas apart, and is the same within each."""
    for column in as_list(columns):
        codes = categories_of(rows, column, "by").read(rows)
        if codes.max() > 0 and is_nested(np.where(codes < 0, np.nan, codes), areas, rows):
            return True
    return False
