"""Reading a Delta table's Parquet file in the table's current schema, without its deleted rows."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from diversity_spark.io.formats.files import File, damaged
from diversity_spark.io.formats.parquet import open_parquet
from diversity_spark.io.formats.source import FileReader, ReaderAndSplits, Split

# Where a column's key stands in the table's schema, under each mode of column mapping.
_KEYS = {"name": b"delta.columnMapping.physicalName", "id": b"delta.columnMapping.id"}
_FIELD_ID = b"PARQUET:field_id"


@dataclass(frozen=True)
class DeltaReader(FileReader):
    """A reader that wraps a Parquet file's reader, `stored`, to apply a Delta table's log.

    `logged` is `schema` with Delta's field metadata. Under the column mapping mode `mapping`, that
    metadata says which stored column is which.

    `deleted` has an entry for each split with deleted rows, keyed by the split's start: the number
    of stored rows, and a zlib-compressed bitmap of the deleted rows.
    """

    logged: pa.Schema
    mapping: str
    stored: FileReader
    deleted: Mapping[int, tuple[int, bytes]]

    def read(self, split: Split, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        held = list(self.stored.schema)
        found = (_position(held, self.logged.field(name), self.mapping) for name in columns)
        names = [held[at].name for at in found if at is not None] or [held[0].name]
        kept, first = self._kept(split), 0
        for batch in self.stored.read(split, names):
            live = batch if kept is None else batch.filter(kept[first : first + len(batch)])
            first += len(batch)
            if len(live):
                yield self._as_logged(live, columns)

    def take(self, split: Split, offsets: np.ndarray) -> list[pa.RecordBatch]:
        if (kept := self._kept(split)) is not None:
            offsets = np.flatnonzero(kept)[offsets]
        batches = self.stored.take(split, offsets)
        return [self._as_logged(batch, self.schema.names) for batch in batches]

    def _kept(self, split: Split) -> np.ndarray | None:
        if split.start not in self.deleted:
            return None
        rows, mask = self.deleted[split.start]
        return ~_unpacked(mask, rows)

    def _as_logged(self, batch: pa.RecordBatch, columns: Sequence[str]) -> pa.RecordBatch:
        fields = [self.logged.field(name) for name in columns]
        held = [self.stored.schema.field(name) for name in batch.schema.names]
        arrays = self._children(held, batch.columns, fields, len(batch))
        return pa.RecordBatch.from_arrays(arrays, list(columns))

    def _children(
        self, held: list[pa.Field], arrays: list[pa.Array], wanted: list[pa.Field], rows: int
    ) -> list[pa.Array]:
        """The `wanted` columns or struct members. One that is newer than the file is all null."""
        children = []
        for field in wanted:
            if (at := _position(held, field, self.mapping)) is None:
                children.append(pa.nulls(rows, _without_metadata(field).type))
            else:
                children.append(self._converted(arrays[at], field))
        return children

    def _converted(self, array: pa.Array, field: pa.Field) -> pa.Array:
        logged, kind = field.type, _without_metadata(field).type
        if not _has_members(logged):
            return array.cast(kind)
        if pa.types.is_struct(logged) and pa.types.is_struct(array.type):
            members = [array.field(at) for at in range(array.type.num_fields)]
            children = self._children(list(array.type), members, list(logged), len(array))
            return pa.StructArray.from_arrays(children, fields=list(kind), mask=array.is_null())
        if pa.types.is_map(logged) != pa.types.is_map(array.type) or not hasattr(array, "offsets"):
            raise pa.ArrowTypeError(f"column {field.name!r} is not the {kind} that the log says")
        offsets = pa.array(
            array.offsets.to_numpy(), pa.int32(), np.append(array.is_null().to_numpy(False), False)
        )
        if pa.types.is_map(logged):
            keys = self._converted(array.values.field(0), logged.key_field)
            items = self._converted(array.values.field(1), logged.item_field)
            return pa.MapArray.from_arrays(offsets, keys, items).cast(kind)
        values = self._converted(array.values, logged.value_field)
        return pa.ListArray.from_arrays(offsets, values, kind)


def open_delta_file(
    logged: pa.Schema, mapping: str, mask: bytes | None, file: File
) -> ReaderAndSplits:
    """Open a file of a Delta table. `mask` is a zlib-compressed bitmap of its deleted rows."""
    stored, splits = open_parquet(file)
    if not len(stored.schema):
        raise damaged(file.path, "it has no columns")
    if mapping == "id" and not any(_FIELD_ID in (field.metadata or {}) for field in stored.schema):
        raise damaged(file.path, "its columns lack the ids by which its Delta table knows them")
    deleted, live, first = {}, [], 0
    gone = None if mask is None else _unpacked(mask, sum(split.rows or 0 for split in splits))
    for split in splits:
        rows = split.rows or 0
        if gone is not None and (own := gone[first : first + rows]).any():
            deleted[split.start] = rows, zlib.compress(np.packbits(own).tobytes())
            split = replace(split, rows=rows - int(own.sum()))
        first += rows
        if split.rows:
            live.append(split)
    schema = pa.schema(map(_without_metadata, logged), stored.schema.metadata)
    return DeltaReader(schema, logged, mapping, stored, deleted), live


def _unpacked(mask: bytes, rows: int) -> np.ndarray:
    return np.unpackbits(np.frombuffer(zlib.decompress(mask), np.uint8), count=rows).view(bool)


def _position(held: list[pa.Field], field: pa.Field, mapping: str) -> int | None:
    """Which of a file's columns, or of a struct's members, is the table's `field`."""
    key = (field.metadata or {}).get(_KEYS.get(mapping), field.name.encode()).decode().casefold()
    for at, other in enumerate(held):
        own = (other.metadata or {}).get(_FIELD_ID, b"").decode() if mapping == "id" else other.name
        if own.casefold() == key:
            return at
    return None


def _has_members(kind: pa.DataType) -> bool:
    if pa.types.is_map(kind):
        return _has_members(kind.key_type) or _has_members(kind.item_type)
    return _has_members(kind.value_type) if pa.types.is_list(kind) else pa.types.is_struct(kind)


def _without_metadata(field: pa.Field) -> pa.Field:
    """The field without metadata at any depth, and nullable, since old files may lack any value."""
    kind = field.type
    if pa.types.is_struct(kind):
        kind = pa.struct(map(_without_metadata, kind))
    elif pa.types.is_map(kind):
        kind = pa.map_(
            _without_metadata(kind.key_field).type, _without_metadata(kind.item_field).type
        )
    elif pa.types.is_list(kind):
        kind = pa.list_(_without_metadata(kind.value_field))
    return pa.field(field.name, kind)
