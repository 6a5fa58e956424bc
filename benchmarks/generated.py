"""Large generated inputs, written once under the work folder."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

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
    return _vectors_file(path, embeddings(rows), WIDTH, compression="none", use_dictionary=False)


def dialogue_turns(path: Path) -> np.ndarray:
    """The embeddings in the outside file of dialogue turns, as they are stored."""
    column = pq.read_table(path, columns=["embedding"])[0].combine_chunks()
    return np.asarray(column.flatten(), np.float32).reshape(len(column), -1)


def sentences(turns_file: Path, rows: int, width: int = WIDTH) -> Iterator[np.ndarray]:
    """Batches of unit vectors that are spread as sentence embeddings are, in any number.

    A row is one dialogue turn, plus 0.8 of another, plus noise. Three rows in ten are near-copies
    of others. For another `width`, the turns are first multiplied by a random matrix.
    """
    random, turns = np.random.default_rng(0), dialogue_turns(turns_file)
    if width != WIDTH:
        turns = turns @ random.standard_normal((WIDTH, width), np.float32)
    turns = _unit_rows(turns)

    def blurred(vectors: np.ndarray, noise: float) -> np.ndarray:
        noise *= (WIDTH / width) ** 0.5
        return _unit_rows(vectors + noise * random.standard_normal(vectors.shape, np.float32))

    originals = np.empty((rows * 7 // 10, width), np.float32)
    for batch in np.split(originals, range(_GROUP_ROWS, len(originals), _GROUP_ROWS)):
        first, second = random.integers(len(turns), size=(2, len(batch)))
        batch[:] = blurred(turns[first] + 0.8 * turns[second], 0.015)
    for numbers in np.split(random.permutation(rows), range(_GROUP_ROWS, rows, _GROUP_ROWS)):
        is_copy = numbers >= len(originals)
        batch = originals[
            np.where(is_copy, random.integers(len(originals), size=len(numbers)), numbers)
        ]
        batch[is_copy] = blurred(batch[is_copy], 0.008)
        yield batch


def sentences_file(settings: Settings, turns_file: Path, rows: int, width: int = WIDTH) -> Path:
    """`sentences` in a Parquet file, with pyarrow's usual compression and encodings."""
    path = settings.work / f"sentences-{rows}x{width}.parquet"
    return _vectors_file(path, sentences(turns_file, rows, width), width)


def two_sentence_files(
    settings: Settings, turns_file: Path, first: int, second: int
) -> tuple[Path, Path]:
    """One set of `sentences` in two files, whose numbers of rows are multiples of 10,000."""
    paths = [settings.work / f"sentences-{first}+{second}-{part}.parquet" for part in "ab"]
    if not paths[1].exists():
        paths[0].unlink(missing_ok=True)
    batches = sentences(turns_file, first + second)
    pieces = (piece for batch in batches for piece in np.split(batch, len(batch) // 10_000))
    earlier = _vectors_file(paths[0], islice(pieces, first // 10_000), WIDTH)
    return earlier, _vectors_file(paths[1], pieces, WIDTH)


def near_duplicates_file(settings: Settings, rows: int) -> Path:
    """Half of the rows are near-duplicates of the other half, in other places of the file."""
    path, random = settings.work / f"near-duplicates-{rows}.parquet", np.random.default_rng(1)
    batches = (
        batch + 0.15 * random.standard_normal(batch.shape, np.float32)
        for _ in range(2)
        for batch in embeddings(rows // 2)
    )
    return _vectors_file(path, batches, WIDTH, compression="none", use_dictionary=False)


def _unit_rows(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))


def _vectors_file(path: Path, batches: Iterator[np.ndarray], width: int, **settings: Any) -> Path:
    """Write the `batches` as numbered rows, unless the file is there already."""
    if not path.exists():
        schema = pa.schema([("row", pa.int64()), ("features", pa.list_(pa.float32(), width))])
        with staged(str(path)) as file, pq.ParquetWriter(file, schema, **settings) as writer:
            first = 0
            for batch in batches:
                vectors = pa.FixedSizeListArray.from_arrays(batch.ravel(), width)
                ids, first = first + np.arange(len(batch)), first + len(batch)
                writer.write_table(pa.table([ids, vectors], schema=schema))
    return path
