"""Writing rows from LAS or LAZ input as LAS or LAZ, with the first input file's header."""

import warnings
from collections.abc import Iterable
from typing import IO, TYPE_CHECKING

import numpy as np
import pyarrow as pa

from diversity_spark.common.errors import DiversityWarning, InputError
from diversity_spark.io.formats.point_clouds.las import AXES, column_names, header_of, import_laspy

if TYPE_CHECKING:
    from laspy import LasHeader

# Records about how the input was stored, which would be false of the output.
_STORAGE_RECORDS = ("copc", "laszip encoded", "LAStools")
_MOST_NAME_BYTES = 32


def check_las(schema: pa.Schema, compressed: bool) -> None:
    _header(schema, compressed)


def _header(schema: pa.Schema, compressed: bool) -> "LasHeader":
    """The input's header, with an extra float64 dimension for each column that the header lacks."""
    laspy = import_laspy("Writing", compressed)
    header = header_of(schema, laspy)
    if header is None or not set(column_names(header)) <= set(schema.names):
        raise InputError(
            "LAS and LAZ are written only from LAS or LAZ input, whose header they need; "
            "write .parquet or .csv."
        )
    for field in schema:
        if field.name in column_names(header):
            continue
        tests = pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean
        is_number = any(test(field.type) for test in tests)
        if not is_number or len(field.name.encode()) > _MOST_NAME_BYTES:
            raise InputError(f"LAS cannot hold the column {field.name!r}; write .parquet or .csv.")
        header.add_extra_dim(laspy.ExtraBytesParams(field.name, np.float64))
    for record in [vlr for vlr in header.vlrs if vlr.user_id in _STORAGE_RECORDS]:
        header.vlrs.remove(record)
    header.start_of_waveform_data_packet_record = 0
    header.global_encoding.waveform_data_packets_internal = False
    if header.version.minor == 0:  # laspy writes no version 1.0, whose points are the same.
        header.version = laspy.header.Version(1, 1)
    return header


def write_las(
    tables: Iterable[pa.Table], schema: pa.Schema, file: IO[bytes], compressed: bool
) -> None:
    laspy, header = import_laspy("Writing", compressed), _header(schema, compressed)
    backend, moved = laspy.LazBackend.LazrsParallel if compressed else None, 0.0
    with laspy.LasWriter(file, header, compressed, backend, False, "replace") as writer:
        for table in filter(len, tables):
            points = laspy.ScaleAwarePointRecord.zeros(len(table), header=header)
            for axis, scale, offset in zip(AXES, header.scales, header.offsets, strict=True):
                steps = (_values(table[axis]) - offset) / scale
                whole = np.rint(steps)
                if not ((whole >= -(2**31)) & (whole < 2**31)).all():
                    raise InputError(
                        "The points lie too far apart for the scale and offset of the first input "
                        "file; write .parquet, or give the files one offset."
                    )
                points[axis.upper()] = whole.astype(np.int32)
                moved = max(moved, np.abs(steps - whole).max())
            for name in set(table.column_names) - set(AXES):
                points[name] = _values(table[name])
            writer.write_points(points)
    # Floating point alone moves a coordinate by far less than this share of a step.
    if moved > 0.01:
        warnings.warn(
            "The input files differ in scale or offset, so coordinates are rounded to the first "
            f"file's steps of {header.scales.max():g}.",
            DiversityWarning,
            stacklevel=2,
        )


def _values(column: pa.ChunkedArray) -> np.ndarray:
    """The column as an array, with NaN for null. Fixed-size lists give a matrix."""
    array = column.combine_chunks()
    if pa.types.is_fixed_size_list(array.type):
        return np.asarray(array.flatten().to_numpy()).reshape(len(array), -1)
    return np.asarray(array.to_numpy(zero_copy_only=False))
