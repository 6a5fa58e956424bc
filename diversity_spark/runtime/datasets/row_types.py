"""Finding one schema for all rows of an input, which a writer needs before its first row.

Most inputs state their schema. Text files may need a pass over all rows: JSON Lines may add a key
or widen a type at any row, and the type of a number in a feature column depends on its size.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import pyarrow as pa

from diversity_spark.common.errors import InputError
from diversity_spark.io.features import Features
from diversity_spark.io.features.extraction import COORDINATES
from diversity_spark.io.formats.cells import as_json
from diversity_spark.io.formats.file_source import FileSource
from diversity_spark.io.formats.memory import names_beside
from diversity_spark.io.formats.text.jsonl import JsonReader
from diversity_spark.runtime.datasets.dataset import Input, Open
from diversity_spark.runtime.datasets.splits import SplitInput

if TYPE_CHECKING:
    from diversity_spark.runtime.datasets.dataframe import FrameInput

# Each column's types, in the order in which they were met.
Types = dict[str, list[pa.DataType]]


@dataclass(frozen=True)
class RowTypes:
    """The types in which an input's rows are written.

    `schema` has the input's own columns. `features`, if given, convert feature columns from text to
    numbers and vectors. `beside` names the columns of arrays that the user passed with the input,
    such as scores. They are read with the rows, but not written.
    """

    schema: pa.Schema
    features: Features | None = None
    beside: tuple[str, ...] = ()

    def conformed(self, rows: pa.Table) -> list[pa.ChunkedArray | pa.Array]:
        """The columns of `rows` in the order and types of `schema`. A missing column is null."""
        if unknown := set(rows.column_names) - {*self.schema.names, *self.beside}:
            raise InputError(f"The input gained a column {min(unknown)!r} meanwhile; run again.")
        typed = self.features.typed(rows) if self.features else rows
        present = set(rows.column_names)
        return [
            as_type((rows if _is_text(field.type) else typed)[field.name], field)
            if field.name in present
            else pa.nulls(len(rows), field.type)
            for field in self.schema
        ]


def settle_types(input: Input, typed: bool) -> RowTypes:
    """Find the types of the input's rows, with a pass if the input does not state them.

    With `typed`, feature columns that a file holds as text become numbers and vectors.
    """
    if beside := names_beside(input.schema):
        own = pa.Table.from_batches([], input.schema).drop_columns(beside).schema
        return RowTypes(own, beside=tuple(beside))
    features = input.features if typed and not input.in_memory else None
    schema = _stated_schema(input)
    if features:
        schema = features.typed(pa.Table.from_batches([], schema)).schema
    texts = [field.name for field in input.schema if _is_text(field.type)]
    spelled = [name for name in texts if not _is_text(schema.field(name).type)]
    source = input.source if isinstance(input, SplitInput) else None
    readers = source.readers.values() if isinstance(source, FileSource) else ()
    is_json = any(isinstance(reader, JsonReader) for reader in readers)
    if not is_json and not (features and spelled and features.layout == COORDINATES):
        return RowTypes(schema, features)
    shards, open_shard = input.shards(None if is_json else spelled)
    found = shards.collect(partial(_types_in, open_shard, features), "Settling the columns' types")
    met = _joined([_types_of(schema), *found])
    fields = []
    for name, kinds in met.items():
        field = schema.field(name) if name in schema.names else pa.field(name, kinds[0])
        # A column with several types has whole numbers that float64 would round, so it stays text.
        rounds = name in spelled and len(kinds) > 1
        fields.append(field.with_type(pa.string() if rounds else _widest(kinds)))
    return RowTypes(pa.schema(fields, schema.metadata), features)


def _stated_schema(input: Input) -> pa.Schema:
    if isinstance(input, SplitInput):
        return input.schema
    from diversity_spark.runtime.datasets.frame_types import stored_schema

    return stored_schema(cast("FrameInput", input))


def _types_in(
    open_shard: Open, features: Features | None, shard: int, items: Iterator[Any]
) -> Types:
    batches = (batch for stretch in open_shard(shard, items) for batch in stretch.batches)
    tables = (pa.Table.from_batches([batch]) for batch in batches)
    return _joined(_types_of((features.typed(t) if features else t).schema) for t in tables)


def _types_of(schema: pa.Schema) -> Types:
    return {field.name: [field.type] for field in schema}


def _joined(parts: Iterable[Types]) -> Types:
    met: Types = {}
    for part in parts:
        for name, kinds in part.items():
            known = met.setdefault(name, [])
            known += [kind for kind in kinds if kind not in known]
    return met


def _widest(kinds: list[pa.DataType]) -> pa.DataType:
    """A type that can hold the values of all `kinds`. It is text if no other type can."""
    try:
        schemas = [pa.schema([("", kind)]) for kind in kinds]
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except pa.ArrowException:
        return pa.string()


def _is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def as_type(column: pa.ChunkedArray, field: pa.Field) -> pa.ChunkedArray | pa.Array:
    """The column in the field's type, which is as wide as its own or wider."""
    if column.type == field.type:
        return column
    if _is_text(field.type) and not _is_text(column.type):
        cells = column.to_pylist()
        texts = [cell if cell is None or isinstance(cell, str) else as_json(cell) for cell in cells]
        return pa.array(texts, field.type)
    try:
        return column.cast(field.type)
    except pa.ArrowException:  # Older versions of pyarrow cannot add a field to a struct.
        pass
    try:
        return pa.array(column.to_pylist(), field.type)
    except (pa.ArrowException, OverflowError):
        raise InputError(
            f"Column {field.name!r} has values of type {column.type} that do not fit the other "
            f"rows' {field.type}; give it one type."
        ) from None
