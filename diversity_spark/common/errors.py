"""The package's errors and warnings, and helpers for putting a user's values in their messages."""

import difflib
import reprlib
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from typing import Any

# Messages are written with the command line's flags. The Python interface sets its own spelling.
spelling: ContextVar[Callable[[str], str]] = ContextVar("spelling", default=str)

_SHOWN_CHARACTERS = 60


class InputError(ValueError):
    """The options or the input are wrong. The message is one line: what, where, and what to do."""


class StorageError(OSError):
    """A disk or a store failed. The message is one line, and names the file or the folder."""


class DiversityWarning(UserWarning):
    """The result stands, but the user should know something about it."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*(spelling.get()(arg) if isinstance(arg, str) else arg for arg in args))


def shown(value: Any) -> str:
    """A user's value for a message: a short line at most, however large it is."""
    if shape := getattr(type(value), "shape", None) and tuple(value.shape):
        return f"{type(value).__name__} of shape {shape}"
    brief = reprlib.Repr()
    brief.maxstring = brief.maxother = _SHOWN_CHARACTERS
    line = printable(brief.repr(value).partition("\n")[0])
    return line if len(line) <= _SHOWN_CHARACTERS else f"{line[: _SHOWN_CHARACTERS - 3]}..."


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A sentence, with a space before it, that names the nearest known word; empty if none is."""
    by_folded = {name.casefold(): name for name in known}
    close = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    return f" Did you mean {by_folded[close[0]]!r}?" if close else ""


def printable(text: str) -> str:
    """The text with control characters escaped, so that a terminal cannot act on them."""
    return "".join(c if c.isprintable() or c == "\u00a0" else repr(c)[1:-1] for c in text)
