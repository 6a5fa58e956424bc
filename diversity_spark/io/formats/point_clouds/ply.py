"""The reader of ASCII and binary PLY. The vertices are the rows, and other elements are skipped."""

import numpy as np

from diversity_spark.common.errors import InputError
from diversity_spark.io.formats.files import File, damaged
from diversity_spark.io.formats.point_clouds.point_records import (
    PointField,
    header_lines,
    open_ascii,
    open_binary,
)
from diversity_spark.io.formats.source import ReaderAndSplits

START = rb"(\xef\xbb\xbf)?ply\s*\n\s*(format|comment)\s"

_BYTE_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
_TYPES = {
    **{"char": "i1", "short": "i2", "int": "i4", "float": "f4", "double": "f8"},
    **{"uchar": "u1", "ushort": "u2", "uint": "u4", "float32": "f4", "float64": "f8"},
    **{f"int{8 * size}": f"i{size}" for size in (1, 2, 4, 8)},
    **{f"uint{8 * size}": f"u{size}" for size in (1, 2, 4, 8)},
}


def open_ply(file: File) -> ReaderAndSplits:
    lines, header = header_lines(file, "end_header")
    storage, element = "", ""
    counts: dict[str, int] = {}
    fields = []
    for line in lines:
        match line:
            case ["ply"] | ["end_header"] | ["comment" | "obj_info", *_]:
                pass
            case ["format", stated, _] if stated in _BYTE_ORDERS:
                storage = stated
            case ["element", name, count] if count.isdecimal() and len(count) < 19 and storage:
                element, counts[name] = name, int(count)
            case ["property", *_] if element not in ("", "vertex"):
                pass
            case ["property", "list", _, _, name]:
                raise _unusual(file, f"a list, {name!r}, in each vertex")
            case ["property", kind, name] if element and kind in _TYPES:
                fields.append(PointField(name, np.dtype(_BYTE_ORDERS[storage] + _TYPES[kind])))
            case _:
                raise damaged(file.path, f"its header has the line {' '.join(line)[:60]!r}")
    if "vertex" not in counts:
        raise damaged(file.path, "its header lists no vertices")
    filled = [name for name, count in counts.items() if count or name == "vertex"]
    if filled[0] != "vertex":
        raise _unusual(file, f"the element {filled[0]!r} before its vertices")
    if storage == "ascii":
        return open_ascii(file, fields, header, counts["vertex"], more_follows=len(filled) > 1)
    return open_binary(file, fields, header, counts["vertex"])


def _unusual(file: File, has: str) -> InputError:
    return InputError(
        f"{file.path} is a PLY file with {has}, which is not read; save it again as a plain "
        "point cloud, as CloudCompare and MeshLab do."
    )
