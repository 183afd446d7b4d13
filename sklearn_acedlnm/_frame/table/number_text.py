"""Numbers held as text: what a cell that is no number means, and what to do about it."""

import re
from collections.abc import Sequence
from typing import Any

_NUMBER = r"[-+−]?(\d+|\d*\.\d+|\d+\.)(e[-+]?\d+)?"
_SEPARATED = r"[-+−]?\d*([,.'’\s]\d+)+"
_WITH_UNIT = rf"[$€£~]?\s?({_NUMBER}|{_SEPARATED})\s?([%°*]|[^\W\d_])*([/^]\w+)?"
_BELOW = rf"(<|<=|≤|less than|under)\s*({_NUMBER}|{_SEPARATED})"
_CENSORED = (
    r"[<>≤≥].*|(less than|under|below|fewer|suppr|censor|conf).*|\*+|lod|loq|bdl|nd|tr?|trace"
)
_MISSING = r"[-–—.?]*|n\.?/?a\.?|#.*|nan|null|none|missing|unknown|m"


def _is(pattern: str, cell: Any) -> bool:
    return re.fullmatch(pattern, str(cell).strip(), re.IGNORECASE) is not None


def remedy_for(cell: Any) -> str:
    """Return advice on a cell that should be a number."""
    if _is(_CENSORED, cell) or _is(r"[01]\s?[-–]\s?\d", cell):
        return (
            "That is a suppressed or censored value, and leaving out just those would bias the "
            "fit. Put a number from its range in its place and check that the choice does not "
            "matter, or use larger areas or longer steps, for which nothing is suppressed."
        )
    if _is(_SEPARATED, cell):
        return (
            "For decimal commas, read the file with decimal=','; for separators of thousands, "
            "with thousands=."
        )
    if _is(_WITH_UNIT, cell):
        return "Remove the unit or mark."
    return "Correct it or set it to NaN."


def are_meant_as_numbers(cells: Sequence[Any]) -> bool:
    """Say whether distinct cells are numbers written awkwardly, and not labels such as 65+."""
    cells = [cell for cell in cells if not _is(_MISSING, cell)]
    plain = sum(_is(_NUMBER, cell) or _is(_SEPARATED, cell) for cell in cells)
    censored = sum(_is(_BELOW, cell) or _is(r"\*+|suppr.*", cell) for cell in cells)
    with_unit = sum(_is(_WITH_UNIT, cell) for cell in cells)
    return (
        plain == len(cells) > 0
        or (plain >= 3 and plain + censored == len(cells))
        or (plain >= 10 and plain > len(cells) / 2)
        or (with_unit > 20 and with_unit > 0.9 * len(cells) and _share_a_unit(cells))
    )


def _share_a_unit(cells: Sequence[Any]) -> bool:
    return len({re.sub(r"[-+−\d.,\s]", "", str(cell)) for cell in cells}) <= 3
