"""`--outliers`: finding the most isolated rows, and the dataset without them.

One pass samples the points, and another measures each row's isolation, which is its distance to its
neighbours in that sample. A point is identified by its hash when it is sampled, when it is ranked
and when it is left out, so the result depends neither on the engine nor on the order of the rows.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from diversity_spark.common.errors import InputError
from diversity_spark.common.options import Share, count_of, format_size
from diversity_spark.compute.block import Block, join
from diversity_spark.compute.geometry.isolation import Isolation
from diversity_spark.compute.geometry.point_hashes import point_hashes
from diversity_spark.compute.geometry.products import is_wide
from diversity_spark.compute.identity import scramble
from diversity_spark.compute.sampling import bottom_k_distinct
from diversity_spark.runtime.datasets.dataset import Dataset
from diversity_spark.runtime.datasets.passes import Pass
from diversity_spark.runtime.engines.broadcast import Broadcasts

# The size of the sample, and its least size when memory is short. A larger sample is better at
# telling small clusters from stray rows, but a row may have to be compared with all of it.
_SAMPLE_POINTS, _MIN_SAMPLE_POINTS = 4096, 128
# The size of a ranked point's hash, isolation and count.
_RANKED_POINT_BYTES = 24
# With this many slots for each hash, a `_HashSet`'s table rules out most rows without a search.
_SLOTS_PER_HASH = 8


class _HashSet(NamedTuple):
    """A set of hashes, held as a `sorted` array with a Bloom filter in front of it.

    The filter is `table`, whose length is a power of 2. A hash's low bits are its slot.
    """

    sorted: np.ndarray
    table: np.ndarray

    @staticmethod
    def of(hashes: np.ndarray) -> "_HashSet":
        table = np.zeros(2 ** (_SLOTS_PER_HASH * len(hashes)).bit_length(), np.bool_)
        table[hashes.view(np.int64) & (len(table) - 1)] = True
        return _HashSet(np.sort(hashes), table)

    def contain(self, hashes: np.ndarray) -> np.ndarray:
        found = self.table[hashes.view(np.int64) & (len(self.table) - 1)]
        possible = hashes[found]
        places = np.minimum(np.searchsorted(self.sorted, possible), len(self.sorted) - 1)
        found[found] = self.sorted[places] == possible
        return np.asarray(found)


@dataclass(frozen=True)
class Outliers:
    """The outliers, which are the rows whose point has one of the `hashes`. `rows` is their number.

    If the requested number is reached partway through a set of identical rows, `split` holds the
    hash of those rows and the highest id among them that is still an outlier.
    """

    hashes: Callable[[], _HashSet]
    rows: int
    split: tuple[int, int] | None = None

    def remove_from(self, block: Block) -> Block:
        marked = self._mark(block)
        return block.take(np.flatnonzero(~marked)) if marked.any() else block

    def find_in(self, block: Block) -> Block:
        return block.take(np.flatnonzero(self._mark(block)))

    def _mark(self, block: Block) -> np.ndarray:
        hashes = point_hashes(block.points)
        marked = self.hashes().contain(hashes)
        if self.split:
            marked &= (hashes != self.split[0]) | (block.ids <= self.split[1])
        return marked


def leave_out_outliers(
    dataset: Dataset, amount: int | Share, included: Block | None, needed: int, seed: int
) -> tuple[Dataset, Dataset | None]:
    """The dataset without its `amount` most isolated rows, and the dataset of only those rows.

    A row that has the same point as an `included` row is never an outlier. At least `needed` rows
    must remain. If the input itself has fewer, it is returned whole, together with None.
    """
    fitting = dataset.memory // 2 // dataset.row_bytes
    size = min(_SAMPLE_POINTS, max(fitting, _MIN_SAMPLE_POINTS))
    sample, tally = replace(dataset, steps=()).reduce(_PointSample(size, seed), "Sampling")
    dataset = dataset.counted(tally)
    if sample is None or tally.usable < needed:
        # The pass that builds the core-set will report that there are too few rows.
        return dataset, None
    count = count_of(amount, tally.usable)
    _check(count, tally.usable, needed, dataset.memory)
    broadcasts = Broadcasts(dataset.input.engine, dataset.memory // 2)
    exempt = point_hashes(included.points) if included else np.empty(0, np.uint64)
    ranked = _rank(replace(dataset, steps=()), sample, size, count, exempt, broadcasts)
    ends = np.cumsum(ranked.counts)
    if not len(ends) or ends[-1] < count:
        raise InputError(
            f"--outliers is {count:,}, but only {ranked.counts.sum():,} rows differ from the "
            "included ones. Lower --outliers."
        )
    last, split = int(np.searchsorted(ends, count)), None
    if surplus := int(ends[last]) - count:
        # Identical rows differ only in their ids, so a DataFrame must give the same ids each pass.
        dataset = replace(dataset, input=dataset.input.repeatable())
        copies = _FirstCopies(int(ranked.hashes[last]), int(ranked.counts[last]) - surplus)
        split = copies.hash, int(replace(dataset, steps=()).scan(copies, "Finding outliers")[-1])
    hashes = _HashSet.of(ranked.hashes[: last + 1])
    outliers = Outliers(broadcasts.put(hashes, sum(each.nbytes for each in hashes)), count, split)
    # This step comes first, so that the other steps do no work on the outliers.
    remaining = replace(dataset, steps=(outliers.remove_from, *dataset.steps), left_out=count)
    return remaining, replace(dataset, steps=(outliers.find_in,), left_out=tally.usable - count)


def _check(count: int, usable: int, needed: int, memory: int) -> None:
    if usable < count + needed:
        raise InputError(
            f"--outliers {count} leaves {max(usable - count, 0):,} of {usable:,} usable rows, "
            f"and {needed:,} must be picked. Lower --outliers or -k."
        )
    if (need := count * _RANKED_POINT_BYTES) > memory:
        raise InputError(
            f"Ranking {count:,} outliers does not fit in {format_size(memory)}. Give --memory "
            f"{format_size(need)}, or lower --outliers."
        )


class _RankedPoints(NamedTuple):
    """Distinct points, each with its hash, its isolation, and the number of rows at that point."""

    hashes: np.ndarray
    isolations: np.ndarray
    counts: np.ndarray

    def take(self, positions: np.ndarray) -> "_RankedPoints":
        return _RankedPoints(*(column[positions] for column in self))


def _rank(
    dataset: Dataset,
    sample: Block,
    size: int,
    count: int,
    exempt: np.ndarray,
    broadcasts: Broadcasts,
) -> _RankedPoints:
    """The points by falling isolation, enough of them to make up `count` rows if the input can.

    `size` is the number of points that were asked of the `sample`, and `exempt` are the hashes of
    points that must not be ranked. A pass collects only the points whose isolation reaches a floor.
    The floor is taken from the sample's own isolations, so that enough rows are nearly sure to
    reach it. If too few do, the pass is repeated with a lower floor.
    """
    isolation, rows = Isolation.among(sample.points), dataset.usable_rows
    shared = broadcasts.put(isolation, sample.points.nbytes)
    floors = np.sort(isolation.of(sample.points))[::-1]
    expected = count / rows * len(sample)
    place = math.ceil(expected + 4 * math.sqrt(expected) + 4)
    # The sample holds each point only once. A point with more copies than this would not look
    # isolated in a sample of rows, where its copies would be its neighbours, so it is ranked last.
    most_copies = isolation.rank * max(1, rows / size)
    while True:
        floor = float(floors[place]) if place < len(floors) else 0.0
        found = dataset.scan(
            _MostIsolated(shared, floor, count + size + len(exempt), is_wide(sample.points)),
            "Finding outliers",
        )
        found = found.take(np.flatnonzero(~np.isin(found.hashes, exempt)))
        repeated = found.counts > most_copies
        if floor == 0 or found.counts[~repeated].sum() >= count:
            return found.take(np.argsort(repeated, kind="stable"))
        place *= 4


@dataclass(frozen=True)
class _PointSample(Pass[Block]):
    """A bottom-k sample of `count` distinct points. Their ids are replaced by their random keys."""

    count: int
    seed: int

    def over_block(self, block: Block) -> Block:
        keys = scramble(point_hashes(block.points), self.seed).view(np.int64)
        return self._lowest(Block(block.points, keys))

    def merge(self, findings: list[Block]) -> Block:
        return self._lowest(join(findings))

    def _lowest(self, block: Block) -> Block:
        return block.take(bottom_k_distinct(block.ids, self.count))

    def result_bytes(self, row_bytes: int) -> int:
        return self.count * row_bytes


@dataclass(frozen=True)
class _MostIsolated(Pass[_RankedPoints]):
    """Up to `count` points whose isolation is at least `floor`, by falling isolation.

    Points that are equally isolated are ordered by their hashes.
    """

    isolation: Callable[[], Isolation]
    floor: float
    count: int
    is_wide: bool

    def over_block(self, block: Block) -> _RankedPoints:
        rows, isolations = self.isolation().at_least(self.floor, block.points)
        hashes = point_hashes(block.points.take(rows))
        return self.merge([_RankedPoints(hashes, isolations, np.ones(len(rows), np.int64))])

    def merge(self, findings: list[_RankedPoints]) -> _RankedPoints:
        found = _RankedPoints(*map(np.concatenate, zip(*findings, strict=True)))
        hashes, firsts, inverse = np.unique(found.hashes, return_index=True, return_inverse=True)
        counts = np.bincount(inverse, found.counts).astype(np.int64)
        points = _RankedPoints(hashes, found.isolations[firsts], counts)
        return points.take(np.argsort(-points.isolations, kind="stable")[: self.count])

    def result_bytes(self, row_bytes: int) -> int:
        return self.count * _RANKED_POINT_BYTES

    def block_bytes(self, memory: int) -> int:
        # Wide rows lay the sample out again for each block, which larger blocks repay.
        return max(super().block_bytes(memory), memory // 4 if self.is_wide else 0)


@dataclass(frozen=True)
class _FirstCopies(Pass[np.ndarray]):
    """The lowest `count` ids of the rows whose point has the given `hash`."""

    hash: int
    count: int

    def over_block(self, block: Block) -> np.ndarray:
        return self.merge([block.ids[point_hashes(block.points) == self.hash]])

    def merge(self, findings: list[np.ndarray]) -> np.ndarray:
        return np.sort(np.concatenate(findings))[: self.count]

    def result_bytes(self, row_bytes: int) -> int:
        return 8 * self.count
