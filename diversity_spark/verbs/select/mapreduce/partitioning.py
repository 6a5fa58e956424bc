"""`--partitioning`: assigning rows to partitions before round 1.

Rows stay where they are read, or are shuffled at random, or are shuffled adversarially. The
adversarial partitioning gives each partition a small region of the space, which is a hard case for
the algorithm.
"""

from functools import partial

import numpy as np

from diversity_spark.compute.block import Block
from diversity_spark.compute.geometry.nearest import nearest
from diversity_spark.compute.identity import scramble
from diversity_spark.compute.metrics.points import Points
from diversity_spark.runtime.datasets.dataset import Dataset
from diversity_spark.runtime.datasets.passes import Sample


def repartition(dataset: Dataset, partitioning: str, seed: int) -> Dataset:
    """Return the dataset with its rows shuffled as asked, into the same number of partitions."""
    count = dataset.partitions
    if partitioning == "as-is" or count == 1:
        return dataset
    if partitioning == "random":
        return dataset.shuffle(partial(_at_random, seed, count))
    # Adversarial: the Voronoi cells of a few random rows have a small volume in any metric.
    centers, tally = dataset.reduce(Sample(count, seed), "Sampling")
    return dataset.counted(tally).shuffle(partial(by_region, centers.points) if centers else None)


def _at_random(seed: int, count: int, block: Block) -> np.ndarray:
    # Hashing the id gives the same partition on a retry, and still separates identical rows.
    return (scramble(block.ids, seed) % np.uint64(count)).astype(np.int64)


def by_region(centers: Points, block: Block) -> np.ndarray:
    """Each row's partition, which is the position of its nearest center."""
    return nearest(block.points, centers)[0]
