"""Numbers that are probably codes for a missing value.

A value is named if it is a customary code and also out of place, so a true extreme is not. A code
that went into a mean or a sum can have become any number, so it must lie much further out.
"""

import numpy as np

from ..._common.aliases import Array
from .ties import distinct_values, sorted_values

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
_MOST_FAR_SHARE = 0.2  # of the rows; more than that are a second population, such as another site
# The gap to far values, in lengths of the tail before it: from the median to the last other value.
# In normal data that is some 9 standard deviations.
_FAR_GAP = 3
_FAR_LOG_GAP = 1.5  # the same in logarithms, for the long upper tails of what is never negative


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


def _in_rows(rows: Array) -> str:
    places = ", ".join(map(str, rows[:_MOST_POSITIONS_SHOWN]))
    if len(rows) > _MOST_POSITIONS_SHOWN:
        places += ", ..."
    plural = "s" if len(rows) > 1 else ""
    return f"in {len(rows)} row{plural} (position{plural} {places})"


def _note(subject: str, value: float, rows: Array) -> str:
    """Return the message about one code, which lies in these rows."""
    replacement = "0" if subject == "sample_weight" else "NaN"
    return (
        f"{subject} holds {value:.7g} {_in_rows(rows)}, unlike its other values. If that is a "
        f"code for a missing value, set it to {replacement}."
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


def _last_before_gap(ordered: Array, middle: float, gap: float) -> float:
    """Return the value after which increasing values jump by ``gap`` tails, or else infinity."""
    tail = ordered[int((1 - _MOST_FAR_SHARE) * len(ordered)) - 1 :]
    jumps = (tail[:-1] > middle) & (np.diff(tail) > gap * (tail[:-1] - middle))
    if jumps.any():  # where most values are tied, as at a detection limit, the tail seems too short
        jumps &= np.diff(tail) > gap * np.median(np.abs(np.unique(ordered) - middle))
    return tail[jumps.argmax()] if jumps.any() else np.inf


def _usual_range(values: Array) -> tuple[float, float]:
    """Return the bounds outside which a few values lie far from all others, or infinity."""
    ordered = sorted_values(values)
    middle = ordered[len(ordered) // 2]
    low = -_last_before_gap(-ordered[::-1], -middle, _FAR_GAP)
    high = _last_before_gap(ordered, middle, _FAR_GAP)
    if ordered[ordered >= low][0] >= 0 and np.isfinite(high):
        # Smoke and rain reach several times their next highest value.
        positive = ordered[ordered > 0]
        logs = np.log(positive)
        last = _last_before_gap(logs, logs[len(logs) // 2], _FAR_LOG_GAP)
        high = max(high, positive[logs == last][0]) if np.isfinite(last) else np.inf
    if low >= 0 and ordered[0] >= 0:  # no code gives a mean that is merely small
        low = -np.inf
    return low, high


def measurement_notes(values: Array, subject: str) -> list[str]:
    """Return the `missing_code_notes` of a measured column, or else a note of values far out."""
    notes, present = missing_code_notes(values, subject), values[~np.isnan(values)]
    if notes or len(present) < _FEWEST_OTHERS:
        return notes
    low, high = _usual_range(present)
    is_far = (values < low) | (values > high)
    if not is_far.any():
        return []
    far, others = values[is_far], np.unique(values[~is_far & ~np.isnan(values)])
    if len(others) < _FEWEST_OTHERS:  # a few doses or scores may be spaced in any way
        return []
    return [
        f"{subject} holds values such as {far[np.abs(far).argmax()]:.6g} "
        f"{_in_rows(np.flatnonzero(is_far))}, far from its others, which run from {others[0]:.4g} "
        f"to {others[-1]:.4g}. They can decide the whole result. If a code for a missing value "
        "went into a mean or a sum, compute that again without it; if the units differ, convert "
        "them."
    ]
