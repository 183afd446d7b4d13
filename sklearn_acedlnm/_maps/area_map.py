"""A map before it has met any data."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._common.aliases import Array
from .._saving.state import record


@record("area_map")
@dataclass(frozen=True, eq=False, repr=False)
class AreaMap:
    """Some places, and the pairs of them that touch.

    Attributes
    ----------
    namings : dict
        The name of each place as text. Shapes have several properties, and only the data can tell
        which of them names the areas. Places of one name are one area.
    pairs : ndarray of shape (n_pairs, 2)
        Positions among the places.
    lists_islands : bool
        Whether a place with no neighbour would be listed. A table of pairs need not have it.
    """

    namings: Mapping[str, list[str]]
    pairs: Array
    lists_islands: bool = True

    @classmethod
    def of_names(
        cls, names: Iterable[str], pairs: Iterable[tuple[str, str]], lists_islands: bool = True
    ) -> Self:
        """Return the map of these pairs, with any further ``names`` as islands."""
        pairs = list(pairs)
        ordered = sorted({*names, *(name for pair in pairs for name in pair)})
        places = {name: place for place, name in enumerate(ordered)}
        codes = np.array([(places[a], places[b]) for a, b in pairs], int).reshape(-1, 2)
        return cls({"name": ordered}, codes, lists_islands)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, AreaMap)
            and (self.namings, self.lists_islands) == (other.namings, other.lists_islands)
            and np.array_equal(self.pairs, other.pairs)
        )

    def __hash__(self) -> int:
        return hash(self.pairs.tobytes())

    def __repr__(self) -> str:
        return f"<map of {len(next(iter(self.namings.values()))):,} areas>"
