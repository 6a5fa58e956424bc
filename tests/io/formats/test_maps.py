import json

import pyarrow as pa
import pyproj
import pytest
import shapely

from diversity_spark import evaluate, select
from diversity_spark.common.errors import DiversityWarning, InputError
from diversity_spark.io.formats.text import encoding
from tests.io.formats.loading import load
from tests.io.formats.samples import geojson
from tests.io.formats.test_binary_formats import parquet

# Longitude first. Ten degrees of latitude apart, but only 1,095 km if the axes are swapped.
PLACES, APART_KM = [[10, 50], [10, 60]], 1111.95
POINTS, WITH_HEIGHTS = shapely.points(PLACES), shapely.points([[10, 50, 0], [10, 60, 24]])
WKB = list(shapely.to_wkb(POINTS))
UTM = pyproj.CRS(32633).to_json_dict()


def geoparquet(cells=WKB, **about):
    geo = {"primary_column": "geometry", "columns": {"geometry": {"encoding": "WKB", **about}}}
    table = pa.table({"n": range(len(cells)), "geometry": cells}, metadata={"geo": json.dumps(geo)})
    return parquet(table)


def in_csv(cells):
    return "n,where\n" + "".join(f"{number},{cell}\n" for number, cell in enumerate(cells))


def distance(data, **options):
    return evaluate(data, engine="local", **options)["remote-edge"]


STATED = {
    "default.parquet": geoparquet(),
    "4326.parquet": geoparquet(crs=pyproj.CRS(4326).to_json_dict()),
    "nad83.parquet": geoparquet(crs=pyproj.CRS(4269).to_json_dict()),
    "big-endian.parquet": geoparquet(list(shapely.to_wkb(POINTS, byte_order=0))),
    "heights.parquet": geoparquet(list(shapely.to_wkb(WITH_HEIGHTS, flavor="iso"))),
    "native.parquet": geoparquet([{"x": x, "y": y} for x, y in PLACES], encoding="point"),
    "interleaved.parquet": geoparquet(PLACES, encoding="point"),
    "a.geojson": geojson(PLACES),
    "indented.json": geojson(PLACES, indent=2, name="places"),
    "sorted.txt": json.dumps(json.loads(geojson(PLACES)), sort_keys=True),
    "lines.geojson": "\n".join(map(json.dumps, json.loads(geojson(PLACES))["features"])),
    "ewkt.csv": in_csv(f"SRID=4326;{point.wkt}" for point in POINTS),
    "postgis.csv": in_csv(shapely.to_wkb(shapely.set_srid(POINTS, 4326), True, include_srid=True)),
}
UNSTATED = {
    "wkt.csv": in_csv(shapely.to_wkt(POINTS)),
    "loose.csv": in_csv(["point( 1e1  50.0 )", "POINT Z (10 60 5)"]),
    "bytes.parquet": parquet(pa.table({"where": WKB})),
    "null.parquet": geoparquet(crs=None),
}


@pytest.mark.parametrize("name", STATED)
def test_points_in_degrees_get_haversine(saved, name):
    assert distance(saved(STATED[name], name)) == pytest.approx(APART_KM, abs=0.01)


@pytest.mark.parametrize("name", UNSTATED)
def test_points_with_no_reference_system_need_a_metric(saved, name):
    path = saved(UNSTATED[name], name)
    assert distance(path, metric="haversine") == pytest.approx(APART_KM, abs=0.01)
    assert load(path, metric="euclidean").values == PLACES
    with pytest.raises(InputError, match="no reference system; give --metric haversine"):
        load(path)


@pytest.mark.parametrize(
    ("content", "apart"),
    [
        (geoparquet(crs=UTM), 10),
        (geoparquet(list(shapely.to_wkb(WITH_HEIGHTS)), crs=UTM), 26),
        (geojson(PLACES, crs={"type": "name", "properties": {"name": "EPSG:32633"}}), 10),
        (in_csv(f"SRID=32633;{point.wkt}" for point in POINTS), 10),
    ],
    ids=range(4),
)
def test_a_projected_system_is_not_taken_for_degrees(saved, content, apart):
    path = saved(content, "points")
    assert distance(path) == apart
    with pytest.raises(InputError, match=r"UTM zone 33N.* not degrees"):
        load(path, metric="haversine")


