"""Numbers held as text: what a cell that is no number means, and what to do about it."""

import re
from collections.abc import Iterable

_NUMBER = r"[-+−]?(\d+|\d*\.\d+|\d+\.)(e[-+]?\d+)?"
_SEPARATED = r"[-+−]?\d*([,.'’\s]\d+)+"  # 1,5 and 1 200 000
_WITH_UNIT = rf"[$€£~]?\s?({_NUMBER}|{_SEPARATED})\s?([%°*]|[^\W\d_])*([/^]\w+)?"  # $5, 3 mg/l
_BELOW = rf"(<|<=|≤|less than|under)\s*({_NUMBER}|{_SEPARATED})"
_SUPPRESSED = r"\*+|suppr.*"
_SMALL_RANGE = r"[01]\s?[-–]\s?\d"  # 1-4, as registries hide a small count
# Also the marks of laboratories: limit of detection, not detected, trace.
_CENSORED = (
    r"[<>≤≥].*|(less than|under|below|fewer|suppr|censor|conf).*|\*+|lod|loq|bdl|nd|tr?|trace"
)
_UNDETECTED = r"[<≤].*|(less than|under|below).*|lod|loq|bdl|n\.?d\.?|tr?|trace"
_MISSING = r"[-–—.?]*|n\.?/?a\.?|#.*|nan|null|none|missing|unknown|m"

# The more the other cells differ from numbers, the more distinct numbers it takes to outweigh
# them. These are judgements: set lower, they would refuse labels such as age groups.
_FEWEST_BESIDE_CENSORED = 3
_FEWEST_BESIDE_ANY_TEXT = 10
_MOST_LABELS_WITH_UNIT = 20  # up to this many cells such as "5 mg" may be the levels of a factor
_SHARE_WITH_UNIT = 0.9
_MOST_UNITS = 3  # spellings of a unit in one column


def _matches(pattern: str, cell: object) -> bool:
    return re.fullmatch(pattern, str(cell).strip(), re.IGNORECASE) is not None


def is_below_detection(cell: object) -> bool:
    """Say whether a cell is a laboratory's mark for too little to measure, such as "<2"."""
    return isinstance(cell, str) and _matches(_UNDETECTED, cell)


def remedy_for(cell: object) -> str:
    """Return advice on a cell that should be a number."""
    if _matches(_CENSORED, cell) or _matches(_SMALL_RANGE, cell):
        return (
            "That is a suppressed or censored value, and leaving out just those would bias the "
            "fit. Put a number from its range in its place and check that the choice does not "
            "matter, or use larger areas or longer steps, for which nothing is suppressed."
        )
    if _matches(_SEPARATED, cell):
        return (
            "For decimal commas, read the file with decimal=','; for separators of thousands, "
            "with thousands=."
        )
    if _matches(_WITH_UNIT, cell):
        return "Remove the unit or mark."
    return "Correct it or set it to NaN."


def are_meant_as_numbers(distinct: Iterable[object]) -> bool:
    """Say whether distinct cells are numbers written awkwardly, and not labels such as 65+."""
    cells = [cell for cell in distinct if not _matches(_MISSING, cell)]
    n_numbers = sum(_matches(_NUMBER, cell) or _matches(_SEPARATED, cell) for cell in cells)
    n_censored = sum(_matches(_BELOW, cell) or _matches(_SUPPRESSED, cell) for cell in cells)
    n_with_unit = sum(_matches(_WITH_UNIT, cell) for cell in cells)
    if cells and n_numbers == len(cells):
        return True
    if n_numbers >= _FEWEST_BESIDE_CENSORED and n_numbers + n_censored == len(cells):
        return True
    if n_numbers >= _FEWEST_BESIDE_ANY_TEXT and n_numbers > len(cells) / 2:
        return True
    if n_with_unit > _MOST_LABELS_WITH_UNIT and n_with_unit > _SHARE_WITH_UNIT * len(cells):
        units = {re.sub(r"[-+−\d.,\s]", "", str(cell)) for cell in cells}
        return len(units) <= _MOST_UNITS
    return False
