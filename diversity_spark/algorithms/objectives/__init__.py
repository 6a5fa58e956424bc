"""The paper's six diversity objectives, and `OBJECTIVES`, the table that finds them by name.

Each objective has a file with its value, the paper's solver, a local search and upper bounds.
`objective` and `spacing` define the classes, and `mst` and `tsp` the trees and tours that two
objectives measure. A new objective is one new file and one entry in the table below.
"""

from diversity_spark.algorithms.objectives.bipartition import BIPARTITION
from diversity_spark.algorithms.objectives.clique import CLIQUE
from diversity_spark.algorithms.objectives.cycle import CYCLE
from diversity_spark.algorithms.objectives.edge import EDGE
from diversity_spark.algorithms.objectives.objective import Family, Objective, Value
from diversity_spark.algorithms.objectives.star import STAR
from diversity_spark.algorithms.objectives.tree import TREE

OBJECTIVES = {
    objective.name: objective for objective in (EDGE, CLIQUE, STAR, BIPARTITION, TREE, CYCLE)
}

__all__ = ["OBJECTIVES", "Family", "Objective", "Value"]
