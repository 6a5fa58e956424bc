"""The order in which picks are returned: included rows as given, then the rest farthest-first."""

import numpy as np

from diversity_spark.algorithms.coresets.gmm import gaps_to_given
from diversity_spark.compute.block import GAP, Block
from diversity_spark.compute.geometry.farthest_first import farthest_first
from diversity_spark.compute.geometry.nearest import nearest
from diversity_spark.compute.geometry.pairwise import pairwise

# Rows measured against each other at once.
_STEP = 512


def in_pick_order(picks: Block, included: int) -> tuple[Block, np.ndarray]:
    """The picks with the first `included` left in place and the others in farthest-first order.

    Also returns each pick's distance to the nearest earlier pick or --away-from row.
    """
    head, rest = picks.take(slice(included)), picks.take(slice(included, None))
    if not rest:
        return picks, gaps_to_earlier(head)
    walk = farthest_first(rest.points, len(rest), initial=gaps_to_given(rest, head.points))
    order = np.concatenate([np.arange(included), included + walk.indices])
    return picks.take(order), np.concatenate([gaps_to_earlier(head), walk.distances])


def gaps_to_earlier(rows: Block) -> np.ndarray:
    """Each row's distance to the nearest earlier row or --away-from row."""
    gaps = rows.tags[GAP].copy() if GAP in rows.tags else np.full(len(rows), np.inf)
    for start in range(0, len(rows), _STEP):
        band = slice(start, start + _STEP)
        points = rows.points.take(band)
        within = pairwise(points, points)
        within[np.triu_indices(len(points))] = np.inf
        gaps[band] = np.minimum(gaps[band], within.min(axis=1))
        if start:
            gaps[band] = np.minimum(gaps[band], nearest(points, rows.points.take(slice(start)))[1])
    return gaps
