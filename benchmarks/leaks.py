"""`thin` against another table, and `thin` of copies alone, each beside what it replaces."""

import os
import re
import subprocess
import sys
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import datasets, generated
from benchmarks.embeddings import spark_run
from benchmarks.harness import Settings, Table, blas_environments, timed, verdict
from benchmarks.released import ROOT
from benchmarks.scale import GB
from diversity_spark import thin
from diversity_spark.runtime.engines.local import usable_cores

_SIMILARITY, _BATCH_ROWS = 0.95, 10_000
_NEAR: dict[str, Any] = {"metric": "cosine", "max_similarity": _SIMILARITY}

# Prints the seconds of the search alone, and saves the positions of the rows that have a result.
_RANGE_SEARCH = """
import sys, time
import faiss, numpy as np, pyarrow.parquet as pq
rows, away = (
    np.array(pq.read_table(path)["features"].combine_chunks().flatten()).reshape(-1, 384)
    for path in sys.argv[1:3]
)
faiss.omp_set_num_threads(int(sys.argv[4]))
started = time.perf_counter()
index = faiss.IndexFlatIP(384)
index.add(away)
ends = index.range_search(rows, float(sys.argv[5]))[0]
print(time.perf_counter() - started)
np.save(sys.argv[3], np.flatnonzero(np.diff(ends)))
"""

# Prints a table's row, from a case's seconds, its peer's, the least ratio, and what it found.
Row = Callable[[float, float, float, str], None]


def run(settings: Settings) -> None:
    columns = ["Case", "Ours, s", "Beside, s", "Times faster", "At least", "Result", ""]
    table = Table("Leaks, batches and copies", columns)

    def row(name: str, ours: float, theirs: float, least: float, result: str) -> None:
        cells = (f"{figure:.2f}" for figure in (ours, theirs, theirs / ours))
        table.row(name, *cells, least, result, verdict(theirs >= least * ours))

    if settings.wants(name := "Copies, 10M × 3, beside pandas"):
        _narrow_copies(partial(row, name))
    if (turns := settings.outside("text/dialogue_turns.parquet")) is None:
        return
    cases = {
        "Copies, 1M × 384, beside numpy": _wide_copies,
        "A batch of 10,000 against 1M kept, beside thinning all again": _batch,
        "Leaks only, 1M against 10,000, beside faiss": _leaks_only,
        "Spark, 2.5M against 2.5M, beside thinning their union": _two_large_tables,
    }
    for name, case in cases.items():
        if settings.wants(name):
            case(settings, turns, partial(row, name))
    if settings.wants("The page's estimates"):
        _estimates(settings, turns)


