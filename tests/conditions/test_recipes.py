"""The recipes of docs/conditions.md, run as they are printed."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.spatial.distance import cdist, pdist

from diversity_spark.cli import main
from tests.objectives import plain

MANUAL = (Path(__file__).parents[2] / "docs/conditions.md").read_text("utf-8")
RNG = np.random.default_rng(0)
VECTORS, QUALITY = RNG.normal(size=(1500, 8)), RNG.random(1500)


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def recipe(title):
    return re.search(rf"### {title}\n.*?```\w+\n(.*?)```", MANUAL, re.S)[1]


def run(title):
    program, *arguments = shlex.split(recipe(title).replace("\\\n", ""))
    outcome = CliRunner().invoke(main, arguments)
    assert (program, outcome.exit_code) == ("diversity-spark", 0), outcome.stderr


def test_a_training_subset():
    pd.DataFrame({"embedding": list(VECTORS), "quality": QUALITY}).to_parquet("docs.parquet")
    run("A training subset from embeddings with scores")
    subset = pd.read_parquet("subset.parquet")
    assert subset["quality"].nunique() == 200
    assert subset["quality"].mean() > QUALITY.mean() + 0.15
    best_scores = VECTORS[np.argsort(QUALITY)[-200:]]
    closest = pdist(np.stack(subset["embedding"]), "cosine").min()
    assert closest > 2 * pdist(best_scores, "cosine").min()


def test_the_next_batch_to_label():
    names = {"pool": pd.DataFrame({"embedding": list(VECTORS)})}
    exec(recipe("The next batch to label"), names)
    rows, distances = names["labelled"].index.tolist(), cdist(VECTORS, VECTORS, "cosine")
    assert len(rows) == 60
    for rank in range(1, 60):
        assert rows[rank] == distances[rows[:rank]].min(axis=0).argmax()


def test_compounds_unlike_a_collection():
    rng = np.random.default_rng(1)
    scaffolds = rng.random((60, 256)) < 0.12
    bits = scaffolds[rng.integers(60, size=640)] ^ (rng.random((640, 256)) < 0.04)
    catalogue, collection = bits[:600], bits[600:]
    for name, rows in (("catalogue", catalogue), ("collection", collection)):
        lines = (f"{row.tobytes().hex()}\t{n}\n" for n, row in enumerate(np.packbits(rows, axis=1)))
        Path(f"{name}.fps").write_text("#FPS1\n" + "".join(lines))
    run("Compounds unlike a collection")
    order = catalogue[pd.read_csv("order.csv")["id"]]
    assert min(pdist(order, "jaccard").min(), cdist(order, collection, "jaccard").min()) >= 0.6
    assert cdist(catalogue, np.vstack([order, collection]), "jaccard").min(axis=1).max() < 0.6


def test_at_most_one_place_a_country():
    degrees = np.random.default_rng(2).uniform([-60, -180], [60, 180], (2000, 2))
    places = pd.DataFrame(degrees, columns=["latitude", "longitude"])
    places["country"] = [f"{north // 30} {east // 20}" for north, east in degrees]
    Path("data").mkdir()
    places.to_parquet("data/places.parquet")
    run("At most one place a country")
    picks = pd.read_csv("one-a-country.csv")
    assert len(picks) == picks["country"].nunique() == 50

    def closest(rows):
        matrix = plain.matrix(rows[["latitude", "longitude"]].to_numpy(), "haversine")
        return matrix[np.triu_indices(50, 1)].min()

    assert picks["pick_distance"].min() == pytest.approx(closest(picks))
    assert closest(picks) > 2 * closest(places.drop_duplicates("country").head(50))
