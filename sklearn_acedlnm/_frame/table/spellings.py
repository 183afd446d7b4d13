"""Labels that are one name written in two ways, as "North" and "north ", or 1 and "0001".

Between two tables, such labels are matched. Within one column they stay apart, with a warning:
there "Aa" and "AA", or "010" and "10", may well be two things.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Sequence

from ..._common.aliases import Label

_WHOLE_NUMBER = re.compile(r"0*(\d+?)(\.0*)?")  # 0001, and 1.0 from a column that had a NaN
_POWER_OF_TEN = re.compile(r"(\d)e\+(\d\d)")  # R writes the id 100000 as 1e+05
# Accents, once they are split from their letters; and what has no width, such as a byte order mark.
_MARKS = re.compile("[\u0300-\u036f\u200b-\u200f\ufeff]")


def bare_spelling(label: Label) -> str:
    """Return a label's text without its case, accents, spare spaces and leading zeros."""
    text = _MARKS.sub("", unicodedata.normalize("NFKD", str(label)))
    text = " ".join(text.casefold().split())
    if whole := _WHOLE_NUMBER.fullmatch(text):
        return whole[1]
    if power := _POWER_OF_TEN.fullmatch(text):
        return power[1] + "0" * int(power[2])
    return text


def match_labels(own: Sequence[Hashable], known: Sequence[Hashable]) -> list[int | None]:
    """Return the place in ``known`` of each of ``own``, or None. Both hold text, or tuples of it.

    A label that is not there as written is found by its `bare_spelling`, unless either list has
    two labels of that spelling.
    """
    places = {label: place for place, label in enumerate(known)}
    found = [places.get(label) for label in own]
    if None not in found or not known:
        return found
    own_bare, known_bare = list(map(_bare, own)), list(map(_bare, known))
    n_own, n_known = Counter(own_bare), Counter(known_bare)
    places = {bare: k for k, bare in enumerate(known_bare) if n_own[bare] == n_known[bare] == 1}
    return [
        places.get(bare) if place is None else place
        for place, bare in zip(found, own_bare, strict=True)
    ]


def _bare(label: Hashable) -> Hashable:
    return tuple(map(bare_spelling, label)) if isinstance(label, tuple) else bare_spelling(label)


def spelling_notes(levels: Sequence[Label], name: str) -> list[str]:
    """Return a message if some ``levels`` of the column ``name`` differ only in their spelling."""
    if not any(isinstance(level, str) for level in levels):
        return []
    by_spelling: dict[str, list[Label]] = {}
    for level in levels:
        by_spelling.setdefault(bare_spelling(level), []).append(level)
    alike = [" and ".join(map(repr, each)) for each in by_spelling.values() if len(each) > 1]
    if not alike:
        return []
    more = f", and {len(alike) - 3:,} more such" if len(alike) > 3 else ""
    return [
        f"{name!r} has labels that differ only in spaces, case, accents or leading zeros, and "
        f"they are taken as different: {'; '.join(alike[:3])}{more}. If they mean the same, write "
        "them alike, as with .str.strip().str.title()."
    ]
