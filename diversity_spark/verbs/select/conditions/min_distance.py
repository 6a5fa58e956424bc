"""`--min-distance`: picks that are R apart, and that leave no row R or farther from them all.

In each round every partition offers rows that are R from the picks so far, and the driver takes
those that are also R from each other. A row that was near only a rejected offer comes up in the
next round. It ends when the radii prove that no such row is left.
"""

from dataclasses import dataclass

import numpy as np

from diversity_spark.algorithms.bounds.cover import ROUNDING
from diversity_spark.algorithms.coresets.coreset import CoreSet
from diversity_spark.algorithms.coresets.gmm import CoreSetBuilder, gaps_to_given
from diversity_spark.algorithms.problem.bounds import by_net, by_traversal
from diversity_spark.algorithms.problem.ordering import gaps_in_turn
from diversity_spark.algorithms.problem.radius import radius_as_given
from diversity_spark.common.errors import InputError
from diversity_spark.common.options import MAX_K, Options
from diversity_spark.compute.block import GAP, Block, join
from diversity_spark.compute.geometry.farthest_first import Traversal, farthest_first
from diversity_spark.runtime.datasets.broadcast_points import BroadcastPoints
from diversity_spark.runtime.datasets.dataset import Dataset
from diversity_spark.runtime.engines.broadcast import Broadcasts
from diversity_spark.verbs.select.conditions.net_traversal import net_traversal
from diversity_spark.verbs.select.mapreduce.rounds import build_coreset


@dataclass(frozen=True)
class PickedNet:
    """`picks` start with the included rows, and took that many `passes` after the first.

    Unless -k held them back, they are in pick order: `gaps` has each one's distance to the nearest
    earlier pick or --away-from row, and no as many rows have a value above `upper_bound`.
    """

    picks: Block
    passes: int
    gaps: np.ndarray | None = None
    upper_bound: float = np.inf


def check_apart(included: Block, distance: float, options: Options) -> None:
    gaps = gaps_in_turn(included)
    if len(close := np.flatnonzero(gaps < distance)):
        other = "an earlier one" + " or an --away-from row" * (GAP in included.tags)
        raise InputError(
            f"--include row {close[0] + 1:,} is {gaps[close[0]]:.6g} from {other}, which is below "
            f"{radius_as_given(options, distance)}. Remove it, or lower the distance."
        )


def pick_net(
    dataset: Dataset, builder: CoreSetBuilder, first: CoreSet, included: Block, options: Options
) -> PickedNet:
    """`first` is the core-set that `builder` gave in the first round."""
    room, distance = min(MAX_K, dataset.memory // dataset.row_bytes), builder.stop_below
    most, given = min(options.k or room, room), radius_as_given(options, distance)
    # One pick too many shows that the cap holds the picks back.
    found, walk, passes = _rounds(dataset, builder, first, included, most + 1, most == options.k)
    if not (picks := join([included, *found])):
        raise InputError(
            f"Every row is nearer than {given} to an --away-from row, so there is nothing to "
            "pick. Lower the distance."
        )
    if len(picks) > most == options.k:
        return PickedNet(picks.take(slice(most)), passes)
    if len(picks) > most:
        memory = ", or raise --memory" if most < MAX_K else ""
        raise InputError(
            f"Keeping to {given} takes more than {most:,} picks. Raise the distance, or cap the "
            f"picks with -k{memory}. `thin` keeps any number of rows."
        )
    bound = by_traversal(walk.distances, first.radius) if len(walk.indices) else np.inf
    if len(picks) > len(included) + len(walk.indices):
        # The traversal would have gone on at no more than its radius.
        bound = by_traversal(np.append(walk.distances, walk.radius), first.radius)
        rest = join(found)
        initial = gaps_to_given(rest, included.points)
        walk = net_traversal(rest.points, len(rest), initial, distance, "Ordering the picks")
        picks = join([included, rest.take(walk.indices)])
    gaps = np.concatenate([gaps_in_turn(included), walk.distances])
    bound = min(
        bound,
        by_net(float(gaps.min()), distance),
        picks.points.metric.mean_bound(max(len(picks), 2)),
        gaps[: len(included)].min(initial=np.inf) * (1 + ROUNDING),
    )
    return PickedNet(picks, passes, gaps, bound)


def _rounds(
    dataset: Dataset,
    builder: CoreSetBuilder,
    offers: CoreSet,
    included: Block,
    most: int,
    is_cap: bool,
) -> tuple[list[Block], Traversal, int]:
    """Each round's picks, the first round's traversal, and the further passes."""
    broadcasts = Broadcasts(dataset.input.engine, dataset.memory // 2)
    distance, room = builder.stop_below, max(most - len(included), 0)
    picks, walks, taken, passes = list[Block](), list[Traversal](), BroadcastPoints(), 0
    while True:
        points, initial = offers.block.points, gaps_to_given(offers.block, builder.fixed)
        if is_cap and room < len(points):
            walk = farthest_first(points, room, initial=initial, stop_below=distance)
        else:
            walk = net_traversal(points, room, initial, distance, "Picking; rows covered")
        new = offers.block.take(walk.indices)
        # A later round's gaps count the earlier picks too, and the picks' own tags must not.
        picks.append(dataset.through_steps(new.without(GAP)) if passes else new)
        walks.append(walk)
        room -= len(new)
        # Only where two radii add up is there any rounding to allow for.
        rounding = ROUNDING if offers.radius and walk.radius else 0.0
        if not room or (offers.radius + walk.radius) * (1 + rounding) < distance:
            break
        taken = taken.plus(new.points if passes else join([included, new]).points, broadcasts)
        builder, passes = CoreSetBuilder(builder.centers, stop_below=distance), passes + 1
        later, _ = build_coreset(dataset.map(taken.measure), builder, f"Round {passes + 1}")
        if not later:
            break
        offers = later
    return picks, walks[0], passes
