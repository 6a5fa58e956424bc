"""`--min-distance R`: picks that are at least R apart, with every row nearer than R to a pick.

Such a set is called an R-net. It is built in rounds of one pass each. Every partition builds a
core-set of rows that are at least R from the picks so far, and the driver picks those of them that
are also R from each other.

A row may be near a center that the driver rejects, and near no pick. That row comes up in a later
round. The rounds end when the radii of the core-set and of the driver's traversal add up to less
than R, which proves that no such row is left.
"""

from dataclasses import dataclass

import numpy as np

from diversity_spark.algorithms.bounds.cover import ROUNDING
from diversity_spark.algorithms.coresets.coreset import CoreSet
from diversity_spark.algorithms.coresets.gmm import CoreSetBuilder, gaps_to_given
from diversity_spark.algorithms.problem.bounds import net_bound, traversal_bound
from diversity_spark.algorithms.problem.ordering import gaps_to_earlier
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
    """The picks for `--min-distance`, which start with the included rows.

    `passes` counts the passes that they took after the first. If `-k` cut the picks short, `gaps`
    is None and there is no bound. Otherwise the picks are in their final order, `gaps` has each
    pick's distance to the nearest earlier pick or `--away-from` row, and `upper_bound` holds for
    any selection of the same size.
    """

    picks: Block
    passes: int
    gaps: np.ndarray | None = None
    upper_bound: float = np.inf


def check_apart(included: Block, distance: float, options: Options) -> None:
    """Refuse included rows that are within `distance` of each other or of an `--away-from` row."""
    gaps = gaps_to_earlier(included)
    if len(close := np.flatnonzero(gaps < distance)):
        other = "an earlier one or an --away-from row" if GAP in included.tags else "an earlier one"
        raise InputError(
            f"--include row {close[0] + 1:,} is {gaps[close[0]]:.6g} from {other}, which is below "
            f"{radius_as_given(options, distance)}. Remove it, or lower the distance."
        )


def pick_net(
    dataset: Dataset,
    builder: CoreSetBuilder,
    first_coreset: CoreSet,
    included: Block,
    options: Options,
) -> PickedNet:
    """Pick rows until every row is covered, or until there are as many picks as `-k` allows.

    `first_coreset` is what `builder` gave in the first round, and `builder.stop_below` is the
    distance.
    """
    room, distance = min(MAX_K, dataset.memory // dataset.row_bytes), builder.stop_below
    most, given = min(options.k or room, room), radius_as_given(options, distance)
    # Ask for one pick more than is allowed. Getting it shows that the limit cut the picks short.
    found, walk, passes = _pick_in_rounds(
        dataset, builder, first_coreset, included, most + 1, most == options.k
    )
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
    bound = traversal_bound(walk.distances, first_coreset.radius) if len(walk.indices) else np.inf
    if len(picks) > len(included) + len(walk.indices):
        # Later rounds added picks, so the bound needs one more distance of the first traversal.
        # That distance would have been at most the traversal's radius, which is used in its place.
        # The picks of all rounds are then put in one farthest-first order.
        bound = traversal_bound(np.append(walk.distances, walk.radius), first_coreset.radius)
        rest = join(found)
        initial = gaps_to_given(rest, included.points)
        walk = net_traversal(rest.points, len(rest), initial, distance, "Ordering the picks")
        picks = join([included, rest.take(walk.indices)])
    gaps = np.concatenate([gaps_to_earlier(included), walk.distances])
    bound = min(
        bound,
        net_bound(float(gaps.min()), distance),
        picks.points.metric.mean_bound(max(len(picks), 2)),
        gaps[: len(included)].min(initial=np.inf) * (1 + ROUNDING),
    )
    return PickedNet(picks, passes, gaps, bound)


def _pick_in_rounds(
    dataset: Dataset,
    builder: CoreSetBuilder,
    coreset: CoreSet,
    included: Block,
    most: int,
    is_cap: bool,
) -> tuple[list[Block], Traversal, int]:
    """Return each round's picks, the first round's traversal, and the number of further passes.

    The rounds stop at `most` picks, the included rows among them. `is_cap` says that this limit
    comes from `-k`.
    """
    broadcasts = Broadcasts(dataset.input.engine, dataset.memory // 2)
    distance, room = builder.stop_below, max(most - len(included), 0)
    picks, walks, taken, passes = list[Block](), list[Traversal](), BroadcastPoints(), 0
    while True:
        points, initial = coreset.block.points, gaps_to_given(coreset.block, builder.fixed)
        if is_cap and room < len(points):
            walk = farthest_first(points, room, initial=initial, stop_below=distance)
        else:
            walk = net_traversal(points, room, initial, distance, "Picking; rows covered")
        new = coreset.block.take(walk.indices)
        # In a later round, a row's gap tag also counts the earlier picks. A pick's tag must count
        # only the --away-from rows, so it is computed again.
        picks.append(dataset.through_steps(new.without(GAP)) if passes else new)
        walks.append(walk)
        room -= len(new)
        # Rounding needs a margin only if both radii are above 0, so that they are really added.
        rounding = ROUNDING if coreset.radius and walk.radius else 0.0
        if not room or (coreset.radius + walk.radius) * (1 + rounding) < distance:
            break
        taken = taken.plus(new.points if passes else join([included, new]).points, broadcasts)
        builder, passes = CoreSetBuilder(builder.centers, stop_below=distance), passes + 1
        later, _ = build_coreset(dataset.map(taken.measure), builder, f"Round {passes + 1}")
        if not later:
            break
        coreset = later
    return picks, walks[0], passes
