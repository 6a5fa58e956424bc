"""The objective table. A new objective is one file here and one row below.

Each has its value, the paper's solver, a local search and upper bounds. Nothing here knows of Spark
or files.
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
