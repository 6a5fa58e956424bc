"""A farthest-first traversal down to a given distance, on all the driver's cores, with progress.

It works in stages. A stage runs farthest-first on the points with the widest gaps, for as long as
no other point could be the farthest. Threads then update the gaps of all uncovered points against
the new picks. A point whose gap falls below the distance is covered, and is never measured again.

`farthest_first` alone puts off more of these updates. That pays only if it stops after k picks and
leaves most points uncovered.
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
_FEWEST_PER_THREAD = 2048


def net_traversal(
    points: Points, most: int, initial: np.ndarray | None, distance: float, label: str
) -> Traversal:
    """Return the picks of `farthest_first(points, most, initial=initial, stop_below=distance)`.

    `distance` must be above 0. `label` names the step in the progress display.
    """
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
            bands = np.array_split(uncovered, min(cores, len(uncovered) // _FEWEST_PER_THREAD + 1))
            for update in [
                threads.submit(update_gaps, points, band, centers, state, distance)
                for band in bands
            ]:
                update.result()
    return Traversal(np.concatenate(picks), np.concatenate(distances), float(gaps.max()))
