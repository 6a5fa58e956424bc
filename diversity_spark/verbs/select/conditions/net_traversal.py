"""Farthest-first down to a distance, on all of the driver's cores, saying how far it has come.

Each stage picks among the points with the widest gaps, for as long as no other could win. The rest
then meet the new picks in parallel, and those that are covered drop out for good. `farthest_first`
is lazier, which pays only where it stops after k picks and leaves most points uncovered.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from diversity_spark.common.progress import announce
from diversity_spark.compute.geometry import box_tree
from diversity_spark.compute.geometry.farthest_first import Traversal, farthest_first
from diversity_spark.compute.geometry.screens import Gaps, update_gaps
from diversity_spark.compute.metrics.points import Points
from diversity_spark.runtime.engines.local import usable_cores

# A stage picks among this share of the uncovered points, and at least this many. More makes fewer
# stages, but the picking runs on one core.
_POOL_SHARE, _FEWEST_IN_POOL = 1 / 64, 1024
# Fewer points than this do not repay a thread.
_FEWEST_A_THREAD = 2048


def net_traversal(
    points: Points, most: int, initial: np.ndarray | None, distance: float, label: str
) -> Traversal:
    """The picks of `farthest_first` with `stop_below` at `distance`, which is above 0."""
    announce(label)
    if len(points) <= _FEWEST_IN_POOL or (initial is None and box_tree.suits(points, most)):
        return farthest_first(points, most, initial=initial, stop_below=distance)
    state, cores = Gaps.of(len(points), initial), usable_cores()
    gaps, picks, distances = state.gaps, [np.empty(0, np.int64)], [np.empty(0)]
    with ThreadPoolExecutor(cores, "diversity-spark") as threads:
        while most and len(uncovered := np.flatnonzero(gaps >= distance)):
            announce(label, len(points) - len(uncovered), len(points))
            size = min(len(uncovered), max(_FEWEST_IN_POOL, int(len(uncovered) * _POOL_SHARE)))
            floor = float(np.partition(gaps[uncovered], -size)[-size])
            pool = uncovered[gaps[uncovered] >= floor] if floor < np.inf else uncovered[:1]
            walk = farthest_first(points.take(pool), most, initial=gaps[pool], stop_below=floor)
            picks.append(pool[walk.indices])
            distances.append(walk.distances)
            most -= len(walk.indices)
            gaps[picks[-1]], state.seen[uncovered] = 0.0, 0
            centers = points.take(picks[-1])
            bands = np.array_split(uncovered, min(cores, len(uncovered) // _FEWEST_A_THREAD + 1))
            for update in [
                threads.submit(update_gaps, points, band, centers, state, distance)
                for band in bands
            ]:
                update.result()
    return Traversal(np.concatenate(picks), np.concatenate(distances), float(gaps.max()))
