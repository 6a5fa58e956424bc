"""Dealing rows to partitions: as they are, at random, or against the algorithm."""

from functools import partial

import numpy as np

from diversity_spark.compute.block import Block
from diversity_spark.compute.geometry.nearest import nearest
from diversity_spark.compute.identity import scramble
from diversity_spark.compute.metrics.points import Points
from diversity_spark.runtime.datasets.dataset import Dataset
from diversity_spark.runtime.datasets.passes import Sample


def repartition(dataset: Dataset, partitioning: str, seed: int) -> Dataset:
    """The dataset with its rows dealt to the same number of partitions."""
    count = dataset.partitions
    if partitioning == "as-is" or count == 1:
        return dataset
    if partitioning == "random":
        return dataset.shuffle(partial(_at_random, seed, count))
    # Regions of small volume in any metric: the cells around a few random rows.
    centers, tally = dataset.reduce(Sample(count, seed), "Sampling")
    return dataset.counted(tally).shuffle(partial(by_region, centers.points) if centers else None)


def _at_random(seed: int, count: int, block: Block) -> np.ndarray:
    # By id: the same on a retry, and different for identical rows.
    return (scramble(block.ids, seed) % np.uint64(count)).astype(np.int64)


def by_region(centers: Points, block: Block) -> np.ndarray:
    """Each row's partition: that of its nearest center."""
    return nearest(block.points, centers)[0]
