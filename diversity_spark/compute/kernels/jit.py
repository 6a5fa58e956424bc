"""The decorators that make a Python function a kernel, which numba compiles on its first call.

This file is part of every kernel's cache key, so the settings that change a result belong here.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast, overload

from diversity_spark.compute.kernels.dispatch import dispatcher

F = TypeVar("F", bound=Callable[..., Any])

_SETTINGS = {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True}


@overload
def kernel(function: F, /) -> F: ...
@overload
def kernel(**settings: object) -> Callable[[F], F]: ...
def kernel(function: Any = None, /, **settings: object) -> Any:
    """Make a kernel that releases the GIL and has no division checks. Takes `njit`'s settings."""
    if function is None:
        return functools.partial(kernel, **settings)
    return dispatcher(function, _SETTINGS | {"nogil": True} | settings)


def noalloc_kernel(function: F, /) -> F:
    """Make a kernel that allocates nothing, and so can skip counting references to its arrays.

    The counts are atomic, and cost more than a distance in few dimensions.
    """
    return kernel(_nrt=False)(function)


def inline_kernel(function: F, /) -> F:
    """Make a small `noalloc_kernel` that only kernels call. It is inlined and cached with them."""
    settings = {"_nrt": False, "no_cpython_wrapper": True, "forceinline": True}
    return cast(F, dispatcher(function, _SETTINGS | settings))
