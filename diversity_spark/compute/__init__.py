"""Points, their distances, and the compiled code that measures them.

It holds the `metrics`, exact searches in `geometry`, numba's support in `kernels`, and `Block`,
which keeps points together with their rows' ids. It may import only from `common`.
"""
