"""Settings that may be given once or for each exposure."""

from collections.abc import Mapping
from typing import Any

from .._frame.table import listing
from .training import Training


def for_exposure(setting: Any, name: str, exposure: str, training: Training, default: Any) -> Any:
    """Return ``setting``, or if it is a dict by exposure, its entry or else ``default``."""
    if not isinstance(setting, Mapping):
        return setting
    entries = {str(key): value for key, value in setting.items()}
    known = [columns.exposure for columns in training.found]
    if unknown := sorted(set(entries) - set(known)):
        raise ValueError(
            f"{name} names {listing(unknown)}, but the exposures are {listing(known)}."
        )
    return entries.get(exposure, default)
