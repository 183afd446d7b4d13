"""Numbers that are probably codes for a missing value.

A value is named only if it is a customary code and also out of place, so a true extreme is not.
"""

import numpy as np

from ..._typing import Array
from .ties import distinct_values

_NINES = [10.0**digits - 1 for digits in range(2, 10)]  # 99, 999, ...
_EITHER_SIGN = [
    *_NINES,
    *(nines + decimals for nines in _NINES[:4] for decimals in (0.9, 0.99, 0.999)),  # 99.9
    *(nines - less for nines in _NINES[1:4] for less in (1, 2)),  # 998: unknown, 997: refused
    *(nines / 9 * digit for nines in _NINES[1:5] for digit in (6, 7, 8)),  # 666, 7777
    *(32767, 1e20, 1e30, 1e35, 1e36, 9.96921e36, 3.4028235e38),  # fill values of gridded files
]
_ONLY_NEGATIVE = [1, 9, 9.9, 9.99, 77, 88, 98, 200, 1000, 32768, 2**31]
_CODES = np.sort(
    np.array([*_EITHER_SIGN, 65535, *np.negative(_EITHER_SIGN + _ONLY_NEGATIVE)], np.float32)
)

# These are judgements, which trade a missed code against a warning about a true value.
_FEWEST_OTHERS = 20  # values needed to say what is out of place
_NEIGHBOURS = 10  # the distinct values, on one side, with which a code is compared
_SPIKE = 5  # how many times commoner than any of its neighbours a code must be, to stand out
_SMALLEST_SPIKE = 900  # smaller codes, such as 99, are too often true values
_GAP_BELOW_ZERO = 3  # the gap to a negative code, in spans of the lowest neighbours

_MOST_POSITIONS_SHOWN = 8


def _out_of_place(code: float, count: int, others: Array, distinct: Array, counts: Array) -> bool:
    """Say whether a code that occurs ``count`` times is unlike the column's ``others``.

    ``distinct`` holds their sorted distinct values, and ``counts`` how often each occurs.
    """
    gap = max(distinct[0] - code, code - distinct[-1])
    # 1. Within the range of the other values, a code shows as a spike.
    if gap <= 0:
        place = np.searchsorted(distinct, code)
        nearby = counts[max(place - _NEIGHBOURS, 0) : place + _NEIGHBOURS]
        return abs(code) > _SMALLEST_SPIKE and count >= _SPIKE * nearby.max()
    # 2. Below values that are never negative, it need only lie clear of the lowest of them.
    if code < 0 <= distinct[0] and len(distinct) >= _NEIGHBOURS:
        lowest_span = np.ptp(distinct[:_NEIGHBOURS])
        if gap > _GAP_BELOW_ZERO * lowest_span:
            return True
    # 3. Otherwise the gap must exceed both the central 90% of the values and half their range.
    # That is no evidence against -1, which is an ordinary value too.
    central = np.ptp(np.quantile(others, [0.05, 0.95]))
    return abs(code) > 1 and gap > max(central, np.ptp(distinct) / 2)


def _note(subject: str, value: float, rows: Array) -> str:
    """Return the message about one code, which lies in these rows."""
    places = ", ".join(map(str, rows[:_MOST_POSITIONS_SHOWN]))
    if len(rows) > _MOST_POSITIONS_SHOWN:
        places += ", ..."
    plural = "s" if len(rows) > 1 else ""
    replacement = "0" if subject == "sample_weight" else "NaN"
    return (
        f"{subject} holds {value:.7g} in {len(rows)} row{plural} (position{plural} {places}), "
        f"unlike its other values. If that is a code for a missing value, set it to {replacement}."
    )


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
    if len(others) < _FEWEST_OTHERS:
        return []
    distinct, which = distinct_values(others)
    counts = np.bincount(which)
    notes = []
    for code in np.unique(rounded[suspect]):
        rows = np.flatnonzero(rounded == code)
        if _out_of_place(float(code), len(rows), others, distinct, counts):
            notes.append(_note(subject, values[rows[0]], rows))
    return notes
