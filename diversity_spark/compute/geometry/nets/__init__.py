"""Greedy r-nets on one machine: going through points in order, keep each that no kept one is near.

`sweep` is the door. In few dimensions it hashes points into a grid. Otherwise it halves the points
again and again, and a range search compares the second half with what the first has kept.
"""
