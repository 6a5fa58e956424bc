"""Reassembling Spark's variant values from the typed columns that Spark "shreds" them into.

Spark chooses those columns anew for each file, so rows of two files fit in one table only after
reassembly. The code follows Parquet's VariantShredding.md and VariantEncoding.md.
"""

import struct
from itertools import accumulate, pairwise
from typing import Any

import pyarrow as pa

from diversity_spark.io.formats.arrow_types import retyped

VARIANT = pa.struct([pa.field(name, pa.binary(), False) for name in ("value", "metadata")])

# A value's first byte has its basic type in two bits, and above them a primitive's number or the
# widths of a container's counts. Containers are written with four bytes for every count.
_NULL, _TRUE, _FALSE, _DECIMAL, _BINARY, _STRING, _UUID = 0, 1, 2, 10, 15, 16, 20
_OBJECT, _ARRAY = 0b0_1_11_11_10, 0b000_1_11_11
_FIXED = {
    pa.int8(): (3, "<b"),
    pa.int16(): (4, "<h"),
    pa.int32(): (5, "<i"),
    pa.int64(): (6, "<q"),
    pa.float64(): (7, "<d"),
    pa.date32(): (11, "<i"),
    pa.timestamp("us", "UTC"): (12, "<q"),
    pa.timestamp("us"): (13, "<q"),
    pa.float32(): (14, "<f"),
}


def is_shredded(kind: pa.DataType) -> bool:
    if not pa.types.is_struct(kind):
        return False
    members = {field.name: field.type for field in kind}
    is_variant = members.pop("metadata", None) == pa.binary()
    return is_variant and "typed_value" in members and members.keys() <= {"value", "typed_value"}


def holds_shredded(kind: pa.DataType) -> bool:
    """Whether the type is or contains a shredded variant. Spark shreds none in lists or maps."""
    return pa.types.is_struct(kind) and (
        is_shredded(kind) or any(holds_shredded(field.type) for field in kind)
    )


def unshredded(array: pa.Array) -> pa.Array:
    """The array with each shredded variant in it as a `VARIANT`."""
    if not holds_shredded(array.type):
        return array
    if is_shredded(array.type):
        cells = array.view(retyped(pa.field("", array.type), _as_count).type).to_pylist()
        try:
            return pa.array([cell and _variant(cell, array.type) for cell in cells], VARIANT)
        except (LookupError, TypeError, ValueError, struct.error) as error:
            raise pa.ArrowInvalid("a variant is malformed") from error
    members = [unshredded(array.field(at)) for at in range(array.type.num_fields)]
    fields = [field.with_type(own.type) for field, own in zip(array.type, members, strict=True)]
    return pa.StructArray.from_arrays(members, fields=fields, mask=array.is_null())


def _as_count(field: pa.Field) -> pa.Field:
    if not pa.types.is_temporal(field.type):
        return field
    return field.with_type(pa.int32() if field.type.bit_width == 32 else pa.int64())


def _variant(cell: dict[str, Any], kind: pa.DataType) -> dict[str, bytes]:
    if not (metadata := cell["metadata"]):  # It only fills its place in a struct that is null.
        return {"value": b"", "metadata": b""}
    width = (metadata[0] >> 6) + 1
    (count,) = _counts(metadata, 1, 1, width)
    text = metadata[1 + (count + 2) * width :]
    names = [text[a:b] for a, b in pairwise(_counts(metadata, 1 + width, count + 1, width))]
    return {"value": _value(cell, kind, names) or _primitive(_NULL), "metadata": metadata}


def _value(cell: Any, kind: pa.DataType, names: list[bytes]) -> bytes | None:
    """The encoding of a pair of `value` and `typed_value`; None for a member that is absent."""
    rest, typed = (cell or {}).get("value"), (cell or {}).get("typed_value")
    if typed is None:
        return rest
    kind = kind.field("typed_value").type
    if pa.types.is_list(kind):
        items = [_value(item, kind.value_type, names) or _primitive(_NULL) for item in typed]
        return _container(_ARRAY, [], items)
    if not pa.types.is_struct(kind):
        return _scalar(typed, kind)
    members = _members(rest) if rest else {}
    for field in kind:
        if value := _value(typed[field.name], field.type, names):
            members[names.index(field.name.encode())] = value
    ids = sorted(members, key=names.__getitem__)
    return _container(_OBJECT, ids, [members[number] for number in ids])


def _scalar(value: Any, kind: pa.DataType) -> bytes:
    if pa.types.is_boolean(kind):
        return _primitive(_TRUE if value else _FALSE)
    if pa.types.is_decimal(kind):
        digits = int(f"{value:.{kind.scale}f}".replace(".", ""))
        return _primitive(
            _DECIMAL, bytes([kind.scale]) + digits.to_bytes(16, "little", signed=True)
        )
    if kind in (pa.string(), pa.binary()):
        number, data = (_STRING, value.encode()) if isinstance(value, str) else (_BINARY, value)
        return _primitive(number, struct.pack("<I", len(data)) + data)
    if kind not in _FIXED:
        return _primitive(
            _UUID, value if isinstance(value, bytes) and len(value) == 16 else value.bytes
        )
    number, layout = _FIXED[kind]
    return _primitive(number, struct.pack(layout, value))


def _primitive(number: int, data: bytes = b"") -> bytes:
    return bytes([number << 2]) + data


def _container(header: int, ids: list[int], values: list[bytes]) -> bytes:
    counts = [len(values), *ids, *accumulate(map(len, values), initial=0)]
    return b"".join([struct.pack(f"<B{len(counts)}I", header, *counts), *values])


def _members(encoded: bytes) -> dict[int, bytes]:
    """An object's encoded values, by the numbers of their names."""
    header = encoded[0] >> 2
    offset_width, id_width = (header & 3) + 1, (header >> 2 & 3) + 1
    at = 5 if header & 16 else 2
    (count,) = _counts(encoded, 1, 1, at - 1)
    ids = _counts(encoded, at, count, id_width)
    offsets = _counts(encoded, at + count * id_width, count + 1, offset_width)
    values = encoded[at + count * id_width + (count + 1) * offset_width :]
    # The values may lie in any order.
    ends = dict(pairwise(sorted(offsets)))
    return {
        number: values[start : ends[start]] for number, start in zip(ids, offsets, strict=False)
    }


def _counts(data: bytes, start: int, count: int, width: int) -> list[int]:
    """Read `count` little-endian integers of `width` bytes each, from byte `start`."""
    if (end := start + count * width) > len(data):
        raise ValueError("the counts run past the end")
    return [int.from_bytes(data[at : at + width], "little") for at in range(start, end, width)]
