"""What `thin` gives back and writes: tables of each kind, files, the summary and the page."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from click.testing import CliRunner
from scipy.spatial.distance import cdist, pdist

from diversity_spark import InputError, thin
from diversity_spark.cli import main
from diversity_spark.report.publish import Publication
from tests.algorithms import plain
from tests.services import ROOT

MANUAL = (ROOT / "docs/thinning.md").read_text("utf-8")
RNG = np.random.default_rng(0)
# Each of 200 documents five times, with a little noise.
VECTORS = np.tile(RNG.normal(size=(200, 24)), (5, 1)) + RNG.normal(0, 0.05, (1000, 24))
DOCS = pd.DataFrame({"doc_id": [f"d{n}" for n in range(1000)], "embedding": list(VECTORS)})


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def command(line, status=0):
    outcome = CliRunner().invoke(main, shlex.split(line.replace("\\\n", "")))
    assert outcome.exit_code == status, outcome.stderr
    return outcome


def recipe(title):
    return command(re.search(rf"### {title}\n.*?```sh\ndiversity-spark (.*?)```", MANUAL, re.S)[1])


def test_the_recipe_for_near_duplicates():
    DOCS.to_parquet("docs.parquet")
    told = recipe("Remove near-duplicates").stderr
    assert "Kept 200 of 1,000 rows (20%)" in told
    assert "(similarity 0.9). The separation is exact." in told
    assert pd.read_parquet("unique.parquet")["doc_id"].tolist() == DOCS["doc_id"][:200].tolist()
    dropped = pd.read_parquet("duplicates.parquet")
    assert list(dropped.columns) == ["doc_id", "embedding", "kept_id", "kept_distance"]
    assert dropped["kept_id"].tolist() == DOCS["doc_id"][:200].tolist() * 4
    assert "<h1>200 of 1,000 rows kept</h1>" in Path("thinning.html").read_text()


def test_the_recipe_for_leaks():
    DOCS[50:].to_parquet("train.parquet")
    DOCS[:50].to_parquet("test.parquet")
    told = recipe("Remove leaks").stderr
    clean, leaks = pd.read_parquet("clean.parquet"), pd.read_parquet("leaks.parquet")
    assert cdist(np.stack(clean["embedding"]), VECTORS[:50], "cosine").min() > 0.05
    assert (len(clean), leaks["away_id"].tolist()) == (750, DOCS["doc_id"][:50].tolist() * 4)
    alike = 1 - cdist(np.stack(leaks["embedding"]), VECTORS[:50], "cosine").min(axis=1)
    np.testing.assert_allclose(leaks["kept_similarity"], alike)
    assert "one of the 50 away-from rows: 200.\n" in told
    name, away = leaks.loc[alike.argmin(), ["doc_id", "away_id"]]
    assert (
        f"Row {int(name[1:]) - 50} is near away-from row '{away}': similarity {alike.min():.6g}"
        in told
    )


def test_the_summary_and_the_page_count_leaks_apart_from_duplicates():
    DOCS[50:].to_parquet("train.parquet")
    DOCS[:25].assign(note="<b>").to_parquet("a.parquet")
    DOCS[25:50].to_json("b.jsonl", orient="records", lines=True)
    told = command(
        "thin train.parquet --features embedding --min-distance 1 --away-from a.parquet "
        "--away-from b.jsonl --id doc_id -o clean.parquet --dropped gone.parquet --report page.html"
    ).stderr
    page, gone = Path("page.html").read_text(), pd.read_parquet("gone.parquet")
    assert (len(pd.read_parquet("clean.parquet")), gone["kept_id"].isna().sum()) == (150, 200)
    for text in (told, page):
        assert "50 away-from rows: 200. Duplicates of a kept row: 600." in text
    for part, is_leak in (("leaks", True), ("examples", False)):
        section = re.search(rf'id="{part}".*?</section>', page, re.S)[0]
        pairs = np.array(re.findall(r"<td>d(\d+)</td>", section), int).reshape(-1, 2)
        assert len(pairs) > 3
        assert (pairs[:, 0] % 200 == pairs[:, 1] % 200).all()
        assert ((pairs[:, 1] < 50) == is_leak).all()
    assert "&lt;b&gt;" in page
    assert "--away-from a.parquet --away-from b.jsonl" in page


def test_the_recipe_for_a_weekly_batch():
    DOCS[:120].to_parquet("week-1.parquet")
    DOCS[250:400].to_parquet("week-2.parquet")
    second = re.search(r"### Add a weekly batch\n.*?diversity-spark (.*?)```", MANUAL, re.S)[1]
    for line in (second.replace("week-2", "week-1").replace("week=2", "week=1"), second, second):
        command(line)
    kept = pd.read_parquet("kept")
    assert kept["doc_id"].tolist() == [f"d{n}" for n in (*range(120), *range(320, 400))]
    assert kept["week"].tolist() == [1] * 120 + [2] * 80


def test_the_recipe_for_a_split():
    # Rows on a curve, whose clusters touch.
    angles = RNG.uniform(0, 2 * np.pi, (1500, 2))
    rows = np.column_stack([np.cos(angles), np.sin(angles)])
    names = {"docs": pd.DataFrame({"embedding": list(rows)})}
    exec(re.search(r"### Split into.*?```python\n(.*?)```", MANUAL, re.S)[1], names)
    train, test = (rows[names[name].index] for name in ("train", "test"))
    assert cdist(train, test, "cosine").min() >= 0.1 - 1e-12
    left_out = np.delete(rows, [*names["train"].index, *names["test"].index], axis=0)
    assert min(len(train), len(test), len(left_out)) > 100
    assert cdist(left_out, test, "cosine").min(axis=1).max() < 0.1


def test_the_recipe_for_a_scan():
    cloud = pd.DataFrame(RNG.random((4000, 3)) * [1, 1, 0.01] + [6e5, 5e6, 0], columns=[*"xyz"])
    cloud.to_parquet("scan.parquet")
    recipe("Thin a scan")
    kept = pd.read_parquet("scan-5cm")
    assert pdist(kept).min() >= 0.05 > cdist(cloud, kept).min(axis=1).max()
    assert Path("scan-5cm/_SUCCESS").exists()


def test_the_recipe_for_occurrence_records():
    places, errors = RNG.uniform(50, 51, (300, 2)), RNG.integers(1, 5000, 300)
    columns = {"species": RNG.choice(["fox", "owl"], 300), "uncertainty": errors}
    pd.DataFrame(places, columns=["latitude", "longitude"]).assign(**columns).to_csv("records.csv")
    recipe("Thin occurrence records")
    for species, kept in pd.read_csv("thinned.csv").groupby("species"):
        apart = plain.matrix(kept[["latitude", "longitude"]].to_numpy(), "haversine")
        assert apart[np.triu_indices(len(kept), 1)].min() >= 10
        assert kept["uncertainty"].min() == errors[columns["species"] == species].min()


def test_pandas_keeps_its_index_and_types():
    frame = pd.DataFrame({"x": [0, 0.1, 5], "kind": pd.Categorical([*"aba"])}, index=[*"pqr"])
    thinned = thin(frame, features="x", min_distance=1, id="kind")
    pd.testing.assert_frame_equal(thinned.rows, frame.loc[["p", "r"]])
    assert thinned.dropped.loc["q"].tolist() == [0.1, "b", "a", 0.1]


def test_positions_count_skipped_rows_over_all_files_and_rows_come_back_as_written():
    Path("in").mkdir()
    Path("in/a.csv").write_text("x,note\n,first\n1.50,007\n")
    Path("in/b.csv").write_text("x,note\n9,c\n1.6,d\n9.0,e\n")
    outcome = command("thin in --features x --min-distance 1 --dropped gone.jsonl --report r.json")
    assert outcome.stdout == "x,note\n1.50,007\n9,c\n"
    assert "Skipped 1 of 5 rows" in outcome.stderr
    assert pd.read_json("gone.jsonl", lines=True)["kept_id"].tolist() == [1, 2]
    report = json.loads(Path("r.json").read_text())
    assert [report[f"rows_{key}"] for key in ("read", "skipped", "kept", "dropped")] == [5, 1, 2, 2]
    assert all(f"`{key}`" in MANUAL for key in report)


def test_outputs_never_replace_the_input_or_each_other():
    DOCS.to_parquet("docs.parquet")
    for outputs in ("-o docs.parquet", "-o out --dropped out", "--dropped docs.parquet", "-o ."):
        command(f"thin docs.parquet --min-distance 1 --overwrite {outputs}", status=2)
    assert [path.name for path in Path().iterdir()] == ["docs.parquet"]
    assert pq.read_metadata("docs.parquet").num_rows == 1000


def test_a_failure_while_writing_leaves_neither_output(monkeypatch):
    monkeypatch.setattr(Publication, "add_reports", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        thin(VECTORS, min_distance=1, output="kept", dropped="gone.parquet")
    assert not list(Path().iterdir())


def test_the_page_estimates_other_distances_and_shows_pairs_as_text():
    points = RNG.random((5000, 2))
    frame = pd.DataFrame(points, columns=["x", "y"]).assign(name="<script>alert(1)</script>")
    thin(frame, features=["x", "y"], min_distance=0.02, report="page.html")
    page = Path("page.html").read_text()
    assert "<script" not in page
    counts, examples = (
        re.search(rf'id="{part}".*?</section>', page, re.S)[0] for part in ("counts", "examples")
    )
    estimates = re.findall(r'"number">([\d.]+)</td><td class="number">≈ ([\d,]+)', counts)
    assert [radius for radius, _ in estimates] == [
        "0.01",
        "0.012",
        "0.015",
        "0.025",
        "0.03",
        "0.04",
    ]
    for radius, count in estimates:
        truth = thin(points, min_distance=float(radius)).report["rows_kept"]
        assert int(count.replace(",", "")) == pytest.approx(truth, rel=0.1)
    distances = [float(found) for found in re.findall(r'rowspan="2">([\d.e-]+)<', examples)]
    assert distances == sorted(distances)
    assert distances[0] < 0.001 < 0.0199 < distances[-1] <= 0.02


def test_progress_names_each_phase(caplog):
    with caplog.at_level("DEBUG", "diversity_spark.common.progress"):
        thin(VECTORS, min_distance=1, partitions=3, output="kept")
        thin(VECTORS, min_distance=1)
    for phase in (
        "Reading the rows",
        "within regions",
        "across borders",
        "Writing",
        "rows: 1,000 of",
    ):
        assert phase in caplog.text


def test_an_input_that_changes_during_the_run_is_noticed():
    Path("in.csv").write_text("x\n1\n5\n9\n")
    thinned = thin("in.csv", min_distance=1, features="x")
    Path("in.csv").write_text("x\n15.00\n")
    with pytest.raises(InputError, match="changed"):
        _ = thinned.rows


def test_a_folder_with_a_files_name_is_pointed_out(recwarn):
    options = {"features": "embedding", "min_distance": 1}
    thin(DOCS, output="near-0.9", **options)
    assert not recwarn
    with pytest.warns(UserWarning, match="kept.tsv will be a folder of Parquet parts"):
        thin(DOCS, output="kept.tsv", **options)
