"""`farthest_first` beside its peers, one thread each, with its picks checked."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks import datasets, generated
from benchmarks.harness import Settings, Table, timed, verdict
from diversity_spark import farthest_first
from diversity_spark.compute.geometry.farthest_first import by_levels
from diversity_spark.compute.kernels.blas import one_thread
from diversity_spark.compute.metrics import METRICS
from diversity_spark.verbs.farthest_first import as_points

# A peer's name, its seconds, and how many times faster the target asks us to be.
Result = tuple[str, float, float]
Peers = Callable[[Any, int], list[Result]]

# The plain loop checks as many of the first picks as this many distances allow.
_CHECKED_PAIRS = 5 * 10**9

# A few short runs may all fall into one slow spell of the machine. This goes for the peers too.
_steady = partial(timed, span=3.0)


def run(settings: Settings) -> None:
    columns = ["Case", "Ours, s", "Peer", "Its s", "Times faster", "Target", "", "Plain picks"]
    table = Table("Kernels", columns)
    cases: list[tuple[str, Callable[[Settings], Any], str, tuple[int, ...], Peers]] = [
        ("4M × 3 uniform", partial(_uniform, 4_000_000, 3), "euclidean", (128, 1024), _kd_line),
        ("Terrain scan, 486,800 × 3", datasets.terrain, "euclidean", (10_000,), _kd_line),
        ("1M × 2 uniform", partial(_uniform, 10**6, 2), "euclidean", (100_000,), _kd_line_2),
        ("200k × 384 Gaussian", _gaussian, "cosine", (512,), _dense_peers),
        ("200k × 384 in topics", _topics, "cosine", (512,), _dense_peers),
        ("GloVe, 400k × 50", datasets.glove, "cosine", (1000,), _dense_peers),
        ("100k fingerprints", datasets.molecules, "jaccard", (1000, 5000), _max_min_picker),
        (
            "100k count fingerprints",
            datasets.molecule_counts,
            "weighted-jaccard",
            (1000,),
            _lazy_picker,
        ),
        ("1M × 1,024 random bits", _random_bits, "hamming", (1000,), _bit_loops),
        ("musiXmatch, 8,259 songs", datasets.musixmatch, "cosine", (512,), _sparse_loop),
        ("WordNet, 117,659 glosses", datasets.wordnet, "cosine", (512,), _sparse_loop),
    ]
    for name, load, metric, ks, peers in cases:
        if settings.wants(name) and (data := load(settings)) is not None:
            for k in ks:
                with one_thread():
                    _compare(table, f"{name}, {metric}, k={k:,}", data, k, metric, peers)


def _compare(table: Table, name: str, data: Any, k: int, metric: str, peers: Peers) -> None:
    packed = METRICS[metric].takes_packed_bits
    ours, (picks, _) = _steady(partial(farthest_first, data, k, metric, packed_bits=packed), 4)
    points = as_points(data, metric, packed)
    checked = min(k, _CHECKED_PAIRS // len(points))
    plain = by_levels(points, checked, 0, None, 0.0, lazy=False).indices
    if not np.array_equal(picks[:checked], plain):
        raise AssertionError(f"{name}: the picks differ from those of the plain loop")
    same = "same" if checked == k else f"first {checked:,} same"
    for peer, its, target in peers(data, k):
        ratio = (f"{its / ours:.1f}", f"{target:g}", verdict(its / ours >= target))
        table.row(name, f"{ours:.3f}", peer, f"{its:.2f}", *ratio, same)


def _uniform(rows: int, width: int, settings: Settings) -> np.ndarray:
    return np.random.default_rng(0).random((rows, width), np.float32)


def _gaussian(settings: Settings) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((200_000, generated.WIDTH), np.float32)


def _topics(settings: Settings) -> np.ndarray:
    return np.concatenate(list(generated.embeddings(200_000)))


def _random_bits(settings: Settings) -> np.ndarray:
    return np.random.default_rng(0).integers(256, size=(10**6, 128), dtype=np.uint8)


def _kd_line(points: np.ndarray, k: int, target: float = 4) -> list[Result]:
    """At its best height, found by walking from a likely one for as long as the time falls."""
    from fpsample import bucket_fps_kdline_sampling as sample

    # It works in float32, so it gets them ready made, and near the origin.
    ready = (points - points.min(axis=0)).astype(np.float32)
    height = min(k.bit_length() - 3, 11)
    times = {height: timed(partial(sample, ready, k, height, 0))[0]}
    while untried := {height - 1, height + 1} - {0, *times}:
        times |= {h: timed(partial(sample, ready, k, h, 0))[0] for h in untried}
        height = min(times, key=times.__getitem__)
    best = min(times[height], _steady(partial(sample, ready, k, height, 0), 2)[0])
    return [(f"fpsample kd-line, height {height}", best, target)]


_kd_line_2 = partial(_kd_line, target=2)


def _cosine_loop(units: Any, k: int, row: Callable[[int], np.ndarray]) -> list[int]:
    closest, picks = np.full(units.shape[0], -np.inf, units.dtype), [0]
    while len(picks) < k:
        np.maximum(closest, units @ row(picks[-1]), out=closest)
        picks.append(int(closest.argmin()))
    return picks


def _dense_peers(points: np.ndarray, k: int) -> list[Result]:
    """The peers get unit vectors for nothing, and the product its output array."""
    from skmatter.sample_selection import FPS

    units = points / np.linalg.norm(points, axis=1, keepdims=True)
    loop, picks = timed(lambda: _cosine_loop(units, k, units.__getitem__))
    theirs, _ = timed(lambda: FPS(n_to_select=k, initialize=0).fit(units))
    out = np.empty((len(units), k), units.dtype)
    product, _ = _steady(lambda: np.matmul(units, units[picks].T, out=out), 3)
    return [("numpy loop", loop, 10), ("skmatter FPS", theirs, 10), ("one product", product, 1)]


def _max_min_picker(packed: np.ndarray, k: int) -> list[Result]:
    from rdkit import DataStructs
    from rdkit.SimDivFilters.rdSimDivPickers import MaxMinPicker

    vectors = [DataStructs.CreateFromFPSText(row.tobytes().hex()) for row in packed]
    spent, _ = _steady(lambda: MaxMinPicker().LazyBitVectorPick(vectors, len(vectors), k, [0]))
    return [("RDKit MaxMinPicker", spent, 6)]


def _lazy_picker(counts: sparse.csr_array, k: int) -> list[Result]:
    """RDKit picks among counts only through a distance that is a Python function."""
    from rdkit.DataStructs import TanimotoSimilarity, UIntSparseIntVect
    from rdkit.SimDivFilters.rdSimDivPickers import MaxMinPicker

    vectors = [UIntSparseIntVect(counts.shape[1]) for _ in range(counts.shape[0])]
    entries = counts.tocoo()
    for row, bit, count in np.column_stack([*entries.coords, entries.data]).astype(int).tolist():
        vectors[row][bit] = count

    def distance(i: int, j: int) -> float:
        return float(TanimotoSimilarity(vectors[i], vectors[j], True))

    spent, _ = timed(lambda: MaxMinPicker().LazyPick(distance, len(vectors), k, [0]))
    return [("RDKit MaxMinPicker", spent, 5)]


def _bit_loops(packed: np.ndarray, k: int) -> list[Result]:
    """Each pick costs these loops the same, so a few are timed and stand for all."""
    words, few = packed.view(np.uint64), 25
    # A word a row, in blocks that stay in the processor's cache.
    blocks = [np.ascontiguousarray(part.T) for part in np.array_split(words, len(words) // 4096)]

    def whole(pick: np.ndarray) -> np.ndarray:
        return np.bitwise_count(words ^ pick).sum(axis=1, dtype=np.uint16)

    def blocked(pick: np.ndarray) -> np.ndarray:
        counts = (np.bitwise_count(block ^ pick[:, None]) for block in blocks)
        return np.concatenate([part.sum(axis=0, dtype=np.uint16) for part in counts])

    def loop(distances: Callable[[np.ndarray], np.ndarray]) -> None:
        gaps = np.full(len(words), np.iinfo(np.uint16).max, np.uint16)
        for _ in range(few):
            np.minimum(gaps, distances(words[gaps.argmax()]), out=gaps)

    loops = {"numpy loop": whole, "numpy loop in blocks": blocked}
    return [(name, _steady(partial(loop, each))[0] * k / few, 5) for name, each in loops.items()]


def _sparse_loop(counts: sparse.csr_array, k: int) -> list[Result]:
    lengths = np.sqrt((counts * counts).sum(axis=1))
    units = sparse.csr_array(sparse.diags_array(1 / lengths) @ counts)

    def row(i: int) -> np.ndarray:
        dense, span = np.zeros(units.shape[1]), slice(*units.indptr[i : i + 2])
        dense[units.indices[span]] = units.data[span]
        return dense

    return [("scipy sparse loop", _steady(lambda: _cosine_loop(units, k, row), 2)[0], 5)]
