"""Points, their distances, and the compiled code that measures them. It may import only `common`.

`metrics` defines points and distances, `geometry` searches among points, and `kernels` supports
numba. `block` keeps points together with their rows' ids, and `identity` tells rows apart. `labels`
groups positions, `arrow_rows` takes rows from Arrow tables, and `sampling` is the bottom-k sample.
`numpy_bridge` converts arrays between numpy and Arrow.
"""
