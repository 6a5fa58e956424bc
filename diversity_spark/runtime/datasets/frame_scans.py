"""A DataFrame that is scanned several times: a copy of what scans read, and the way back to rows.

Spark turns rows into Arrow one value at a time, which takes longer than a scan's own work. So the
copy holds finished Arrow batches.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Window, functions

from diversity_spark.common.errors import InputError
from diversity_spark.runtime.engines.spark.map_in_arrow import FrameShards

# Where rows travel without some of their columns, this last one has a hash of those that they have.
KEY = "diversity_spark_key"

# Other columns travel along, which spares the pass that would fetch them, while they take no more
# than these bytes a row, or this share of the columns that are needed.
_LIGHT_BYTES, _LIGHT_SHARE = 32, 1 / 8


def scanned_columns(column_bytes: Mapping[str, int], needed: Sequence[str]) -> list[str]:
    """The columns that cross to Python, in the frame's order."""
    own = sum(column_bytes[name] for name in set(needed))
    is_light = sum(column_bytes.values()) - own <= max(_LIGHT_BYTES, _LIGHT_SHARE * own)
    return [name for name in column_bytes if is_light or name in needed]


def row_hash(frame: Any) -> Any:
    """A column with a hash of each whole row, of a frame with plain names."""

    def hashable(field: Any) -> Any:
        unhashable = any(word in field.dataType.simpleString() for word in ("map<", "variant"))
        return functions.to_json(functions.struct(field.name)) if unhashable else field.name

    return functions.xxhash64(*map(hashable, frame.schema))


def key_of(frame: Any, columns: Sequence[str]) -> Any:
    """A hash of `columns`. Spark's own skips nulls, so it takes (1, null) for (null, 1)."""
    return functions.xxhash64(row_hash(frame.select(*columns)), *map(functions.isnull, columns))


def rows_with_keys(frame: Any, count: int, key: Any, keys: np.ndarray) -> pa.Table:
    """A different row of `frame` for each of `keys`, in their order, read in `count` shards.

    Rows with one key are alike in all that a scan saw, so the first of them serve.
    """
    distinct, counts = np.unique(keys, return_counts=True)
    wanted = frame_of(frame.sparkSession, pa.table({KEY: distinct, "n": counts}), _WANTED)
    placed = frame.withColumns({KEY: key, "place": functions.monotonically_increasing_id()})
    turn = functions.row_number().over(Window.partitionBy(KEY).orderBy("place"))
    found = placed.join(functions.broadcast(wanted), KEY).withColumn("turn", turn)
    found = found.where("turn <= n").select(KEY, "turn", *frame.columns)
    parts = FrameShards.of_batches(found, count).collect(_listed, "Fetching the picks")
    batches = [batch for part in parts for batch in part]
    if sum(map(len, batches)) < len(keys):
        raise InputError(
            "The DataFrame changed during the run, and no longer has a row that was picked. "
            "Write it to files first, and read those."
        )
    rows = pa.Table.from_batches(batches)
    by_key = np.lexsort((rows["turn"].to_numpy(), rows[KEY].to_numpy()))
    return rows.select(frame.columns).take(by_key[np.argsort(np.argsort(keys, kind="stable"))])


_WANTED = f"{KEY} long, n long"


def frame_of(session: Any, table: pa.Table, schema: Any) -> Any:
    """The way to Spark that keeps every type, ML vectors included, on Spark 3.5 and on Connect."""
    batches = table.combine_chunks().to_batches()
    return session.range(0, 1, 1, 1).mapInArrow(lambda _: iter(batches), schema)


def _listed(shard: int, batches: Iterator[pa.RecordBatch]) -> list[pa.RecordBatch]:
    return list(batches)
