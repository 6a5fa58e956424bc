"""Whole jobs of every verb, beside the same jobs on the last release or on the commit $BASELINE."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Generator
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import generated
from benchmarks.harness import Report, Settings, Table, verdict

RELEASED = "d28f79f"
ROOT = Path(__file__).parents[1]

_MOST = 1.05
# A shared machine's speed drifts by a third within a minute. So the two commits take turns run by
# run, for at least this many turns and seconds, and the ratio is the median of the turns' ratios.
_FEWEST_TURNS, _FEWEST_SECONDS = 5, 30
# A few turns can miss the limit by chance, so a case that misses goes on until it has this many
# times as many turns. All of its turns count.
_TURNS_AFTER_A_MISS = 3

# Calls a verb for each line of its input, and prints the seconds and the report. It uses only the
# public interface, which both commits have.
_CALL = """
import functools, json, sys, time
import numpy as np
from diversity_spark import StreamSelector, assign, evaluate, select, thin

def stream(data, k, **options):
    selector = StreamSelector(k, **options)
    selector.update(data)
    return selector.result()

def thin_to_rows(data, **options):
    thinned = thin(data, **options)
    thinned.rows
    return thinned

verbs = {"select": select, "stream": stream, "thin": thin_to_rows}
verbs |= {"assign": assign, "evaluate": evaluate}
load = functools.cache(np.load)
for line in sys.stdin:
    verb, data, options = json.loads(line)
    data = load(data) if options.pop("in_memory", False) else data
    started = time.perf_counter()
    report = getattr(verbs[verb](data, **options), "report", {})
    print(json.dumps([time.perf_counter() - started, report], default=str), flush=True)
"""

# Yields the seconds of one run after another, with the package in the given folder.
Job = Callable[[Path], Generator[float, None, None]]
# Writes an input file if it is not there yet, and returns its path.
InputFile = Callable[[], Path]


def checkout(settings: Settings, commit: str = RELEASED) -> Path:
    """The folder that holds the package of `commit`, or of $BASELINE if that is set."""
    commit = os.environ.get("BASELINE", commit)
    folder = settings.work / f"commit-{commit}"
    if not (folder / "diversity_spark").exists():
        archive = subprocess.check_output(["git", "archive", commit, "diversity_spark"], cwd=ROOT)
        folder.mkdir(exist_ok=True)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    return folder


def run_python(code: Path, arguments: list[str], **variables: str) -> bytes:
    """What Python prints, when it imports the package from the folder `code`."""
    command = [sys.executable, *arguments]
    return subprocess.check_output(command, cwd=code, env=environment(code) | variables)


def environment(code: Path) -> dict[str, str]:
    """The variables with which Python imports the package from the folder `code`."""
    # With bytecode, as an installed package has it.
    variables = {"PYTHONPATH": str(code), "PYTHONDONTWRITEBYTECODE": ""}
    return os.environ | variables | {"PYSPARK_PYTHON": sys.executable}


class Worker:
    """A process that calls one verb after another, with the package from the folder `code`."""

    def __init__(self, code: Path) -> None:
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        command = [sys.executable, "-c", _CALL]
        self._process = subprocess.Popen(command, cwd=code, env=environment(code), **pipes)

    def call(self, verb: str, data: Path, options: dict[str, Any]) -> tuple[float, Report]:
        """The seconds that the call takes, and its report."""
        assert self._process.stdout is not None
        print(json.dumps([verb, str(data), options]), file=self._process.stdin, flush=True)
        seconds, report = json.loads(self._process.stdout.readline())
        return seconds, report

    def close(self) -> None:
        self._process.communicate()


def run(settings: Settings) -> None:
    table = Table(
        "Beside the release", ["Case", "Now, s", "Then, s", "Ratio", "Turns", "At most", ""]
    )
    for name, job in _jobs(settings).items():
        if settings.wants(name):
            now, then = _by_turns(job, ROOT, checkout(settings))
            ratio = np.median(now / then)
            cells = (f"{figure:.2f}" for figure in (np.median(now), np.median(then), ratio))
            table.row(name, *cells, len(now), _MOST, verdict(ratio <= _MOST))


def _by_turns(job: Job, code: Path, earlier_code: Path) -> np.ndarray:
    """The seconds of the job's runs with each of the two packages, of shape (2, turns)."""
    with closing(job(code)) as now, closing(job(earlier_code)) as then:
        # The first runs load or compile the kernels, and are not counted.
        next(now)
        next(then)
        turns: list[tuple[float, float]] = []

        def take_turn() -> None:
            # Each commit goes first in every other turn.
            is_even = len(turns) % 2 == 0
            turns.append((next(now), next(then)) if is_even else (next(then), next(now))[::-1])

        while len(turns) < _FEWEST_TURNS or np.sum(turns) < _FEWEST_SECONDS:
            take_turn()
        if np.median([ours / theirs for ours, theirs in turns]) > _MOST:
            for _ in range((_TURNS_AFTER_A_MISS - 1) * len(turns)):
                take_turn()
    return np.transpose(turns)


