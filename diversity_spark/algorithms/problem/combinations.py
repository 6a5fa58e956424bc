"""Checks of which conditions may be combined, with each other and with the other options."""

from diversity_spark.common.errors import InputError
from diversity_spark.common.options import REPRESENTATIVE, Conditions, Options, flag

EDGE, CLIQUE = "remote-edge", "remote-clique"

_CONDITIONS = ("include", "away_from", "min_distance", "max_similarity", "group_by", "score")
_OBJECTIVES = {
    "away_from": (EDGE, REPRESENTATIVE),
    "min_distance": (EDGE,),
    "max_similarity": (EDGE,),
    "group_by": (EDGE, CLIQUE, REPRESENTATIVE),
    "score": (EDGE, CLIQUE),
}
_NEEDS = {"max_per_group": "group_by", "min_per_group": "group_by", "score_weight": "score"}
_NOT_WITH_MIN_DISTANCE = {
    "group_by": "a quota could forbid the pick that covers a row",
    "score": "the distance is then fixed, and not traded against anything",
}


def conditions_of(options: Conditions) -> list[str]:
    """The names of the conditions that are given."""
    return [name for name in _CONDITIONS if getattr(options, name) is not None]


def score_weight(options: Conditions) -> float:
    """The weight of the scores: 0 without --score, and otherwise --score-weight or one half."""
    if options.score is None:
        return 0.0
    return 0.5 if options.score_weight is None else options.score_weight


def check_conditions(options: Options) -> None:
    """Raise an `InputError` that names the options, if their combination has no meaning."""
    given = conditions_of(options)
    apart = next((name for name in given if name in ("min_distance", "max_similarity")), None)
    for name, needed in _NEEDS.items():
        if getattr(options, name) is not None and needed not in given:
            raise InputError(f"{flag(name)} needs {flag(needed)} to name the column.")
    for name in given:
        if options.objective not in _OBJECTIVES.get(name, (options.objective,)):
            takers = " and ".join(", ".join(_OBJECTIVES[name]).rsplit(", ", 1))
            raise InputError(f"{flag(name)} is for {takers}, not --objective {options.objective}.")
        if apart and name in _NOT_WITH_MIN_DISTANCE:
            raise InputError(
                f"{flag(apart)} does not combine with {flag(name)}: "
                f"{_NOT_WITH_MIN_DISTANCE[name]}. Leave one out."
            )
    if "group_by" in given:
        _check_quotas(options)
    if options.algorithm in ("randomized", "three-round"):
        _check_delegates(options, given)


def _check_quotas(options: Conditions) -> None:
    least, most = options.min_per_group, options.max_per_group
    if least is None and most is None:
        raise InputError("--group-by needs --max-per-group, --min-per-group or both.")
    if least and most and least > most:
        raise InputError(f"--min-per-group {least:,} is above --max-per-group {most:,}.")


def _check_delegates(options: Options, given: list[str]) -> None:
    """Refuse conditions under which the rows of a cluster are not interchangeable.

    The randomized and the three-round algorithm drop delegates, and rely on any row of a cluster
    being as good as any other.
    """
    needs = {
        "group_by": True,
        "score": score_weight(options) > 0,
        "include": options.objective not in (EDGE, "remote-cycle"),
    }
    if clashing := [name for name in given if needs.get(name)]:
        raise InputError(
            f"--algorithm {options.algorithm} does not combine with {flag(clashing[0])} under "
            f"{options.objective}; use auto, two-round or recursive."
        )
