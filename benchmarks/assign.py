"""`assign` against faiss' flat index, and `select --min-distance` against `farthest_first`."""

import math
from functools import partial

import numpy as np
import pyarrow.parquet as pq

from benchmarks import datasets
from benchmarks.harness import Settings, Table, timed, verdict
from diversity_spark import assign, farthest_first, select
from diversity_spark.runtime.engines.local import usable_cores

ROWS, WIDTH, PICKS = 1_000_000, 384, 1000
# At 0.9 most rows are picked, and the peer takes minutes.
SIMILARITIES = (0.5, 0.9)


def run(settings: Settings) -> None:
    if settings.wants("faiss") and datasets.installed("faiss-cpu"):
        _against_faiss()
    wanted = [similarity for similarity in SIMILARITIES if settings.wants(f"net {similarity}")]
    if wanted and (path := settings.outside("text/dialogue_turns.parquet")):
        _against_farthest_first(str(path), wanted)


def _against_faiss() -> None:
    import faiss

    faiss.omp_set_num_threads(usable_cores())
    rng = np.random.default_rng(0)
    points = rng.standard_normal((ROWS, WIDTH), np.float32)
    picks = points[rng.choice(ROWS, PICKS, replace=False)]

    def flat_index() -> np.ndarray:
        index = faiss.IndexFlatL2(WIDTH)
        index.add(picks)
        return np.asarray(index.search(points, 1)[1][:, 0])

    assign(points[:50_000], to=picks)
    seconds, rows = timed(lambda: assign(points, to=picks), repeats=2)
    their_seconds, theirs = timed(flat_index, repeats=2)
    # faiss rounds in float32, so float64 judges the rows on which the two differ.
    ours = rows["nearest_pick"].to_numpy() - 1
    differing = np.flatnonzero(ours != theirs)
    wide = points[differing].astype(np.float64)
    gaps = [np.linalg.norm(wide - picks[found[differing]], axis=1) for found in (ours, theirs)]
    assert (gaps[0] <= gaps[1]).all()
    columns = ["Case", "Seconds", "faiss", "Rows where it differs", "Ratio", "At most 1"]
    Table("assign, in memory", columns).row(
        f"{ROWS:,} × {WIDTH} to {PICKS:,} picks",
        f"{seconds:.1f}",
        f"{their_seconds:.1f}",
        len(differing),
        f"{seconds / their_seconds:.2f}",
        verdict(seconds <= their_seconds),
    )


def _against_farthest_first(path: str, similarities: list[float]) -> None:
    vectors = pq.read_table(path, columns=["embedding"])["embedding"].combine_chunks()
    points = vectors.flatten().to_numpy().astype(np.float32).reshape(len(vectors), -1)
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
