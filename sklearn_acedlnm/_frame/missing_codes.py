"""Numbers that are probably codes for a missing value."""

import numpy as np

from .._typing import Array

_CODES = (99, 999, 999.9, 9999, 99999)


def missing_code_notes(values: Array, subject: str) -> list[str]:
    """Return a message for each likely code in a whole column, which ``subject`` names."""
    known = values[~np.isnan(values)]
    others = known[~np.isin(np.abs(known), _CODES)]
    if len(others) < 20:
        return []
    low, high = np.quantile(others, [0.05, 0.95])
    return [
        f"{subject} holds {value:g}, far from its other values. If that is a code for a missing "
        "value, set it to NaN."
        for value in (known.min(), known.max())
        if abs(value) in _CODES and max(low - value, value - high) > 2 * (high - low) > 0
    ]
