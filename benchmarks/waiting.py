"""What a user waits for, beside the first release: the first and second run, and DataFrames."""

import json
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import datasets, generated
from benchmarks.harness import Settings, Table, timed, verdict
from benchmarks.released import ROOT, checkout, run_python
from diversity_spark.io.formats.writing import staged

_FIRST_RELEASE = "4434647"

_README = """
import numpy as np
from diversity_spark import select
select(np.random.default_rng(0).normal(size=(100_000, 64)), k=100, metric="cosine")
"""

# A local run compiles the kernels first, and a small job starts the workers.
_FRAMES = """
import json, sys, time
from diversity_spark import select
from pyspark.sql import SparkSession

quiet = {"spark.log.level": "OFF", "spark.ui.showConsoleProgress": "false"}
spark = SparkSession.builder.master("local[2]").config(map=quiet).getOrCreate()
vectors, documents = sys.argv[1:]
options, times = {"k": 200, "features": "features", "metric": "cosine"}, []
select(vectors, engine="local", **options)
select(spark.read.parquet(vectors).limit(2000).repartition(2), effort="fast", **options)
for data in (vectors, spark.read.parquet(vectors), spark.read.parquet(documents)):
    started = time.perf_counter()
    select(data, engine="spark", **options)
    times.append(time.perf_counter() - started)
print(json.dumps(times))
"""
_ROWS, _TEXT_BYTES = 400_000, 4096


def run(settings: Settings) -> None:
    if settings.wants("Processes"):
        _processes(settings)
    if settings.wants("DataFrames"):
        _frames(settings)


def _processes(settings: Settings) -> None:
    table = Table("Processes", ["Case", "Now, s", "Then, s", "Ratio", "At most", ""])
    command = ["-m", "diversity_spark", "select", "--quiet"]
    cases = {
        "The README's example": ["-c", _README],
        "1M × 3": [*command, str(generated.sphere_file(settings, 10**6)), "-k", "100"],
    }
    if datasets.places(settings) is not None:
        places = str(settings.work / "places.parquet")
        cases["The places"] = [*command, places, "-k", "50", "--metric", "haversine"]
    codes = (ROOT, checkout(settings, _FIRST_RELEASE))
    for code in codes:
        run_python(code, ["-m", "compileall", "-q", "diversity_spark"])

    def row(name: str, jobs: list[Callable[[], bytes]], repeats: int, most: float) -> None:
        now, then = (timed(job, repeats)[0] for job in jobs)
        cells = (f"{now:.1f}", f"{then:.1f}", f"{now / then:.2f}", most)
        table.row(name, *cells, verdict(now / then <= most))

    for name, arguments in cases.items():
        with tempfile.TemporaryDirectory() as cache:
            jobs: list[Callable[[], bytes]] = [
                partial(run_python, code, arguments, NUMBA_CACHE_DIR=cache) for code in codes
            ]
            row(f"{name}, first run", jobs, 1, 0.5)
            if _README in arguments:
                row(f"{name}, kernels cached", jobs, 2, 0.67)


def _frames(settings: Settings) -> None:
    columns = ["Case", "Now, s", "Then, s", "Now to the path", "At most", ""]
    table = Table("DataFrames of 400,000 × 384, k=200", columns)
    paths = [str(generated.embeddings_file(settings, _ROWS)), str(documents_file(settings))]
    now, then = (
        json.loads(run_python(code, ["-c", _FRAMES, *paths]))
        for code in (ROOT, checkout(settings, _FIRST_RELEASE))
    )
    names = ("The path", "Id and vector", "Id, vector and 4 KB of text")
    for name, ours, its in zip(names, now, then, strict=True):
        ratio = ours / now[0]
        table.row(name, f"{ours:.1f}", f"{its:.1f}", f"{ratio:.2f}", 2.2, verdict(ratio <= 2.2))


def documents_file(settings: Settings) -> Path:
    """The embeddings, each with a text of made-up words whose frequencies are skewed."""
    path = settings.work / f"documents-{_ROWS}.parquet"
    if not path.exists():
        random = np.random.default_rng(0)
        words = random.integers(ord("a"), ord("z") + 1, (5000, 8), np.uint8)
        words[:, -1] = ord(" ")
        corpus = words[(len(words) * random.random(10**6) ** 8).astype(int)].tobytes()
        source = pq.ParquetFile(generated.embeddings_file(settings, _ROWS))
        schema = source.schema_arrow.append(pa.field("text", pa.string()))
        plain = {"compression": {"text": "snappy"}, "use_dictionary": False}
        with staged(str(path)) as file, pq.ParquetWriter(file, schema, **plain) as writer:
            for rows in map(source.read_row_group, range(source.num_row_groups)):
                starts = random.integers(len(corpus) - _TEXT_BYTES, size=len(rows))
                texts = pa.array([corpus[at : at + _TEXT_BYTES] for at in starts], pa.string())
                writer.write_table(rows.append_column("text", texts))
    return path
