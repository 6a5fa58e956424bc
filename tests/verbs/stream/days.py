"""Generated input that arrives a day at a time."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq


def day(number, rows=400):
    """Rows in the unit cube, and one far out whose id ends in "far"."""
    points = np.random.default_rng(number).random((rows, 3))
    points[rows // 2] = 10 * np.cos([number, 2 * number + 1, 3 * number + 2])
    ids = [f"{number}-{'far' if row == rows // 2 else row}" for row in range(rows)]
    return pa.table({"id": ids, "features": points.tolist()})


def write_day(folder, number, rows=400):
    Path(folder).mkdir(exist_ok=True)
    # Readers pass over hidden names, so a follower never sees half a file.
    pq.write_table(day(number, rows), draft := Path(folder, ".draft"))
    return draft.rename(Path(folder, f"day-{number}.parquet"))


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def ids_in(csv):
    return [line.split(",")[0] for line in csv.splitlines()[1:]]
