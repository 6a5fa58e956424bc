"""A core-set for the mean distance: a sample whose weights estimate any sum over the input.

Farthest-first centers do not suit a mean, since in many dimensions they are the outliers. Here half
of a row's chance of being drawn is uniform, and half is in proportion to its distance from the
nearest of a few random rows, the anchors. This follows the lightweight core-sets of Bachem, Lucic
and Krause, and means that a small, far cluster is seldom missed. Priority sampling
(Duffield, Lund and Thorup) gives the sample an exact size, and keeps a sample of samples unbiased.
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

# More anchors tell far rows from the rest a little better, but each costs one distance a row.
_ANCHORS = 8
# The most rows that are sampled from at once. This bounds the working arrays, which take several
# times as much memory as the points themselves if those have three dimensions.
_STRETCH_ROWS = 2**20


def uniforms(block: Block, *seeds: int) -> np.ndarray:
    """A uniform number above 0 and at most 1 for each row, from its id and the seeds alone."""
    seed = int(np.random.SeedSequence(seeds).generate_state(1, np.uint64)[0])
    return ((scramble(block.ids, seed) >> np.uint64(11)) + np.uint64(1)) * 2.0**-53


def importances(block: Block, weights: np.ndarray | None = None) -> np.ndarray:
    """Each row's chance of being drawn, relative to the average row. The weighted mean is 1."""
    anchors = np.random.default_rng(0).integers(len(block), size=_ANCHORS)
    gaps = nearest(block.points, block.points.take(anchors))[1]
    if GAP in block.tags:
        gaps = np.minimum(gaps, block.tags[GAP])
    mean = np.average(gaps, weights=weights)
    return 0.5 + 0.5 * gaps / mean if mean else np.ones(len(block))


def draw(block: Block, share: float, seed: int) -> tuple[Block, np.ndarray]:
    """A sample of about `share` of the block's rows, and each one's weight.

    Rows are drawn independently, and a weight is the inverse of the row's chance. The sample leaves
    out the whole input rows that `block` may carry.
    """
    block = Block(block.points, block.ids, tags=block.tags)
    if share >= 1:
        return block, np.ones(len(block))
    chances = np.minimum(share * importances(block), 1)
    drawn = np.flatnonzero(uniforms(block, seed) <= chances)
    return block.take(drawn), 1 / chances[drawn]


def sample_of(coreset: CoreSet) -> tuple[Block, np.ndarray]:
    """The sampled rows of a weighted core-set, and their weights."""
    assert coreset.sizes is not None
    block = coreset.block
    if len(coreset.centers) < len(block):
        block = block.take(coreset.centers)
    return block, coreset.sizes


@dataclass(frozen=True, eq=False)
class WeightedSampler(CoreSetBuilder):
    """Builds a weighted sample in the form of a core-set.

    The core-set's centers are the sampled rows. Its sizes are their weights, which add up to the
    number of input rows. A sample promises no radius, so the radii are infinite unless it holds
    every row. Under quotas the `policy` adds delegates, which have no weight and are there only so
    that they can be picked.
    """

    seed: int = 0

    def build(self, block: Block) -> CoreSet:
        positions = np.arange(len(block))
        whole = CoreSet(block, positions, positions, np.zeros(len(block)), np.ones(len(block)))
        # The block's memory is reused for the next block, so the rows are copied even if all stay.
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
        """A copy of `whole` that priority sampling has cut down to at most `centers` centers."""
        rows, weights = sample_of(whole)
        kept, radii = whole.centers, whole.radii
        if len(rows) > self.centers:
            total = weights.sum()
            sizes = weights * importances(rows, weights)
            # A row that is sampled again needs a new random number. The total weight and the number
            # of rows will have changed by then, so they serve as further seeds.
            priorities = sizes / uniforms(rows, self.seed, round(total), len(rows))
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
