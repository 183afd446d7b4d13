"""From a regressor's settings to the full list of terms, and the exposure of each lag term."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Literal

import numpy as np
import pandas as pd

from .._common.aliases import Array, Column
from .._families import Family
from .._frame.exposure import (
    Categories,
    Exposure,
    LagColumns,
    Rows,
    calibration_columns,
    categories_of,
    refuse_unnamed_window,
)
from .._frame.table import listing
from .._terms import Factor, LagTerm, MovingAverage, Polynomial, Tensor, Term
from . import risk_sets
from .automatic import terms_for_columns
from .spans import is_sum_of_lines


@dataclass(frozen=True)
class Specification:
    """What the regressor ``owner`` asks for.

    ``preset`` gives the lag term of an exposure that no term names, from that exposure and the
    names of all. ``reads`` is what that term reads. ``added`` are those of the ``terms`` that
    ``adjust="auto"`` chose, which no message may ask the user to remove.
    """

    owner: str
    family: Family
    terms: Term | Sequence[Term] | str | None
    offset: Column | None
    by: Column | None
    preset: Callable[[Exposure, list[str]], LagTerm]
    reads: Literal["lags", "integrals"]
    needs_exposure: bool  # whether a model without any lag term is refused
    raw_scale: bool  # as in `Sample`
    added: Sequence[Term] = ()


def column_name(rows: Rows, column: object, role: str) -> str | None:
    """Return the name of the one column that a setting names, if it names any."""
    if not isinstance(column, Hashable):
        raise ValueError(f"{role} must be the name of one column of X, not its values.")
    return None if column is None else rows.table.resolve(column, role)


def listed_terms(terms: object) -> list[Term]:
    """Return None, one term or a list of them as a list."""
    if terms is None:
        return []
    if isinstance(terms, Term):
        return [terms]
    if not isinstance(terms, list | tuple) or not all(isinstance(term, Term) for term in terms):
        raise ValueError(
            'terms must be "auto" or a list of terms, such as '
            f"[Smooth('date'), Factor('dow'), CrossBasis('temp')]; got {terms!r}."
        )
    return list(terms)


def choose_terms(
    rows: Rows, y: Array, wanted: Specification
) -> tuple[list[Term], list[LagTerm], list[str]]:
    """Return the listed terms with those they imply, the presets, and notes on the choice.

    ``rows.exposures`` gets the exposure of each lag term.
    """
    table = rows.table
    notes: list[str] = []
    # The columns that have a use already.
    taken = {column_name(rows, wanted.offset, "offset"), column_name(rows, wanted.by, "by")}
    if isinstance(wanted.terms, str) and wanted.terms == "auto":
        taken.update(name for each in rows.lagged for name in each.window + each.integrals)
        taken.update(calibration_columns(table))
        if wanted.family.follows_people:
            taken.update(risk_sets.axis_columns(rows))
        names = [] if table.bare else [name for name in table.names if name not in taken]
        terms, notes = terms_for_columns(table, names, y)
    else:
        terms = listed_terms(wanted.terms)
    if wanted.family.follows_people:
        terms = risk_sets.with_risk_sets(rows, terms)
    for term in terms:
        if isinstance(term, LagTerm):
            for each in (term, *term._lagged_modifiers()):
                for column in each._columns():
                    rows.exposures[column] = _named_exposure(rows, each, column)
            _check_modifiers(rows, term)
        else:
            _refuse_exposure_as_covariate(rows, term)
    taken.update(name for term in terms for each in term._variables(rows) for name in each.columns)
    presets = _presets(rows, wanted, taken)
    _refuse_repeats(rows, terms)
    _note_single_lags(rows, [term for term in [*presets, *terms] if isinstance(term, LagTerm)])
    return terms + _main_effects(rows, [*presets, *terms]), presets, notes


def _named_exposure(rows: Rows, term: LagTerm, column: Column) -> Exposure:
    """Return an exposure that a lag term names.

    An array has no names, so its column k is called "xk".
    """
    table = rows.table
    lagged = {columns.exposure: columns for columns in rows.lagged}
    if columns := lagged.get(str(column)) or lagged.get(f"x{column}"):
        if term._first_column_lag():
            raise ValueError(
                f"first_lag of {term!r} is for the columns of a wide table. To leave out the "
                "shortest lags of a series, use min_lag=, or lags= in a MovingAverage."
            )
        return Exposure(columns)
    if isinstance(column, tuple) and str(column) not in table.names:
        return _wide_exposure(rows, term, column)
    if str(column) in table.names or (table.bare and f"x{column}" in table.names):
        raise ValueError(
            f"{term!r} needs the history of {column!r}, and X has no lag columns of it. Put "
            f"ExposureSplineInterpolator with {column!r} among its exposures before this step, or "
            "use LagModel."
        )
    raise ValueError(
        f"{term!r} names the column {column!r}, which is not in the data. "
        + (f"The exposures are {listing(list(lagged))}. " if lagged else "")
        + "Correct the name, and list it among the exposures of ExposureSplineInterpolator."
    )


def _wide_exposure(rows: Rows, term: LagTerm, columns: Column) -> Exposure:
    """Return the exposure of a term that lists a column for each lag.

    It is named for what the columns' names share, such as "pm" for "pm_0", "pm_1" and so on.
    """
    names = rows.names(columns, type(term).__name__)
    if len(set(names)) < len(names):
        raise ValueError(f"{term!r} lists a column twice. List each lag once, most recent first.")
    first_lag = term._first_column_lag()
    for other in rows.exposures.values():
        if other.names == names:
            if other.first_lag != first_lag:
                raise ValueError(
                    f"{term!r} lists the columns of another lag term, in which they start at lag "
                    f"{other.first_lag}. Give both the same first_lag."
                )
            return other
        if shared := [name for name in names if name in (other.names or ())]:
            raise ValueError(
                f"{term!r} shares {shared[0]!r} with another lag term, but lists other columns, so "
                "results would not add the two up. Give both the same list, and choose each "
                "term's lags with max_lag= and min_lag=."
            )
    letters = takewhile(lambda column: len(set(column)) == 1, zip(*names, strict=False))
    name = "".join(column[0] for column in letters).rstrip("0123456789_-. ")
    others = [each.name for each in rows.exposures.values()] + [c.exposure for c in rows.lagged]
    if not name or name in others:
        name = f"{names[0]} to {names[-1]}"
    return Exposure(LagColumns(name, first_lag + len(names) - 1), names)


def _check_modifiers(rows: Rows, term: LagTerm) -> None:
    """Refuse modifiers that results could not tell from each other, or from the exposure."""
    names = [term._modifier_variable(each, rows).name for each in term._modifiers(rows)]
    if set(names) & set(term._exposure_names(rows)):
        raise ValueError(
            f"The modifier of {term!r} is its own exposure. For an effect that changes with "
            "the exposure, use Ace or CrossBasis."
        )
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(
            f"{term!r} has {repeated[0]!r} twice among its modifiers. Keep one, or put the other "
            "in a column of its own."
        )


def _refuse_exposure_as_covariate(rows: Rows, term: Term) -> None:
    """Refuse a term that would hold a part of an exposure's effect, unknown to its results."""
    for name in (name for each in term._variables(rows) for name in each.columns):
        if same_step := rows.same_step(name):
            raise ValueError(
                f"{term!r} names the exposure, which the lag term already models. Remove the "
                f"term, or name its same-step value, {same_step!r}."
            )


