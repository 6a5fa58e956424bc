"""Results that may be as large as the input, so that the driver never holds one unless asked to."""

import math
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import chain, islice
from typing import Any

import pyarrow as pa

from diversity_spark.common.progress import announce
from diversity_spark.io.formats import encoders
from diversity_spark.io.formats.arrow_types import nbytes_of, without_hints
from diversity_spark.io.formats.part_folder import StagedFolder
from diversity_spark.runtime.datasets.added_columns import with_columns
from diversity_spark.runtime.datasets.dataset import Input
from diversity_spark.runtime.datasets.partitions import PARTITION_BYTES
from diversity_spark.runtime.datasets.row_types import RowTypes, as_type, settle_types
from diversity_spark.runtime.datasets.splits import SplitInput
from diversity_spark.runtime.engines.local import usable_cores
from diversity_spark.runtime.engines.shards import Producer, Shards

# What the driver takes from Spark at a time. Each such step is a job, of about 0.1 s.
_STEP_BYTES = 32 * 2**20


@dataclass(frozen=True, eq=False)
class LazyRows:
    """Rows that tasks make. Each use runs the tasks again.

    `tables(shard, items)` yields a shard's rows in order: the input's columns as they were read,
    then the `added` ones. Whatever else it yields is a note. `on_notes` gets all notes on the
    driver after the last row, and nothing is published if it raises.
    """

    shards: Shards
    tables: Producer
    input: Input
    added: pa.Schema
    on_notes: Callable[[list[Any]], None] = field(default=lambda notes: None)
    label: str = "Writing"

    def write_parts(self, folder: StagedFolder) -> None:
        """Have each task write its own rows to `folder`, as Parquet parts."""
        schema, produce = self._conformed(typed=True)
        written = self.shards.collect(partial(_write_parts, produce, folder, schema), self.label)
        self.on_notes([note for _, notes in written for note in notes])
        folder.finish([part for parts, _ in written for part in parts], schema)

    def to_stdout(self, *, safe_cells: bool = False) -> None:
        """As CSV."""
        schema, tables = self.in_order(typed=False)
        with closing(tables):
            encoders.encode(tables, schema, sys.stdout.buffer, ".csv", safe_cells=safe_cells)
        sys.stdout.flush()

    def in_order(self, typed: bool = True) -> tuple[pa.Schema, Generator[pa.Table, None, None]]:
        """The schema, and the rows a few at a time. Unless `typed`, text features stay text."""
        schema, produce = self._conformed(typed)
        return schema, self._noting(self._iterate(produce))

    def head(self, count: int) -> tuple[pa.Table, int]:
        """The first `count` rows as they were read, and how many there are in all."""
        schema, tables = self.in_order(typed=False)
        first, total = [pa.Table.from_batches([], schema)], 0
        for table in tables:
            if total < count:
                first.append(table[: count - total])
            total += len(table)
        return pa.concat_tables(first), total

    def read_notes(self) -> None:
        """Run the tasks for their notes alone."""
        noted = self.shards.collect(partial(_notes_of, self.tables), self.label)
        self.on_notes([note for notes in noted for note in notes])

    def to_input_kind(self) -> Any:
        """The kind of table that `select` gives, where there is a row for each of the input's."""
        if gives_frames(self.input):
            return self.to_frame()
        table = self.to_table()
        if isinstance(self.input, SplitInput):
            return self.input.as_given(table, slice(None), len(self.added))
        return table

    def to_table(self) -> pa.Table:
        if self.input.engine.session:
            schema, tables = self.in_order()
        else:
            schema, produce = self._conformed(typed=True)
            made = self.shards.collect(lambda *shard: list(produce(*shard)), self.label)
            tables = self._noting(item for items in made for item in items)
        return without_hints(pa.concat_tables([pa.Table.from_batches([], schema), *tables]))

    def to_frame(self) -> Any:
        """A lazy DataFrame, for an input that is one. Its notes are dropped."""
        from diversity_spark.runtime.datasets.dataframe import FrameInput
        from diversity_spark.runtime.datasets.frame_types import held_by_spark

        assert isinstance(self.input, FrameInput)
        added = list(map(held_by_spark, self.added))
        schema = self.input.spark_schema(_with_added(self.input.schema, added))
        return self.shards.to_frame(partial(_batches, self.tables, schema.names, added), schema)

    @cached_property
    def _settled(self) -> dict[bool, tuple[pa.Schema, RowTypes]]:
        return {}

    def _conformed(self, typed: bool) -> tuple[pa.Schema, Producer]:
        """The one schema of all rows, and `tables` such that it keeps to it."""
        if typed not in self._settled:
            types = settle_types(self.input, typed)
            self._settled[typed] = _with_added(types.schema, self.added), types
        schema, types = self._settled[typed]
        return schema, partial(_conform, self.tables, types, schema)

    def _iterate(self, produce: Producer) -> Iterator[Any]:
        shards = self.shards
        steps = math.ceil(self.input.estimated_bytes / shards.count / _STEP_BYTES)
        if not self.input.engine.session:
            return _made_ahead(shards, produce, self.label)
        if steps <= 1:
            return shards.iterate(produce, self.label)
        # Spark hands the driver a whole shard at once, so they are cut smaller first.
        cut = shards.exchange(partial(_in_steps, produce, steps), shards.count * steps, self.label)
        return cut.iterate(lambda shard, items: items, "Writing")

    def _noting(self, items: Iterable[Any]) -> Generator[pa.Table, None, None]:
        notes: list[Any] = []
        yield from _tables_among(items, notes)
        self.on_notes(notes)