@pytest.mark.parametrize("other", [geoparquet(), geojson(PLACES)], ids=["parquet", "geojson"])
def test_files_in_two_systems_are_refused(saved, other):
    saved(geoparquet(crs=UTM), "in/a")
    with pytest.raises(InputError, match="different reference systems"):
        load(saved(other, "in/b").parent)


@pytest.mark.parametrize("metric", [None, "haversine", "jaccard"])
def test_other_shapes_are_refused_by_name(saved, metric):
    with pytest.raises(InputError, match="holds a Polygon; only points"):
        load(saved(geoparquet([POINTS[0].buffer(1).wkb]), "a.parquet"), metric=metric)


def test_a_late_shape_is_refused_and_an_empty_point_is_skipped(saved):
    cells = [*WKB * 150, shapely.Point().wkb, None]
    loaded = load(saved(geoparquet(cells), "a.parquet"))
    assert (loaded.skipped, loaded.example[-20:]) == (2, "row 301 has no point")
    with pytest.raises(InputError, match="row 303 has a LineString"):
        load(saved(geoparquet([*cells, shapely.LineString(PLACES).wkb]), "a.parquet"))


def test_a_feature_with_no_usable_coordinates_is_skipped(saved):
    loaded = load(saved(geojson([[None, 50], *PLACES]), "a.geojson"))
    assert (len(loaded.points), loaded.example[-22:]) == (2, "feature 1 has no point")


def test_bytes_are_never_advised_as_sets(saved):
    with pytest.raises(InputError, match="No column holds") as refusal:
        load({"image": [b"abc", b"de"]})
    assert "jaccard" not in str(refusal.value)
    with pytest.raises(InputError, match="points of a map, not sets"):
        load(saved(geoparquet(), "a.parquet"), metric="jaccard")


def test_geojson_of_one_long_line_is_read_in_pieces(saved, small_pieces, monkeypatch):
    monkeypatch.setattr(encoding, "MAX_LINE_BYTES", 1000)
    places = [[number, 1.5] for number in range(100)]
    loaded = load(saved(geojson(places), "a.json"), metric="euclidean")
    assert loaded.values == places
    assert loaded.taken(50).select(["id", "name"]).to_pydict() == {
        "id": [0, 50],
        "name": ["p0", "p50"],
    }
    with pytest.raises(InputError, match="truncated or corrupt"):
        load(saved(geojson(places)[:-30], "a.json"))


@pytest.mark.parametrize("output", ["picks.csv", "picks.jsonl", "picks.parquet"])
@pytest.mark.parametrize("name", ["default.parquet", "a.geojson"])
def test_picks_are_read_back(saved, tmp_path, name, output):
    select(saved(STATED[name], name), 2, output=tmp_path / output, engine="local")
    assert distance(tmp_path / output, metric="haversine") == pytest.approx(APART_KM, abs=0.01)


def test_x_is_the_longitude_unless_it_is_named_first(saved):
    path = saved("X,Y\n10,70\n11,70\n")
    assert distance(path, metric="haversine") == pytest.approx(38.03, abs=0.01)
    with pytest.warns(DiversityWarning, match="'X' is taken as the latitude.*features='Y,X'"):
        assert distance(path, metric="haversine", features="X,Y") == pytest.approx(111.2, abs=0.01)


def test_the_specifications_own_files(outside_data):
    loaded = load(outside_data / "formats/geo_points_wkb.parquet", metric="euclidean")
    assert (loaded.values, loaded.skipped) == ([[30, 10], [40, 40]], 2)
    with pytest.raises(InputError, match="MultiPolygon"):
        load(outside_data / "formats/geo_polygons.parquet")
