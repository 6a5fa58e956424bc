"""`--objective representative`: k-medoids, the k rows that minimise the mean distance to a pick.

The core-set is a weighted sample of the input. `solve.py` finds the first picks on that sample, and
`refinement.py` improves them with the passes of `scans.py`. As in facility location, a *client* is
a weighted row whose distance to its nearest pick counts, and a *candidate* is a row that may be
picked.
"""
