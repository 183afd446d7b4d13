"""Numbers that are probably codes for a missing value.

A value is named only if it is a customary code and also out of place, so a true extreme is not.
"""

import numpy as np

from ..._typing import Array
from .ties import distinct_values

_NINES = [10.0**digits - 1 for digits in range(2, 10)]
_EITHER_SIGN = [
    *_NINES,
    *(nines + decimals for nines in _NINES[:4] for decimals in (0.9, 0.99, 0.999)),
    *(nines - less for nines in _NINES[1:4] for less in (1, 2)),  # 998: unknown, 997: refused
    *(nines / 9 * digit for nines in _NINES[1:5] for digit in (6, 7, 8)),
    *(32767, 1e20, 1e30, 1e35, 1e36, 9.96921e36, 3.4028235e38),  # fill values of gridded files
]
_NEGATIVE = [1, 9, 9.9, 9.99, 77, 88, 98, 200, 1000, 32768, 2**31]
_CODES = np.array([*_EITHER_SIGN, 65535, *np.negative(_EITHER_SIGN + _NEGATIVE)], np.float32)
_CODES.sort()


def _out_of_place(code: float, count: int, others: Array, distinct: Array, counts: Array) -> bool:
    gap = max(distinct[0] - code, code - distinct[-1])
    if gap <= 0:  # among the other values, a code shows as a spike
        near = np.searchsorted(distinct, code)
        return abs(code) > 900 and count >= 5 * counts[max(near - 10, 0) : near + 10].max()
    if code < 0 <= distinct[0] and len(distinct) >= 10 and gap > 3 * np.ptp(distinct[:10]):
        return True
    central = np.ptp(np.quantile(others, [0.05, 0.95]))
    return abs(code) > 1 and gap > max(central, np.ptp(distinct) / 2)


def missing_code_notes(values: Array, subject: str) -> list[str]:
    """Return a message for each likely code in a whole column, which ``subject`` names."""
    with np.errstate(over="ignore"):
        rounded = values.astype(np.float32)  # 999.9 may have passed through single precision
    # No code is near zero, so most values need not be looked up.
    suspect = (rounded <= _CODES[_CODES < 0].max()) | (rounded >= _CODES[_CODES > 0].min())
    far = rounded[suspect]
    suspect[suspect] = _CODES.take(np.searchsorted(_CODES, far), mode="clip") == far
    if not suspect.any():
        return []
    others = values[~suspect & ~np.isnan(values)]
    if len(others) < 20:
        return []
    distinct, which = distinct_values(others)
    counts = np.bincount(which)
    notes = []
    for code in np.unique(rounded[suspect]):
        rows = np.flatnonzero(rounded == code)
        if _out_of_place(float(code), len(rows), others, distinct, counts):
            places = ", ".join(map(str, rows[:8])) + ", ..." * (len(rows) > 8)
            plural = "s" * (len(rows) > 1)
            notes.append(
                f"{subject} holds {values[rows[0]]:.7g} in {len(rows)} row{plural} (position"
                f"{plural} {places}), unlike its other values. If that is a code for a missing "
                f"value, set it to {0 if subject == 'sample_weight' else 'NaN'}."
            )
    return notes
