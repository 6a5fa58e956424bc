"""`StateStore`: keeping a stream's state in memory in step with its saved copies."""

import os
from collections.abc import Callable

from diversity_spark.common.options import Options
from diversity_spark.verbs.stream import state_format
from diversity_spark.verbs.stream.folder import StateFolder
from diversity_spark.verbs.stream.state import StreamState


class StateStore:
    """The holder of a stream's current `state`, which loads and saves it.

    Under `--state`, each change locks that folder, starts from the state that is saved there, and
    saves its result. Several runs can therefore share one local folder. Without `--state`, the
    state stays in memory until `save` is called.
    """

    def __init__(self, options: Options) -> None:
        self.state = StreamState(options)
        self._options = options
        self._state_folder = StateFolder(options.state) if options.state else None
        # For each folder, the saved revision whose rows `state` is known to include. A save may
        # replace only that revision.
        self._revisions: dict[str, str] = {}
        self.refresh()

    def refresh(self) -> StreamState:
        """Return the state, after loading it again if another run has saved under `--state`."""
        store = self._state_folder
        if store is None or state_format.revision_in(store) == self._revisions.get(store.folder):
            return self.state
        if found := state_format.load(store):
            self.adopt(store, *found)
        return self.state

    def adopt(self, store: StateFolder, state: StreamState, revision: str) -> None:
        """Continue from `state`, which was loaded from `store` at `revision`."""
        self.state = state.resumed_with(self._options, f"The state in {store.folder}")
        self._revisions = {store.folder: revision}

    def change(self, step: Callable[[StreamState], StreamState]) -> StreamState:
        """Replace the state by `step(state)`, wholly or not at all, and return the new state.

        If there is nothing new, `step` must return its argument itself, and nothing is saved.
        """
        if self._state_folder is None:
            self.state = step(self.state)
            return self.state
        with self._state_folder.locked():
            before = self.refresh()
            if (after := step(before)) is not before:
                self._save(self._state_folder, after)
            self.state = after
        return after

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Save the state in `folder`, unless that would lose rows of a state that is there."""
        store = StateFolder(folder)
        with store.locked():
            self._save(store, self.refresh())

    def _save(self, store: StateFolder, state: StreamState) -> None:
        known = self._revisions.get(store.folder) if state_format.revision_in(store) else None
        self._revisions[store.folder] = state_format.save(store, state, known)
