"""The types of the parameters that several estimators share, and how to read them."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np

from .._frame.exposure import Exposure
from .._frame.table import listing
from .._terms import Term

T = TypeVar("T")

# ``terms``: a list of terms, one term, none, or "auto".
Terms: TypeAlias = Sequence[Term] | Term | str | None
# One setting for all exposures, or a dict by exposure. Its keys are columns, but a mapping's key
# type must match exactly, so that ``Column`` there would refuse a ``dict[str, int]``.
ByExposure: TypeAlias = T | Mapping[Any, T]


def for_exposure(
    setting: ByExposure[T], name: str, exposure: Exposure, known: list[str], default: T
) -> T:
    """Return ``setting``, or if it is a dict by exposure, its entry or else ``default``.

    ``name`` is the parameter's, and ``known`` lists the exposures that the dict may name.
    """
    if not isinstance(setting, Mapping):
        return setting
    entries = {str(key): value for key, value in setting.items()}
    if unknown := sorted(set(entries) - set(known)):
        raise ValueError(
            f"{name} names {listing(unknown)}, but the exposures that no term names are "
            f"{listing(known)}."
        )
    return entries.get(exposure.name, default)


def check_bool_or_auto(value: object, name: str) -> None:
    """Raise unless ``value`` is True, False or "auto"."""
    if not isinstance(value, bool | np.bool_ | str) or value not in (True, False, "auto"):
        raise ValueError(f'{name} must be True, False or "auto"; got {value!r}.')
