"""The paper's MapReduce experiments. Each figure is a mean over ten seeds, on the local engine."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from benchmarks import datasets
from benchmarks.experiments.afz import afz_value
from benchmarks.harness import Settings, Table, timed
from diversity_spark import select
from diversity_spark.verbs.generate import synthetic_points

SEEDS = range(10)
K = 128
ROWS = 500_000
MULTIPLES = (1, 2, 4, 8)
PARTITIONS = (2, 4, 8, 16)

# k: the approximation ratios of AFZ and of the paper's algorithm, from its table.
PAPER = {4: (1.023, 1.012), 6: (1.052, 1.018), 8: (1.029, 1.028)}

Curves = Mapping[str, tuple[Sequence[float], Sequence[float]]]


def run(settings: Settings) -> None:
    for name, experiment in (
        ("mapreduce ratios", _ratios),
        ("mapreduce songs", _songs),
        ("mapreduce afz", _against_afz),
        ("mapreduce time", _times),
        ("mapreduce algorithms", _algorithms),
    ):
        if settings.wants(name):
            experiment(settings)


def _fast(data: Any, k: int = K, **options: Any) -> float:
    return select(data, k, effort="fast", **options).value


def _ratios(settings: Settings) -> None:
    dealings = ("random", "adversarial")
    values = np.empty((len(SEEDS), len(dealings), len(PARTITIONS), len(MULTIPLES)))
    searched = np.empty(len(SEEDS))
    for seed in SEEDS:
        points = synthetic_points(ROWS, 3, K, seed)
        values[seed].flat = [
            _fast(points, partitioning=dealing, partitions=count, coreset_size=m * K, seed=seed)
            for dealing, count, m in product(dealings, PARTITIONS, MULTIPLES)
        ]
        searched[seed] = select(points, K, seed=seed).value
    best = values.max(axis=(1, 2, 3))
    ratios = (best[:, None, None, None] / values).mean(axis=0)
    panels = {}
    for dealing, grid in zip(dealings, ratios, strict=True):
        title = f"Best fast value / value, {dealing} partitioning"
        table = Table(title, ["Partitions", *(f"k'={m}k" for m in MULTIPLES)])
        for count, row in zip(PARTITIONS, grid, strict=True):
            table.row(count, *(f"{ratio:.3f}" for ratio in row))
        panels[f"{dealing} partitioning"] = {
            f"{count} partitions": ([m * K for m in MULTIPLES], row)
            for count, row in zip(PARTITIONS, grid, strict=True)
        }
    worse = ratios[1] / ratios[0] - 1
    print(f"\nAdversarial against random: {worse.min():+.1%} to {worse.max():+.1%}.")
    print(f"normal, with defaults, reaches {(searched / best).mean():.3f} of the best fast value.")
    plot(settings, "mapreduce-ratio", panels, ["k'", "k'"], "approximation ratio", same_y=True)


def _songs(settings: Settings) -> None:
    songs = datasets.musixmatch(settings)
    if songs is None:
        return
    songs = songs[np.diff(songs.indptr) >= 10]
    values = np.array(
        [
            [_fast(shuffled, metric="cosine", partitions=4, coreset_size=m * K) for m in MULTIPLES]
            for shuffled in (
                songs[np.random.default_rng(s).permutation(songs.shape[0])] for s in SEEDS
            )
        ]
    )
    title = f"Best fast value / value, {songs.shape[0]:,} songs of 10 words or more, 4 partitions"
    table = Table(title, [f"k'={m}k" for m in MULTIPLES])
    table.row(*(f"{ratio:.3f}" for ratio in (values.max() / values).mean(axis=0)))


def _against_afz(settings: Settings) -> None:
    columns = ["k", "Method", "Best found / value", "Paper", "Upper bound / value", "Seconds"]
    table = Table("remote-clique, 4M 2-D points, 16 partitions, k'=128", columns)
    shape: dict[str, Any] = {"objective": "remote-clique", "partitions": 16, "coreset_size": 128}
    for k, published in PAPER.items():
        runs, bounds = [], []
        for seed in SEEDS:
            points = synthetic_points(4_000_000, 2, k, seed)
            if seed == 0:
                select(points[:800_000], k, **shape)
            ours = [
                timed(partial(select, points, k, effort=e, **shape)) for e in ("fast", "normal")
            ]
            baseline = timed(partial(afz_value, points, k, 16))
            runs.append([baseline, *((spent, picked.value) for spent, picked in ours)])
            bounds.append(min(picked.upper_bound for _, picked in ours))
        seconds, values = np.array(runs).T
        for i, method in enumerate(("AFZ", "fast", "normal")):
            to_best, to_bound = (np.mean(top / values[i]) for top in (values.max(axis=0), bounds))
            cells = (f"{to_best:.4f}", (*published, "")[i], f"{to_bound:.3f}")
            table.row(k, method, *cells, f"{seconds[i].mean():.2f}")


def _times(settings: Settings) -> None:
    sizes, centers = [10**6 * 2**i for i in range(4)], [K * 2**i for i in range(5)]
    runs = [*product(sizes, [K]), *product(sizes[1:2], centers)]
    seconds = np.zeros(len(runs))
    for seed in SEEDS:
        points = synthetic_points(sizes[-1], 3, K, seed)
        for i, (rows, size) in enumerate(runs):
            job = partial(_fast, points[:rows], partitions=4, coreset_size=size)
            seconds[i] += timed(job, 1 + (seed == 0))[0] / len(SEEDS)
    table = Table("Seconds, fast, k=128, 4 partitions", ["Rows", "k'", "Seconds"])
    for (rows, size), spent in zip(runs, seconds, strict=True):
        table.row(f"{rows:,}", size, f"{spent:.3f}")
    panels = {
        f"k'={K}": {"": ([rows / 10**6 for rows in sizes], list(seconds[: len(sizes)]))},
        f"{sizes[1]:,} rows": {"": (centers, list(seconds[len(sizes) :]))},
    }
    plot(settings, "mapreduce-time", panels, ["rows, in millions", "k'"], "seconds", same_y=False)


def _algorithms(settings: Settings) -> None:
    memories = {"two-round": "256m", "randomized": "256m", "three-round": "256m", "recursive": "1m"}
    shape: dict[str, Any] = {
        "objective": "remote-clique",
        "partitions": 16,
        "coreset_size": 64,
        "effort": "fast",
    }
    runs = []
    for seed in SEEDS:
        points = synthetic_points(ROWS, 3, 64, seed)
        best = select(points, 64, objective="remote-clique", seed=seed).value
        reports = (
            select(points, 64, algorithm=name, memory=memory, seed=seed, **shape).report
            for name, memory in memories.items()
        )
        runs.append([(r["coreset_rows"], r["coreset_radius"], best / r["value"]) for r in reports])
    columns = ["Algorithm", "--memory", "Core-set rows", "Radius", "normal's value / value"]
    table = Table("remote-clique, fast, k=k'=64, 16 partitions", columns)
    for (name, memory), mean in zip(memories.items(), np.mean(runs, axis=0), strict=True):
        table.row(name, memory, f"{mean[0]:,.0f}", f"{mean[1]:.3f}", f"{mean[2]:.4f}")


def plot(
    settings: Settings,
    name: str,
    panels: Mapping[str, Curves],
    x_labels: Sequence[str],
    y_label: str,
    same_y: bool,
) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    all_axes = figure.subplots(1, len(panels), sharey=same_y, squeeze=False)[0]
    for axes, (title, curves), x_label in zip(all_axes, panels.items(), x_labels, strict=True):
        for label, (x, y) in curves.items():
            axes.plot(x, y, marker="o", label=label)
            axes.set_xticks([tick for tick in x if tick >= max(x) / 8])
        axes.set(title=title, xlabel=x_label, ylabel=y_label)
        axes.set_ylim(bottom=1 if same_y else 0, auto=None)
        axes.grid(alpha=0.3)
    if len(curves) > 1:
        all_axes[-1].legend()
    figure.savefig(settings.work / f"{name}.png", dpi=90)
    print(f"\nPlot: {name}.png in the work folder.")
