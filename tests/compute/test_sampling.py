"""Bottom-k sampling against plain sorting, in one piece and merged from parts."""

import numpy as np
import pytest

from diversity_spark.compute.block import SCORE, Block, join
from diversity_spark.compute.identity import scramble
from diversity_spark.compute.metrics import METRICS
from diversity_spark.compute.metrics.points import Dense
from diversity_spark.compute.sampling import bottom_k, bottom_k_distinct, kth_lowest, uniform_sample


def plain_bottom_k(keys, k):
    return sorted(range(len(keys)), key=keys.tolist().__getitem__)[:k]


def plain_bottom_k_distinct(keys, k):
    keys = keys.tolist()
    return [keys.index(key) for key in sorted(set(keys))[:k]]


def block_of(ids):
    points = Dense(METRICS["euclidean"], ids[:, None].astype(float))
    return Block(points, ids, tags={SCORE: -ids})


def merged_at_random(rng, block, sample):
    """Cut the rows into parts, some of them empty, and merge their samples in a random tree."""
    cuts = np.sort(rng.integers(len(block) + 1, size=rng.integers(12)))
    parts = [sample(block.take(rows)) for rows in np.split(rng.permutation(len(block)), cuts)]
    while len(parts) > 1:
        rng.shuffle(parts)
        count = rng.integers(2, len(parts) + 1)
        parts = [sample(join(parts[:count])), *parts[count:]]
    return parts[0]


@pytest.mark.parametrize("dtype", [np.uint64, np.int64, np.float64])
@pytest.mark.parametrize("different", [1, 5, 200, 2**62])
@pytest.mark.parametrize("count", [0, 1, 40, 500])
def test_the_lowest_keys_are_those_of_a_plain_sort(count, different, dtype):
    keys = np.random.default_rng(count).integers(-different, 0, size=count).astype(dtype)
    for k in (1, 2, 20, 39, 40, 41, 300):
        assert bottom_k(keys, k).tolist() == plain_bottom_k(keys, k)
        assert bottom_k_distinct(keys, k).tolist() == plain_bottom_k_distinct(keys, k)
        if k <= count:
            assert kth_lowest(keys, k) == sorted(keys)[k - 1]


@pytest.mark.parametrize("k", [1, 30, 1000])
@pytest.mark.parametrize("seed", range(10))
def test_merging_in_any_grouping_gives_the_sample_of_the_whole(seed, k):
    rng = np.random.default_rng(seed)
    block = block_of(rng.choice(2**40, 400, replace=False))
    expected = block.ids[plain_bottom_k(scramble(block.ids, seed), k)]
    merged = merged_at_random(rng, block, lambda part: uniform_sample(part, k, seed))
    for sample in (uniform_sample(block, k, seed), merged):
        assert np.array_equal(sample.ids, expected)
        assert np.array_equal(sample.points.values[:, 0], expected)
        assert np.array_equal(sample.tags[SCORE], -expected)


@pytest.mark.parametrize("different", [10, 60, 5000])
@pytest.mark.parametrize("seed", range(5))
def test_samples_of_distinct_keys_merge_in_any_grouping(seed, different):
    rng = np.random.default_rng(seed)
    block = block_of(rng.integers(different, size=400))
    merged = merged_at_random(rng, block, lambda part: part.take(bottom_k_distinct(part.ids, 30)))
    assert merged.ids.tolist() == sorted(set(block.ids.tolist()))[:30]


def test_every_row_is_drawn_about_equally_often_over_the_seeds():
    block = block_of(np.arange(20))
    drawn = np.concatenate([uniform_sample(block, 5, seed).ids for seed in range(2000)])
    assert np.bincount(drawn, minlength=20) == pytest.approx(500, rel=0.15)
