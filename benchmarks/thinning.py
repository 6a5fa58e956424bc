"""`thin` beside its peers, with both promises checked by brute force on a sample."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.parquet as pq
from scipy.spatial.distance import cdist

from benchmarks import datasets, generated
from benchmarks.harness import Settings, Table, timed, verdict
from benchmarks.scale import GB, measured
from diversity_spark import Thinning, farthest_first, thin
from diversity_spark.runtime.engines.spark.session import start_session

# Takes some rows and all rows that they are to meet. Gives their matrix of distances.
Measure = Callable[[np.ndarray, np.ndarray], np.ndarray]

_CHECKED = 300


def run(settings: Settings) -> None:
    table = Table("Thinning", ["Case", "Kept", "Ours, s", "Beside", "Result", "Too near", ""])
    cases: dict[str, Callable[[Settings, Table, str], None]] = {
        "Dialogue turns at 0.9": _near_duplicates,
        "10% of the dialogue turns": partial(_share, _dialogue, "cosine"),
        "10% of GloVe": partial(_share, datasets.glove, "euclidean"),
        "10% of 250,000 × 384": partial(_large_share, 250_000),
        "10% of 1M × 384": partial(_large_share, 10**6),
        "5M points of a surface": _surface,
        "100,000 fingerprints": _fingerprints,
        "Spark, 100M × 3": partial(_growth, _narrow, 10**8, 13),
        "Spark, 1M × 384": partial(_growth, _wide, 10**6, 20),
        "Spark, 5M × 384": partial(_growth, _wide, 5 * 10**6, 20),
    }
    for name, case in cases.items():
        if settings.wants(name):
            case(settings, table, name)


def _ours(rows: np.ndarray, repeats: int = 1, **options: Any) -> tuple[float, Thinning]:
    """After a small run that loads the kernels. The time includes finding the kept positions."""
    thin(rows[:20_000], **options)

    def whole() -> Thinning:
        thinned = thin(rows, **options)
        assert thinned.indices is not None
        return thinned

    return timed(whole, repeats)


def _too_near(
    rows: np.ndarray, thinned: Thinning, measure: Measure, count: int = _CHECKED
) -> float:
    """Of a sample of the kept rows. It also checks that sampled dropped rows have a kept one."""
    random, report = np.random.default_rng(1), thinned.report
    assert thinned.indices is not None
    kept, dropped = rows[thinned.indices], np.delete(np.arange(len(rows)), thinned.indices)
    for some in np.array_split(random.choice(dropped, _CHECKED), 10):
        assert measure(rows[some], kept).min(axis=1).max() <= report["cover_radius"] + 1e-5
    parts = np.array_split(random.permutation(len(kept))[:count], count // 100)
    seconds = [np.partition(measure(kept[some], kept), 1, axis=1)[:, 1] for some in parts]
    share = float(np.mean(np.concatenate(seconds) < report["min_distance"] - 1e-5))
    assert not (share and report["separation_is_exact"])
    return share


def _angles(some: np.ndarray, others: np.ndarray) -> np.ndarray:
    products = some @ others.T / np.linalg.norm(some, axis=1)[:, None]
    return np.asarray(np.arccos(np.clip(products / np.linalg.norm(others, axis=1), -1, 1)))


def _tanimoto(some: np.ndarray, others: np.ndarray) -> np.ndarray:
    some, others = (np.unpackbits(rows, axis=1).astype(np.float32) for rows in (some, others))
    shared = some @ others.T
    return np.asarray(1 - shared / (some.sum(axis=1)[:, None] + others.sum(axis=1) - shared))


def _row(
    table: Table,
    name: str,
    ours: float,
    thinned: Thinning,
    peer: str,
    result: str,
    too_near: float,
    met: bool,
) -> None:
    near = "exact" if thinned.report["separation_is_exact"] else f"{too_near:.3%}"
    table.row(
        name, f"{thinned.report['rows_kept']:,}", f"{ours:.2f}", peer, result, near, verdict(met)
    )


def _dialogue(settings: Settings) -> np.ndarray | None:
    if (path := settings.outside("text/dialogue_turns.parquet")) is None:
        return None
    return generated.dialogue_turns(path)


def _near_duplicates(settings: Settings, table: Table, name: str) -> None:
    path, rows = settings.outside("text/dialogue_turns.parquet"), _dialogue(settings)
    if path is None or rows is None or not datasets.installed("semhash"):
        return
    # Given vectors, it never calls its model.
    semhash = import_module("semhash").SemHash

    texts, units = (
        pq.read_table(path, columns=["text"])[0].to_pylist(),
        rows / np.linalg.norm(rows, axis=1)[:, None],
    )
    # Each side gets two runs. Our first may compile kernels that the small run does not reach.
    its, _ = timed(lambda: semhash.from_embeddings(units, texts, None).self_deduplicate(0.9), 2)
    for effort, least in (("normal", 15), ("fast", 15)):
        ours, thinned = _ours(rows, 2, metric="cosine", max_similarity=0.9, effort=effort)
        too_near = _too_near(rows, thinned, _angles, 10_000 if effort == "fast" else _CHECKED)
        apart = too_near <= 0.001 if effort == "fast" else thinned.report["separation_is_exact"]
        result = f"{its / ours:.1f}× faster"
        _row(
            table,
            f"{name}, {effort}",
            ours,
            thinned,
            f"semhash, {its:.0f} s",
            result,
            too_near,
            apart and its >= least * ours,
        )


def _share(
    load: Callable[[Settings], Any], metric: str, settings: Settings, table: Table, name: str
) -> None:
    if (rows := load(settings)) is None:
        return
    ours, thinned = _ours(rows, metric=metric, keep="10%")
    its, (_, gaps) = timed(lambda: farthest_first(rows, len(rows) // 10, metric))
    share = thinned.report["min_distance"] / gaps[-1]
    too_near = _too_near(rows, thinned, _angles if metric == "cosine" else cdist)
    _row(
        table,
        name,
        ours,
        thinned,
        f"farthest_first, {its:.0f} s",
        f"{share:.3f} of its distance",
        too_near,
        share >= 0.97,
    )


def _large_share(count: int, settings: Settings, table: Table, name: str) -> None:
    path, output = generated.embeddings_file(settings, count), settings.work / "thinned.parquet"
    job = partial(_report, path, keep="10%", metric="cosine", output=output, overwrite=True)
    _, peak, report = measured(job)
    rows = np.concatenate(list(generated.embeddings(count)))
    its, (_, gaps) = timed(lambda: farthest_first(rows, count // 10, "cosine"))
    kept = rows[pq.read_table(output, columns=["row"])[0].to_numpy()]
    assert _angles(rows[:_CHECKED], kept).min(axis=1).max() <= report["cover_radius"] + 1e-3
    seconds = np.partition(_angles(kept[:: len(kept) // 1000], kept), 1, axis=1)[:, 1]
    ours, too_near = report["seconds"]["total"], np.mean(seconds < report["min_distance"] - 1e-5)
    share = report["min_distance"] / gaps[-1]
    result = f"{its / ours:.1f}× faster, {share:.3f} of its distance, {peak / GB:.1f} GB"
    met = verdict(its >= 4 * ours and peak < 4 * GB)
    table.row(
        name,
        f"{len(kept):,}",
        f"{ours:.0f}",
        f"farthest_first, {its:.0f} s",
        result,
        f"{too_near:.1%}",
        met,
    )


def _surface(settings: Settings, table: Table, name: str) -> None:
    if not datasets.installed("point-cloud-utils"):
        return
    from point_cloud_utils import downsample_point_cloud_poisson_disk

    x, y = np.random.default_rng(0).uniform(0, 40, (2, 5_000_000))
    rows, radius = np.column_stack([x, y, np.sin(x / 2) * np.cos(y / 3)]), 0.049
    its, _ = timed(lambda: downsample_point_cloud_poisson_disk(rows, radius))
    ours, thinned = _ours(rows, min_distance=radius)
    peer, met = f"point-cloud-utils, {its:.1f} s", its >= 10 * ours
    _row(
        table,
        name,
        ours,
        thinned,
        peer,
        f"{its / ours:.1f}× faster",
        _too_near(rows, thinned, cdist),
        met,
    )


def _fingerprints(settings: Settings, table: Table, name: str) -> None:
    if (rows := datasets.molecules(settings)) is None:
        return
    from rdkit import DataStructs
    from rdkit.SimDivFilters import LeaderPicker

    vectors = [DataStructs.CreateFromFPSText(row.tobytes().hex()) for row in rows]
    for radius in (0.4, 0.65):
        its, _ = timed(partial(LeaderPicker().LazyBitVectorPick, vectors, len(vectors), radius))
        ours, thinned = _ours(rows, metric="jaccard", packed_bits=True, min_distance=radius)
        peer, met = (
            f"RDKit LeaderPicker, {its:.1f} s",
            thinned.report["separation_is_exact"] and its >= 10 * ours,
        )
        _row(
            table,
            f"{name} at {radius}",
            ours,
            thinned,
            peer,
            f"{its / ours:.1f}× faster",
            _too_near(rows, thinned, _tanimoto),
            met,
        )


def _narrow(settings: Settings, rows: int) -> tuple[Path, dict[str, Any]]:
    """The radius keeps about a tenth of the rows."""
    return generated.sphere_file(settings, rows), {"min_distance": 2.2 / rows ** (1 / 3)}


def _wide(settings: Settings, rows: int) -> tuple[Path, dict[str, Any]]:
    path = generated.near_duplicates_file(settings, rows)
    return path, {"metric": "cosine", "max_similarity": 0.95, "effort": "fast"}


def _growth(
    case: Callable[..., Any], rows: int, most: int, settings: Settings, table: Table, name: str
) -> None:
    runs = []
    for count in (rows // 10, rows):
        path, options = case(settings, count)
        output = settings.work / "thinned"
        _, most_bytes, report = measured(
            partial(_on_spark, path, output=output, overwrite=True, **options)
        )
        runs.append((report["seconds"]["total"], most_bytes / GB, report))
    (small, small_peak, few), (large, peak, report) = runs
    peer = f"a tenth: {small:.0f} s, {small_peak:.1f} GB, {few['rows_kept']:,} kept"
    near = "exact" if report["separation_is_exact"] else f"{report['missed_share']:.2%}"
    result = f"{large / small:.1f}× the time, {peak:.1f} GB"
    table.row(
        name,
        f"{report['rows_kept']:,}",
        f"{large:.0f}",
        peer,
        result,
        near,
        verdict(large <= most * small),
    )


def _report(path: Path, **options: Any) -> dict[str, Any]:
    return thin(path, **options).report


def _on_spark(path: Path, **options: Any) -> dict[str, Any]:
    """With Spark's default driver of 1 GB, which in local mode is the executor too."""
    session = start_session("local[2]")
    try:
        return _report(path, engine="spark", **options)
    finally:
        session.stop()
