"""What changes when an input is several files of a format that was made for one."""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pyarrow as pa

from diversity_spark.common.errors import InputError
from diversity_spark.io.formats.arrow_types import matrix_schema
from diversity_spark.io.formats.npy import MatrixReader
from diversity_spark.io.formats.source import FileReader, Split
from diversity_spark.io.formats.text.geojson import GeoJsonReader

# Rows of a matrix are known by their number, which each file starts again.
FILE = pa.field("file", pa.string())


def are_matrices(readers: Mapping[str, FileReader]) -> bool:
    return all(isinstance(reader, MatrixReader) for reader in readers.values())


def flat_arrays_as_points(
    readers: dict[str, FileReader], splits: list[Split]
) -> tuple[dict[str, FileReader], list[Split]]:
    """Among several files, an array of one dimension is one vector, and not a column of values."""
    flat = {p: r for p, r in readers.items() if isinstance(r, MatrixReader) and r.flat_length}
    if not flat:
        return readers, splits
    first_path, first = next(iter(flat.items()))
    vectors: dict[int, MatrixReader] = {}
    for path, reader in flat.items():
        if (width := reader.flat_length) != first.flat_length:
            raise InputError(
                f"{path} is one vector of {width:,} values, and {first_path} one of "
                f"{first.flat_length:,}; if each value is a point, save them with reshape(-1, 1)."
            )
        if id(reader) not in vectors:
            schema = matrix_schema(path, reader.dtype, (1, width))
            vectors[id(reader)] = replace(reader, schema=schema, width=width, column_rows=0)
    return readers | {path: vectors[id(reader)] for path, reader in flat.items()}, [
        Split(split.path, 0, 1, split.nbytes, 1) if split.path in flat else split
        for split in splits
    ]


def check_same_crs(path: str, reader: FileReader, first_path: str, first: FileReader) -> None:
    """Coordinates in two reference systems cannot be compared."""
    if (ours := _crs(reader)) and (theirs := _crs(first)) and ours != theirs:
        raise InputError(
            f"{path} and {first_path} have different reference systems; convert them to one."
        )


def _crs(reader: FileReader) -> Any:
    """By its code if it has one. EPSG:4326 is stored as the default is."""
    crs = (reader.crs or "CRS84").rpartition(":")[2] if isinstance(reader, GeoJsonReader) else None
    with suppress(ValueError, LookupError, TypeError, AttributeError):
        about = json.loads(reader.schema.metadata[b"geo"])
        crs = about["columns"][about["primary_column"]].get("crs", "CRS84")
        crs = str(crs["id"]["code"])
    return "CRS84" if crs == "4326" else crs
