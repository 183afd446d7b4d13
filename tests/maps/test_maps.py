"""Every form of a map gives the same neighbours, and names that do not match are refused."""

import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pytest

from sklearn_acedlnm._maps import match_map, read_map

AREAS = ["Camden", "Hackney", "Islington", "Sheppey"]  # the last is an island
PAIRS = pd.DataFrame({"area": ["Camden", "Hackney"], "next": ["Islington", "Islington"]})
LISTS = {"Camden": ["Islington"], "Islington": ["Hackney"], "Hackney": [], "Sheppey": []}
MATRIX = pd.DataFrame([[1, 0, 1, 0], [0, 0, 0.5, 0], [1, 1, 0, 0], [0, 0, 0, 0]], AREAS, AREAS)


def square(x, gap=0.0):
    corners = [[x + gap, 0], [x + 1, 0], [x + 1, 1], [x + gap, 1], [x + gap, 0]]
    return {"type": "Polygon", "coordinates": [corners]}


SHAPES = dict(zip(AREAS, [square(0), square(2, gap=1e-5), square(1), square(5)], strict=True))
GEOJSON = {
    "type": "FeatureCollection",
    "features": [
        {
            "type": "Feature",
            "properties": {"size": 1.5, "tags": [], "NAME": name},
            "geometry": shape,
        }
        for name, shape in SHAPES.items()
    ],
}
WITH_ISLAND = pd.concat([PAIRS, pd.DataFrame({"area": ["Sheppey"]})])
FORMS = {
    "pairs": WITH_ISLAND,
    "pairs both ways": [*PAIRS.to_numpy(), *PAIRS.to_numpy()[:, ::-1], ("Sheppey", "Sheppey")],
    "polars": pl.DataFrame(
        {"a": ["Camden", "Hackney", "Sheppey"], "b": ["Islington"] * 2 + [None]}
    ),
    "weighted pairs": pd.DataFrame(
        [(*pair, 1) for pair in PAIRS.to_numpy()] + [("Sheppey", "Camden", 0)],
        columns=["focal", "neighbor", "weight"],
    ),
    "lists": LISTS,
    "series": pd.Series(LISTS),
    "matrix": MATRIX[AREAS[::-1]],
    "matrix from a file": MATRIX.reset_index(),
    "libpysal": SimpleNamespace(neighbors=LISTS),
    "geojson": GEOJSON,
    "text": json.dumps(GEOJSON),
    "geo interface": SimpleNamespace(__geo_interface__=GEOJSON),
    "shapes by area": SHAPES,
    "frame of shapes": pd.DataFrame({"geometry": SHAPES.values()}, AREAS),
}


def matched(neighbours, areas=AREAS):
    return match_map(read_map(neighbours), areas, "area")


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_map(form):
    found, notes = matched(FORMS[form])
    assert (found.areas, found.pairs.tolist(), notes) == (AREAS, [[0, 2], [1, 2]], [])
    assert found.words() == "4 areas with 2 pairs of neighbours, and 1 without any"


def test_files_are_read(tmp_path):
    (tmp_path / "map.geojson").write_text(json.dumps(GEOJSON))
    WITH_ISLAND.to_csv(tmp_path / "map.csv")
    for name in ("map.geojson", "map.csv"):
        assert matched(tmp_path / name)[0].pairs.tolist() == [[0, 2], [1, 2]]


def test_an_area_that_pairs_lack_is_an_island_with_a_warning():
    found, (note,) = matched(PAIRS)
    assert found.areas == AREAS and "'Sheppey'" in note and "islands" in note


def test_areas_without_data_follow_the_others_and_codes_match_as_text():
    found, _ = matched([("01", "02"), ("02", "10")], [2, 1])
    assert (found.areas, found.pairs.tolist()) == ([2, 1, 10], [[0, 1], [0, 2]])


@pytest.mark.parametrize("form", ["pairs", "lists", "matrix", "geojson"])
def test_a_misspelt_name_is_refused_with_the_nearest(form):
    with pytest.raises(ValueError, match=r"'Hakney' \(nearest: 'Hackney'"):
        matched(FORMS[form], ["Camden", "Hakney", "Islington", "Sheppey"])


@pytest.mark.parametrize(
    ("neighbours", "message"),
    [
        (np.eye(4), "without labels"),
        (PAIRS.assign(length=1.0, kind="a"), "just two columns"),
        (pd.DataFrame(1 - np.eye(12)), "distances"),
        ([(1, 2), (2, 3)], "not on the map"),
        ({area: [] for area in AREAS}, "No two areas"),
        ("map.shp", "geopandas"),
        (3, "must be a frame of pairs"),
    ],
)
def test_what_is_no_map_is_refused(neighbours, message):
    with pytest.raises(ValueError, match=message):
        matched(neighbours)


def test_two_properties_that_match_differently_are_refused():
    features = [{"properties": {"code": k, "rank": 3 - k}, "geometry": square(k)} for k in range(4)]
    with pytest.raises(ValueError, match="'code' and 'rank' both match"):
        matched(features, [0, 1, 2, 3])


def test_londons_boundaries_give_its_published_pairs(shared):
    pairs = pd.read_csv(shared / "data" / "london_neighbours.csv")
    areas = sorted({*pairs["area"], *pairs["neighbour"]})
    published, found = (
        set(map(tuple, matched(each, areas)[0].pairs))
        for each in (pairs, shared / "data" / "london_areas.geojson")
    )
    assert published <= found and len(found) < 1.005 * len(published)
