"""A grid of seeded runs of every verb, to show that a change leaves the results as they were.

It uses only the public interface, so that any commit can run it:

    python benchmarks/grid.py before.json                 with the other commit on PYTHONPATH
    python benchmarks/grid.py after.json before.json      records, then compares

Rows, values, reports and written files must be the same to the bit. Only the times may differ.
"""

import argparse
import hashlib
import json
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.sparse

from diversity_spark import (
    Selection,
    StreamSelector,
    Thinning,
    assign,
    evaluate,
    farthest_first,
    select,
    thin,
)

OBJECTIVES = [f"remote-{n}" for n in ("edge", "clique", "star", "bipartition", "tree", "cycle")]
EDGE, CLIQUE = OBJECTIVES[:2]
# Too little memory for the driver to hold the input, so that the scans run.
SCANNED: dict[str, Any] = {"memory": "400k", "partitions": 3}

Case = tuple[str, Callable[[], Any]]


def inputs() -> dict[str, tuple[Any, dict[str, Any]]]:
    rng = np.random.default_rng(0)
    counts = scipy.sparse.random(3000, 2000, 0.01, "csr", rng=rng)
    return {
        "3-d": (rng.normal(size=(12_000, 3)), {}),
        "manhattan": (rng.normal(size=(6000, 8)), {"metric": "manhattan"}),
        "cosine": (rng.normal(size=(4000, 32)).astype(np.float32), {"metric": "cosine"}),
        "globe": (rng.uniform((-80, -180), (80, 180), (9000, 2)), {"metric": "haversine"}),
        "bits": (rng.random((6000, 256)) < 0.2, {"metric": "jaccard"}),
        "sparse": (counts, {"metric": "cosine"}),
    }


def tagged_table(seed: int, width: int) -> pa.Table:
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(6000, width))
    return pa.table(
        {
            "v": pa.FixedSizeListArray.from_arrays(points.ravel(), width),
            "group": rng.choice(6, len(points), p=[0.5, 0.3, 0.1, 0.05, 0.04, 0.01]),
            "score": rng.random(len(points)),
            "name": [f'row "{at}", é' if at % 7 else None for at in range(len(points))],
        }
    )


def plain_cases() -> Iterator[Case]:
    for name, (data, reading) in inputs().items():
        for objective in OBJECTIVES if name in ("3-d", "cosine") else (EDGE, CLIQUE):
            run = partial(select, data, 12, objective=objective, **reading)
            yield f"plain {name} {objective} fast", partial(run, effort="fast")
            yield f"plain {name} {objective} whole", run
            yield f"plain {name} {objective} scanned", partial(run, **SCANNED)
    data = inputs()["3-d"][0]
    for objective in (EDGE, CLIQUE):
        run = partial(select, data, 12, objective=objective, seed=1, partitions=4)
        for algorithm in ("two-round", "randomized", "three-round", "recursive"):
            yield f"plain {algorithm} {objective}", partial(run, algorithm=algorithm, effort="fast")
        yield f"plain adversarial {objective}", partial(run, partitioning="adversarial")
        yield f"plain best {objective}", partial(run, effort="best", memory="400k")
        yield f"plain merged {objective}", partial(run, partitions=40, memory="20k")
        large = np.random.default_rng(1).random((400_000, 3))
        yield f"plain large {objective}", partial(select, large, 100, objective=objective)


def stream_cases() -> Iterator[Case]:
    def stream(data: Any, **options: Any) -> Any:
        with tempfile.TemporaryDirectory() as folder:
            selector = StreamSelector(12, **options)
            selector.update(data[:2500])
            selector.save(folder + "/state")
            selector = StreamSelector.load(folder + "/state")
        selector.update(data[2500:])
        return selector.result()

    for name, (data, reading) in inputs().items():
        for objective in OBJECTIVES if name == "3-d" else (EDGE, CLIQUE):
            options = {"objective": objective, "coreset_size": 40, **reading}
            yield f"stream {name} {objective}", partial(stream, data, **options)


def conditioned_cases() -> Iterator[Case]:
    for seed, width, scanned in product(range(2), (3, 24), (False, True)):
        table = tagged_table(seed, width)
        shared: dict[str, Any] = {
            "include": {"include": table[:3]},
            "at most": {"group_by": "group", "max_per_group": 3},
            "at least": {"group_by": "group", "min_per_group": 2},
            "score": {"score": "score"},
        }
        edge_only = {
            "away": {"away_from": table[:40]},
            "apart": {"min_distance": 0.3 * width + 1, "k": None},
            "all": {"away_from": table[50:70], **shared["at most"], **shared["score"]},
        }
        common: dict[str, Any] = {"k": 15, "features": "v", "seed": seed} | (
            SCANNED if scanned else {}
        )
        for objective, conditions in ((EDGE, shared | edge_only), (CLIQUE, shared)):
            for name, condition in conditions.items():
                run = partial(select, table, objective=objective, **(common | condition))
                yield f"conditioned {name} {objective} {seed} {width} {scanned}", run


def typical_cases() -> Iterator[Case]:
    for name, (data, reading) in inputs().items():
        run = partial(select, data, 12, objective="representative", counts=True, **reading)
        yield f"representative {name} whole", run
        yield f"representative {name} scanned", partial(run, **SCANNED)
        yield f"outliers {name}", partial(select, data, "0.2%", outliers=30, **reading, **SCANNED)


