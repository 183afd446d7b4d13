"""Maps as users have them, read into which areas are neighbours.

`reading` takes every form to an `AreaMap`, with `shapes` for boundaries. `matching` finds the
areas of the data on it, which gives a `MatchedMap`.
"""

from .area_map import AreaMap
from .matching import MatchedMap, best_naming, match_map
from .reading import Neighbours, read_map
from .shapes import Shapes, read_shapes

__all__ = [
    "AreaMap",
    "MatchedMap",
    "Neighbours",
    "Shapes",
    "best_naming",
    "match_map",
    "read_map",
    "read_shapes",
]
