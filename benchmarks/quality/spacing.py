"""How tight the bounds are on large inputs, for the objectives that keep neighbours apart."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from benchmarks import datasets, generated
from benchmarks.harness import Settings, Table, verdict
from diversity_spark import StreamSelector, select
from diversity_spark.verbs.select.selection import Selection


class Input(NamedTuple):
    """`most` gives each k the most that the bound of `normal` may be over its value, or None."""

    name: str
    load: Callable[[], Any]
    most: dict[int, float | None]
    options: dict[str, Any]


def run(settings: Settings) -> None:
    columns = ["Input", "k", "Value", "Bound / value", "fast", "stream", "At most", ""]
    table = Table("The bound of remote-edge", columns)
    for name, load, limits, options in _inputs(settings):
        if settings.wants(f"spacing {name}") and (data := load()) is not None:
            for k, most in limits.items():
                picked = select(data, k, **options)
                cells = [f"{picked.value:.4g}", _ratio(picked), "", ""]
                # In many dimensions the core-set alone gives neither volume nor diameters.
                if options.get("metric") != "cosine":
                    cells[2] = _ratio(select(data, k, effort="fast", **options))
                    cells[3] = _ratio(_streamed(data, k, options))
                met = verdict(picked.upper_bound <= most * picked.value) if most else ""
                table.row(name, f"{k:,}", *cells, most or "", met)
    if settings.wants("spacing variants"):
        _variants()


def _inputs(settings: Settings) -> Iterator[Input]:
    def outside(name: str) -> str | None:
        return str(path) if (path := settings.outside(name)) else None

    def banking() -> pa.Table | None:
        path = outside("text/banking77.parquet")
        return pq.read_table(path, filters=pc.field("split") == "train") if path else None

    def sphere() -> str:
        return str(generated.sphere_file(settings, 20_000_000))

    plane, text = {"features": "x,y"}, {"features": "embedding", "metric": "cosine"}
    globe = {"features": "latitude,longitude", "metric": "haversine"}
    yield Input("square", lambda: generated.square(300_000), {100: 1.25, 1000: 1.35}, {})
    yield Input("ch71009", lambda: outside("instances/ch71009.csv"), {100: 1.3, 1000: 1.4}, plane)
    yield Input("ball", lambda: generated.ball(500_000), {128: 1.45, 1000: 1.55}, {})
    yield Input("20M × 3", sphere, {128: 1.55}, {})
    yield Input("places", lambda: datasets.places(settings), {100: None, 1000: None}, globe)
    yield Input("terrain", lambda: datasets.terrain(settings), {1000: None}, {})
    yield Input("Banking77", banking, {1000: 1.4}, text)
    yield Input("dialogue", lambda: outside("text/dialogue_turns.parquet"), {15_000: 1.5}, text)


def _variants() -> None:
    points, random = generated.ball(500_000), np.random.default_rng(1)
    columns = {"group": random.integers(10, size=len(points)), "score": random.random(len(points))}
    rows = pa.table(dict(zip("xyz", points.T, strict=True)) | columns)
    variants: dict[str, dict[str, Any]] = {
        "remote-tree": {"objective": "remote-tree"},
        "remote-cycle": {"objective": "remote-cycle"},
        "--away-from 100 rows": {"away_from": rows.slice(0, 100)},
        "10 groups, each with at most 11%": {"group_by": "group"},
        "--score": {"score": "score"},
    }
    table = Table("Bound / value in the ball", ["Case", "k=128", "k=1,000"])
    for name, options in variants.items():
        ratios = []
        for k in (128, 1000):
            quota: dict[str, Any] = (
                {"max_per_group": round(0.11 * k)} if "group_by" in options else {}
            )
            ratios.append(_ratio(select(rows, k, features="x,y,z", **options, **quota)))
        table.row(name, *ratios)


def _streamed(data: Any, k: int, options: dict[str, Any]) -> Selection:
    selector = StreamSelector(k, **options)
    selector.update(data)
    return selector.result()


def _ratio(picked: Selection) -> str:
    assert picked.upper_bound is not None
    return f"{picked.upper_bound / picked.value:.2f}"
