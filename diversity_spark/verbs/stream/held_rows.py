"""The whole input rows of a stream's core-set, and the check that new rows fit their schema.

SMM holds only points and ids. A stream cannot read its input again, so the rows that may be picked
are kept here.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyarrow import types

from diversity_spark.common.errors import InputError
from diversity_spark.compute.arrow_rows import take_rows
from diversity_spark.io.features.columns import listed
from diversity_spark.io.features.kinds import BITS, TEXT, is_list, kind_of_type, plain, plain_type
from diversity_spark.io.formats.arrow_types import concat_rows, retyped, without_view
from diversity_spark.io.formats.several_files import FILE

# Columns that hold a pandas index, under the names that Arrow gives them.
INDEX_PREFIX = "__index_level_"

# Each batch adds a chunk to the held table. Beyond this many, the chunks are combined.
_MOST_CHUNKS = 64


@dataclass(frozen=True, eq=False)
class HeldRows:
    """Whole input rows by id: row i of `table` has the id `ids[i]`, and the ids rise.

    It has every row of the core-set, and may still have some rows that have left the core-set.
    """

    table: pa.Table
    ids: np.ndarray

    @classmethod
    def of(cls, table: pa.Table, ids: np.ndarray) -> "HeldRows":
        """Hold rows whose `ids` are in any order."""
        order = np.argsort(ids)
        return cls(take_rows(table, order), ids[order])

    def take(self, ids: np.ndarray) -> pa.Table:
        """The rows of `ids`, in that order."""
        return take_rows(self.table, np.searchsorted(self.ids, ids))

    def with_zones_of(self, schema: pa.Schema) -> "HeldRows":
        """The rows with their timestamps cast to UTC microseconds, wherever `schema` has that type.

        A state from an earlier release holds Spark's timestamps in nanoseconds and without a time
        zone.
        """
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

    def extended(self, table: pa.Table, ids: np.ndarray, in_coreset: np.ndarray) -> "HeldRows":
        """These rows followed by the later rows `table`, which have the given `ids`.

        `in_coreset` has the ids that are still needed. The other rows are dropped once enough rows
        or chunks have piled up.
        """
        held = HeldRows(concat_rows([self.table, table]), np.append(self.ids, ids))
        if len(held.ids) > 1.25 * len(in_coreset) or held.table.column(0).num_chunks > _MOST_CHUNKS:
            in_coreset = np.sort(in_coreset)
            return HeldRows(detached(held.take(in_coreset)).combine_chunks(), in_coreset)
        return held


def _in_utc(field: pa.Field) -> pa.Field:
    return field.with_type(pa.timestamp("us", "UTC")) if field.type == pa.timestamp("ns") else field


def detached(table: pa.Table) -> pa.Table:
    """The table with its dictionary and view columns rebuilt from only the values that they use.

    Such a column otherwise keeps all the values of the batch that its rows were taken from.
    """
    return pa.table([_detached_column(column) for column in table.columns], schema=table.schema)


def _detached_column(column: pa.ChunkedArray) -> pa.ChunkedArray | pa.Array:
    kind = column.type
    views = without_view(kind) != kind
    if len(column) and (views or (types.is_dictionary(kind) and not kind.ordered)):
        with suppress(pa.ArrowException):
            return plain(column).cast(kind)
    return column


def own_columns(schema: pa.Schema) -> list[str]:
    """The names of the columns, without those that hold a pandas index."""
    return [name for name in schema.names if not name.startswith(INDEX_PREFIX)]


def check_schema(held: pa.Schema, new: pa.Schema, where: str, free_form: bool = False) -> None:
    """Refuse rows of the schema `new` if they cannot share a table with rows of the schema `held`.

    The order of the columns and the width of numbers may differ. `free_form` rows, such as those of
    JSON Lines, may lack or add any column, as long as one column is shared. `where` names the new
    rows in the error.
    """
    if held.equals(new):
        return
    before, after = own_columns(held), own_columns(new)
    # Matrices get a column for their file's name only if several are read together.
    if {*before, *after} == {"row", "features", FILE.name}:
        before, after = _without(before, [FILE.name]), _without(after, [FILE.name])
    if free_form and set(before) & set(after):
        return
    differences = []
    if extra := _without(after, before):
        differences.append(f"it adds {listed(extra)}")
    if missing := _without(before, after):
        differences.append(f"it lacks {listed(missing)}")
    for name in _without(after, extra):
        if not _are_compatible(old := held.field(name).type, now := new.field(name).type):
            differences.append(f"{name!r} is {now}, not {old}")
    if differences:
        raise InputError(
            f"{where} has another schema than the rows so far: {'; '.join(differences[:3])}. "
            "Make the columns agree, or start a new state."
        )


def _without(names: Sequence[str], others: Sequence[str]) -> list[str]:
    unwanted = set(others)
    return [name for name in names if name not in unwanted]


def _are_compatible(old: pa.DataType, new: pa.DataType) -> bool:
    old, new = without_view(plain_type(old)), without_view(plain_type(new))
    if is_list(old) and is_list(new):
        return _are_compatible(old.value_type, new.value_type)
    try:
        pair = [pa.schema([("", old)]), pa.schema([("", new)])]
        merged = pa.unify_schemas(pair, promote_options="permissive").types[0]
    except pa.ArrowException:
        return False
    # Arrow would merge text and bytes by turning the text into bytes, so refuse that pair.
    return not (kind_of_type(merged) == BITS and TEXT in map(kind_of_type, (old, new)))
