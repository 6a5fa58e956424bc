"""The whole rows of a core-set, held apart from its points, and the schema that they share."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyarrow import types

from diversity_spark.common.errors import InputError
from diversity_spark.io.features.columns import listed
from diversity_spark.io.features.kinds import BITS, TEXT, is_list, kind_of_type, plain, plain_type
from diversity_spark.io.formats.arrow_types import concat_rows, retyped, take_rows, without_view
from diversity_spark.io.formats.several_files import FILE

# Columns that hold a pandas index, under the names that Arrow gives them.
INDEX_PREFIX = "__index_level_"

_MOST_CHUNKS = 64


@dataclass(frozen=True, eq=False)
class HeldRows:
    """`table` has the row of each of the rising `ids`. Some may have left the core-set."""

    table: pa.Table
    ids: np.ndarray

    @classmethod
    def of(cls, table: pa.Table, ids: np.ndarray) -> "HeldRows":
        """From rows in any order."""
        order = np.argsort(ids)
        return cls(take_rows(table, order), ids[order])

    def take(self, ids: np.ndarray) -> pa.Table:
        """The rows of `ids`, in that order."""
        return take_rows(self.table, np.searchsorted(self.ids, ids))

    def with_zones_of(self, schema: pa.Schema) -> "HeldRows":
        """An older state holds Spark's timestamps in nanoseconds, without the UTC of `schema`."""
        table = self.table
        for at, field in enumerate(table.schema):
            zoned = retyped(field, _in_utc)
            if (
                zoned != field
                and field.name in schema.names
                and schema.field(field.name).type == zoned.type
            ):
                table = table.set_column(at, zoned, table[at].cast(zoned.type, safe=False))
        return HeldRows(table, self.ids)

    def extended(self, table: pa.Table, ids: np.ndarray, alive: np.ndarray) -> "HeldRows":
        """With later rows, and now and then without those whose ids are no longer `alive`."""
        held = HeldRows(concat_rows([self.table, table]), np.append(self.ids, ids))
        if len(held.ids) > 1.25 * len(alive) or held.table.column(0).num_chunks > _MOST_CHUNKS:
            alive = np.sort(alive)
            return HeldRows(detached(held.take(alive)).combine_chunks(), alive)
        return held


def _in_utc(field: pa.Field) -> pa.Field:
    return field.with_type(pa.timestamp("us", "UTC")) if field.type == pa.timestamp("ns") else field


def detached(table: pa.Table) -> pa.Table:
    """Dictionaries and views refer to all the values of their batch. Here they do not."""
    return pa.table([_own_values(column) for column in table.columns], schema=table.schema)


def _own_values(column: pa.ChunkedArray) -> pa.ChunkedArray | pa.Array:
    kind = column.type
    views = without_view(kind) != kind
    if len(column) and (views or (types.is_dictionary(kind) and not kind.ordered)):
        with suppress(pa.ArrowException):
            return plain(column).cast(kind)
    return column


def own_columns(schema: pa.Schema) -> list[str]:
    return [name for name in schema.names if not name.startswith(INDEX_PREFIX)]


def check_schema(held: pa.Schema, new: pa.Schema, where: str, free_form: bool = False) -> None:
    """Refuse rows that do not belong in one table with those `held`.

    Column order and the width of numbers may differ. In `free_form` rows every key is optional.
    """
    if held.equals(new):
        return
    before, after = own_columns(held), own_columns(new)
    if {*before, *after} == {"row", "features", FILE.name}:  # Only several matrices have that.
        before, after = _without(before, [FILE.name]), _without(after, [FILE.name])
    if free_form and set(before) & set(after):
        return
    differences = []
    if extra := _without(after, before):
        differences.append(f"it adds {listed(extra)}")
    if missing := _without(before, after):
        differences.append(f"it lacks {listed(missing)}")
    for name in _without(after, extra):
        if not _fits(old := held.field(name).type, now := new.field(name).type):
            differences.append(f"{name!r} is {now}, not {old}")
    if differences:
        raise InputError(
            f"{where} has another schema than the rows so far: {'; '.join(differences[:3])}. "
            "Make the columns agree, or start a new state."
        )


def _without(names: Sequence[str], others: Sequence[str]) -> list[str]:
    unwanted = set(others)
    return [name for name in names if name not in unwanted]


def _fits(old: pa.DataType, new: pa.DataType) -> bool:
    old, new = without_view(plain_type(old)), without_view(plain_type(new))
    if is_list(old) and is_list(new):
        return _fits(old.value_type, new.value_type)
    try:
        pair = [pa.schema([("", old)]), pa.schema([("", new)])]
        merged = pa.unify_schemas(pair, promote_options="permissive").types[0]
    except pa.ArrowException:
        return False
    # Arrow would turn text into bytes.
    return not (kind_of_type(merged) == BITS and TEXT in map(kind_of_type, (old, new)))
