"""The ways in: files, standard input and data in memory, read here or reduced on Spark first."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import IO, Any

import numpy as np
import pyarrow as pa

from diversity_spark.algorithms.coresets.coreset import CoreSet
from diversity_spark.algorithms.coresets.gmm import CoreSetBuilder
from diversity_spark.common.errors import InputError
from diversity_spark.common.options import Options, ReadOptions
from diversity_spark.common.progress import announce
from diversity_spark.io import features
from diversity_spark.io.features import find_column
from diversity_spark.io.formats.arrow_types import Hints, take_rows
from diversity_spark.io.formats.detection import open_one
from diversity_spark.io.formats.field_outputs import check_can_give
from diversity_spark.io.formats.file_source import FileSource, open_files, read_stream
from diversity_spark.io.formats.files import File, absolute, list_files, reading
from diversity_spark.io.formats.memory import open_memory
from diversity_spark.io.formats.source import Source, Split, first_rows
from diversity_spark.io.formats.spark_schema import is_from_spark
from diversity_spark.io.formats.tables.listing import Listing, list_input
from diversity_spark.io.formats.text.jsonl import JsonReader
from diversity_spark.runtime.datasets.dataset import Dataset
from diversity_spark.runtime.datasets.inputs import open_dataset
from diversity_spark.runtime.datasets.reading import BOOKKEEPING_BYTES, Tally, shifted
from diversity_spark.runtime.engines.engine import wants_spark
from diversity_spark.verbs.select.mapreduce.rounds import build_coreset
from diversity_spark.verbs.stream import pandas_rows
from diversity_spark.verbs.stream.held_rows import INDEX_PREFIX, check_schema, own_columns
from diversity_spark.verbs.stream.ingest_log import identity
from diversity_spark.verbs.stream.state import StreamState, coreset_size, variant_for
from diversity_spark.verbs.stream.table_changes import check_unchanged, compactions_since


def input_files(paths: Sequence[str], options: Options) -> Listing:
    """The files that `paths` stand for, without the run's own, which may lie among them."""
    own = [identity(absolute(p)) for p in (options.state, options.output, *options.report) if p]
    named = {identity(absolute(path)) for path in paths}
    inside = tuple(f"{path.rstrip('/')}/" for path in own if path not in named)
    listing = list_input(paths)
    files = [file for file in listing.files if not f"{identity(file.path)}/".startswith(inside)]
    return replace(listing, files=files)


def take_files(state: StreamState, listing: Listing) -> StreamState:
    """After those of the listed files whose rows are not in yet."""
    for table in listing.tables:
        for compaction in compactions_since(table, state.ingest_log):
            state = _take_new(state, compaction.missed(state.ingest_log, listing.paths))
            state = replace(state, ingest_log=compaction.applied_to(state.ingest_log))
        check_unchanged(table, state.ingest_log)
    return _take_new(state, listing)


def _take_new(state: StreamState, listing: Listing) -> StreamState:
    if not (new := state.ingest_log.new_files(listing.files)):
        return state
    deleted = {file.path: listing.entry(file).deleted for file in new}
    ingest_log = state.ingest_log.with_files(new, deleted)
    if where := next((file.path for file in new if _has_content(file, state.options)), None):
        source = open_files(listing, new, state.options.only(ReadOptions))
        state = _take_source(state, source, where)
    # A file that grew while it was read would be in by half.
    ingest_log.new_files(list_files([file.path for file in new]))
    return replace(state, ingest_log=ingest_log, in_order=False, pandas=None)


def _has_content(file: File, options: Options) -> bool:
    with reading(file.path):
        return open_one(file, options, None) is not None


def _take_source(state: StreamState, source: FileSource, where: str) -> StreamState:
    if not any(
        len(b) for split in source.splits for b in source.read(split, source.schema.names[:1])
    ):
        return state
    is_json = {path: isinstance(reader, JsonReader) for path, reader in source.readers.items()}
    free_form = all(reader.columns_are_optional for reader in source.readers.values())
    state = _prepared(state, source, where, free_form)
    if wants_spark(state.options):
        with open_dataset(source, reading_options(state)) as dataset:
            return take_dataset(state, dataset)
    for done, split in enumerate(source.splits):
        announce("Streaming", done, len(source.splits))
        if is_json[split.path]:
            state = _read_json(state, source, split)
        else:
            state = _read(state, source.read(split), partial(source.locate, split))
    return state


