"""Time and peak memory at scale. Each run has a process of its own, measured with its children."""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks import generated
from benchmarks.harness import Report, Settings, Table, timed, verdict
from diversity_spark import farthest_first, select
from diversity_spark.runtime.engines.spark.session import start_session
from diversity_spark.verbs.generate import SyntheticSource

K = 128
GB = 10**9


def run(settings: Settings) -> None:
    columns = ["Case", "Seconds", "Peak GB", "Value", "Upper bound", "Notes"]
    table = Table("Scale: Spark on local[2], its start included", columns)
    for label, rows in (("10M", 10**7), ("100M", 10**8), ("1.6B", 1_600_000_000)):
        if settings.wants(name := f"{label} × 3, generated in the tasks"):
            source = SyntheticSource(rows, 3, K)
            spent, peak, report = measured(partial(on_spark, source, K, effort="fast"))
            making = _generation_seconds(source) / 2
            met = verdict(spent < 300 and peak < 4 * GB)
            _row(table, name, spent, peak, report, f"generation is {making:.0f} s of it; {met}")
    for label, rows in (("10M", 10**7), ("100M", 10**8)):
        for layout, path_of in (
            ("one file", generated.sphere_file),
            ("10,000 files", partial(generated.sphere_folder, files=10_000)),
        ):
            if settings.wants(name := f"{label} × 3, {layout}"):
                job = partial(on_spark, path_of(settings, rows), K, effort="fast")
                _row(table, name, *measured(job), "")
    if settings.wants(name := "Large k: 10,000 of 1M × 384"):
        path = generated.embeddings_file(settings, 10**6)
        spent, peak, report = measured(partial(on_spark, path, 10_000))
        share = report["value"] / _exact_value(settings, 10**6, 10_000)
        met = verdict(spent < 300 and peak < 4 * GB and share >= 0.98)
        _row(table, name, spent, peak, report, f"{share:.3f} of exact farthest-first; {met}")
    if settings.wants(name := "1 GB driver: remote-clique, 1,000 of 1M × 384, 200 partitions"):
        path = generated.embeddings_file(settings, 10**6)
        job = partial(on_spark, path, 1000, objective="remote-clique", partitions=200)
        spent, peak, report = measured(job)
        _row(table, name, spent, peak, report, f"spark.driver.memory is {report['heap']}")


def _row(table: Table, name: str, spent: float, peak: int, report: Report, note: str) -> None:
    figures = (f"{report[key]:,.6g}" for key in ("value", "upper_bound"))
    plan = (
        f"{report['algorithm']}, {report['partitions']} partitions, {report['coreset_rows']:,} rows"
        f" reach the driver, core-sets in {report['seconds']['coreset']:.0f} s"
    )
    table.row(name, f"{spent:.0f}", f"{peak / GB:.2f}", *figures, f"{plan}; {note}".rstrip("; "))


def on_spark(data: Path | SyntheticSource, k: int, **options: Any) -> Report:
    session = start_session("local[2]")
    try:
        heap = session.sparkContext.getConf().get("spark.driver.memory", "1g")
        return select(data, k, engine="spark", **options).report | {"heap": heap}
    finally:
        session.stop()


def measured(job: Callable[[], Report]) -> tuple[float, int, Report]:
    """Seconds, and the peak of the summed resident memory of driver, JVM and workers."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        driver = psutil.Process(pool.submit(_own_id).result())
        started, peak = time.perf_counter(), 0
        running = pool.submit(job)
        while not running.done():
            with suppress(psutil.Error):
                peak = max(peak, resident_bytes(driver))
            time.sleep(0.2)
        return time.perf_counter() - started, peak, running.result()


def resident_bytes(parent: psutil.Process) -> int:
    """The summed resident memory of a process and of all its descendants."""
    return sum(each.memory_info().rss for each in [parent, *parent.children(recursive=True)])


def _own_id() -> int:
    return psutil.Process().pid


def _generation_seconds(source: SyntheticSource) -> float:
    """Core-seconds that the rows alone take, scaled up from at most 50 splits."""
    some = source.splits[:50]
    spent, rows = timed(lambda: sum(len(batch) for split in some for batch in source.read(split)))
    return spent * source.splits[-1].stop / rows


def _exact_value(settings: Settings, rows: int, k: int) -> float:
    """The value of farthest-first on the whole data, which is worked out once and kept."""
    kept = settings.work / f"exact-{rows}-{k}.txt"
    if not kept.exists():
        _, distances = farthest_first(np.concatenate(list(generated.embeddings(rows))), k)
        kept.write_text(repr(float(distances[-1])))
    return float(kept.read_text())
