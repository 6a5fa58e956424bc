"""`SpacingObjective`: one that keeps neighbours apart, and so is bounded by the closest pairs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from diversity_spark.algorithms.bounds.volume import VolumeProfile
from diversity_spark.algorithms.objectives.objective import Objective

# A sum over the links counts the long ones too. More measures the room of those better, and that
# of the many short ones worse. From 2 to 3, remote-tree's bound in a ball changes by 1%.
STRETCH_OF_A_SUM = 2.5


@dataclass(frozen=True, kw_only=True)
class SpacingObjective(Objective):
    """`spacing_bound` takes bounds on the closest pair of any 2, 3, … k rows, and the room around
    the rows if that was measured. Those that matter to it are up to `stretch` times the last.
    """

    spacing_bound: Callable[[np.ndarray, VolumeProfile | None], float]
    stretch: float = 1.0
