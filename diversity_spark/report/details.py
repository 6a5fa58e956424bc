"""What a selection keeps for its output file and its HTML page."""

from collections.abc import Generator
from dataclasses import dataclass

import pyarrow as pa

from diversity_spark.algorithms.coresets.coreset import CoreSet
from diversity_spark.compute.block import Block
from diversity_spark.io.features import Features
from diversity_spark.io.formats.arrow_types import retyped_schema, with_nullable_members
from diversity_spark.io.formats.spark_schema import is_from_spark
from diversity_spark.report.statistics import InputProfile
from diversity_spark.runtime.datasets.added_columns import PICK_COLUMNS


@dataclass(frozen=True, eq=False)
class SelectionDetails:
    """What the output file and the HTML page need, beyond the public fields of a `Selection`.

    `table` has the picked rows as they were read, followed by the added columns. `picks` has their
    points in the same order. `first_skipped` describes the first unusable row. The `profile` of
    the input is measured only for an HTML page, and never by a stream.
    """

    table: pa.Table
    picks: Block
    coreset: CoreSet
    features: Features
    first_skipped: str | None = None
    profile: InputProfile | None = None

    @property
    def added(self) -> int:
        """How many columns the run added to the `table`."""
        return int(self.table.num_columns - self.table.column_names.index(PICK_COLUMNS[0]))

    def in_order(self, typed: bool) -> tuple[pa.Schema, Generator[pa.Table, None, None]]:
        """The schema and the rows to write. If `typed`, features that were text become numbers."""
        table = self.features.typed(self.table) if typed else self.table
        if is_from_spark(table.schema):
            table = table.cast(retyped_schema(table.schema, with_nullable_members))
        return table.schema, (rows for rows in [table])
