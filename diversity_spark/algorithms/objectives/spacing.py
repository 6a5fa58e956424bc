"""`SpacingObjective`: an objective whose upper bound follows from bounds on the closest pair."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from diversity_spark.algorithms.bounds.volume import VolumeProfile
from diversity_spark.algorithms.objectives.objective import Objective

# The `stretch` of an objective that sums links, and so counts long links too. A larger stretch
# measures the volume better for the long links, and worse for the many short ones. From 2 to 3,
# remote-tree's bound in a ball changes by 1%.
STRETCH_OF_A_SUM = 2.5


@dataclass(frozen=True, kw_only=True)
class SpacingObjective(Objective):
    """An objective that keeps neighbours apart: remote-edge, remote-tree or remote-cycle.

    `spacing_bound` gives an upper bound on the value. It takes upper bounds on the closest distance
    among any 2, 3, … k rows, and the input's `VolumeProfile` if one was measured. The distances
    that matter to `spacing_bound` are at most `stretch` times the bound for k rows.
    """

    spacing_bound: Callable[[np.ndarray, VolumeProfile | None], float]
    stretch: float = 1.0
