"""The states that a point can have in a greedy sweep, and the rule by which its state changes."""

from diversity_spark.compute.kernels.jit import inline_kernel

# Before a sweep, a point is
#   OPEN      if only the earlier points of this sweep can drop it;
#   EXPOSED   if a point elsewhere, whose fate is not known yet, may drop it too;
#   PASSIVE   if it is only to be tested against the kept points, and is not to be kept itself;
#   KEPT      if that is settled.
# After it, an OPEN or EXPOSED point is KEPT, DROPPED or UNDECIDED. A PASSIVE one may be DROPPED.
OPEN, EXPOSED, PASSIVE, KEPT, DROPPED, UNDECIDED = range(6)


@inline_kernel
def outcome(state: int, near_kept: bool, near_undecided: bool) -> int:
    """The new state of a point that is not KEPT, given the states of earlier points near it."""
    if near_kept:
        return DROPPED
    if state == PASSIVE:
        return PASSIVE
    return UNDECIDED if state == EXPOSED or near_undecided else KEPT
