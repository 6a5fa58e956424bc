"""An RDD as the input: it becomes a DataFrame."""

from typing import Any

import numpy as np
from pyspark.sql import SparkSession, types

from diversity_spark.common.errors import InputError
from diversity_spark.runtime.datasets.frame_head import SAMPLE_ROWS
from diversity_spark.runtime.engines.spark.jobs import spark_job


def as_frame(rdd: Any) -> Any:
    """Records become columns; a bare vector, set or number becomes the column `features`."""
    if hasattr(type(rdd), "mapInArrow"):
        return rdd
    session = SparkSession.builder.getOrCreate()
    with spark_job(session, "Reading the first rows"):
        head = [record for record in rdd.take(SAMPLE_ROWS) if record is not None]
    if not head:
        raise InputError("The RDD has 0 rows.")
    first = head[0]
    if isinstance(first, dict) or hasattr(first, "_fields") or hasattr(first, "__fields__"):
        return session.createDataFrame(rdd.map(_plain))
    if isinstance(first, tuple) and not all(isinstance(x, int | float | np.number) for x in first):
        return session.createDataFrame(rdd.map(_plain))
    cells = [_cell(record) for record in head]
    example = next((cell for cell in cells if not isinstance(cell, list) or cell), [0.0])
    if isinstance(example, list) and not isinstance(example[0], str):
        floats = rdd.map(lambda v: (None if v is None else np.asarray(_cell(v), float).tolist(),))
        return session.createDataFrame(floats, "features array<double>")
    schema = session.createDataFrame([(example,)], ["features"]).schema
    return session.createDataFrame(rdd.map(lambda record: (_cell(record),)), schema)


def _cell(value: Any) -> Any:
    if hasattr(value, "asML"):
        return value.asML()
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, set | frozenset):
        return sorted(value)
    return list(value) if type(value) is tuple else value


def _plain(record: Any) -> Any:
    """The record with numpy values as Python's, which is all that Spark can infer types from."""
    if isinstance(record, dict):
        return {name: _cell(value) for name, value in record.items()}
    names = getattr(record, "_fields", None) or getattr(record, "__fields__", None)
    cells = tuple(map(_cell, record))
    return types.Row(*names)(*cells) if names else cells
