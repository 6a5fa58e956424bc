"""Rules for an input of several files.

The rows of matrices get a `file` column, and files of geographic points must all have the same
coordinate reference system (CRS).
"""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import pyarrow as pa

from diversity_spark.common.errors import InputError
from diversity_spark.io.formats.arrow_types import matrix_schema
from diversity_spark.io.formats.npy import MatrixReader
from diversity_spark.io.formats.source import FileReader, Split
from diversity_spark.io.formats.text.geojson import GeoJsonReader

# A matrix's rows are identified by their number, which restarts in each file, so this column is
# added.
FILE = pa.field("file", pa.string())


def are_matrices(readers: Mapping[str, FileReader]) -> bool:
    return all(isinstance(reader, MatrixReader) for reader in readers.values())


def flat_arrays_as_points(
    readers: dict[str, FileReader], splits: list[Split]
) -> tuple[dict[str, FileReader], list[Split]]:
    """Read each 1-D array as a single vector. Only a lone file is read as a column of values."""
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
    """Refuse two files in different reference systems, whose coordinates cannot be compared."""
    if (ours := _crs(reader)) and (theirs := _crs(first)) and ours != theirs:
        raise InputError(
            f"{path} and {first_path} have different reference systems; convert them to one."
        )


def _crs(reader: FileReader) -> object:
    """The file's reference system, by its code if any. EPSG:4326 counts as the default, CRS84."""
    crs = (reader.crs or "CRS84").rpartition(":")[2] if isinstance(reader, GeoJsonReader) else None
    with suppress(ValueError, LookupError, TypeError, AttributeError):
        about = json.loads(reader.schema.metadata[b"geo"])
        crs = about["columns"][about["primary_column"]].get("crs", "CRS84")
        crs = str(crs["id"]["code"])
    return "CRS84" if crs == "4326" else crs
