"""Blocks, partitions and row identity."""

import numpy as np
import pyarrow as pa
import pytest
from scipy.spatial.distance import pdist

from diversity_spark import InputError
from diversity_spark.common.options import SELECT, parse_options
from diversity_spark.compute.block import Block, join
from diversity_spark.compute.geometry.pairwise import pairwise
from diversity_spark.compute.identity import extend_by_content
from diversity_spark.compute.metrics import METRICS
from diversity_spark.compute.metrics.points import Dense
from diversity_spark.runtime.datasets.inputs import open_dataset
from diversity_spark.runtime.datasets.passes import AllRows
from diversity_spark.runtime.datasets.reading import Tally
from diversity_spark.runtime.datasets.reblocking import reblock
from diversity_spark.verbs.select.mapreduce.partitioning import repartition
from tests.cases import block_of, cloud


class ByPartition(AllRows):
    def on_driver(self, findings):
        return findings


def dealt(values, partitioning, partitions=4, seed=0, **given):
    options = parse_options(SELECT, {"k": 1, "partitions": partitions, **given})
    with open_dataset(values, options) as dataset:
        return repartition(dataset, partitioning, seed).scan(ByPartition(), "")


@pytest.mark.parametrize("sparse", [False, True])
def test_blocks_are_bounded_and_ignore_the_batch_sizes(sparse):
    whole = block_of(cloud(2, 500))
    if sparse:
        whole = Block(whole.points.to_sparse(), whole.ids)
    cuts = []
    for size in (1, 7, 41, 500):
        blocks = list(reblock((whole.take(slice(i, i + size)) for i in range(0, 500, size)), 1000))
        assert max(block.points.nbytes for block in blocks) <= 1000
        assert join(blocks).ids.tolist() == list(range(500))
        cuts.append([len(block) for block in blocks])
    assert all(cut == cuts[0] for cut in cuts)


def test_as_is_keeps_neighbours_together_in_equal_parts():
    parts = dealt(cloud(0, 10), "as-is", partitions=3)
    assert [part.ids.tolist() for part in parts] == [[0, 1, 2, 3], [4, 5, 6], [7, 8, 9]]


def test_a_pass_that_reads_other_rows_than_the_last_stops_the_run():
    with open_dataset(cloud(0), parse_options(SELECT, {"k": 1})) as dataset:
        _, tally = dataset.reduce(AllRows(), "")
        assert dataset.tally is None
        with pytest.raises(InputError, match="changed between passes, from 201 usable rows to 200"):
            dataset.counted(tally + Tally(1)).reduce(AllRows(), "")


def test_random_partitions_are_seeded_and_even_for_identical_rows():
    same = np.ones((4000, 2))
    first, again, other = (
        [part.ids.tolist() for part in dealt(same, "random", seed=seed)] for seed in (1, 1, 2)
    )
    assert first == again != other
    assert sorted(row for part in first for row in part) == list(range(4000))
    assert all(900 < len(part) < 1100 for part in first)


@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "cosine", "haversine", "jaccard"])
def test_adversarial_partitions_are_small_regions(metric):
    random = np.random.default_rng(0)
    values = (
        random.random((600, 6)) < 0.5 if metric == "jaccard" else random.uniform(-80, 80, (600, 2))
    )

    def spread(partitioning):
        parts = dealt(values, partitioning, partitions=16, metric=metric)
        assert sorted(join(parts).ids) == list(range(600))
        return np.mean([pairwise(part.points, part.points).mean() for part in parts])

    assert spread("adversarial") < 0.7 * spread("random")


@pytest.mark.parametrize("seed", range(40))
def test_rows_of_two_passes_combine_without_one_appearing_twice(seed):
    random = np.random.default_rng(seed)
    values = random.integers(0, 3, (12, 1)).astype(float)

    def a_pass():
        rows = random.permutation(12)[: random.integers(1, 12)]
        return Block(
            Dense(METRICS["euclidean"], values[rows]), np.arange(len(rows)), pa.table({"n": rows})
        )

    pool, found = a_pass(), a_pass()
    both = extend_by_content(pool, found)
    rows = both.rows["n"].to_numpy()
    assert pdist(rows[:, None]).all()
    assert (values[rows] == both.points.values).all()
    assert (both.points.values[: len(pool)] == pool.points.values).all()
    for value in range(3):
        counts = [(block.points.values == value).sum() for block in (pool, found, both)]
        assert counts[2] == max(counts[:2])
