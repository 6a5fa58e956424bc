"""Keeping a summary in step with the folders that it is saved in."""

import os
from collections.abc import Callable

from diversity_spark.common.options import Options
from diversity_spark.verbs.stream import state_format
from diversity_spark.verbs.stream.folder import Folder
from diversity_spark.verbs.stream.state import StreamState


class Checkpoint:
    """The current `state`. Under `--state` each change starts and ends in that folder."""

    def __init__(self, options: Options) -> None:
        self.state = StreamState(options)
        self._options = options
        self._home = Folder(options.state) if options.state else None
        # For each folder, the revision there whose rows `state` is known to have.
        self._revisions: dict[str, str] = {}
        self.refresh()

    def refresh(self) -> StreamState:
        """The summary, with whatever other runs have added under `--state`."""
        home = self._home
        if home is None or state_format.revision_in(home) == self._revisions.get(home.folder):
            return self.state
        if found := state_format.load(home):
            self.adopt(home, *found)
        return self.state

    def adopt(self, store: Folder, state: StreamState, revision: str) -> None:
        self.state = state.under(self._options, f"The state in {store.folder}")
        self._revisions = {store.folder: revision}

    def change(self, step: Callable[[StreamState], StreamState]) -> StreamState:
        """Apply `step`, wholly or not at all. It returns its argument if there is nothing new."""
        if self._home is None:
            self.state = step(self.state)
            return self.state
        with self._home.locked():
            before = self.refresh()
            if (after := step(before)) is not before:
                self._save(self._home, after)
            self.state = after
        return after

    def save(self, folder: str | os.PathLike[str]) -> None:
        store = Folder(folder)
        with store.locked():
            self._save(store, self.refresh())

    def _save(self, store: Folder, state: StreamState) -> None:
        known = self._revisions.get(store.folder) if state_format.revision_in(store) else None
        self._revisions[store.folder] = state_format.save(store, state, known)
