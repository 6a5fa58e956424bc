"""Large generated inputs, written once under the work folder."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.harness import Settings
from diversity_spark.io.formats.writing import staged
from diversity_spark.verbs.generate import SyntheticSource, generate

PLANTED = 128
WIDTH = 384

_GROUP_ROWS = 20_000


def sphere_file(settings: Settings, rows: int) -> Path:
    """The paper's synthetic data in 3-D, as `generate` writes it."""
    path = settings.work / f"sphere-{rows}.parquet"
    if not path.exists():
        generate(SyntheticSource(rows, 3, PLANTED), str(path))
    return path


def sphere_folder(settings: Settings, rows: int, files: int) -> Path:
    """The same kind of data in many small files."""
    folder = settings.work / f"sphere-{rows}-in-{files}"
    if not (folder / "_SUCCESS").exists():
        folder.mkdir(exist_ok=True)
        for number in range(files):
            part = SyntheticSource(rows // files, 3, int(number < PLANTED), seed=number)
            generate(part, str(folder / f"part-{number:05}.parquet"))
        (folder / "_SUCCESS").touch()
    return folder


def square(rows: int) -> np.ndarray:
    """Uniform in the unit square."""
    return np.random.default_rng(0).random((rows, 2))


def ball(rows: int) -> np.ndarray:
    """Uniform in the unit ball."""
    random = np.random.default_rng(0)
    points = random.standard_normal((rows, 3))
    return points * (random.random(rows) ** (1 / 3) / np.linalg.norm(points, axis=1))[:, None]


def array_file(settings: Settings, name: str, points: np.ndarray) -> Path:
    path = settings.work / f"{name}-{len(points)}.npy"
    if not path.exists():
        with staged(str(path)) as file:
            np.save(file, points)
    return path


def embeddings(rows: int) -> Iterator[np.ndarray]:
    """Batches of float32 vectors around 1,000 topics of unequal size and spread."""
    random = np.random.default_rng(0)
    topics = random.standard_normal((1000, WIDTH), np.float32)
    spreads = random.uniform(0.4, 1.0, (1000, 1)).astype(np.float32)
    for start in range(0, rows, _GROUP_ROWS):
        chosen = (1000 * random.random(min(_GROUP_ROWS, rows - start)) ** 2).astype(int)
        noise = random.standard_normal((len(chosen), WIDTH), np.float32)
        yield topics[chosen] + spreads[chosen] * noise


def embeddings_file(settings: Settings, rows: int) -> Path:
    path = settings.work / f"embeddings-{rows}.parquet"
    if not path.exists():
        schema = pa.schema([("row", pa.int64()), ("features", pa.list_(pa.float32(), WIDTH))])
        plain = {"compression": "none", "use_dictionary": False}
        with staged(str(path)) as file, pq.ParquetWriter(file, schema, **plain) as writer:
            for number, batch in enumerate(embeddings(rows)):
                vectors = pa.FixedSizeListArray.from_arrays(batch.ravel(), WIDTH)
                ids = number * _GROUP_ROWS + np.arange(len(batch))
                writer.write_table(pa.table([ids, vectors], schema=schema))
    return path
