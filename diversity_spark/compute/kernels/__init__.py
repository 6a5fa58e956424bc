"""Support for kernels, the functions that numba compiles.

`jit` has the decorators, and `simd`, `hashing` and `buffers` have what kernels are written with.
`microkernel` makes the innermost loop of products for the processor at hand. `threads` and `blas`
control the use of cores. `dispatch`, `cache` and `compiler` patch numba so that a kernel compiles
sooner and only once; `patching` checks each patch before it is used.
"""
