"""Sequential solvers and local searches, on points in memory.

`greedy` and `matching` are the paper's solvers. `max_min` improves picks for remote-edge, `max_sum`
for remote-clique, `exchange` for the other four objectives, and `fasterpam` for k-medoids. Every
search keeps the conditions in `rules` and the limits in `budget`. The other modules are their
parts.
"""
