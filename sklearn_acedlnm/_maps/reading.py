"""Read ``neighbours``: pairs, lists, a labelled matrix, a graph of libpysal, or shapes."""

import os
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from .._frame.table import listing, plain
from .area_map import AreaMap
from .shapes import has_shapes, read_shapes

# Graphs and shapes are known by their attributes, so they can be of any class.
Neighbours: TypeAlias = Any

_FORMS = (
    "a frame of pairs, a mapping from each area to a list, a square frame with the areas as its "
    "index and columns, a libpysal graph, GeoJSON, or anything with __geo_interface__"
)


def read_map(neighbours: Neighbours) -> AreaMap:
    """Return the map that any of the forms holds."""
    if isinstance(neighbours, AreaMap):
        return neighbours
    if isinstance(neighbours, str | os.PathLike) and str(neighbours).lower().endswith(".csv"):
        neighbours = pd.read_csv(neighbours, dtype=str, keep_default_na=False, na_values=[""])
    if has_shapes(neighbours):
        shapes = read_shapes(neighbours)
        return AreaMap(shapes.namings, shapes.touching())
    if hasattr(neighbours, "columns"):
        return _of_frame(neighbours)
    if isinstance(neighbours, Mapping | pd.Series):
        return _of_lists(neighbours.items())
    if isinstance(getattr(neighbours, "neighbors", None), Mapping):  # libpysal's W and Graph
        return _of_lists(neighbours.neighbors.items())

    if sparse.issparse(neighbours) or (
        isinstance(neighbours, np.ndarray) and _is_matrix(neighbours)
    ):
        raise ValueError(
            "neighbours is a matrix without labels, so its rows could be matched to the wrong "
            "areas. Pass pandas.DataFrame(matrix, index=areas, columns=areas)."
        )
    if isinstance(neighbours, list | tuple | set | np.ndarray):
        pairs = list(neighbours)
        if all(not isinstance(pair, str) and np.shape(pair) == (2,) for pair in pairs):
            return _of_pairs(pairs)
    raise ValueError(f"neighbours must be {_FORMS}; got {type(neighbours).__name__}.")


def _is_matrix(array: np.ndarray) -> bool:
    return array.ndim == 2 and array.shape[0] == array.shape[1] > 2


def _text(label: object) -> str:
    return str(plain(label))


def _of_pairs(pairs: Iterable[Iterable[object]]) -> AreaMap:
    """An area that is paired with itself, or with a missing value, is listed as an island."""
    named = [[_text(label) for label in pair if not pd.isna(label)] for pair in pairs]
    whole = [(pair[0], pair[1]) for pair in named if len(pair) == 2]
    return AreaMap.of_names((pair[0] for pair in named if pair), whole, lists_islands=False)


def _of_lists(lists: Iterable[tuple[object, object]]) -> AreaMap:
    names, pairs = [], []
    for area, others in lists:
        if isinstance(others, str) or not isinstance(others, Iterable):  # one neighbour, or none
            others = [] if pd.isna(others) else [others]
        names.append(_text(area))
        pairs += [(names[-1], _text(other)) for other in others]
    return AreaMap.of_names(names, pairs, lists_islands=False)


def _of_frame(given: Any) -> AreaMap:
    frame = given
    if not isinstance(frame, pd.DataFrame):
        frame = pd.DataFrame({name: np.asarray(given[name]) for name in given.columns})
    headings = {_text(name) for name in frame.columns}

    # 1. A matrix, whose labels may have been read from a file as its first column.
    if frame.shape[1] == len(frame) + 1 and set(map(_text, frame.iloc[:, 0])) < headings:
        return _of_matrix(frame.set_index(frame.columns[0]))
    is_labelled = headings == set(map(_text, frame.index)) and len(frame) == frame.shape[1]
    if is_labelled and (len(frame) > 2 or not isinstance(frame.columns, pd.RangeIndex)):
        return _of_matrix(frame)

    # 2. Pairs, without an index that was saved with them. libpysal gives them a weight.
    frame = frame.loc[:, [not _text(name).startswith("Unnamed: ") for name in frame.columns]]
    if frame.shape[1] == 3 and _text(frame.columns[2]).lower() == "weight":
        first, second, weight = (column for _, column in frame.items())
        return _of_pairs(zip(first, second.where(weight.astype(float) != 0, first), strict=True))
    if frame.shape[1] != 2:
        raise ValueError(
            "A frame of neighbours needs just two columns, an area and one that touches it; or the "
            f"same areas as its index and its columns. It has {listing(list(frame.columns))}."
        )
    return _of_pairs(frame.itertuples(index=False))


def _of_matrix(frame: pd.DataFrame) -> AreaMap:
    rows, columns = list(map(_text, frame.index)), list(map(_text, frame.columns))
    pairs = []
    for name, (_, column) in zip(columns, frame.items(), strict=True):
        weights = pd.to_numeric(column).to_numpy(float, na_value=0.0)
        pairs += [(rows[row], name) for row in np.flatnonzero(weights)]
    # On a map an area has about six neighbours, however many areas there are.
    if len(rows) > 10 and len(pairs) >= len(rows) * (len(rows) - 1):
        raise ValueError(
            "In the matrix of neighbours every area touches every other, so it may hold distances. "
            "Give it ones for neighbours and zeros for the rest, as with matrix < 5000."
        )
    return AreaMap.of_names(rows, pairs)
