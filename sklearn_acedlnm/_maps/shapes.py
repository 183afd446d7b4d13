"""The boundaries of areas, from GeoJSON or anything with ``__geo_interface__``."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._common.aliases import Array
from .._frame.table import plain

# Boundaries touch across a gap of this share of a typical area's width. Those that were simplified
# or rounded one by one have such slivers between them, and no real gap is as narrow.
_SLIVER = 0.001


@dataclass
class Shapes:
    """Each place's geometry, as a mapping of GeoJSON, and its ``namings`` as in `AreaMap`."""

    namings: dict[str, list[str]]
    geometries: list[Mapping[str, Any] | None]

    def polygons(self, place: int) -> list[list[Array]]:
        """Return a place's polygons, each as its outer ring and then its holes."""
        return _polygons(self.geometries[place])

    def touching(self) -> Array:
        """Return the pairs of places that have a point of their boundaries in common."""
        try:
            import shapely
            from shapely.geometry import shape
        except ImportError:
            raise ImportError(
                "Finding neighbours from shapes needs shapely. Install it with pip, or "
                "pass the pairs of neighbours."
            ) from None
        if not any(map(self.polygons, range(len(self.geometries)))):
            raise ValueError(
                "The shapes have no polygons, so none touch. Pass pairs of neighbours."
            )
        areas = shapely.make_valid([shape(each) if each else None for each in self.geometries])
        gap = _SLIVER * np.sqrt(np.nanmedian(shapely.area(areas)))
        return shapely.STRtree(areas).query(areas, "dwithin", distance=gap).T


def _polygons(geometry: Mapping[str, Any] | None) -> list[list[Array]]:
    if not geometry:
        return []
    if geometry["type"] == "GeometryCollection":
        return [polygon for part in geometry["geometries"] for polygon in _polygons(part)]
    coordinates = geometry["coordinates"]
    polygons = {"Polygon": [coordinates], "MultiPolygon": coordinates}.get(geometry["type"], [])
    return [[np.asarray(ring, float)[:, :2] for ring in each] for each in polygons if len(each)]


def _is_geometry(value: object) -> bool:
    if hasattr(value, "__geo_interface__"):
        return True
    return isinstance(value, Mapping) and "type" in value and "coordinates" in value


def _is_feature(value: object) -> bool:
    value = getattr(value, "__geo_interface__", value)
    return isinstance(value, Mapping) and "geometry" in value


def has_shapes(source: object) -> bool:
    """Say whether `read_shapes` is the reader for this."""
    if isinstance(source, str | os.PathLike) or hasattr(source, "__geo_interface__"):
        return True
    if isinstance(source, pd.DataFrame):  # as a GeoDataFrame comes back from a saved model
        return "geometry" in source
    if isinstance(source, Mapping | pd.Series):
        return "features" in source or any(_is_geometry(value) for _, value in source.items())
    return isinstance(source, list | tuple) and any(map(_is_feature, source))


def read_shapes(source: Any) -> Shapes:
    """Read a file or text of GeoJSON, its features, or a mapping from areas to their shapes."""
    if isinstance(source, Shapes):
        return source
    if not has_shapes(source):
        raise ValueError(
            "The shapes must be GeoJSON, its file, or anything with __geo_interface__, such as a "
            f"GeoDataFrame; got {type(source).__name__}."
        )
    features = [getattr(each, "__geo_interface__", each) for each in _features(source)]
    properties = pd.DataFrame([each.get("properties") or {} for each in features], dtype=object)
    properties["id" if "id" not in properties else "feature id"] = [f.get("id") for f in features]

    namings = {
        str(name): [str(plain(label)) if pd.notna(label) else "" for label in column]
        for name, column in properties.items()
        if column.map(np.ndim).eq(0).all() and column.notna().any()
    }
    if not namings:
        raise ValueError("The shapes have no properties or ids, so nothing names their areas.")
    geometries = [each["geometry"] for each in features]
    return Shapes(namings, [getattr(each, "__geo_interface__", each) for each in geometries])


def _features(source: Any) -> list[Any]:
    if isinstance(source, str) and source.lstrip().startswith("{"):
        source = json.loads(source)
    elif isinstance(source, str | os.PathLike):
        if Path(source).suffix.lower() not in (".json", ".geojson"):
            raise ValueError(
                f"{str(source)!r} is no file of GeoJSON. Read other formats with "
                "geopandas.read_file, and pass the result."
            )
        source = json.loads(Path(source).read_text(encoding="utf-8-sig"))

    source = getattr(source, "__geo_interface__", source)
    if isinstance(source, pd.DataFrame):
        rows = zip(source.index, source.to_dict("records"), strict=True)
        return [{"id": i, "geometry": row.pop("geometry"), "properties": row} for i, row in rows]
    if isinstance(source, list | tuple):
        return list(source)
    if "features" in source:
        return list(source["features"])
    if isinstance(source.get("type"), str):
        raise ValueError(f"The shapes must be a FeatureCollection; got a {source['type']}.")
    return [{"id": area, "geometry": shape} for area, shape in source.items()]
