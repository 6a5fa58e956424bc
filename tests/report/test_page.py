import json
import pickle
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from scipy.spatial.distance import cdist, pdist

import diversity_spark
from diversity_spark import InputError, StreamSelector, select
from diversity_spark.algorithms.objectives import OBJECTIVES
from diversity_spark.common.options import Options
from diversity_spark.compute.block import Block
from diversity_spark.compute.metrics import METRICS
from diversity_spark.compute.metrics.points import Dense
from diversity_spark.report import page as html
from diversity_spark.report import publish
from diversity_spark.report.page import MEANINGS
from diversity_spark.report.statistics import SAMPLE_ROWS, InputProfile
from tests.report.pages import HOSTILE, Page, picked_with_page
from tests.services import ROOT

POINTS = np.random.default_rng(0).normal(size=(2000, 2))


def test_the_verdict_comes_first_and_is_the_runs():
    picked, page = picked_with_page(POINTS, 20, objective="remote-clique")
    assert page.root.find(".//main")[0].get("id") == "verdict"
    assert page.number("value") == pytest.approx(pdist(POINTS[picked.indices]).sum(), rel=1e-5)
    assert 0 <= 100 * picked.value / picked.upper_bound - page.number("share") < 0.1
    assert page.number("random") == pytest.approx(190 * pdist(POINTS).mean(), rel=0.15)


def test_every_objective_is_explained():
    assert MEANINGS.keys() == {*OBJECTIVES, "representative"}


