"""A core-set for the mean distance: a sample whose weights estimate any sum over the input.

Farthest-first centers will not do, since in many dimensions they are the outliers. A row's chance
is half uniform and half in proportion to its distance from a few random rows, as in the lightweight
core-sets of Bachem, Lucic and Krause, so a small far cluster is not missed. Priority sampling
(Duffield, Lund and Thorup) gives an exact size, and a sample of samples stays unbiased.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from diversity_spark.algorithms.coresets.coreset import CoreSet, union
from diversity_spark.algorithms.coresets.gmm import CoreSetBuilder
from diversity_spark.compute.block import GAP, Block
from diversity_spark.compute.geometry.nearest import nearest
from diversity_spark.compute.identity import scramble
from diversity_spark.compute.sampling import bottom_k

# More anchors tell far rows from the rest a little better, and cost a distance for every row.
_ANCHORS = 8
# Rows sampled from at once. Their working arrays are several times the size of 3-D points.
_STRETCH_ROWS = 2**20


def lots(block: Block, *seeds: int) -> np.ndarray:
    """A uniform number above 0 and at most 1 for each row, from its id and the seeds alone."""
    seed = int(np.random.SeedSequence(seeds).generate_state(1, np.uint64)[0])
    return ((scramble(block.ids, seed) >> np.uint64(11)) + np.uint64(1)) * 2.0**-53


def importances(block: Block, weights: np.ndarray | None = None) -> np.ndarray:
    """How much more often than the average row each is drawn. Their weighted mean is 1."""
    anchors = np.random.default_rng(0).integers(len(block), size=_ANCHORS)
    gaps = nearest(block.points, block.points.take(anchors))[1]
    if GAP in block.tags:
        gaps = np.minimum(gaps, block.tags[GAP])
    mean = np.average(gaps, weights=weights)
    return 0.5 + 0.5 * gaps / mean if mean else np.ones(len(block))


def draw(block: Block, share: float, seed: int) -> tuple[Block, np.ndarray]:
    """About that share of the rows, without the whole rows that they carry, and their weights."""
    block = Block(block.points, block.ids, tags=block.tags)
    if share >= 1:
        return block, np.ones(len(block))
    chances = np.minimum(share * importances(block), 1)
    drawn = np.flatnonzero(lots(block, seed) <= chances)
    return block.take(drawn), 1 / chances[drawn]


def sample_of(coreset: CoreSet) -> tuple[Block, np.ndarray]:
    """The sampled rows of a weighted core-set, and their weights."""
    assert coreset.sizes is not None
    block = coreset.block
    return block.take(coreset.centers) if len(coreset.centers) < len(
        block
    ) else block, coreset.sizes


@dataclass(frozen=True, eq=False)
class WeightedSampler(CoreSetBuilder):
    """The centers are the sampled rows, and the sizes their weights, which add up to the row count.

    A sample has no radius, so that is infinite unless it has every row. Under quotas the `policy`
    adds delegates, which weigh nothing and are there to be picked.
    """

    seed: int = 0

    def build(self, block: Block) -> CoreSet:
        everyone = np.arange(len(block))
        whole = CoreSet(block, everyone, everyone, np.zeros(len(block)), np.ones(len(block)))
        # A block's memory is used again for the next one, so even a whole block is copied.
        return self._sample(whole)

    def merge(self, parts: list[CoreSet]) -> CoreSet:
        whole = union(parts)
        return whole if len(whole) <= self.centers else self._sample(whole)

    def reduce(self, blocks: Iterable[Block], hold_bytes: int) -> CoreSet | None:
        stretches = (
            block.take(slice(start, start + _STRETCH_ROWS))
            for block in blocks
            for start in range(0, len(block), _STRETCH_ROWS)
        )
        return super().reduce(stretches, hold_bytes)

    def _sample(self, whole: CoreSet) -> CoreSet:
        (rows, weights), kept, radii = sample_of(whole), whole.centers, whole.radii
        if len(rows) > self.centers:
            total = weights.sum()
            sizes = weights * importances(rows, weights)
            # A row that is sampled again needs a new lot, and then stands among more or fewer rows.
            priorities = sizes / lots(rows, self.seed, round(total), len(rows))
            highest = bottom_k(-priorities, self.centers + 1)
            drawn, cut = np.sort(highest[:-1]), priorities[highest[-1]]
            weights = weights[drawn] * np.maximum(1, cut / sizes[drawn])
            weights *= total / weights.sum()
            kept, radii = kept[drawn], np.full(len(drawn), np.inf)
        centers = np.arange(len(kept))
        if self.policy:
            delegates = self.policy.choose(whole.block, np.zeros(len(whole), np.int64), 1)
            kept = np.concatenate([kept, np.setdiff1d(delegates, kept)])
        owners = np.concatenate([centers, np.zeros(len(kept) - len(centers), np.int64)])
        return CoreSet(whole.block.take(kept), centers, owners, radii, weights)
