"""The paper's streaming experiments: ratio and throughput against k and k', over ten seeds."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from benchmarks.experiments.mapreduce import MULTIPLES, SEEDS, plot
from benchmarks.harness import Settings, Table, timed
from benchmarks.streaming import songs_of_ten_words, streamed
from diversity_spark import select
from diversity_spark.verbs.generate import synthetic_points

KS = (8, 32, 128)
ROWS = 1_000_000


def run(settings: Settings) -> None:
    if not settings.wants("streaming"):
        return
    found = {"synthetic": _measure(lambda k, seed: synthetic_points(ROWS, 3, k, seed), "euclidean")}
    if (songs := songs_of_ten_words(settings)) is not None:
        orders = [np.random.default_rng(seed).permutation(songs.shape[0]) for seed in SEEDS]
        found["musiXmatch"] = _measure(lambda k, seed: songs[orders[seed]], "cosine")
    for i, (name, label, style) in enumerate(
        [
            ("ratio", "approximation ratio", ".3f"),
            ("throughput", "thousand points a second", ",.0f"),
        ]
    ):
        table = Table(f"Streaming: {label}", ["Data", "k", *(f"k'={m}k" for m in MULTIPLES)])
        panels = {}
        for data, grids in found.items():
            rows = dict(zip(KS, grids[i], strict=True))
            for k, row in rows.items():
                table.row(data, k, *(f"{cell:{style}}" for cell in row))
            panels[data] = {f"k={k}": (MULTIPLES, row) for k, row in rows.items()}
        plot(settings, f"streaming-{name}", panels, ["k' / k"] * len(panels), label, same_y=i == 0)


def _measure(make: Callable[[int, int], Any], metric: str) -> np.ndarray:
    """The mean ratios and throughputs, each by k and k'.

    As in the paper, a ratio is to the best value known: that of MapReduce with a large core-set,
    or of any of the streaming runs.
    """
    grids = np.zeros((2, len(KS), len(MULTIPLES)))
    options: dict[str, Any] = {"metric": metric, "effort": "fast"}
    streamed(make(KS[0], 0)[:5000], KS[0], coreset_size=64, **options)
    for (i, k), seed in product(enumerate(KS), SEEDS):
        data, values, rates = make(k, seed), [], []
        for multiple in MULTIPLES:
            seconds, done = timed(partial(streamed, data, k, coreset_size=multiple * k, **options))
            values.append(done.result().value)
            rates.append(data.shape[0] / seconds / 1000)
        best = max(select(data, k, **options).value, *values)
        grids[:, i] += [best / np.array(values), rates]
    return grids / len(SEEDS)
