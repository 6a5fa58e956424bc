"""The problem that `select` solves: an objective, k, and the conditions on the picks.

The conditions are included rows, --away-from rows, a minimum distance, quotas and scores. A plain
selection has none. `problem` and `quotas` define them, and `combinations` and `radius` check their
options. `delegates`, `greedy`, `bounds` and `ordering` adapt the algorithms to the conditions.
"""
