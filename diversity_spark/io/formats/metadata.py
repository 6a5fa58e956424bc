"""Updating an input's schema metadata for an output, which has fewer rows and other columns."""

import json
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from diversity_spark.io.formats.spark_schema import SCHEMA_KEY, SPARK_KEYS, spark_schema

# In memory, pandas' metadata is kept under a key of ours, so that `to_pandas` turns no column of a
# result into the index. It gets its own key back in a file.
_PANDAS_KEY, _WAITING_KEY = b"pandas", b"diversity-spark.pandas"
# The prefixes of keys that stay true for any subset of rows. An unknown key may count rows or list
# columns, and so is dropped.
_KEPT = (SPARK_KEYS, b"diversity-spark.", b"huggingface", b"PANDAS_ATTRS")


def updated_metadata(schema: pa.Schema, in_file: bool = False) -> dict[bytes, bytes | str] | None:
    """The schema's metadata, rewritten to agree with the columns that the schema has now."""
    rewriters: dict[bytes, Callable[[bytes, pa.Schema], str]] = {
        SCHEMA_KEY: spark_schema,
        _PANDAS_KEY: _pandas,
        _WAITING_KEY: _pandas,
        b"geo": _geo,
    }
    metadata: dict[bytes, bytes | str] = {}
    for key, stored in (schema.metadata or {}).items():
        if key in rewriters:
            # What is malformed, or cannot describe these columns, is better left out.
            with suppress(LookupError, TypeError, ValueError, AttributeError, RecursionError):
                metadata[key] = rewriters[key](stored, schema)
        elif key.startswith(_KEPT):
            metadata[key] = stored
    for key in metadata.keys() & {_PANDAS_KEY, _WAITING_KEY}:
        metadata[_PANDAS_KEY if in_file else _WAITING_KEY] = metadata.pop(key)
    return metadata or None


def _pandas(stored: bytes, schema: pa.Schema) -> str:
    """Rewrite pandas' metadata. Dtypes and index columns stay; a RangeIndex and label types go."""
    about = json.loads(stored)
    kinds = dict(zip(schema.names, schema.types, strict=True))
    plain = {"pandas_type": "object", "numpy_type": "object", "metadata": None}
    columns = [
        entry if _has_dtype(kinds[entry["field_name"]], entry["numpy_type"]) else entry | plain
        for entry in about["columns"]
        if entry["field_name"] in kinds
    ]
    index = [name for name in about["index_columns"] if isinstance(name, str) and name in kinds]
    return json.dumps(about | {"columns": columns, "index_columns": index, "column_indexes": []})


def _has_dtype(kind: pa.DataType, dtype: str) -> bool:
    """Whether pandas' recorded `dtype` still fits a column of type `kind`.

    It does not if a feature's text was parsed into numbers, or if other files had wider numbers.
    """
    if re.match("(large_)?str", dtype) and not dtype.startswith("struct"):
        return kind in (pa.string(), pa.large_string())
    if number := re.fullmatch(r"(U?Int|Float)\d+", dtype):
        return bool(kind == pa.from_numpy_dtype(np.dtype(number[0].lower())))
    return True


def _geo(stored: bytes, schema: pa.Schema) -> str:
    about = json.loads(stored)
    columns = {
        name: _shapes(column) for name, column in about["columns"].items() if name in schema.names
    }
    if about["primary_column"] not in columns:
        raise KeyError(about["primary_column"])
    return json.dumps(about | {"columns": columns})


def _shapes(column: dict[str, Any]) -> dict[str, Any]:
    """A GeoParquet column's metadata without its bounding box, and without several geometry types.

    The list of types must be exact or empty, and a subset of the rows may lack one of several.
    """
    kept = {key: value for key, value in column.items() if key != "bbox"}
    return kept | {"geometry_types": []} if len(kept.get("geometry_types", ())) > 1 else kept
