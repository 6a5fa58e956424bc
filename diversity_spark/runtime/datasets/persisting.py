"""Sparing a DataFrame's repeated work. Only a verb whose result is complete when it returns may."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from diversity_spark.runtime.datasets.dataset import Dataset
from diversity_spark.runtime.datasets.inputs import is_spark_data


@contextmanager
def evaluated_once(data: Any) -> Iterator[Any]:
    """`data`; or for Spark's own, a DataFrame of it whose query runs once inside the block."""
    if not is_spark_data(data):
        yield data
        return
    from diversity_spark.runtime.datasets.frame_cache import cached, only_reads
    from diversity_spark.runtime.datasets.from_rdd import as_frame

    frame = as_frame(data)
    with ExitStack() as cleanup:
        kept = None if frame.isStreaming or only_reads(frame) else cached(frame, cleanup)
        yield frame if kept is None else kept


def persisted(dataset: Dataset, columns: Sequence[str], data: Any) -> Dataset:
    """The dataset of `data`, ready for several passes over `columns`. Files and arrays are."""
    if not dataset.reader.carry:
        return dataset
    from diversity_spark.runtime.datasets.dataframe import FrameInput
    from diversity_spark.runtime.datasets.frame_cache import only_reads_files
    from diversity_spark.runtime.datasets.frame_scans import scanned_columns

    assert isinstance(dataset.input, FrameInput)
    sizes = dataset.input.column_bytes
    if len(scanned_columns(sizes, columns)) == len(sizes) and only_reads_files(data):
        # A copy would shed no column, and takes longer to make than it saves.
        return dataset
    kept, bytes_left = dataset.input.persist(columns)
    return replace(dataset, input=kept, row_bytes=dataset.row_bytes - bytes_left)
