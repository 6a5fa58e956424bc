"""Lloyd's k-means, which moves centers to the middle of their points. It uses no BLAS."""

import numpy as np

from diversity_spark.compute.geometry.nearest import nearest
from diversity_spark.compute.labels import split_by_label
from diversity_spark.compute.metrics.points import Dense, Points


def k_means(points: Points, centers: Points, rounds: int) -> Points:
    """The `centers` after some `rounds`, without any that lost all of their points.

    Points that cannot be averaged leave the centers as they are.
    """
    metric = points.metric
    if not isinstance(points, Dense) or metric.takes_places or metric.takes_packed_bits:
        return centers
    for _ in range(rounds):
        clusters = members(points, centers)
        means = Dense(metric, np.array([points.values[rows].mean(axis=0) for rows in clusters]))
        if not np.isfinite(means.values).all() or np.any(list(metric.faults(means).values())):
            break
        centers = means
    return centers


def members(points: Points, centers: Points) -> list[np.ndarray]:
    """For each center that is the nearest to some points, the positions of those points."""
    return [positions for _, positions in split_by_label(nearest(points, centers)[0])]
