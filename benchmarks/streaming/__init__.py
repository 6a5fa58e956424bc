"""Streaming: points a second beside numpy, peak memory against length, and quality."""

import os
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks import datasets, generated
from benchmarks.harness import Settings, Table, output_and_peak, timed, verdict
from benchmarks.streaming import numpy_smm
from diversity_spark import StreamSelector, select
from diversity_spark.compute.kernels.blas import one_thread
from diversity_spark.verbs.generate import synthetic_points

K, SIZE = 32, 128
PEER_ROWS = 100_000


def run(settings: Settings) -> None:
    for name, case in (("speed", _speed), ("memory", _memory), ("quality", _quality)):
        if settings.wants(f"streaming {name}"):
            case(settings)


def streamed(data: Any, k: int, **options: Any) -> StreamSelector:
    selector = StreamSelector(k, **options)
    selector.update(data)
    return selector


def songs_of_ten_words(settings: Settings) -> Any:
    """The paper's filter: songs with few words would make the problem easy."""
    songs = datasets.musixmatch(settings)
    return None if songs is None else songs[np.diff(songs.indptr) >= 10]


def _speed(settings: Settings) -> None:
    columns = ["Data", "Method", "Points a second", "Ours / it", "remote-edge", "Target"]
    table = Table(f"One thread, from memory, k={K}, k'={SIZE}", columns)
    points = synthetic_points(20_000_000, 3, K)
    _race(table, "20M 3-D points", points, "euclidean", points[:PEER_ROWS], 10**7)
    if (songs := songs_of_ten_words(settings)) is not None:
        units = songs.toarray()
        units /= np.linalg.norm(units, axis=1, keepdims=True)
        _race(table, f"{len(units):,} songs", songs, "cosine", units, 0)


def _race(table: Table, name: str, data: Any, metric: str, rows: np.ndarray, goal: int) -> None:
    """The peers take `rows`, which are ready for them, and may be only the first of `data`."""
    ours = partial(streamed, k=K, coreset_size=SIZE, metric=metric, effort="fast")
    ours(data[:3000])
    seconds, selector = timed(partial(ours, data), repeats=3)
    rate, target = data.shape[0] / seconds, ""
    if goal:
        target = f"{goal:,}: {verdict(rate >= goal)}"
    table.row(name, "StreamSelector", f"{rate:,.0f}", "", f"{selector.result().value:.3f}", target)
    count = len(rows)
    distances = numpy_smm.angles if metric == "cosine" else numpy_smm.euclidean
    peers = {"same rule": numpy_smm.filled_smm, "the paper's rule": numpy_smm.paper_smm}
    for rule, peer in peers.items():
        with one_thread():
            seconds, centers = timed(partial(peer, rows, SIZE, distances))
        value = f"{select(centers, K, metric=metric, effort='fast').value:.3f}"
        lead = rate * seconds / count
        cells = (f"{count / seconds:,.0f}", f"{lead:.1f}×", value * (count == data.shape[0]))
        table.row(name, f"numpy, {rule}", *cells, f"20×: {verdict(lead >= 20)}")


def _memory(settings: Settings) -> None:
    table = Table("`stream -k 128` on Parquet", ["Rows", "Seconds", "Peak MB", "Target"])
    _peak_bytes(generated.sphere_file(settings, 1_000_000))  # Compiling takes memory of its own.
    peaks = []
    for rows in (10_000_000, 100_000_000):
        seconds, peak = timed(partial(_peak_bytes, generated.sphere_file(settings, rows)))
        peaks.append(peak)
        growth = peak / peaks[0] - 1
        target = f"{growth:+.1%}; within 10%: {verdict(abs(growth) <= 0.1)}" if peaks[1:] else ""
        table.row(f"{rows:,}", f"{seconds:.1f}", f"{peak / 2**20:.0f}", target)


def _peak_bytes(path: os.PathLike[str]) -> int:
    command = [sys.executable, "-m", "diversity_spark", "stream", str(path), "-k", "128", "--quiet"]
    return output_and_peak(command)[1]


def _quality(settings: Settings) -> None:
    ks = (8, 32, 128)
    columns = ["Data", *(f"k={k}" for k in ks), "Target"]
    table = Table("remote-edge with default options, over that of `select --effort fast`", columns)
    cases: dict[str, tuple[Callable[[int], Any], str]] = {
        "500,000 synthetic points": (lambda k: synthetic_points(500_000, 3, k), "euclidean"),
        "the same, sorted by x": (
            lambda k: (points := synthetic_points(500_000, 3, k))[points[:, 0].argsort()],
            "euclidean",
        ),
    }
    if (places := datasets.places(settings)) is not None:
        cases["places"] = (lambda k: places, "haversine")
    if (songs := songs_of_ten_words(settings)) is not None:
        cases["songs"] = (lambda k: songs, "cosine")
    for name, (make, metric) in cases.items():
        shares = []
        for k in ks:
            batch = select(data := make(k), k, metric=metric, effort="fast").value
            shares.append(streamed(data, k, metric=metric).result().value / batch)
        table.row(
            name, *(f"{share:.3f}" for share in shares), f"0.9: {verdict(min(shares) >= 0.9)}"
        )
