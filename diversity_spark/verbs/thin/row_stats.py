"""What the driver knows of rows that stay on the cluster: their count, and a uniform sample."""

from dataclasses import dataclass, replace

import numpy as np

from diversity_spark.compute.block import GAP, Block, join
from diversity_spark.compute.identity import scramble


@dataclass(frozen=True, eq=False)
class Stock:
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

    def add(self, stock: Stock, block: Block, sampled: bool = True) -> Stock:
        gaps = block.tags.get(GAP, np.empty(0))
        widest = float(np.max(gaps, where=np.isfinite(gaps), initial=0.0))
        sample = block.take(np.flatnonzero(self._keys(block) <= stock.limit)) if sampled else None
        return self.merge([stock, Stock(len(block), block.nbytes, widest, sample, stock.limit)])

    def merge(self, stocks: list[Stock]) -> Stock:
        total = Stock(
            sum(stock.rows for stock in stocks),
            sum(stock.nbytes for stock in stocks),
            max((stock.widest for stock in stocks), default=0.0),
            limit=min((stock.limit for stock in stocks), default=1.0),
        )
        if not (samples := [stock.sample for stock in stocks if stock.sample]):
            return total
        keys, limit = self._keys(sample := join(samples)), total.limit
        if len(keys) > self.fewest:
            # A tiny --memory must not make the sample the whole input.
            share = min(self.a_region * total.nbytes / total.rows / self.region_bytes, 1 / 16)
            limit = min(limit, max(share, np.partition(keys, self.fewest - 1)[self.fewest - 1]))
        return replace(total, sample=sample.take(np.flatnonzero(keys <= limit)), limit=limit)

    def for_one_of(self, shards: int) -> "Sampling":
        """For a task, so that all tasks' samples do not add up to much more than is needed."""
        return replace(self, fewest=min(self.fewest, 2 * self.fewest // shards + 1))

    def _keys(self, block: Block) -> np.ndarray:
        return np.asarray(scramble(block.ids, self.seed) * 2.0**-64)
