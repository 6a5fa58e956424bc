"""A DataFrame's first rows, which show what its schema cannot, such as the length of a vector."""

import pickle
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa
from pyspark.sql import DataFrame, Row

from diversity_spark.runtime.engines.spark.jobs import spark_job

SAMPLE_ROWS = 64


@dataclass(frozen=True)
class FrameHead:
    """The first `SAMPLE_ROWS` rows of a DataFrame, fetched only when they are first needed.

    `frame` has the column names c0, c1 and so on. `schema` is its Arrow schema under the user's
    names, which the methods take.
    """

    frame: DataFrame
    schema: pa.Schema

    def sample(self, columns: Sequence[str]) -> pa.Table:
        """The first rows as an Arrow table of `columns`."""
        arrays = []
        for i in map(self.schema.get_field_index, columns):
            cells = [self.frame.schema[i].dataType.toInternal(row[i]) for row in self._rows]
            arrays.append(pa.array(cells, self.schema.types[i]))
        return pa.table(arrays, list(columns))

    def column_bytes(self, features: Sequence[str]) -> dict[str, int]:
        """The approximate size in bytes of one value of each column.

        The columns in `features` are measured in Arrow, and the others as pickles.
        """
        if self.has_fixed_width:
            return dict.fromkeys(self.schema.names, 8)
        sample, sizes = self.sample(features), {}
        for i, name in enumerate(self.schema.names):
            if name in features:
                sizes[name] = sample[name].nbytes
            else:
                sizes[name] = len(pickle.dumps([row[i] for row in self._rows]))
        return {name: size // max(len(self._rows), 1) for name, size in sizes.items()}

    @property
    def has_fixed_width(self) -> bool:
        """Whether every column has a primitive type, so that its size needs no sample."""
        return all(map(pa.types.is_primitive, self.schema.types))

    @cached_property
    def _rows(self) -> list[Row]:
        with spark_job(self.frame.sparkSession, "Reading the first rows"):
            return list(self.frame.limit(SAMPLE_ROWS).collect())
