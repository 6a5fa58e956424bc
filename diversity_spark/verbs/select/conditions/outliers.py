"""`--outliers`: finding the most isolated rows, and the dataset without them.

One pass samples the points, and another measures every row against the sample. Points are sampled,
ranked and known again by their hashes, so neither the engine nor the order of the rows matters.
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
from diversity_spark.compute.identity import scramble
from diversity_spark.compute.sampling import bottom_k_distinct
from diversity_spark.runtime.datasets.dataset import Dataset
from diversity_spark.runtime.datasets.passes import Pass
from diversity_spark.runtime.engines.broadcast import Broadcasts

# A larger sample tells finer structure from stray rows, and every row may have to meet all of it.
_SAMPLE_POINTS, _FEWEST_SAMPLE_POINTS = 4096, 128
# A suspect's hash, isolation and count.
_SUSPECT_BYTES = 24
# A table with this many slots for each hash spares most rows the search among the hashes.
_SLOTS_A_HASH = 8


class _Hashes(NamedTuple):
    """A set of `sorted` hashes. `table` marks their remainders by its length, a power of 2."""

    sorted: np.ndarray
    table: np.ndarray

    @staticmethod
    def of(hashes: np.ndarray) -> "_Hashes":
        table = np.zeros(2 ** (_SLOTS_A_HASH * len(hashes)).bit_length(), np.bool_)
        table[hashes.view(np.int64) & (len(table) - 1)] = True
        return _Hashes(np.sort(hashes), table)

    def contain(self, hashes: np.ndarray) -> np.ndarray:
        found = self.table[hashes.view(np.int64) & (len(self.table) - 1)]
        doubtful = hashes[found]
        places = np.minimum(np.searchsorted(self.sorted, doubtful), len(self.sorted) - 1)
        found[found] = self.sorted[places] == doubtful
        return np.asarray(found)


@dataclass(frozen=True)
class Outliers:
    """`rows` rows: those with one of the `hashes`.

    Where the count ends among identical rows, `split` has their hash and the last id that counts.
    """

    hashes: Callable[[], _Hashes]
    rows: int
    split: tuple[int, int] | None = None

    def without(self, block: Block) -> Block:
        marked = self._mark(block)
        return block.take(np.flatnonzero(~marked)) if marked.any() else block

    def only(self, block: Block) -> Block:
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
    """The dataset without that many of its most isolated rows, and the dataset of those rows.

    Rows with the point of an `included` one stay, and at least `needed` rows must remain.
    """
    fitting = dataset.memory // 2 // dataset.row_bytes
    size = min(_SAMPLE_POINTS, max(fitting, _FEWEST_SAMPLE_POINTS))
    sample, tally = replace(dataset, steps=()).reduce(_PointSample(size, seed), "Sampling")
    dataset = dataset.counted(tally)
    if sample is None or tally.usable < needed:
        # The core-set's pass says that there are too few rows.
        return dataset, None
    count = count_of(amount, tally.usable)
    _check(count, tally.usable, needed, dataset.memory)
    broadcasts = Broadcasts(dataset.input.engine, dataset.memory // 2)
    spared = point_hashes(included.points) if included else np.empty(0, np.uint64)
    ranked = _rank(replace(dataset, steps=()), sample, size, count, spared, broadcasts)
    ends = np.cumsum(ranked.counts)
    if not len(ends) or ends[-1] < count:
        raise InputError(
            f"--outliers is {count:,}, but only {ranked.counts.sum():,} rows differ from the "
            "included ones. Lower --outliers."
        )
    last, split = int(np.searchsorted(ends, count)), None
    if spare := int(ends[last]) - count:
        # Only their ids tell identical rows apart, and a DataFrame's have to be made to last.
        dataset = replace(dataset, input=dataset.input.repeatable())
        twins = _FirstTwins(int(ranked.hashes[last]), int(ranked.counts[last]) - spare)
        split = twins.hash, int(replace(dataset, steps=()).scan(twins, "Finding outliers")[-1])
    hashes = _Hashes.of(ranked.hashes[: last + 1])
    outliers = Outliers(broadcasts.put(hashes, sum(each.nbytes for each in hashes)), count, split)
    # First, so that later steps are spared these rows.
    remaining = replace(dataset, steps=(outliers.without, *dataset.steps), left_out=count)
    return remaining, replace(dataset, steps=(outliers.only,), left_out=tally.usable - count)


def _check(count: int, usable: int, needed: int, memory: int) -> None:
    if usable < count + needed:
        raise InputError(
            f"--outliers {count} leaves {max(usable - count, 0):,} of {usable:,} usable rows, "
            f"and {needed:,} must be picked. Lower --outliers or -k."
        )
    if (need := count * _SUSPECT_BYTES) > memory:
        raise InputError(
            f"Ranking {count:,} outliers does not fit in {format_size(memory)}. Give --memory "
            f"{format_size(need)}, or lower --outliers."
        )


class _Suspects(NamedTuple):
    """Different points, each with its isolation and the number of rows that have it."""

    hashes: np.ndarray
    isolations: np.ndarray
    counts: np.ndarray

    def take(self, positions: np.ndarray) -> "_Suspects":
        return _Suspects(*(column[positions] for column in self))


def _rank(
    dataset: Dataset,
    sample: Block,
    size: int,
    count: int,
    spared: np.ndarray,
    broadcasts: Broadcasts,
) -> _Suspects:
    """The most isolated points in order, with `count` rows or more if there are so many.

    The sample's own figures give a floor that enough rows are nearly sure to reach.
    """
    isolation, rows = Isolation.among(sample.points), dataset.usable_rows
    shared = broadcasts.put(isolation, sample.points.nbytes)
    floors = np.sort(isolation.of(sample.points))[::-1]
    expected = count / rows * len(sample)
    place = math.ceil(expected + 4 * math.sqrt(expected) + 4)
    # Had its copies been sampled like other rows, such a point would be its own neighbours.
    crowd = isolation.rank * max(1, rows / size)
    while True:
        floor = float(floors[place]) if place < len(floors) else 0.0
        found = dataset.scan(
            _MostIsolated(shared, floor, count + size + len(spared)), "Finding outliers"
        )
        found = found.take(np.flatnonzero(~np.isin(found.hashes, spared)))
        crowded = found.counts > crowd
        if floor == 0 or found.counts[~crowded].sum() >= count:
            return found.take(np.argsort(crowded, kind="stable"))
        place *= 4


@dataclass(frozen=True)
class _PointSample(Pass[Block]):
    """`count` different points at random, with the keys that they were drawn by as their ids."""

    count: int
    seed: int

    def look(self, block: Block) -> Block:
        keys = scramble(point_hashes(block.points), self.seed).view(np.int64)
        return self._lowest(Block(block.points, keys))

    def merge(self, findings: list[Block]) -> Block:
        return self._lowest(join(findings))

    def _lowest(self, block: Block) -> Block:
        return block.take(bottom_k_distinct(block.ids, self.count))

    def result_bytes(self, row_bytes: int) -> int:
        return self.count * row_bytes


@dataclass(frozen=True)
class _MostIsolated(Pass[_Suspects]):
    """Up to `count` points at or above the `floor`, most isolated first, and then by hash."""

    isolation: Callable[[], Isolation]
    floor: float
    count: int

    def look(self, block: Block) -> _Suspects:
        rows, isolations = self.isolation().at_least(self.floor, block.points)
        hashes = point_hashes(block.points.take(rows))
        return self.merge([_Suspects(hashes, isolations, np.ones(len(rows), np.int64))])

    def merge(self, findings: list[_Suspects]) -> _Suspects:
        found = _Suspects(*map(np.concatenate, zip(*findings, strict=True)))
        hashes, firsts, twins = np.unique(found.hashes, return_index=True, return_inverse=True)
        counts = np.bincount(twins, found.counts).astype(np.int64)
        points = _Suspects(hashes, found.isolations[firsts], counts)
        return points.take(np.argsort(-points.isolations, kind="stable")[: self.count])

    def result_bytes(self, row_bytes: int) -> int:
        return self.count * _SUSPECT_BYTES


@dataclass(frozen=True)
class _FirstTwins(Pass[np.ndarray]):
    """The lowest `count` ids of the rows whose point has that `hash`."""

    hash: int
    count: int

    def look(self, block: Block) -> np.ndarray:
        return self.merge([block.ids[point_hashes(block.points) == self.hash]])

    def merge(self, findings: list[np.ndarray]) -> np.ndarray:
        return np.sort(np.concatenate(findings))[: self.count]

    def result_bytes(self, row_bytes: int) -> int:
        return 8 * self.count