def thin_cases() -> Iterator[Case]:
    for name, (data, reading) in inputs().items():
        for effort, memory in product(("fast", "normal"), ({}, SCANNED)):
            run = partial(thin, data, keep="10%", effort=effort, **reading, **memory)
            yield f"thin {name} {effort} {bool(memory)}", run
    for width, distance in ((3, 0.3), (24, 5.0)):
        table = tagged_table(0, width)
        conditions: dict[str, dict[str, Any]] = {
            "plain": {},
            "score": {"score": "score", "id": "name"},
            "groups": {"group_by": "group"},
            "away": {"away_from": table[:40], "scale": "standard"},
        }
        for (name, condition), memory in product(conditions.items(), ({}, SCANNED)):
            run = partial(thin, table, features="v", min_distance=distance, **condition, **memory)
            yield f"thin {width} {name} {bool(memory)}", run
    wide = np.random.default_rng(2).normal(size=(150_000, 48)).astype(np.float32)
    yield "thin inexact", partial(thin, wide, min_distance=6.0, effort="fast", memory="8m")


def other_cases() -> Iterator[Case]:
    for name, (data, reading) in inputs().items():
        yield f"assign {name}", partial(assign, data, data[:50], **reading)
        yield f"assign {name} many", partial(assign, data, data[:700], **reading, **SCANNED)
        yield f"evaluate {name}", partial(evaluate, data[:10], **reading)
        yield f"farthest_first {name}", partial(farthest_first, data, 200, **reading)


def command_cases() -> Iterator[Case]:
    """Each command from a file to files, on both engines."""

    def run(words: str) -> dict[str, Any]:
        with tempfile.TemporaryDirectory() as folder:
            pq.write_table(tagged_table(0, 3), f"{folder}/in.parquet", row_group_size=1000)
            pq.write_table(tagged_table(1, 3)[:30], f"{folder}/picks.parquet")
            command = [sys.executable, "-m", "diversity_spark", *words.split()]
            printed = subprocess.run(command, cwd=folder, capture_output=True, check=True).stdout
            written = {path.name: _content(path) for path in sorted(Path(folder).glob("out*"))}
        return {"printed": hashlib.sha256(printed).hexdigest(), **written}

    verbs = {
        "select": "-k 20 --counts",
        "thin": "--min-distance 0.3 --dropped out-dropped.csv",
        "assign": "--to picks.parquet --id name",
        "stream": "-k 20",
    }
    outputs = ("", "-o out.csv", "-o out.jsonl", "-o out.parquet", "-o out.parquet --engine spark")
    for (verb, flags), output in product(verbs.items(), outputs):
        words = f"{verb} in.parquet --features v {flags} --report out.json {output}"
        yield f"command {verb} {output}", partial(run, words)
    words = "generate out.parquet --rows 5000 --dimensions 3 --planted 8"
    yield "command generate", partial(run, words)


def _content(path: Path) -> Any:
    if path.suffix == ".json":
        return _without_times(json.loads(path.read_text()))
    if path.suffix == ".parquet":
        return _digest(pq.read_table(path))
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _digest(rows: pa.Table) -> str:
    """A float's `repr` holds all of its bits."""
    return hashlib.sha256(repr((str(rows.schema), rows.to_pydict())).encode()).hexdigest()


def _without_times(report: dict[str, Any]) -> dict[str, Any]:
    return {**report, "seconds": list(report["seconds"]), "keys": list(report)}


def _facts(result: Any) -> dict[str, Any]:
    if isinstance(result, Selection | Thinning):
        rows = {"rows": _digest(result.rows), "indices": np.asarray(result.indices).tolist()}
        if isinstance(result, Thinning):
            rows["dropped"] = _digest(result.dropped)
        return rows | _without_times(result.report)
    if isinstance(result, pa.Table):
        return {"rows": _digest(result)}
    if isinstance(result, tuple):
        return {"arrays": [array.tolist() for array in result]}
    return dict(result)


def record(only: str) -> dict[str, Any]:
    groups = (
        *(plain_cases, stream_cases, conditioned_cases, typical_cases),
        *(thin_cases, other_cases, command_cases),
    )
    cases = (case for group in groups for case in group())
    return json.loads(json.dumps({name: _facts(run()) for name, run in cases if only in name}))


def compare(before: dict[str, Any], after: dict[str, Any]) -> bool:
    """Print the cases that differ, and say whether all are the same."""
    differing = 0
    for name, new in after.items():
        old = before[name]
        if changed := [key for key in old | new if old.get(key, ...) != new.get(key, ...)]:
            differing += 1
            print(f"{name}: {', '.join(changed)}")
    print(f"{len(after)} cases, of which {differing} differ.")
    return not differing


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("baseline", type=Path, nargs="?")
    parser.add_argument("--only", default="", help="The cases with this in their name.")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    recorded = record(arguments.only)
    arguments.output.write_text(json.dumps(recorded))
    if arguments.baseline:
        sys.exit(not compare(json.loads(arguments.baseline.read_text()), recorded))
