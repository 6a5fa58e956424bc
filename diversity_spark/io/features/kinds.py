"""The kinds of values that a column can hold, and telling a column's kind from its type or text."""

import re
from collections import Counter

import pyarrow as pa
from pyarrow import types

from diversity_spark.io.formats.arrow_types import without_view

NUMBER, VECTOR, ML_VECTOR, TOKENS, BITS = "number", "vector", "ml-vector", "tokens", "bits"
TEXT, OTHER = "text", "other"
# Only `resolve` assigns these kinds, and only to the feature column. ODD_HEX is packed bits,
# written with an odd number of hexadecimal digits.
MOLECULE, GEOMETRY, ODD_HEX = "molecule", "geometry", "odd-hex"

_NUMERAL = r"[+-]?(?:\d+\.?\d*(?:e[+-]?\d+)?|\.\d+(?:e[+-]?\d+)?|nan|inf)"
_CELL_KINDS = (
    (ML_VECTOR, re.compile(r'\(\d+,\s*\[|\{.*"values"\s*:', re.DOTALL)),
    (TOKENS, re.compile(r"""(?:array\()?[\[({]\s*(?:np\.str_\()?['"](?![^'"]*['"]\s*:)""")),
    (
        VECTOR,
        re.compile(
            rf"(?!\([\d.]+\))(?:\w+\()?[\[({{]+\s*(?:np\.\w+\()?(?:{_NUMERAL}|true|false|null|none)[\s,;\])}}]",
            re.IGNORECASE,
        ),
    ),
)
_BARE_VECTOR = re.compile(rf"{_NUMERAL}(?:[\s,;]+{_NUMERAL})+", re.IGNORECASE)
_HEX = re.compile(r"(?:0x|\\x)?[0-9a-fA-F]{2,}")


def plain_type(kind: pa.DataType) -> pa.DataType:
    """The type of the values, under any dictionary or extension."""
    if isinstance(kind, pa.BaseExtensionType):
        return plain_type(kind.storage_type)
    return plain_type(kind.value_type) if types.is_dictionary(kind) else kind


def plain(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """One array of the column's values, in a layout that Arrow's functions all take."""
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if isinstance(column, pa.ExtensionArray):
        return plain(column.storage)
    if types.is_dictionary(column.type):
        return plain(column.dictionary).take(column.indices)
    kind = without_view(column.type)
    return column if kind == column.type else column.cast(kind)


def is_list(kind: pa.DataType) -> bool:
    # Every list type has a `value_field`, including the list views that pyarrow 15 lacks.
    return hasattr(kind, "value_field") and not types.is_map(kind)


def kind_of_type(kind: pa.DataType) -> str:
    kind = without_view(plain_type(kind))
    tests = (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean)
    if any(test(kind) for test in tests):
        return NUMBER
    if kind in (pa.string(), pa.large_string()):
        return TEXT
    if kind in (pa.binary(), pa.large_binary()):
        return BITS
    if types.is_fixed_size_binary(kind):
        return BITS
    if is_list(kind):
        if types.is_null(kind.value_type):
            return VECTOR
        return {NUMBER: VECTOR, TEXT: TOKENS}.get(kind_of_type(kind.value_type), OTHER)
    if types.is_struct(kind) and {"indices", "values"} <= {field.name for field in kind}:
        return ML_VECTOR if kind_of_type(kind.field("values").type) == VECTOR else OTHER
    return OTHER


def bracketed_kind(cells: list[str]) -> str:
    """The kind of vector that most of `cells` spell in brackets, or TEXT."""
    votes = Counter(
        next((kind for kind, start in _CELL_KINDS if start.match(cell)), TEXT)
        for cell in cells
        if cell not in ("[]", "{}", "()", "set()")
    )
    if votes[ML_VECTOR]:  # Spark prints the dense vectors among sparse ones as plain lists.
        votes[ML_VECTOR] += votes.pop(VECTOR, 0)
    return votes.most_common(1)[0][0] if votes else TEXT


def are_bare_vectors(cells: list[str]) -> bool:
    return 2 * sum(bool(_BARE_VECTOR.fullmatch(cell)) for cell in cells) > len(cells)


def are_hexadecimal(cells: list[str]) -> bool:
    return 2 * sum(bool(_HEX.fullmatch(cell)) for cell in cells) > len(cells)
