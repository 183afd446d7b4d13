"""Find the areas of the data on a map."""

import difflib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._common.aliases import Array, Label
from .._frame.table import listing, match_labels
from .._saving.state import record
from .area_map import AreaMap

_MOST_SHOWN = 5  # names in a message, each with its nearest matches
_ALIKE = 0.6  # the share of two names' letters that must agree: difflib's own default


@record("matched_map")
@dataclass
class MatchedMap:
    """The areas of the data, and then those that only the map has, with the pairs that touch.

    ``pairs`` has each pair once, as rising positions among the ``areas``.
    """

    areas: list[Label]
    pairs: Array

    @classmethod
    def without_pairs(cls, areas: Sequence[Label]) -> Self:
        return cls(list(areas), np.zeros((0, 2), int))

    def adjacency(self) -> sparse.csr_array:
        """Return A, which is one where two areas touch."""
        first, second = np.vstack([self.pairs, self.pairs[:, ::-1]]).T.astype(np.int32)
        return sparse.csr_array((np.ones(len(first)), (first, second)), (len(self.areas),) * 2)

    def laplacian(self) -> sparse.csr_array:
        """Return D - A, where D counts neighbours. u'(D - A)u sums squared differences of pairs."""
        adjacency = self.adjacency()
        return sparse.csr_array(sparse.diags_array(adjacency.sum(axis=1)) - adjacency)

    def pieces(self) -> Array:
        """Return the number of each area's connected piece."""
        return csgraph.connected_components(self.adjacency(), directed=False)[1]

    def words(self) -> str:
        """Return such as "57 areas with 126 pairs of neighbours, in 2 pieces"."""
        sizes = np.bincount(self.pieces())
        text = f"{len(self.areas):,} areas with {len(self.pairs):,} pairs of neighbours"
        n_pieces, n_islands = int((sizes > 1).sum()), int((sizes == 1).sum())
        if n_pieces > 1:
            text += f", in {n_pieces:,} pieces"
        return text + (f", and {n_islands:,} without any" if n_islands else "")


def best_naming(namings: Mapping[str, list[str]], areas: list[str], column: str) -> list[str]:
    """Return the naming that finds the most ``areas``. One named as their ``column`` goes first."""
    places = {key: match_labels(areas, names) for key, names in namings.items()}
    found = {key: sum(place is not None for place in own) for key, own in places.items()}
    for key in namings:
        if key.casefold() == column.casefold() and 2 * found[key] > max(found.values()):
            return namings[key]
    best = [key for key in namings if found[key] == max(found.values())]
    if not found[best[0]]:  # show the one whose names look most like those of the data
        return max(namings.values(), key=lambda names: _likeness(areas[0], names[0]))
    if rivals := [key for key in best if places[key] != places[best[0]]]:
        raise ValueError(
            f"The shapes' properties {best[0]!r} and {rivals[0]!r} both match the areas, but "
            f"differently. Name the right one {column!r}."
        )
    return namings[best[0]]


def _likeness(first: str, second: str) -> float:
    return difflib.SequenceMatcher(None, first.casefold(), second.casefold()).ratio()


def match_map(given: AreaMap, areas: Sequence[Label], column: str) -> tuple[MatchedMap, list[str]]:
    """Return the map of the data's ``areas``, and any warning. Labels are matched as text."""
    texts = [str(area) for area in areas]
    names = best_naming(given.namings, texts, column)
    distinct = [name for name in dict.fromkeys(names) if name]
    places = match_labels(texts, distinct)

    # 1. Number the map's names: those of the data in its order, and then the others.
    codes = {distinct[place]: code for code, place in enumerate(places) if place is not None}
    spare = [name for name in distinct if name not in codes]
    codes |= {name: len(areas) + k for k, name in enumerate(spare)}
    absent = [text for text, place in zip(texts, places, strict=True) if place is None]
    notes = _islands(absent, spare, distinct, given, len(areas), column) if absent else []

    # 2. A pair counts once, whichever way it is listed. A shape without a name is left out.
    pairs = np.sort(np.array([codes.get(name, -1) for name in names])[given.pairs], axis=1)
    pairs = np.unique(pairs[(pairs[:, 0] >= 0) & (pairs[:, 0] < pairs[:, 1])], axis=0)
    if not len(pairs):
        raise ValueError("No two areas of the map are neighbours. Check it, or do without one.")

    are_numbers = all(isinstance(area, int) for area in areas)
    others = [int(name) if are_numbers and name.isdecimal() else name for name in spare]
    return MatchedMap([*areas, *others], pairs), notes


def _islands(
    absent: list[str], spare: list[str], names: list[str], given: AreaMap, n_areas: int, column: str
) -> list[str]:
    """Return a warning that areas which the map lacks are islands; refuse any that may be slips.

    A slip leaves a ``spare`` name of the map that is much like it. Codes are all much like each
    other, so one that differs only in its digits is no sign of a slip.
    """

    def nearest(area: str) -> list[str]:
        return difflib.get_close_matches(area, spare or names, n=2, cutoff=0.0)

    def is_slip(area: str) -> bool:
        pattern = re.sub(r"\d", "0", area)
        near = nearest(area) if spare and not area.isdecimal() else []
        return any(_likeness(area, n) >= _ALIKE and re.sub(r"\d", "0", n) != pattern for n in near)

    may_be_islands = not given.lists_islands and 2 * len(absent) < n_areas
    if wrong := list(filter(is_slip, absent)) if may_be_islands else absent:
        shown = "; ".join(
            f"{area!r} (nearest: {listing(nearest(area))})" for area in wrong[:_MOST_SHOWN]
        )
        more = f"; and {len(wrong) - _MOST_SHOWN:,} more" if len(wrong) > _MOST_SHOWN else ""
        remedy = "Correct the names, or drop those rows."
        if not given.lists_islands:
            remedy += " To list an island, give it itself as a neighbour."
        raise ValueError(f"These values of {column!r} are not on the map: {shown}{more}. {remedy}")

    note = f"The map gives no neighbours for {listing(absent)}, which are taken as islands."
    if spare:
        note += f" Check the names: it has {listing(nearest(absent[0]))}, which the data lack."
    return [note]