def gives_frames(input: Input) -> bool:
    """Whether results are Spark DataFrames."""
    return input.features is None


def _with_added(schema: pa.Schema, added: Iterable[pa.Field]) -> pa.Schema:
    columns = {column.name: pa.nulls(0, column.type) for column in added}
    return with_columns(pa.Table.from_batches([], schema), columns).schema


def _notes_of(tables: Producer, shard: int, items: Iterator[Any]) -> list[Any]:
    return [item for item in tables(shard, items) if not isinstance(item, pa.Table)]


def _tables_among(items: Iterable[Any], notes: list[Any]) -> Iterator[pa.Table]:
    for item in items:
        if isinstance(item, pa.Table):
            yield item
        else:
            notes.append(item)


def _conform(
    tables: Producer, types: RowTypes, schema: pa.Schema, shard: int, items: Iterator[Any]
) -> Iterator[Any]:
    added = list(schema)[len(types.schema) :]
    for item in tables(shard, items):
        if not isinstance(item, pa.Table):
            yield item
        elif len(item):
            own = item.num_columns - len(added)
            columns = types.conformed(item.select(range(own)))
            columns += map(as_type, item.columns[own:], added)
            yield pa.Table.from_arrays(columns, schema=schema)


def _write_parts(
    produce: Producer, folder: StagedFolder, schema: pa.Schema, shard: int, items: Iterator[Any]
) -> tuple[list[str], list[Any]]:
    notes: list[Any] = []
    return folder.write(_tables_among(produce(shard, items), notes), schema), notes


def _made_ahead(shards: Shards, produce: Producer, label: str) -> Iterator[Any]:
    """The items of local shards in order, while threads make the first of those that come next."""
    cores, unstarted = usable_cores(), shards.iterate(lambda *shard: iter([produce(*shard)]), label)
    with ThreadPoolExecutor(cores, "diversity-spark") as threads:
        coming = (threads.submit(_begun, items) for items in unstarted)
        waiting = deque(islice(coming, cores))
        for done in range(shards.count):
            waiting.extend(islice(coming, 1))
            announce(label, done, shards.count)
            yield from waiting.popleft().result()


def _begun(items: Iterator[Any]) -> Iterator[Any]:
    made, nbytes = [], 0
    for item in items:
        made.append(item)
        if (nbytes := nbytes + _size_of(item)) >= PARTITION_BYTES:
            break
    return chain(made, items)


def _size_of(item: Any) -> int:
    return nbytes_of(item) if isinstance(item, pa.Table) else 0


def _in_steps(
    produce: Producer, steps: int, shard: int, items: Iterator[Any]
) -> Iterator[tuple[int, Any]]:
    nbytes = 0
    for item in produce(shard, items):
        yield shard * steps + min(nbytes // _STEP_BYTES, steps - 1), item
        nbytes += _size_of(item)


def _batches(
    tables: Producer, names: list[str], added: list[pa.Field], shard: int, items: Iterator[Any]
) -> Iterator[pa.RecordBatch]:
    for table in _tables_among(tables(shard, items), []):
        own = table.num_columns - len(added)
        columns = [*table.columns[:own], *map(as_type, table.columns[own:], added)]
        yield from filter(len, pa.table(columns, names).to_batches())
