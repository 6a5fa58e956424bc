"""A DataFrame's first rows, for what its schema does not tell."""

import pickle
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pyarrow as pa

from diversity_spark.runtime.engines.spark.jobs import spark_job

SAMPLE_ROWS = 64


@dataclass(frozen=True)
class FrameHead:
    """Of a `frame` with plain column names. The rows are fetched only if they are asked for."""

    frame: Any
    schema: pa.Schema

    def sample(self, columns: Sequence[str]) -> pa.Table:
        arrays = []
        for i in map(self.schema.get_field_index, columns):
            cells = [self.frame.schema[i].dataType.toInternal(row[i]) for row in self._rows]
            arrays.append(pa.array(cells, self.schema.types[i]))
        return pa.table(arrays, list(columns))

    def column_bytes(self, features: Sequence[str]) -> dict[str, int]:
        """About what one value of each column takes."""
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
        return all(map(pa.types.is_primitive, self.schema.types))

    @cached_property
    def _rows(self) -> list[Any]:
        with spark_job(self.frame.sparkSession, "Reading the first rows"):
            return list(self.frame.limit(SAMPLE_ROWS).collect())