def test_an_outlier_stands_out():
    points = np.r_[POINTS[:1000] / 100, POINTS[1000:] / 100 + 9, [[-50, 50]]]
    picked, page = picked_with_page(points, 3)
    sizes = dict(zip(picked.indices // 1000, page.column("Nearest rows"), strict=True))
    assert sizes == {0: "1,000", 1: "1,000", 2: "◆ 1"}


def test_skipped_rows_and_phases_are_told():
    Path("in.csv").write_text("x\n1\n2\n<b>\n4\n\n9\n")
    with pytest.warns(UserWarning, match="Skipped"):
        picked, page = picked_with_page("in.csv", 2, features="x")
    assert re.match(r"1, with no usable point.*in\.csv, row 3.*'<b>'", page.text("skipped"))
    assert len(list(page.find("time").iter("tr"))) == len(picked.report["seconds"]) - 1


def test_users_text_stays_text_and_nothing_is_fetched():
    notes = [*HOSTILE, "a\x00b\u202ec"]
    table = pa.table({HOSTILE[0]: np.arange(5.0), HOSTILE[1]: notes})
    picked, page = picked_with_page(table, 5, features=[HOSTILE[0]])
    shown = [*HOSTILE, r"a\x00b\u202ec"]
    assert page.column(HOSTILE[1]) == [shown[i] for i in picked.indices]
    elements = list(page.root.iter())
    assert not {"script", "img", "link", "iframe"} & {element.tag for element in elements}
    assert all(element.get("href", "#")[0] == "#" for element in elements)
    assert not re.search(r"url\(|@import|https?:", page.source)
    assert "default-src 'none'" in page.source


def test_a_value_that_python_cannot_hold_does_not_lose_the_page():
    table = pa.table({"x": [0.0, 1.0], "when": pa.array([0, 2**31 - 1], pa.date32())})
    _, page = picked_with_page(table, 2, features="x")
    assert sorted(page.column("when")) == ["(date32[day])", "1970-01-01"]


def test_a_page_of_10_000_picks_is_small_and_still_lists_a_late_outlier():
    k, rng = 10_000, np.random.default_rng(0)
    ranks = np.arange(1, k + 1)
    picked, _ = picked_with_page(POINTS, 3)
    picks, sample = (Dense(METRICS["euclidean"], rng.random((n, 2))) for n in (k, SAMPLE_ROWS))
    details = replace(
        picked._details,
        table=pa.table({"row": ranks - 1, "pick_rank": ranks, "pick_distance": 1 / ranks}),
        picks=Block(picks, np.arange(k)),
        profile=InputProfile(sample, np.where(np.arange(k) == 9000, 1, 50), 1.0, counted=True),
    )
    made = html.render(picked.report | {"k": k}, details, Options(k=k), None, False)
    Path("page.html").write_bytes(made)
    assert len(made) < 400_000
    assert "501 of 10,000 picks" in Page().text("picks")
    assert Page().column("Rank")[-2:] == ["500", "9,001"]


@pytest.mark.parametrize(
    ("options", "told", "compared"),
    [
        ({"include": pa.table({"x": POINTS[:2, 0]})}, "come first: 2.", True),
        ({"group_by": "side", "min_per_group": 2}, "“side”: at least 2.", True),
        ({"min_distance": 2.5}, "at least 2.5 apart", True),
        ({"away_from": pa.table({"x": [0.0], "y": [0.0]})}, "not drawn: 1.", False),
        ({"score": "y", "score_weight": 0.25}, "“y” at weight 0.25", False),
    ],
)
def test_conditions_are_told_and_nothing_unlike_is_compared(options, told, compared):
    table = pa.table({"x": POINTS[:, 0], "y": POINTS[:, 1], "side": POINTS[:, 0] > 1})
    _, page = picked_with_page(table, 5, features="x,y", **options)
    assert told in page.text("conditions")
    assert (page.find("random") is not None) == compared
    assert ("without regard to the conditions" in page.text("verdict")) == compared
    assert ("not a distance" in page.text("verdict")) == ("score" in options)
    assert sum(page.sizes()) == len(POINTS)


def test_a_streams_page_claims_only_what_a_stream_knows():
    stream = StreamSelector(8, effort="fast", coreset_size=200, report="page.html")
    stream.update(POINTS)
    picked, page = stream.result(), Page()
    assert page.find("random") is None
    assert f"{picked.report['coreset_rows']} rows of the stream" in page.text("plot")
    assert all(cell.startswith("≈") for cell in page.column("Nearest rows"))
    true = np.bincount(cdist(POINTS, POINTS[picked.indices]).argmin(axis=1))
    assert sum(page.sizes()) == len(POINTS)
    assert np.abs(page.sizes() - true).sum() < 0.15 * len(POINTS)


def test_the_page_hides_the_credentials_of_its_input():
    picked, _ = picked_with_page(POINTS, 3)
    uri = "s3://key:secret@bucket/in.csv?sig=a/secret"
    details = replace(picked._details, first_skipped=f"{uri}, row 2 has no value")
    made = html.render(picked.report | {"rows_skipped": 1}, details, Options(k=3), [uri], False)
    assert b"secret" not in made
    assert b"<title>in.csv: " in made


def test_nothing_is_written_if_the_page_cannot_be_made(monkeypatch):
    monkeypatch.setattr(html, "render", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        select(POINTS, 3, effort="fast", output="out.csv", report=["report.json", "page.html"])
    assert not list(Path().iterdir())


def test_a_driver_without_jinja_is_told_before_any_work(monkeypatch):
    monkeypatch.setattr(publish, "find_spec", lambda name: None)
    with pytest.raises(InputError, match="pip install jinja2"):
        select("absent.csv", 3, report="page.html")


def test_the_page_is_made_from_a_zip_and_nothing_else_imports_jinja():
    root = Path(diversity_spark.__file__).parents[1]
    archive = shutil.make_archive("package", "zip", root, "diversity_spark")
    picked, page = picked_with_page(POINTS, 1)
    options = Options(k=1, effort="fast", report=("page.html",))
    # Made here, as a zip has no compiled kernels yet.
    Path("run.pickle").write_bytes(pickle.dumps((picked, options)))
    script = f"""
import pickle, sys
sys.path.insert(0, {str(Path(archive).resolve())!r})
from diversity_spark.verbs.select import selection
assert "package.zip" in selection.__file__ and "jinja2" not in sys.modules
selection.publish_selection(*pickle.load(open("run.pickle", "rb")))
"""
    Path("page.html").unlink()
    subprocess.run([sys.executable, "-c", script], check=True)
    assert Page().source == page.source


def test_the_manual_lists_every_key_of_the_json_report():
    manual = (ROOT / "docs/reports.md").read_text("utf-8")
    select(POINTS, 3, effort="fast", report=["report.json", "page.html"])
    stream = StreamSelector(3, effort="fast")
    stream.update(POINTS)
    report = json.loads(Path("report.json").read_text())
    table = pa.table({"x": POINTS[:, 0], "side": POINTS[:, 1] > 0})
    options = {"score": "x", "group_by": "side", "min_per_group": 1, "max_per_group": 2}
    met = select(table, 3, features="x", effort="fast", **options).report
    keys = {*report, *report["seconds"], *stream.result().report, *met, *met["conditions"]}
    assert keys - set(re.findall(r"`(\w+)`", manual)) == set()
