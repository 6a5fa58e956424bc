"""Choosing the columns of a DataFrame that scans read, and fetching the others for the picks.

Spark converts rows to Arrow one value at a time, which takes longer than a scan's own work. So a
DataFrame that is scanned several times is cached as finished Arrow batches, without the large
columns that no scan needs. Each cached row has a key, by which its whole row is found again.

Every DataFrame here has the column names c0, c1 and so on.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession, Window, functions
from pyspark.sql.types import StructField, StructType

from diversity_spark.common.errors import InputError
from diversity_spark.runtime.engines.spark.map_in_arrow import FrameShards

# The last column of rows that travel without some of their columns. It holds a hash of the columns
# that the rows do have.
KEY = "diversity_spark_key"
# The keys to fetch, and how many rows are wanted for each.
_WANTED_SCHEMA = f"{KEY} long, n long"

# Columns that no scan needs are kept all the same if they are small, which saves the pass that
# would fetch them. Small means that together they take at most this many bytes a row, or at most
# this share of the size of the needed columns.
_LIGHT_BYTES, _LIGHT_SHARE = 32, 1 / 8


def scanned_columns(column_bytes: Mapping[str, int], needed: Sequence[str]) -> list[str]:
    """The columns to cache, in the frame's order: those `needed`, or all if the rest are small."""
    own = sum(column_bytes[name] for name in set(needed))
    is_light = sum(column_bytes.values()) - own <= max(_LIGHT_BYTES, _LIGHT_SHARE * own)
    return [name for name in column_bytes if is_light or name in needed]


def row_hash(frame: DataFrame) -> Column:
    """A column with a hash of each whole row. Maps and variants are hashed as JSON."""

    def hashable(field: StructField) -> Column | str:
        unhashable = any(word in field.dataType.simpleString() for word in ("map<", "variant"))
        return functions.to_json(functions.struct(field.name)) if unhashable else field.name

    return functions.xxhash64(*map(hashable, frame.schema))


def key_of(frame: DataFrame, columns: Sequence[str]) -> Column:
    """A column with a hash of `columns`, and of which of them are null.

    Spark's own hash skips nulls, so it would give (1, null) and (null, 1) the same key.
    """
    return functions.xxhash64(row_hash(frame.select(*columns)), *map(functions.isnull, columns))


def rows_with_keys(frame: DataFrame, count: int, key: Column, keys: np.ndarray) -> pa.Table:
    """Fetch one row of `frame` for each of `keys`, in their order, and no row twice.

    `key` computes a row's key, and the rows are read in `count` shards. Rows with the same key are
    equal in every column that a scan saw, so a key that is wanted n times gets its first n rows.
    """
    distinct, counts = np.unique(keys, return_counts=True)
    wanted = frame_of(frame.sparkSession, pa.table({KEY: distinct, "n": counts}), _WANTED_SCHEMA)
    placed = frame.withColumns({KEY: key, "place": functions.monotonically_increasing_id()})
    turn = functions.row_number().over(Window.partitionBy(KEY).orderBy("place"))
    found = placed.join(functions.broadcast(wanted), KEY).withColumn("turn", turn)
    found = found.where("turn <= n").select(KEY, "turn", *frame.columns)
    parts = FrameShards.of_batches(found, count).collect(_list_batches, "Fetching the picks")
    batches = [batch for part in parts for batch in part]
    if sum(map(len, batches)) < len(keys):
        raise InputError(
            "The DataFrame changed during the run, and no longer has a row that was picked. "
            "Write it to files first, and read those."
        )
    rows = pa.Table.from_batches(batches)
    by_key = np.lexsort((rows["turn"].to_numpy(), rows[KEY].to_numpy()))
    return rows.select(frame.columns).take(by_key[np.argsort(np.argsort(keys, kind="stable"))])


def frame_of(session: SparkSession, table: pa.Table, schema: StructType | str) -> DataFrame:
    """A small Arrow table as a DataFrame.

    Going through `mapInArrow` keeps every type, ML vectors included, on Spark 3.5 and on Connect.
    """
    batches = table.combine_chunks().to_batches()
    return session.range(0, 1, 1, 1).mapInArrow(lambda _: iter(batches), schema)


def _list_batches(shard: int, batches: Iterator[pa.RecordBatch]) -> list[pa.RecordBatch]:
    return list(batches)