def _presets(rows: Rows, wanted: Specification, taken: set[str | None]) -> list[LagTerm]:
    """Return the regressor's own lag term for each exposure that no listed term names.

    The spare columns of a bare array count as one exposure, "x".
    """
    table, integrals = rows.table, wanted.reads == "integrals"
    named = [exposure.name for exposure in rows.exposures.values()]
    others = [Exposure(columns) for columns in rows.lagged if columns.exposure not in named]
    spare = [name for name in table.names if name not in taken] if table.bare else []
    if spare and not named:
        refuse_unnamed_window(table.matrix(spare), wanted.owner)
        if integrals:
            # Integrals do not tell the window's length, so it becomes the unit of lag.
            window = LagColumns("x", 0, n_integrals=len(spare))
        else:
            window = LagColumns("x", len(spare) - 1, n_integrals=0)
        others = [Exposure(window, spare, integrals)]
    if wanted.needs_exposure and not (named or others):
        steps = "ExposureSplineInterpolator"
        if integrals:
            steps += " and LagIntegralTransformer"
        raise ValueError(f"X has no lag columns. Put {steps} before {wanted.owner}.")
    if wanted.by is not None and not others:
        raise ValueError(
            f"by= of {wanted.owner} is for exposures that no term names, and there are none. Put "
            "by= on the lag term instead."
        )
    for exposure in others:
        if integrals and not exposure.columns.n_integrals:
            raise ValueError(
                f"X has the lags of {exposure.name!r} but not their integrals. Put "
                f"LagIntegralTransformer before {wanted.owner}."
            )
        rows.exposures[exposure.name] = exposure
    return [wanted.preset(exposure, [each.name for each in others]) for exposure in others]


def _note_single_lags(rows: Rows, terms: list[LagTerm]) -> None:
    """Tell each exposure of which the terms read just one lag, since a sparse one needs no more."""
    for column, exposure in rows.exposures.items():
        lags = {lag for t in terms if column in t._columns() for lag in t._window(exposure)}
        for term in terms:
            lags.update(_lags_as_modifier(rows, term, exposure))
        if len(lags) == 1 and not exposure.columns.n_leads:
            rows.exposures[column] = exposure.read_at_one_lag(rows, *lags)


