"""Maintaining the schema that Spark stores in a Parquet file's metadata, and trusts when reading.

Only that schema tells an ML vector from a struct, an interval from an integer, and a variant from
bytes.
"""

import json
import re
from collections.abc import Iterable, Mapping
from typing import Any

import pyarrow as pa

# Besides the schema, keys with this prefix say which Spark wrote the file, and so which calendar
# its old dates use.
SPARK_KEYS = b"org.apache.spark."
SCHEMA_KEY = SPARK_KEYS + b"sql.parquet.row.metadata"
VERSION_KEY = SPARK_KEYS + b"version"
# The types that Spark would give the columns that come from folders' names.
_FOLDERS_KEY = b"diversity-spark.folders"

_NAMES = {
    pa.null(): "void",
    pa.bool_(): "boolean",
    pa.int8(): "byte",
    pa.int16(): "short",
    pa.int32(): "integer",
    pa.int64(): "long",
    pa.duration("us"): "long",
    pa.float32(): "float",
    pa.float64(): "double",
    pa.string(): "string",
    pa.large_string(): "string",
    pa.binary(): "binary",
    pa.large_binary(): "binary",
    pa.date32(): "date",
    pa.time64("us"): "time",
}
# How Spark stores the types that Arrow does not have.
_STORED_AS = {
    "interval (year|month).*": "integer",
    "interval .*": "long",
    r"(var)?char\(.*|string .*": "string",
    "geo(metry|graphy).*": "binary",
    r"time\(.*": "time",
    "variant": {"value": "binary", "metadata": "binary"},
}


def is_from_spark(schema: pa.Schema) -> bool:
    return SCHEMA_KEY in (schema.metadata or {})


def spark_schema(stored: bytes, schema: pa.Schema) -> str:
    """Spark's JSON schema for these columns. Each keeps its `stored` entry if that still fits."""
    known = {entry["name"]: entry for entry in json.loads(stored)["fields"]}
    entries = []
    for own in map(_entry, schema):
        entry = known.get(own["name"], own)
        entries.append(entry if _layout(entry["type"]) == _layout(own["type"]) else own)
    return json.dumps({"type": "struct", "fields": entries})


def _entry(field: pa.Field) -> dict[str, Any]:
    return {"name": field.name, "type": _type(field.type), "nullable": True, "metadata": {}}


def _type(kind: pa.DataType) -> Any:
    """An Arrow type as Spark's JSON. It raises KeyError for a type that Spark does not write."""
    if pa.types.is_struct(kind):
        return {"type": "struct", "fields": list(map(_entry, kind))}
    if pa.types.is_map(kind):
        parts = {"keyType": _type(kind.key_type), "valueType": _type(kind.item_type)}
        return {"type": "map", **parts, "valueContainsNull": True}
    if pa.types.is_dictionary(kind):
        return _type(kind.value_type)
    if hasattr(kind, "value_field"):
        return {"type": "array", "elementType": _type(kind.value_type), "containsNull": True}
    if pa.types.is_decimal(kind):
        return f"decimal({kind.precision},{kind.scale})"
    if pa.types.is_timestamp(kind) and kind.unit != "ns":
        return "timestamp" if kind.tz else "timestamp_ntz"
    return _NAMES[kind]


def _layout(kind: Any) -> Any:
    """A Spark type reduced to how Parquet stores it, so that two types can be compared."""
    if isinstance(kind, str):
        return next((to for names, to in _STORED_AS.items() if re.fullmatch(names, kind)), kind)
    if kind["type"] == "udt":
        return _layout(kind["sqlType"])
    if kind["type"] == "struct":
        return {entry["name"]: _layout(entry["type"]) for entry in kind["fields"]}
    return [_layout(kind[part]) for part in ("elementType", "keyType", "valueType") if part in kind]


def with_folder_types(schema: pa.Schema, values: Mapping[str, Iterable[object]]) -> pa.Schema:
    """Record in the schema which partition columns Spark would read as dates or as 32-bit integers.

    `values` has each such column's values, which come from folders' names.
    """
    kinds = {}
    for name, column in values.items():
        if not (filled := {value for value in column if value is not None}):
            continue
        if all(isinstance(value, int) and abs(value) < 2**31 for value in filled):
            kinds[name] = "int32"
        elif all(re.fullmatch(r"\d{4}-\d\d-\d\d", str(value)) for value in filled):
            kinds[name] = "date32"
    return schema.with_metadata((schema.metadata or {}) | {_FOLDERS_KEY: json.dumps(kinds)})


def in_folder_types(schema: pa.Schema, sample: pa.Table) -> pa.Schema:
    """Apply the types that `with_folder_types` recorded, where the values in `sample` fit them."""
    metadata = dict(schema.metadata or {})
    for name, alias in json.loads(metadata.pop(_FOLDERS_KEY, "{}")).items():
        if (at := schema.get_field_index(name)) >= 0:
            try:
                kind = sample[name].cast(alias).type
            except pa.ArrowException:  # A stream's later folders may have other names.
                continue
            schema = schema.set(at, schema.field(at).with_type(kind))
    return schema.with_metadata(metadata)
