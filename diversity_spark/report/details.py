"""What a run leaves behind for the writers and the HTML report."""

from dataclasses import dataclass

import pyarrow as pa

from diversity_spark.algorithms.coresets.coreset import CoreSet
from diversity_spark.compute.block import Block
from diversity_spark.io.features import Features
from diversity_spark.report.statistics import InputProfile


@dataclass(frozen=True, eq=False)
class SelectionDetails:
    """What the writers and the HTML report need beyond the public result.

    `table` has the picked rows as they were read, with the pick columns; `picks` is in its order.
    `profile` is taken only for an HTML report, and never by a stream.
    """

    table: pa.Table
    picks: Block
    coreset: CoreSet
    features: Features
    first_skipped: str | None = None
    profile: InputProfile | None = None