def _lags_as_modifier(rows: Rows, term: LagTerm, exposure: Exposure) -> tuple[int, ...]:
    """Return the first and the last lag at which a term reads an exposure as its modifier."""
    for modifier in term._modifiers(rows):
        if term._modifier_variable(modifier, rows).name == exposure.name:
            return modifier._window(exposure) if isinstance(modifier, LagTerm) else (0,)
    return ()


def _refuse_repeats(rows: Rows, terms: list[Term]) -> None:
    seen: dict[Hashable, Term] = {}
    for term in terms:
        identity = term._identity(rows)
        if identity in seen:
            other = "" if seen[identity] == term else f", counting {seen[identity]!r}"
            raise ValueError(f"terms has {term!r} twice{other}, and {term._repeat_advice()}")
        seen[identity] = term


def is_nested(values: Array, levels: Categories, rows: Rows) -> bool:
    """Say whether ``values`` are constant within each of ``levels``, where both are known."""
    codes = levels.read(rows)
    known = (codes >= 0) & ~np.isnan(values)
    example = np.zeros(len(levels))
    example[codes[known]] = values[known]
    return bool((example[codes[known]] == values[known]).all())


def _main_effects(rows: Rows, terms: list[Term]) -> list[Term]:
    """Return intercepts for each ``by`` and a curve for each ``modifier``, where none is listed.

    Without its main effect, an interaction would be credited with it. A modifier that is an
    exposure has its own lag term, from which a slope would take a part.
    """
    added: list[Term] = []

    # The finest division comes first, since its intercepts may absorb those of a coarser one.
    by_columns = [getattr(term, "by", None) for term in terms if getattr(term, "intercepts", True)]
    divisions = {by: categories_of(rows, by, "by") for by in by_columns if by is not None}
    for column, levels in sorted(divisions.items(), key=lambda item: -len(item[1])):
        codes = levels.read(rows)
        if not _absorbed(rows, terms + added, np.where(codes < 0, np.nan, codes), levels.columns):
            added.append(Factor(column))

    for term in (term for term in terms if isinstance(term, LagTerm)):
        for modifier in term._modifiers(rows):
            if isinstance(modifier, MovingAverage):
                added += _effect_of_average(rows, modifier, terms + added)
            else:
                added += _effect_of_column(rows, term, modifier, terms + added)
    return added


def _effect_of_average(rows: Rows, average: MovingAverage, terms: list[Term]) -> list[Term]:
    """Return a lagged modifier's main effect, unless its exposure's terms span its lags."""
    exposure = rows.exposures[average.column]
    first, last = average._window(exposure)
    lacking = set(range(first, last + 1))
    for term in terms:
        if isinstance(term, LagTerm) and exposure.name in term._exposure_names(rows):
            start, end = term._window(exposure)
            lacking -= set(range(start, end + 1))
    return [replace(average, basis=average.basis or Polynomial(1))] if lacking else []


def _effect_of_column(rows: Rows, term: LagTerm, modifier: Term, terms: list[Term]) -> list[Term]:
    """Return the main effect of a modifier that is `Linear` or `Smooth`, unless a term has it."""
    variable = term._modifier_variable(modifier, rows)
    others = [each for each in terms if not isinstance(each, LagTerm)]
    has_term = any(
        own.columns == variable.columns
        for each in others
        for own in each._variables(rows)[: 2 if isinstance(each, Tensor) else 1]
    )
    if has_term or rows.same_step(variable.name):
        return []
    values = variable.read(rows)
    if _absorbed(rows, terms, values, variable.columns):
        return []

    # Other terms may hold the slope, as a trend in dates does that of a count of days.
    by = term._by(rows)
    slopes = [values]
    apart = by is not None and _varies_in_each(values, by.read(rows))
    if by is not None and apart:  # they must hold a slope of one level alone, too
        slopes.append(values * (by.read(rows) == 0))
    if all(is_sum_of_lines(slope, others, rows) for slope in slopes):
        return []
    return [replace(modifier, by=term.by if apart else None)]  # type: ignore[call-arg]


def _absorbed(rows: Rows, terms: list[Term], values: Array, columns: list[str]) -> bool:
    """Say whether some term's intercepts hold the effect of ``columns``, which have ``values``.

    They do if they are for those very columns, or if they are free and the values never change
    within one of their levels.
    """
    varies = np.nanmax(values, initial=-np.inf) > np.nanmin(values, initial=np.inf)
    for term in terms:
        levels = term._intercepts(rows)
        if levels is None:
            continue
        if levels.columns == columns and term._intercepts_are_by_value():
            return True
        if varies and term._intercepts_are_free() and is_nested(values, levels, rows):
            return True
    return False


def _varies_in_each(values: Array, codes: Array) -> bool:
    """Say whether ``values`` vary within every level, so that each can have its own slope."""
    known = codes >= 0
    return bool((pd.Series(values[known]).groupby(codes[known]).nunique() > 1).all())
