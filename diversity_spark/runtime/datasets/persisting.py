"""Cache a DataFrame during a run, so that its query runs once.

A verb that returns a lazy DataFrame cannot use this, since the cache is dropped on return.

There are two caches. `evaluated_once` keeps the whole rows of a query. `persisted` keeps the
columns that scans read, already converted to Arrow. Both leave other kinds of input as they are.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from enum import Enum, auto
from typing import Any

from diversity_spark.runtime.datasets.dataset import Dataset
from diversity_spark.runtime.datasets.inputs import is_spark_data
from diversity_spark.runtime.engines.spark.private_api import is_connect, source_node


class FrameOrigin(Enum):
    """Where Spark gets an input's rows from, which decides whether caching them saves work."""

    # Some columns of files, with nothing computed from them.
    FILES = auto()
    # Some columns of a cache, or of rows that the driver holds.
    CACHE = auto()
    # Any other DataFrame, or an RDD.
    QUERY = auto()
    # Nothing that Spark could cache: a streaming DataFrame, or an input that is not Spark's.
    NONE = auto()


def origin_of(data: Any) -> FrameOrigin:
    """Classify the user's input. A DataFrame whose plan cannot be read counts as a query.

    Spark optimises the DataFrame's plan to answer, so a run should ask only once.
    """
    if not is_spark_data(data):
        return FrameOrigin.NONE
    if not hasattr(type(data), "mapInArrow"):
        return FrameOrigin.QUERY
    if data.isStreaming:
        return FrameOrigin.NONE
    if is_connect(data):
        # Connect shows no plan, and a platform may refuse even to say what is cached.
        with suppress(Exception):
            level = data.storageLevel
            if level.useMemory or level.useDisk:
                return FrameOrigin.CACHE
        return FrameOrigin.QUERY
    node = source_node(data)
    if node == "HadoopFsRelation":
        return FrameOrigin.FILES
    return FrameOrigin.CACHE if node in ("InMemoryRelation", "LocalRelation") else FrameOrigin.QUERY


@contextmanager
def evaluated_once(data: Any, origin: FrameOrigin | None = None) -> Iterator[Any]:
    """Yield `data`, or in place of a query, a DataFrame that is cached inside the block.

    A caller that already has `origin_of(data)` passes it as `origin`.
    """
    if (origin or origin_of(data)) is not FrameOrigin.QUERY:
        yield data
        return
    from diversity_spark.runtime.datasets.frame_cache import cached
    from diversity_spark.runtime.datasets.from_rdd import as_frame

    frame = as_frame(data)
    with ExitStack() as cleanup:
        copy = cached(frame, cleanup)
        yield frame if copy is None else copy


def persisted(dataset: Dataset, columns: Sequence[str], origin: FrameOrigin) -> Dataset:
    """The dataset, prepared for several passes that read `columns`.

    `origin` says where the user's input came from, before `evaluated_once` cached it. A dataset of
    files or of data in memory needs no preparing, and is returned as it is.
    """
    if not dataset.reader.carry:
        return dataset
    from diversity_spark.runtime.datasets.dataframe import FrameInput
    from diversity_spark.runtime.datasets.frame_scans import scanned_columns

    assert isinstance(dataset.input, FrameInput)
    sizes = dataset.input.column_bytes
    scanned = scanned_columns(sizes, columns)
    if len(scanned) == len(sizes) and origin is FrameOrigin.FILES:
        # A copy would hold every column of the files, and takes longer to make than it saves.
        return dataset
    with_copy, bytes_saved = dataset.input.persist(scanned)
    return replace(dataset, input=with_copy, row_bytes=dataset.row_bytes - bytes_saved)
