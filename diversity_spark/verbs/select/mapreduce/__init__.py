"""The paper's MapReduce algorithms, written against a `Dataset` so that any engine runs them.

`plan.py` chooses the algorithm, and `partitioning.py` shuffles the rows if that is asked for.
`rounds.py` has rounds 1 and 2, and `instantiate.py` has round 3 of the three-round algorithm.
"""
