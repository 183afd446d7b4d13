"""Reads the histories that `contrast` compares, of one exposure or of several."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._common.aliases import Array, Column
from ..._common.arguments import finite, is_minimum, number
from ..._common.warn import warn
from ..._frame.exposure import Exposure, Window
from ..._frame.table import listing
from ..fitted import EffectFit, EffectResults, ExposureChoice, Reference

# One exposure's history, most recent first, or a number that never changes; or such by column.
History: TypeAlias = ArrayLike | Reference | Mapping[Column, ArrayLike | Reference]
Background: TypeAlias = float | Mapping[Column, float] | None

# An episode of so few steps may be put to any model, however short its window. A longer one that
# overruns the window is more likely a column of data.
_SHORT_EPISODE = 5


class Compared(NamedTuple):
    """What the user gave for one column. None is what was left out."""

    history: Any
    reference: Any
    background: Any

    def steps(self, source: Exposure, label: str) -> tuple[Array, Array]:
        """Return the two histories as numbers. One with no dimensions is a sustained exposure."""
        history, reference = (source.mean if each is None else each for each in self[:2])
        return finite(history, f"history{label}"), finite(reference, f"reference{label}")

    def windows(self, source: Exposure, steps: tuple[Array, Array]) -> list[Window]:
        """Return the two histories, which are at the background beyond the lags that they list."""
        rest = steps[1].mean() if self.background is None else number(self.background, "background")
        return [
            source.histories(np.array([rest]), each[None] - rest)
            if each.ndim
            else source.histories(each[None])
            for each in steps
        ]


def by_column(
    results: EffectResults,
    history: History,
    reference: History,
    background: Background,
    exposure: ExposureChoice,
) -> dict[str, Compared]:
    """Return what is compared, for each column that is named, in the order of naming."""
    given = {"history": history, "reference": reference, "background": background}
    mappings = {role: as_mapping(results.fit, each, role) for role, each in given.items()}

    # 1. The columns are those of ``exposure``, or else those that the mappings name.
    named = list(dict.fromkeys(name for each in mappings.values() for name in each or ()))
    says_which = mappings["history"] is not None or len(named) > 1
    names = named if exposure is None and says_which else results.exposures_of(exposure)
    if others := [name for name in named if name not in names]:
        raise ValueError(
            f"{listing(others)} is named, but the comparison is of {listing(names)}. Give the "
            "history as a mapping, and leave exposure= out."
        )

    # 2. Whatever is no mapping serves all columns, or has an entry for each.
    parts = []
    for role, mapping in mappings.items():
        if mapping is None:
            if given[role] is None and role != "background":
                finite(None, role)  # refuses it
            mapping = _by_position(names, given[role], role, listed=exposure is not None)
        elif role != "background":
            _check_lengths(results.fit, mapping, role)
        parts.append(mapping)
    return {name: Compared(*(part.get(name) for part in parts)) for name in names}


def as_mapping(fit: EffectFit, given: object, role: str) -> dict[str, Any] | None:
    """Return a mapping, or a Series that is labelled by column, by name; anything else as None."""
    known = list(fit.columns)
    if isinstance(given, pd.DataFrame) and set(map(str, given.columns)) & set(known):
        raise ValueError(
            f"{role} is a frame. Give one of its rows, or a mapping with a list for each column, "
            "the most recent value first."
        )
    if isinstance(given, pd.Series) and not is_minimum(given):
        labels = [label for label in given.index if isinstance(label, str)]
        if not set(labels) & set(known):
            # The labels of lags, of dates and of a wide table's columns all have digits.
            if len(known) > 1 and not all(any(map(str.isdigit, label)) for label in labels):
                warn(
                    f"{role} is read as one exposure's history, since its labels, "
                    f"{listing(labels)}, are none of the model's: {listing(known)}."
                )
            return None
        if given.index.has_duplicates:
            raise ValueError(f"{role} names a column twice. Give its history as one list.")
    elif not isinstance(given, Mapping):
        return None
    mapping = {str(name): value for name, value in given.items()}
    if unknown := [name for name in mapping if name not in known]:
        raise ValueError(
            f"{role} names {listing(unknown)}, which is no exposure or modifier of this model. "
            f"Those are {listing(known)}."
        )
    if not mapping:
        raise ValueError(f"{role} is empty. Name one or more of {listing(known)}.")
    if absent := [name for name, value in mapping.items() if value is None]:
        raise ValueError(f"{role} has None for {listing(absent)}. Give a value, or leave it out.")
    return mapping


def values_of_one(fit: EffectFit, given: object, role: str) -> Array:
    """Return values of one exposure, not to be mistaken for one value of each of several."""
    named = [name for name in fit.columns if isinstance(given, pd.Series) and name in given.index]
    remedy = "For one ratio of several exposures, use contrast."
    if isinstance(given, Mapping):
        raise ValueError(f"{role} takes values of one exposure, and no mapping. {remedy}")
    if len(named) > 1:
        warn(
            f"{role} is labelled {listing(named)}, but is read as values of one exposure. {remedy}"
        )
    return finite(given, role)


def _by_position(names: list[str], given: Any, role: str, listed: bool) -> dict[str, Any]:
    """Return an argument that has no labels by name. ``listed`` names have the user's order."""
    is_sequence = isinstance(given, list | tuple) or np.ndim(given) > 0
    if len(names) == 1 or not is_sequence:
        return dict.fromkeys(names, given)
    if (
        isinstance(given, pd.DataFrame)
        or is_minimum(given)
        or not listed
        or len(given) != len(names)
    ):
        raise ValueError(
            f"{role} must say what it is for each of {listing(names)}. Give a mapping such as "
            f"{{{names[0]!r}: ..., {names[1]!r}: ...}}; got {given!r}."
        )
    return dict(zip(names, given, strict=True))


def _check_lengths(fit: EffectFit, mapping: dict[str, Any], role: str) -> None:
    """Refuse a history that no window of the model has room for, such as a whole column."""
    sources = fit.sources
    n_lags = max(source.columns.n_lags for source in sources.values())
    for name, given in mapping.items():
        if is_minimum(given) or not isinstance(
            given, list | tuple | range | np.ndarray | pd.Series
        ):
            continue
        n_steps = finite(given, f"{role}[{name!r}]").size
        if name not in sources and n_steps > 1:
            raise ValueError(
                f"{role}[{name!r}] has {n_steps} values, but the model reads that modifier at one "
                "step only. Give one number."
            )
        if n_steps <= n_lags:
            continue
        found = (
            f"{role}[{name!r}] has {n_steps} values, but the model's longest history is of "
            f"{n_lags}, for lags 0 to {n_lags - 1}."
        )
        if n_steps > _SHORT_EPISODE:
            raise ValueError(
                f"{found} List the most recent first, or give one number for an exposure that "
                "never changes."
            )
        warn(f"{found} The earlier steps lie outside it.")
