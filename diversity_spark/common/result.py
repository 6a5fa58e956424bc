"""`Result`, the base class of what `select` and `thin` return."""

from typing import Any, Self


class Result:
    """A verb's `rows` and its JSON `report`.

    Code below the verbs tests for this class to tell that a user passed a result for a table.
    """

    report: dict[str, Any]
    rows: Any

    def _chosen_rows(self) -> Any:
        """The rows that were picked or kept, as a table."""
        return self.rows

    def __copy__(self) -> Self:
        """A shallow copy. Python's default goes through pickling, which loads all rows."""
        copied = object.__new__(type(self))
        vars(copied).update(vars(self))
        return copied
