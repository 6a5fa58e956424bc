"""An input's points and rows, read as the engines read them."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from diversity_spark.common.options import EVALUATE, parse_options
from diversity_spark.compute.metrics.points import Points, concat
from diversity_spark.io.features import Features, resolve
from diversity_spark.io.formats.arrow_types import concat_rows
from diversity_spark.io.formats.file_source import open_source
from diversity_spark.io.formats.memory import open_memory
from diversity_spark.io.formats.source import Source, first_rows


@dataclass
class Loaded:
    source: Source
    features: Features
    points: Points
    skipped: int
    example: str | None

    @property
    def values(self):
        return self.points.values.tolist()

    @property
    def entries(self):
        """Each point as a dict from position to value."""
        sparse = self.points.to_sparse()
        cuts = sparse.offsets[1:-1]
        rows = zip(np.split(sparse.indices, cuts), np.split(sparse.values, cuts), strict=True)
        return [dict(zip(i.tolist(), v.tolist(), strict=True)) for i, v in rows]

    @property
    def table(self):
        splits = self.source.splits
        return concat_rows([pa.table(b) for split in splits for b in self.source.read(split)])

    def taken(self, step=1):
        """Every `step`th row of each split, through `take`."""
        tables = []
        for split in self.source.splits:
            rows = sum(map(len, self.source.read(split, self.features.columns)))
            tables.append(self.source.take(split, np.arange(0, rows, step)))
        return concat_rows(tables)


def options_of(**given):
    return parse_options(EVALUATE, given)


def load(data, **given):
    options = options_of(**given)
    on_disk = isinstance(data, str) or hasattr(data, "__fspath__")
    source = open_source([str(data)], options) if on_disk else open_memory(data)
    features = resolve(source.schema, partial(first_rows, source), options, source.default_metric)
    found = []
    for split in source.splits:
        offset = 0
        for batch in source.read(split, features.columns):
            found.append(features.extract(batch, partial(_locate, source, split, offset)))
            offset += len(batch)
    return Loaded(
        source,
        features,
        concat([part.points for part in found]) if found else None,
        sum(part.skipped for part in found),
        next((part.example for part in found if part.skipped), None),
    )


def _locate(source, split, offset, position):
    return source.locate(split, offset + position)