def _with_copies(rows: np.ndarray) -> np.ndarray:
    """The `rows`, three in ten of which are replaced by copies of others."""
    random = np.random.default_rng(0)
    replaced = random.permutation(len(rows))[: len(rows) * 3 // 10]
    rows[replaced] = rows[random.integers(len(rows), size=len(replaced))]
    return rows


def _narrow_copies(row: Row) -> None:
    frame = pd.DataFrame(
        _with_copies(np.random.default_rng(1).random((10**7, 3))), columns=[*"xyz"]
    )
    ours, kept = timed(lambda: thin(frame, features="x,y,z", min_distance=0).rows, repeats=3)
    theirs, distinct = timed(frame.drop_duplicates, repeats=3)
    assert kept.equals(distinct)
    row(ours, theirs, 1, f"The same {len(kept):,} rows")


def _wide_copies(settings: Settings, turns: Path, row: Row) -> None:
    rows = _with_copies(np.concatenate(list(generated.sentences(turns, 10**6))))

    def ours() -> np.ndarray | None:
        thinned = thin(rows, min_distance=0)
        return thinned.indices if len(thinned.rows) else None

    seconds, kept = timed(ours, repeats=3)
    assert kept is not None
    # Rows sort several times as fast as strings of bytes, but then 0.0 and -0.0 differ.
    as_bytes = rows.view(f"V{rows[0].nbytes}").ravel()
    for name, unique in {
        "with axis=0": partial(np.unique, rows, True, axis=0),
        "on rows viewed as bytes": partial(np.unique, as_bytes, True),
    }.items():
        theirs, (_, firsts) = timed(unique, repeats=3)
        assert np.array_equal(kept, np.sort(firsts))
        row(seconds, theirs, 1, f"The same {len(kept):,} rows as `unique` {name}")


def _batch(settings: Settings, turns: Path, row: Row) -> None:
    earlier, batch = generated.two_sentence_files(settings, turns, 1_450_000, _BATCH_ROWS)
    kept, new = settings.work / "a million kept", settings.work / "batch"
    if not kept.exists():
        first = thin(earlier, **_NEAR).rows[: 10**6]
        thin(first, keep="100%", output=kept)
    options = {"output": new, "overwrite": True, **_NEAR}
    ours, added = timed(lambda: thin(batch, away_from=kept, **options), repeats=3)
    theirs, _ = timed(lambda: thin([kept, batch], **options), repeats=2)
    report = added.report
    assert report["away_from"] == 10**6
    exactness = "exact" if report["leaks_are_exact"] else "not exact"
    row(ours, theirs, 3, f"{report['rows_leaked']:,} leaks, {exactness}")


def _leaks_only(settings: Settings, turns: Path, row: Row) -> None:
    if not datasets.installed("faiss-cpu"):
        return
    train, test = generated.two_sentence_files(settings, turns, 10**6, _BATCH_ROWS)
    job = partial(thin, train, away_from=test, leaks_only=True, **_NEAR)
    ours, leaks = timed(lambda: job().dropped, repeats=3)
    found = settings.work / "faiss.npy"
    arguments = map(str, [train, test, found, usable_cores(), _SIMILARITY])
    command = [sys.executable, "-c", _RANGE_SEARCH, *arguments]
    theirs = min(float(subprocess.check_output(command, env=each)) for each in blas_environments())
    differing = np.setxor1d(leaks["row"].to_numpy(), np.load(found))
    row(ours, theirs, 3, f"{len(leaks):,} leaks; faiss differs on {len(differing):,}")


def _two_large_tables(settings: Settings, turns: Path, row: Row) -> None:
    # The small runs take the same paths as the large ones, and so compile their kernels.
    for rows, options in ((100_000, {"effort": "fast", "memory": "16m"}), (2_500_000, {})):
        new, kept = map(str, generated.two_sentence_files(settings, turns, rows, rows))
        ours = spark_run(settings, ROOT, [new], away_from=kept, **options)
        union = spark_run(settings, ROOT, [new, kept], **options)
    leaked, missed = ours.report["rows_leaked"], ours.report["missed_leak_share"]
    disk = ours.disk / (os.path.getsize(new) + os.path.getsize(kept))
    result = f"{leaked:,} leaks, {missed:.2%} missed; {ours.memory / GB:.1f} GB; disk {disk:.1f}×"
    row(ours.seconds, union.seconds, 1, result)


def _estimates(settings: Settings, turns: Path) -> None:
    """The page's counts for other similarities, beside runs at those."""
    table = Table("The page's estimates", ["Run at", "Errors", "Largest", "At most 10%"])
    job = partial(thin, turns, features="embedding", metric="cosine")
    truth = cache(lambda similarity: job(max_similarity=similarity).report["rows_kept"])
    for similarity in (0.95, 0.9, 0.8, 0.7):
        job(max_similarity=similarity, report=(page := settings.work / "page.html"), overwrite=True)
        found = re.findall(r'"number">([\d.]+)</td><td class="number">≈ ([\d,]+)', page.read_text())
        errors = {s: int(count.replace(",", "")) / truth(float(s)) - 1 for s, count in found}
        largest, listed = (
            max(map(abs, errors.values())),
            (f"{s}: {e:+.1%}" for s, e in errors.items()),
        )
        table.row(similarity, ", ".join(listed), f"{largest:.1%}", verdict(largest <= 0.1))
