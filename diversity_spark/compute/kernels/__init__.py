"""Support for compiled code: numba's decorators and cache, SIMD, buffers and hashes."""
