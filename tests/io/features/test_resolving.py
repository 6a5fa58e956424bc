import dataclasses
import json

import pyarrow as pa
import pytest

from diversity_spark.common.errors import InputError
from diversity_spark.io.features import Features, find_column, resolve
from tests.io.formats.loading import load, options_of

SCHEMA = pa.schema(
    {
        "id": pa.int64(),
        "name": pa.string(),
        "x1": pa.float32(),
        "x2": pa.int8(),
        "Pickup Longitude": pa.float64(),
        "pickupLat": pa.float64(),
        "a,b": pa.float64(),
        "v": pa.list_(pa.float32(), 8),
        "tags": pa.list_(pa.string()),
        "bits": pa.binary(4),
        "when": pa.date32(),
    }
)


def by_schema_alone(schema=SCHEMA, **given):
    return resolve(schema, lambda columns: pytest.fail("sampled"), options_of(**given))


@pytest.mark.parametrize(
    ("given", "columns", "metric", "dimensions"),
    [
        ({}, ("v",), "euclidean", 8),
        ({"features": "x*"}, ("x1", "x2"), "euclidean", 2),
        ({"features": " X2,x*"}, ("x2", "x1"), "euclidean", 2),
        ({"features": "a,b"}, ("a,b",), "euclidean", 1),
        ({"features": "bits"}, ("bits",), "jaccard", 32),
        ({"features": "tags", "metric": "tanimoto"}, ("tags",), "jaccard", 0),
        ({"metric": "haversine"}, ("pickupLat", "Pickup Longitude"), "haversine", 2),
        (
            {"metric": "haversine", "features": "pickup*"},
            ("pickupLat", "Pickup Longitude"),
            "haversine",
            2,
        ),
    ],
)
def test_the_schema_settles_it(given, columns, metric, dimensions):
    features = by_schema_alone(**given)
    assert (features.columns, features.metric, features.dimensions) == (columns, metric, dimensions)
    assert Features(**json.loads(json.dumps(dataclasses.asdict(features)))) == features


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"features": "x11"}, "no column 'x11'. Did you mean 'x1'"),
        ({"features": "q*"}, "No column matches"),
        ({"features": "when"}, "'when' has type date32"),
        ({"features": "name,v"}, "one vector column or several numeric"),
        ({"features": "tags"}, "needs --metric jaccard"),
        ({"features": "bits", "metric": "cosine"}, "jaccard or hamming, not cosine"),
        ({"metric": "jaccard"}, "several vector columns: 'v', 'tags', 'bits'"),
        ({"metric": "haversine", "features": "v"}, "takes 2 values .* gives 8"),
        ({"as_sets": True, "features": "x1"}, "one column of lists"),
        ({"as_sets": True, "metric": "cosine"}, "--as-sets needs --metric jaccard"),
        ({"packed_bits": True, "features": "v"}, "uint8"),
    ],
)
def test_the_schema_refuses_it(given, message):
    with pytest.raises(InputError, match=message):
        by_schema_alone(**given)


def test_an_id_never_becomes_a_coordinate():
    with pytest.raises(InputError, match="--features; the numeric ones are 'id', 'x'"):
        load({"id": [1, 2], "x": [0.5, 1.5], "name": ["a", "b"]})
    with pytest.raises(InputError, match="No column holds"):
        load({"uuid": ["00ff", "a1b2"]}, metric="jaccard")


def test_a_pattern_keeps_a_column_that_starts_empty():
    data = {"x1": ["1"] * 2000, "x2": [""] * 1999 + ["2"], "x_label": ["a"] * 2000}
    assert load(data, features="x*").values == [[1, 2]]


def test_text_is_quoted_where_it_is_no_number():
    with pytest.raises(InputError, match="'x' holds text such as 'red'"):
        load({"x": ["1", "red", "blue"]}, features="x")


def test_the_length_comes_from_the_first_rows_that_have_one():
    loaded = load({"v": [None] * 5000 + [[1.0, 2.0]]})
    assert (loaded.values, loaded.skipped) == ([[1, 2]], 5000)


def test_an_exact_name_goes_before_one_in_another_case():
    schema = pa.schema({"ab": pa.int8(), "AB": pa.int8()})
    assert find_column("AB", schema) == "AB"
    with pytest.raises(InputError, match="could mean any"):
        find_column("Ab", schema)
