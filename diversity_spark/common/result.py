"""`Result`, the base class of what `select` and `thin` return."""

from typing import Any


class Result:
    """A verb's `rows` and its JSON `report`.

    Code below the verbs tests for this class to tell that a user passed a result for a table.
    """

    report: dict[str, Any]
    rows: Any
