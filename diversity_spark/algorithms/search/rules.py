"""The conditions that a local search must obey: fixed picks, caps, quotas and bonuses."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from diversity_spark.compute.geometry.farthest_first import farthest_first
from diversity_spark.compute.geometry.pairwise import distance_bands
from diversity_spark.compute.kernels.jit import inline_kernel
from diversity_spark.compute.metrics.points import Points


class QuotaSlack(NamedTuple):
    """How far the picks are from the limits of the quotas.

    `groups` has each pool row's group. Group g may still lose `spare[g]` picks, and gain `room[g]`.
    """

    groups: np.ndarray
    spare: np.ndarray
    room: np.ndarray


@inline_kernel
def allows(slack: QuotaSlack, leaving: int, entering: int) -> bool:
    """Whether the row `entering` may take the place of the pick `leaving`."""
    old, new = slack.groups[leaving], slack.groups[entering]
    return bool(old == new or (slack.spare[old] > 0 and slack.room[new] > 0))


@inline_kernel
def record_swap(slack: QuotaSlack, leaving: int, entering: int) -> None:
    """Update `slack` for a swap that it allows."""
    old, new = slack.groups[leaving], slack.groups[entering]
    slack.spare[old] -= 1
    slack.room[old] += 1
    slack.spare[new] += 1
    slack.room[new] -= 1


@dataclass(frozen=True, eq=False)
class Rules:
    """The conditions of one search. `caps`, `groups` and `bonus` have an entry for each pool row.

    The first `fixed` picks never leave, under any objective. Under remote-edge, the other picks are
    still spread out even when a pair of fixed picks sets the value.

    A cap is an upper limit on the remote-edge value of any picks that include the row, such as the
    row's distance to the --away-from rows. Caps are not scaled, and no bonus is added to them.

    The other fields are for remote-edge and remote-clique. `groups` are codes from 0, and each
    group has from `at_least` to `at_most` picks, counting fixed picks. Each limit is one number for
    all groups, or an array indexed by code. The search must start within these quotas. The worth of
    a pair, which takes the place of its distance, is `scale`·d(i, j) + `bonus[i]` + `bonus[j]`.
    """

    fixed: int = 0
    caps: np.ndarray | None = None
    groups: np.ndarray | None = None
    at_least: int | np.ndarray = 0
    at_most: int | np.ndarray | None = None
    scale: float = 1.0
    bonus: np.ndarray | None = None

    def take(self, positions: np.ndarray) -> "Rules":
        """The same rules, for the pool rows at `positions`."""
        caps, groups, bonus = (
            None if column is None else column[positions]
            for column in (self.caps, self.groups, self.bonus)
        )
        return replace(self, caps=caps, groups=groups, bonus=bonus)

    def worths(self, distances: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The pairs' worths, from the `distances` between the pool rows `rows` and `columns`."""
        if self.bonus is None:
            return distances if self.scale == 1 else self.scale * distances
        return np.asarray(self.scale * distances + (self.bonus[rows, None] + self.bonus[columns]))

    def bonuses(self, rows: int) -> np.ndarray:
        """The bonus of each of the pool's `rows` rows, which is 0 if there are no scores."""
        return np.zeros(rows) if self.bonus is None else self.bonus.astype(np.float64)

    def slack(self, picks: np.ndarray, rows: int) -> QuotaSlack:
        """The slack that `picks` leave in the quotas, in a pool of `rows` rows."""
        groups = np.zeros(rows, np.int64) if self.groups is None else self.groups.astype(np.int64)
        most = len(picks) if self.at_most is None else self.at_most
        codes = max(int(groups.max()) + 1, np.size(self.at_least), np.size(most))
        counts = np.bincount(groups[picks], minlength=codes)
        return QuotaSlack(groups, counts - self.at_least, most - counts)

    def without(self, settled: np.ndarray) -> "Rules":
        """The rules for the other picks, once `settled` is set aside. It has all fixed picks."""
        if self.groups is None:
            return replace(self, fixed=0)
        _, spare, room = self.slack(settled, len(self.groups))
        return replace(
            self, fixed=0, at_least=-spare, at_most=None if self.at_most is None else room
        )


NO_RULES = Rules()


def least_worth(pool: Points, picks: np.ndarray, rules: Rules) -> float:
    """The remote-edge value of `picks` under `rules`: their least cap or pairwise worth."""
    points = pool.take(picks)
    least = np.inf if rules.caps is None else rules.caps[picks].min()
    if rules.bonus is None and len(picks) > 1:
        # Farthest-first picks the later of the closest two points at exactly their distance, and
        # picks no point at a smaller distance.
        closest = farthest_first(points, len(picks)).distances[1:].min()
        return float(min(least, rules.scale * closest))
    for band, distances in distance_bands(points, points):
        worths = rules.worths(distances, picks[band], picks)
        least = worths[picks[band, None] != picks].min(initial=least)
    return float(least)
