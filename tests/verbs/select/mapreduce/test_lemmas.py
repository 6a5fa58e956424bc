"""The paper's lemmas, as properties of seeded inputs."""

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching
from scipy.spatial.distance import cdist

from diversity_spark.algorithms.coresets.coreset import union
from diversity_spark.algorithms.coresets.gmm import CoreSetBuilder, gmm
from diversity_spark.algorithms.objectives import OBJECTIVES
from diversity_spark.compute.metrics import METRICS
from diversity_spark.compute.metrics.points import Dense
from diversity_spark.verbs.select.mapreduce.instantiate import DelegateRequest, match
from tests.cases import block_of, cloud, partitions_of, plain_farthest_first

SEEDS = range(24)
K = 6
SLACK = 1 + 1e-9


def coreset_of(values, recipe, seed):
    """Each partition in blocks of 16 rows; odd seeds reduce the union once more."""
    parts = [
        recipe.reduce((block_of(values, rows[i : i + 16]) for i in range(0, len(rows), 16)), 900)
        for rows in partitions_of(values, seed)
        if len(rows)
    ]
    return recipe.merge(parts) if seed % 2 else union(parts)


def matched(allowed):
    return np.count_nonzero(maximum_bipartite_matching(csr_array(allowed), "column") >= 0)


@pytest.mark.parametrize("seed", SEEDS)
def test_gmm_is_farthest_first_and_its_radius_is_the_covering_radius(seed):
    values = cloud(seed)
    coreset = gmm(block_of(values), 10)
    assert list(coreset.block.ids) == plain_farthest_first(values, 10)
    assert coreset.radius == pytest.approx(cdist(values, values[coreset.block.ids]).min(1).max())


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    "recipe", [CoreSetBuilder(8), CoreSetBuilder(8, K, True), CoreSetBuilder(8, 1, True)]
)
def test_every_row_lies_within_the_radius_of_a_center(recipe, seed):
    values = cloud(seed)
    coreset = coreset_of(values, recipe, seed)
    within = cdist(values, values[coreset.block.ids[coreset.centers]]) <= coreset.radii * SLACK
    assert within.any(axis=1).all()
    assert len(set(coreset.block.ids)) == len(coreset)
    if recipe.counted:
        # The sizes are true: the rows can be dealt to the clusters in exactly those numbers.
        assert coreset.sizes.sum() == len(values)
        assert matched(np.repeat(within, coreset.sizes, axis=1)) == len(values)
        kept = np.minimum(coreset.sizes, recipe.per_cluster)
        assert np.bincount(coreset.owners).tolist() == kept.tolist()


@pytest.mark.parametrize("seed", SEEDS)
def test_any_k_rows_have_distinct_proxies_within_twice_the_radius(seed):
    values = cloud(seed)
    coreset = coreset_of(values, CoreSetBuilder(12, K, True), seed)
    within = cdist(values, values[coreset.block.ids]) <= 2 * coreset.radius * SLACK
    huddles = np.argsort(cdist(values[::10], values), axis=1)[:, :K]
    scattered = np.random.default_rng(seed).permutation(len(values))[: 20 * K].reshape(-1, K)
    for rows in (*huddles, *scattered):
        assert matched(within[rows]) == K


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("name", "terms"),
    [("remote-clique", 15), ("remote-star", 5), ("remote-tree", 5), ("remote-bipartition", 9)],
)
def test_instantiation_loses_at_most_two_radii_a_term(name, terms, seed):
    values, objective = cloud(seed), OBJECTIVES[name]
    coreset = coreset_of(values, CoreSetBuilder(4, 1, True), seed)
    centers = coreset.block.points.take(coreset.centers)
    clusters = objective.solve(centers, K, np.minimum(coreset.sizes, K))
    demand = DelegateRequest.of(coreset, clusters)
    # Other partitions than those of the first round.
    parts = [block_of(values, rows) for rows in partitions_of(values, seed + 1) if len(rows)]
    rows = demand.merge([demand.over_block(part) for part in parts])
    assert len(set(rows.ids)) == len(rows) == K
    gaps = cdist(centers.values[clusters], values[rows.ids])
    assert matched(gaps <= coreset.radius * (1 + 1e-7)) == K
    promised = objective.value(centers.take(clusters)).value - terms * 2 * coreset.radius
    assert objective.value(rows.points).value >= promised


@pytest.mark.parametrize("seed", range(150))
def test_the_matching_of_rows_to_centers_is_maximum(seed):
    random = np.random.default_rng(seed)
    points, centers = random.random((random.integers(1, 25), 2)), random.random((7, 2))
    demand = DelegateRequest(
        Dense(METRICS["euclidean"], centers), random.integers(1, 5, 7), random.uniform(0.1, 0.5)
    )
    allowed = np.repeat(cdist(points, centers) <= demand.radius, demand.counts, axis=1)
    found = match(Dense(METRICS["euclidean"], points), demand)
    assert len(found) == matched(allowed) == (matched(allowed[found]) if len(found) else 0)
