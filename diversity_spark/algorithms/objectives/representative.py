"""The representative objective (k-medoids): minimise the rows' mean distance to the nearest pick.

This objective is not a measure of diversity, since its value depends on every row and not on the
picks alone. So it is left out of `OBJECTIVES`, which `evaluate` and `stream` read, and
`verbs.select.representative` solves it.
"""

from typing import NoReturn

from diversity_spark.algorithms.objectives.objective import Family, Objective


def _needs_all_rows(*_: object) -> NoReturn:
    raise TypeError("representative has no value, solver or bound on the picks alone")


REPRESENTATIVE = Objective(
    "representative",
    family=Family.COVERAGE,
    needs_delegates=False,
    measure=_needs_all_rows,
    solver=_needs_all_rows,
    search=_needs_all_rows,
    pairs=_needs_all_rows,
)
