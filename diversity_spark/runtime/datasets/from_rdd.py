"""Converting an RDD to a DataFrame, so that it can be an input."""

from typing import Any

import numpy as np
from pyspark.sql import DataFrame, SparkSession, types

from diversity_spark.common.errors import InputError
from diversity_spark.runtime.datasets.frame_head import SAMPLE_ROWS
from diversity_spark.runtime.engines.spark.jobs import spark_job
from diversity_spark.runtime.engines.spark.private_api import row_field_names


def as_frame(rdd: Any) -> DataFrame:
    """An RDD as a DataFrame. A DataFrame is returned as it is.

    The fields of records become columns. A bare vector, set or number becomes the one column
    `features`.
    """
    if hasattr(type(rdd), "mapInArrow"):
        return rdd
    session = SparkSession.builder.getOrCreate()
    with spark_job(session, "Reading the first rows"):
        head = [record for record in rdd.take(SAMPLE_ROWS) if record is not None]
    if not head:
        raise InputError("The RDD has 0 rows.")
    first = head[0]
    if isinstance(first, dict) or _field_names(first) is not None:
        return session.createDataFrame(rdd.map(_with_python_values))
    if isinstance(first, tuple) and not all(isinstance(x, int | float | np.number) for x in first):
        return session.createDataFrame(rdd.map(_with_python_values))
    cells = [_cell(record) for record in head]
    example = next((cell for cell in cells if not isinstance(cell, list) or cell), [0.0])
    if isinstance(example, list) and not isinstance(example[0], str):
        floats = rdd.map(lambda v: (None if v is None else np.asarray(_cell(v), float).tolist(),))
        return session.createDataFrame(floats, "features array<double>")
    schema = session.createDataFrame([(example,)], ["features"]).schema
    return session.createDataFrame(rdd.map(lambda record: (_cell(record),)), schema)


def _field_names(record: object) -> list[str] | None:
    """The field names of a named tuple or a Spark `Row`, or None for any other record."""
    return getattr(record, "_fields", row_field_names(record))


def _cell(value: Any) -> Any:
    """The value as a type that a DataFrame can hold, such as a list for a numpy array or a set."""
    if hasattr(value, "asML"):
        return value.asML()
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, set | frozenset):
        return sorted(value)
    return list(value) if type(value) is tuple else value


def _with_python_values(record: Any) -> Any:
    """The record with `_cell` applied to each field, since Spark infers no type from numpy's."""
    if isinstance(record, dict):
        return {name: _cell(value) for name, value in record.items()}
    names = _field_names(record)
    cells = tuple(map(_cell, record))
    return types.Row(*names)(*cells) if names else cells
