"""Reads ``group=`` and ``modifier=``: the levels and the values at which an effect is taken."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..._common.aliases import Column, Label, Time
from ..._common.arguments import number
from ..._common.warn import warn
from ..._frame.dates import as_times
from ..._frame.exposure import Categories
from ..._frame.table import listing, plain
from ..._terms import BasisTerm, ExposureTerm, FittedTerm, Modifier
from .effect import warn_outside
from .effect_fit import EffectFit

# The value of the only modifier, one for each of several, or values by column.
ModifierChoice: TypeAlias = Time | Sequence[Time] | Mapping[Column, Time] | None


def levels_of(terms: Sequence[BasisTerm]) -> Categories | None:
    """Return the ``by`` of one exposure's terms, of which there is at most one."""
    return next((term.by for term in terms if term.by is not None), None)


def groupings(terms: Sequence[FittedTerm]) -> dict[str, Categories]:
    """Return every ``by`` of some terms, by name."""
    found = [term.by for term in terms if isinstance(term, BasisTerm)]
    return {by.name: by for by in found if by is not None}


def level_code(by: Categories | None, group: Label) -> int:
    """Return the position of a level, which is a list or tuple if ``by`` has several columns."""
    if by is None:
        raise ValueError("This term has no groups. Leave group= out, or fit it with by=.")
    parts = group if isinstance(group, list | tuple) and len(by.columns) > 1 else [group]
    label, levels = ", ".join(str(plain(part)) for part in parts), list(map(str, by.levels))
    if label not in levels:
        raise ValueError(
            f"group must be a level of {by.name!r}: {listing(by.levels)}; got {group!r}."
        )
    return levels.index(label)


def chosen_levels(
    own: Sequence[FittedTerm], others: Sequence[FittedTerm], group: Label
) -> dict[str, int]:
    """Return the codes that ``group`` picks, by ``by``. A bare label is a level of the first.

    ``own`` are the terms of the exposures that change, and ``others`` those that they modify. A
    result has a row for each level that is left open among the former, but averages the latter.
    """
    known = groupings([*own, *others])
    if isinstance(group, Mapping):
        if unknown := [name for name in group if str(name) not in known]:
            raise ValueError(
                f"group names {unknown[0]!r}, by which this effect does not differ. It differs by "
                f"{listing(list(known)) or 'nothing'}."
            )
        levels = {str(name): level_code(known[str(name)], each) for name, each in group.items()}
    elif group is None:
        levels = {}
    else:
        first = next(iter(known.values()), None)
        levels = {"" if first is None else first.name: level_code(first, group)}
    for name, by in known.items():
        if name not in levels and name not in groupings(own) and len(by) > 1:
            warn(
                f"This exposure modifies an effect that differs by {name!r}, whose levels count "
                f"equally here. Choose one with group={{{name!r}: {plain(by.levels[0])!r}}}."
            )
    return levels


def held_values(
    fit: EffectFit, terms: list[ExposureTerm], changed: Sequence[str], given: ModifierChoice
) -> dict[str, float]:
    """Return the values that ``modifier=`` gives to columns that do not change, by name.

    ``terms`` are all that read the ``changed`` columns. Dates become seconds.
    """
    if given is None:
        return {}
    modifiers = {each.name: each for term in terms for each in term.modifiers}
    if isinstance(given, Mapping):
        named = {str(name): value for name, value in given.items()}
    else:
        # Bare values are for the modifiers, or without any for the exposures that are modified.
        names = [name for name in modifiers if name not in changed]
        modified = [each.name for term in terms for each in term.exposures]
        names = names or [name for name in dict.fromkeys(modified) if name not in changed]
        named = _by_position(names, given)

    held, known = {}, fit.columns
    for name, value in named.items():
        if name in changed or name not in known:
            others = listing([each for each in known if each not in changed]) or "none"
            raise ValueError(
                f"modifier names {name!r}. It holds a modifier or an exposure that the comparison "
                f"does not change, and those are: {others}."
            )
        if name in modifiers:
            held[name] = modifier_value(modifiers[name], value)
            continue
        held[name], (low, high) = number(value, f"modifier[{name!r}]"), known[name][[0, -1]]
        if not low <= held[name] <= high:
            warn_outside(f"{name!r} ranged from {low:.4g} to {high:.4g}")
    return held


def _by_position(names: list[str], given: Any) -> dict[str, Time]:
    """Return a value or a list of values by the names that they are for."""
    if not names:
        raise ValueError("This exposure has no modifier. Leave it out, or fit it with modifier=.")
    if len(names) == 1:
        return {names[0]: given}
    if np.shape(given) != (len(names),):
        raise ValueError(
            f"This effect changes with {listing(names)}. Say which is meant, as in "
            f"modifier={{{names[0]!r}: ...}}; got {given!r}."
        )
    return dict(zip(names, given, strict=True))


def modifier_value(modifier: Modifier, given: Time, role: str = "modifier") -> float:
    """Return a modifier's value as a number, which for dates is in seconds."""
    name, (low, high) = modifier.name, modifier.quantiles[[0, -1]]
    if modifier.variable.is_date:
        times = as_times(pd.Series([given]), role)
        if not times.is_date:
            raise ValueError(
                f'{name!r} holds dates, so {role} must be one, such as "2001-07-01"; got {given!r}.'
            )
        given = times.values[0]
    value = number(given, role)
    if not low <= value <= high:
        warn_outside(f"{name!r} ranged from {modifier.text(low)} to {modifier.text(high)}")
    return value
