"""Sequential solvers and local searches, on points in memory.

`greedy` and `matching` are the paper's solvers. `max_min` improves picks for remote-edge, `max_sum`
for remote-clique, `exchange` for the other four objectives, and `fasterpam` for k-medoids. Every
search obeys the conditions that `rules` defines and the limits that `budget` defines. The other
modules are parts of these searches. The points that a search may pick from are called its pool.
"""
