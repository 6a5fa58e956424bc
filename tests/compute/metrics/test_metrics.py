"""What each metric says of itself is true, and one that claims nothing still works."""

import pickle

import numpy as np
import pytest

from diversity_spark.common.options import METRIC_NAMES
from diversity_spark.compute.geometry.farthest_first import farthest_first
from diversity_spark.compute.geometry.nearest import nearest
from diversity_spark.compute.geometry.pairwise import pairwise
from diversity_spark.compute.metrics import METRICS
from diversity_spark.compute.metrics.metric import Metric
from diversity_spark.compute.metrics.points import Dense
from tests.compute.clouds import cloud, plain_matrix, plain_traversal

metrics = pytest.mark.parametrize("metric", METRICS.values(), ids=METRICS)


def some_points(metric, count):
    width = 200 if metric.takes_packed_bits else 2
    return cloud((metric.name, width, np.float64, False), "uniform", count)


def test_the_options_offer_the_table():
    assert tuple(metric.name for metric in METRICS.values()) == METRIC_NAMES


@metrics
def test_a_metric_pickles_by_name(metric):
    sent = pickle.dumps(metric)
    assert pickle.loads(sent) == metric
    assert len(sent) < 100
    assert [other for other in METRICS.values() if other == metric] == [metric]


@metrics
def test_its_claims_hold(metric):
    points = some_points(metric, 40)
    distances = plain_matrix(points, points)
    assert distances.sum() / (40 * 39) <= metric.mean_bound(40)
    if metric.negative_type:
        centering = np.eye(40) - 1 / 40
        assert np.linalg.eigvalsh(centering @ distances @ centering).max() < 1e-9 * distances.max()
    if metric.norm:
        chords = np.linalg.norm(points.values[:, None] - points.values, metric.norm, axis=2)
        least, most = metric.chord_range(distances)
        assert (least <= chords * (1 + 1e-12)).all()
        assert (chords <= most * (1 + 1e-12)).all()


def test_a_similarity_as_a_distance():
    found = {name: metric.distance_at(0.5) for name, metric in METRICS.items()}
    expected = {"cosine": pytest.approx(np.pi / 3), "jaccard": 0.5, "weighted-jaccard": 0.5}
    assert found == dict.fromkeys(METRICS) | expected


class Unassuming(Metric):
    """Euclidean distance, with none of its properties."""

    name = "unassuming"
    distances = METRICS["euclidean"].distances

    def view(self, points):
        return METRICS["euclidean"].view(points)


def test_a_metric_with_no_properties_gets_the_plain_loops(tuned):
    points = Dense(Unassuming(), np.random.default_rng(0).random((1500, 3)))
    centers = points.take(slice(40))
    table = plain_matrix(points, centers)
    assert np.array_equal(pairwise(points, centers), table)
    assert np.array_equal(nearest(points, centers)[0], table.argmin(axis=1))
    assert farthest_first(points, 20).indices.tolist() == plain_traversal(points, 20)[0]
    assert points.metric.mean_bound(5) == np.inf