def _call(verb: str, input_file: InputFile, **options: Any) -> Job:
    """A call of the Python interface, with warm kernels. An option may be an `InputFile` too."""

    def seconds(code: Path) -> Generator[float, None, None]:
        given = {key: str(value()) if callable(value) else value for key, value in options.items()}
        with closing(Worker(code)) as worker:
            path = input_file()
            while True:
                yield worker.call(verb, path, given)[0]

    return seconds


def _command(verb: str, input_file: InputFile, flags: str, output: Path) -> Job:
    """A whole process of the command line, from its start until it has written `output`."""

    def seconds(code: Path) -> Generator[float, None, None]:
        words = [verb, str(input_file()), *flags.split(), "-o", str(output), "--overwrite"]
        while True:
            started = time.perf_counter()
            run_python(code, ["-m", "diversity_spark", *words, "--quiet"])
            yield time.perf_counter() - started

    return seconds


def _jobs(settings: Settings) -> dict[str, Job]:
    def array(name: str, make: Callable[[int], np.ndarray], rows: int) -> InputFile:
        return lambda: generated.array_file(settings, name, make(rows))

    def vectors(rows: int) -> np.ndarray:
        return np.concatenate(list(generated.embeddings(rows)))

    narrow, few_narrow = (partial(generated.sphere_file, settings, n) for n in (20 * 10**6, 10**6))
    wide, some_wide, few_wide, picks = (
        partial(generated.embeddings_file, settings, n) for n in (400_000, 100_000, 10_000, 1000)
    )
    square, ball = (
        array("square", generated.square, 300_000),
        array("ball", generated.ball, 500_000),
    )
    few_ball, held = array("ball", generated.ball, 1000), array("embeddings", vectors, 100_000)
    grouped = partial(_grouped_file, settings)

    fast: dict[str, Any] = {"k": 128, "effort": "fast"}
    clique: dict[str, Any] = {"objective": "remote-clique"}
    groups: dict[str, Any] = {"features": "x,y,z", "group_by": "group", "max_per_group": 2}
    near: dict[str, Any] = {"metric": "cosine", "max_similarity": 0.7}
    file, csv, folder = (settings.work / f"released{end}" for end in (".parquet", ".csv", ""))
    spark = "--master local[2]"
    return {
        "select, 20M × 3, fast": _call("select", narrow, **fast),
        "select, 20M × 3, fast, remote-clique": _call("select", narrow, **fast, **clique),
        "select, 20M × 3": _call("select", narrow, k=128),
        "select, 20M × 3, remote-clique": _call("select", narrow, k=128, **clique),
        "select, 400,000 × 384, fast": _call("select", wide, **fast, metric="cosine"),
        "select, 400,000 × 384": _call("select", wide, k=128, metric="cosine"),
        "select, 300,000 in a square, k=100": _call("select", square, k=100),
        "select, 300,000 in a square, k=1,000": _call("select", square, k=1000),
        "select, 500,000 in a ball, k=128": _call("select", ball, k=128),
        "select, 500,000 in a ball, k=1,000": _call("select", ball, k=1000),
        "select, 10,000 × 384, k=1,000": _call("select", few_wide, k=1000, metric="cosine"),
        "select, 5M × 3 in 250 groups": _call("select", grouped, k=128, **groups),
        "select, 5M × 3 in groups, remote-clique": _call(
            "select", grouped, k=128, **groups, **clique
        ),
        "select, 100,000 × 384, representative": _call(
            "select", some_wide, k=100, metric="cosine", objective="representative"
        ),
        "stream, 20M × 3": _call("stream", narrow, **fast),
        "thin, 1M × 3": _call("thin", few_narrow, min_distance=0.02),
        "thin, 500,000 × 3, keep 10%": _call("thin", ball, keep="10%"),
        "thin, 500,000 × 3 in memory": _call("thin", ball, min_distance=0.02, in_memory=True),
        "thin, 100,000 × 384": _call("thin", some_wide, **near),
        "thin, 100,000 × 384 in memory": _call("thin", held, **near, in_memory=True),
        "assign, 400,000 × 384": _call("assign", wide, to=picks, metric="cosine"),
        "assign, 100,000 × 384 in memory": _call("assign", held, to=picks, in_memory=True),
        "assign, 500,000 × 3 in memory": _call("assign", ball, to=few_ball, in_memory=True),
        "evaluate, 1,000 × 384": _call("evaluate", picks, metric="cosine"),
        "The command select, 1M × 3": _command("select", few_narrow, "-k 100", file),
        "The command stream, 1M × 3": _command("stream", few_narrow, "-k 100", file),
        "The command thin, 1M × 3, to CSV": _command(
            "thin", few_narrow, "--min-distance 0.01", csv
        ),
        "The command select, 20M × 3, Spark": _command("select", narrow, f"-k 128 {spark}", file),
        "The command thin, 1M × 3, Spark": _command(
            "thin", few_narrow, f"--min-distance 0.02 {spark}", folder
        ),
    }


def _grouped_file(settings: Settings) -> Path:
    path = settings.work / "grouped-5000000.parquet"
    if not path.exists():
        random = np.random.default_rng(0)
        columns = dict(zip("xyz", random.random((3, 5_000_000)), strict=True))
        pq.write_table(pa.table(columns | {"group": random.integers(250, size=5_000_000)}), path)
    return path
