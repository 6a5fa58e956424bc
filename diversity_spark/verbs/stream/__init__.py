"""`stream`: selecting rows in one pass as they arrive, with a state that lasts from run to run.

New rows update a core-set by the paper's SMM algorithm. A selection can be made from that core-set
at any time, by the solver and the refinement of `select`.

- `selector.py` and `command.py`: `StreamSelector`, and the command. `follow.py` serves `--follow`.
- `ingest.py`: reading new rows into the state.
- `state.py`: the state, with the core-set's whole rows in `held_rows.py` and `pandas_rows.py`.
- `ingest_log.py`, `batch_keys.py` and `table_changes.py`: making sure that no row counts twice.
- `state_store.py`, `state_format.py` and `folder.py`: saving and loading the state.
- `answer.py`: from the state to a `Selection`.
"""
