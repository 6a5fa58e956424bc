"""What the driver knows of rows that stay on the cluster: their count, and a uniform sample."""

from dataclasses import dataclass, replace

import numpy as np

from diversity_spark.compute.block import GAP, Block, join
from diversity_spark.compute.identity import scramble
from diversity_spark.compute.sampling import kth_lowest


@dataclass(frozen=True, eq=False)
class RowStats:
    """`sample` has each of the `rows` whose random key is at most `limit`, so samples merge.

    `widest` is their largest finite gap.
    """

    rows: int = 0
    nbytes: int = 0
    widest: float = 0.0
    sample: Block | None = None
    limit: float = 1.0


@dataclass(frozen=True)
class Sampling:
    """A sample has at least `fewest` rows, and `a_region` rows for each `region_bytes` of them."""

    seed: int
    fewest: int
    region_bytes: int = 1
    a_region: int = 0

    def add(self, stats: RowStats, block: Block, sampled: bool = True) -> RowStats:
        gaps = block.tags.get(GAP, np.empty(0))
        widest = float(np.max(gaps, where=np.isfinite(gaps), initial=0.0))
        sample = block.take(np.flatnonzero(self._keys(block) <= stats.limit)) if sampled else None
        return self.merge([stats, RowStats(len(block), block.nbytes, widest, sample, stats.limit)])

    def merge(self, stats_by_state: list[RowStats]) -> RowStats:
        total = RowStats(
            sum(stats.rows for stats in stats_by_state),
            sum(stats.nbytes for stats in stats_by_state),
            max((stats.widest for stats in stats_by_state), default=0.0),
            limit=min((stats.limit for stats in stats_by_state), default=1.0),
        )
        if not (samples := [stats.sample for stats in stats_by_state if stats.sample]):
            return total
        keys, limit = self._keys(sample := join(samples)), total.limit
        if len(keys) > self.fewest:
            # A tiny --memory must not make the sample the whole input.
            share = min(self.a_region * total.nbytes / total.rows / self.region_bytes, 1 / 16)
            limit = min(limit, max(share, float(kth_lowest(keys, self.fewest))))
        return replace(total, sample=sample.take(np.flatnonzero(keys <= limit)), limit=limit)

    def for_one_of(self, shards: int) -> "Sampling":
        """For a task, so that all tasks' samples do not add up to much more than is needed."""
        return replace(self, fewest=min(self.fewest, 2 * self.fewest // shards + 1))

    def _keys(self, block: Block) -> np.ndarray:
        return np.asarray(scramble(block.ids, self.seed) * 2.0**-64)
