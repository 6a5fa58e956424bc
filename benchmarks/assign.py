"""`assign` against faiss' flat index, and `select --min-distance` against `farthest_first`."""

import math
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import datasets, generated
from benchmarks.harness import Settings, Table, blas_environments, timed, verdict
from diversity_spark import assign, farthest_first, select
from diversity_spark.compute.kernels.microkernel import CODE_PATHS, Vnni, runnable
from diversity_spark.runtime.engines.local import usable_cores

ROWS, PICKS = 1_000_000, 1000
# At 0.9 most rows are picked, and the peer takes minutes.
SIMILARITIES = (0.5, 0.9)

# Prints the fewest seconds of three searches, and saves each row's nearest pick.
_FLAT_INDEX = """
import sys, time
import faiss, numpy as np
points, picks, times = np.load(sys.argv[1]), np.load(sys.argv[2]), []
faiss.omp_set_num_threads(int(sys.argv[4]))
for _ in range(3):
    started = time.perf_counter()
    index = faiss.IndexFlatL2(points.shape[1])
    index.add(picks)
    found = index.search(points, 1)[1][:, 0]
    times.append(time.perf_counter() - started)
np.save(sys.argv[3], found)
print(min(times))
"""


def run(settings: Settings) -> None:
    if (turns := settings.outside("text/dialogue_turns.parquet")) is None:
        return
    if settings.wants("faiss") and datasets.installed("faiss-cpu"):
        _against_faiss(settings, turns)
    if wanted := [each for each in SIMILARITIES if settings.wants(f"net {each}")]:
        _against_farthest_first(str(turns), wanted)


def _against_faiss(settings: Settings, turns: Path) -> None:
    points = np.concatenate(list(generated.sentences(turns, ROWS)))
    picks = points[np.random.default_rng(0).choice(ROWS, PICKS, replace=False)]
    files = [generated.array_file(settings, "sentences", rows) for rows in (points, picks)]
    found = settings.work / "faiss.npy"
    assign(points[:50_000], to=picks)
    seconds, rows = timed(lambda: assign(points, to=picks), repeats=3)
    command = [sys.executable, "-c", _FLAT_INDEX, *map(str, [*files, found, usable_cores()])]
    their_seconds = min(
        float(subprocess.check_output(command, env=variables)) for variables in blas_environments()
    )
    theirs = np.load(found)
    # faiss rounds in float32, so float64 judges the rows on which the two differ.
    ours = rows["nearest_pick"].to_numpy() - 1
    differing = np.flatnonzero(ours != theirs)
    wide = points[differing].astype(np.float64)
    gaps = [np.linalg.norm(wide - picks[found[differing]], axis=1) for found in (ours, theirs)]
    assert (gaps[0] <= gaps[1]).all()
    least = 3 if isinstance(runnable(CODE_PATHS)[0], Vnni) else 1.5
    columns = ["Case", "Seconds", "faiss", "Rows where it differs", "Times faster", "At least", ""]
    Table("assign, in memory", columns).row(
        f"{ROWS:,} × {generated.WIDTH} to {PICKS:,} picks",
        f"{seconds:.1f}",
        f"{their_seconds:.1f}",
        len(differing),
        f"{their_seconds / seconds:.2f}",
        least,
        verdict(their_seconds >= least * seconds),
    )


def _against_farthest_first(path: str, similarities: list[float]) -> None:
    points = generated.dialogue_turns(Path(path))
    select(points[:20_000], metric="cosine", max_similarity=0.3)
    columns = ["Similarity", "Picks", "Seconds", "farthest_first", "Ratio", "At most 1.5"]
    table = Table("select --max-similarity on the dialogue turns, from the file", columns)
    for similarity in similarities:
        job = partial(
            select, path, features="embedding", metric="cosine", max_similarity=similarity
        )
        seconds, picked = timed(job)
        k = picked.report["k"]
        their_seconds, (_, gaps) = timed(partial(farthest_first, points, k, metric="cosine"))
        assert math.isclose(picked.value, gaps[-1], rel_tol=1e-6)
        ratio = seconds / their_seconds
        cells = f"{seconds:.1f}", f"{their_seconds:.1f}", f"{ratio:.2f}", verdict(ratio <= 1.5)
        table.row(similarity, f"{k:,}", *cells)
