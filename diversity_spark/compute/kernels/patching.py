"""Checks that numba's private parts are as our patches expect them.

The patches in `dispatch`, `cache` and `compiler` only save time. Each is built by a function that
imports the private names that it needs and checks them. If a check fails, the patch is skipped, and
numba does that part of the work in its ordinary way.
"""

import functools
import inspect
import logging
from collections.abc import Callable
from typing import TypeVar

import numba

log = logging.getLogger(__name__)

T = TypeVar("T")


class UnexpectedNumba(Exception):
    """A private part of numba is not as a patch expects it."""


# What is raised by a use of a private part that has been moved, removed or changed.
MISMATCHES = (
    UnexpectedNumba,
    AssertionError,
    AttributeError,
    ImportError,
    LookupError,
    RuntimeError,
    TypeError,
    ValueError,
)


def optional_patch(name: str) -> Callable[[Callable[..., T]], Callable[..., T | None]]:
    """Decorate the function that checks and builds the patch `name`, and remember its result.

    If numba is not as expected, the decorated function logs the reason once and returns None.
    """

    def decorate(build: Callable[..., T]) -> Callable[..., T | None]:
        @functools.cache
        def built(*args: object) -> T | None:
            try:
                return build(*args)
            except MISMATCHES as error:
                log_skipped(name, error)
                return None

        return built

    return decorate


def log_skipped(name: str, error: Exception) -> None:
    """Log that the patch `name` is not used, because of `error`."""
    log.debug("Skipping %s, which does not fit numba %s: %r", name, numba.__version__, error)


def expect(holds: bool, what: str) -> None:
    """Raise `UnexpectedNumba` unless the statement `what` holds."""
    if not holds:
        raise UnexpectedNumba(f"expected that {what}")


def expect_attributes(owner: object, *names: str) -> None:
    """Raise `UnexpectedNumba` unless `owner` has all these attributes."""
    for name in names:
        expect(hasattr(owner, name), f"{type(owner).__name__} has {name}")


def expect_parameters(function: Callable[..., object], *names: str) -> None:
    """Raise `UnexpectedNumba` unless `function` has exactly these parameters, `self` aside."""
    found = [name for name in inspect.signature(function).parameters if name != "self"]
    expect(found == list(names), f"{function.__name__} takes {list(names)}, not {found}")