def take_memory(state: StreamState, data: Any) -> StreamState:
    """After a batch held in memory."""
    if isinstance(data, list | tuple) and not data:
        return state
    source, first = open_memory(data), state.tally.rows
    if not source.splits:
        return state
    is_pandas, numbered = hasattr(data, "iloc"), Hints.of(source.schema).labels == ("row",)
    if is_pandas and own_columns(source.schema) != source.schema.names:
        raise InputError(f"A column is named {INDEX_PREFIX}..., as the index is; rename it.")

    def complete(rows: pa.Table, ids: np.ndarray) -> pa.Table:
        if numbered:
            return rows.set_column(0, rows.field(0), pa.array(ids))
        return pandas_rows.with_index(rows, data, ids - first) if is_pandas else rows

    state = _prepared(state, source, "The batch")
    batches = (batch for split in source.splits for batch in source.read(split))
    state = _read(state, batches, lambda row: f"row {first + row:,} (counting from 0)", complete)
    return replace(state, pandas=pandas_rows.describe(data) if is_pandas else None)


def take_stdin(state: StreamState, stdin: IO[bytes]) -> StreamState:
    """After all of standard input, which is always taken to be new."""
    announce("Streaming")
    batches = filter(len, read_stream(stdin, state.options))
    if (head := next(batches, None)) is None:
        return state
    # Of the text formats, only JSON Lines leaves no hints.
    free_form = Hints.of(head.schema) == Hints()
    state = _prepared(state, open_memory(head), "Standard input", free_form)
    state = _read(state, chain([head], batches), lambda row: f"standard input, row {row + 1:,}")
    return replace(state, in_order=False, pandas=None)


def _prepared(
    state: StreamState, source: Source, where: str, free_form: bool = False
) -> StreamState:
    check_can_give(source.schema, state.options.output)
    if state.rows:
        held = state.rows
        if isinstance(source, FileSource) and is_from_spark(source.schema):
            held = held.with_zones_of(source.schema)
        check_schema(held.table.schema, source.schema, where, free_form)
        state = replace(state, rows=held)
    if state.features:
        return state
    sample = partial(first_rows, source)
    return state.with_features(
        features.resolve(source.schema, sample, state.options, source.default_metric)
    )


def _read(
    state: StreamState,
    batches: Iterable[pa.RecordBatch],
    locate: Callable[[int], str],
    complete: Callable[[pa.Table, np.ndarray], pa.Table] = lambda rows, ids: rows,
) -> StreamState:
    """`complete` may add to the few rows that are kept, given their ids."""

    def fetch(batch: pa.RecordBatch, first: int, offsets: np.ndarray) -> pa.Table:
        return complete(take_rows(pa.Table.from_batches([batch]), offsets), first + offsets)

    start = state.tally.rows
    for batch in filter(len, batches):
        first = state.tally.rows
        state = state.with_points(batch, partial(shifted, locate, first - start))
        state = state.with_rows(first, partial(fetch, batch, first))
    return state


def _read_json(state: StreamState, source: Source, split: Split) -> StreamState:
    """Any line may have keys of its own, so the few that are kept are parsed again in full."""
    assert state.features is not None
    start, locate = state.tally.rows, partial(source.locate, split)
    columns = [find_column(name, source.schema) for name in state.features.columns]
    for batch in filter(len, source.read(split, columns)):
        state = state.with_points(batch, partial(shifted, locate, state.tally.rows - start))
    return state.with_rows(start, partial(source.take, split))


def reading_options(state: StreamState) -> Options:
    """Options under which an input finds the features that the summary has settled on."""
    if state.features is None:
        return state.options
    return replace(state.options, features=state.features.names)


def take_dataset(state: StreamState, dataset: Dataset) -> StreamState:
    """After an input on Spark, whose partitions are reduced to core-sets in parallel.

    Skipped rows are judged later, over the whole stream or run: a batch may be a single row.
    """
    if state.features:
        dataset = dataset.with_reader(replace(dataset.reader, features=state.features))
    else:
        state = state.with_features(dataset.reader.features)
    coreset, tally = reduced(dataset, state.options, state.smm.capacity if state.smm else None)
    return state.with_coreset(coreset, dataset.input.fetch, tally)


def reduced(
    dataset: Dataset, options: Options, centers: int | None = None
) -> tuple[CoreSet | None, Tally]:
    """The first MapReduce round, with the true sizes and the delegates that SMM goes on from."""
    centers = centers or coreset_size(options, max(dataset.row_bytes - BOOKKEEPING_BYTES, 1))
    per_cluster = options.k if options.k and variant_for(options) == "delegates" else 1
    builder = CoreSetBuilder(centers, per_cluster, counted=True)
    return build_coreset(dataset.within_driver_limit(), builder)
