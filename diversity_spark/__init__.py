"""Pick the k most different rows of a data set of any size.

The names in `__all__` and the stages in `diversity_spark.ml` are the public interface. Every
other module is private and may change.
"""

import gc
from importlib import import_module
from typing import TYPE_CHECKING, Any

from diversity_spark.common.errors import InputError

if TYPE_CHECKING:
    from diversity_spark.verbs.assign.api import assign
    from diversity_spark.verbs.evaluate import evaluate
    from diversity_spark.verbs.farthest_first import farthest_first
    from diversity_spark.verbs.select.api import select
    from diversity_spark.verbs.select.selection import Selection
    from diversity_spark.verbs.stream.selector import StreamSelector
    from diversity_spark.verbs.thin.api import thin
    from diversity_spark.verbs.thin.thinning import Thinning

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "Selection",
    "StreamSelector",
    "Thinning",
    "assign",
    "evaluate",
    "farthest_first",
    "select",
    "thin",
]

# Imported on first use, so that `--help` does not wait for numba and Arrow.
_HOMES = {
    "select": "verbs.select.api",
    "Selection": "verbs.select.selection",
    "thin": "verbs.thin.api",
    "Thinning": "verbs.thin.thinning",
    "assign": "verbs.assign.api",
    "evaluate": "verbs.evaluate",
    "farthest_first": "verbs.farthest_first",
    "StreamSelector": "verbs.stream.selector",
}


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    # These imports make much that lasts and little garbage, so collecting would only slow them.
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        # Every public name needs numba. From deep in a chain of imports, loading it can take 0.1 s
        # longer: where a hot call crosses the end of a chunk of Python's frame stack, each such
        # call maps and unmaps a new chunk.
        import_module("numba")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    finally:
        if was_collecting:
            gc.enable()
