"""The smoothing parameters that a user has fixed with ``smoothing=``."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from .._common.aliases import Array
from .._design import Design
from .._frame.table import listing
from .._terms import CrossBasis, Term

# One value for all penalties, values by name, or one for each in order.
FixedSmoothing: TypeAlias = float | Mapping[str, float] | pd.Series | Sequence[float] | Array | None

_MOST_NAMES_SHOWN = 30  # of penalties in a message: many, since the user must copy them


def by_name(smoothing: Any, names: list[str]) -> dict[str, float]:
    """Return ``smoothing``, which can be anything that a user gave, by the penalties' names."""
    if smoothing is None:
        return {}
    if isinstance(smoothing, numbers.Real):
        return dict.fromkeys(names, float(smoothing))
    if isinstance(smoothing, Mapping | pd.Series):
        return dict(smoothing.items())
    if np.shape(smoothing) != (len(names),):
        raise ValueError(
            "smoothing must be a number, a dict, or one number for each of "
            f"{listing(names, _MOST_NAMES_SHOWN)}; got {smoothing!r}."
        )
    return dict(zip(names, smoothing, strict=True))


def fixed_parameters(names: list[str], fixed: dict[str, float], theta: float | None) -> Array:
    """Return the log of each λ and then of theta, with NaN for those to be estimated."""
    for name, value in fixed.items():
        if name not in names:
            raise ValueError(
                f"smoothing names {name!r}; the penalties are {listing(names, _MOST_NAMES_SHOWN)}."
            )
        if not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
            raise ValueError(f"smoothing for {name!r} must be positive and finite; got {value!r}.")
    return np.log([*(fixed.get(name, np.nan) for name in names), theta or np.nan])


def uniform_surfaces(smoothing: FixedSmoothing, design: Design) -> dict[Term, Term]:
    """Return a uniform surface for each `CrossBasis`, if ``smoothing`` makes sense only so.

    That is where it names a penalty along exposure or lag, or lists too few numbers for the
    adaptive components. It is also so for one number: a large one makes a uniform surface a plane,
    as the user expects, but would make an adaptive one zero.
    """
    if smoothing is None or all(block.role != "components" for block in design.blocks.values()):
        return {}
    if isinstance(smoothing, Mapping | pd.Series):
        unknown = [str(name) for name in dict(smoothing) if name not in design.smoothing_names]
        is_uniform = any(name.endswith((":exposure", ":lag")) for name in unknown)
    else:
        is_number = isinstance(smoothing, numbers.Real)
        is_uniform = is_number or np.size(smoothing) < len(design.smoothing_names)
    surfaces = [term for term in design.terms if is_uniform and isinstance(term, CrossBasis)]
    return {term: replace(term, smoothness="uniform") for term in surfaces}
