import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from diversity_spark.cli import main
from diversity_spark.common.options import SELECT, STREAM, Options
from diversity_spark.report.command import redacted, repeating
from tests.report.pages import Page, picked_with_page

FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(80, 2)), columns=["my x", "$(y)"])


@pytest.fixture(autouse=True)
def _not_submitted(monkeypatch):
    monkeypatch.delenv("PYSPARK_GATEWAY_PORT", raising=False)


@pytest.mark.parametrize("command", [SELECT, STREAM])
def test_the_command_repeats_the_run(command):
    FRAME.to_csv(name := "it's; <a> file.csv", index=False)
    options = ["-k", "5", "--features", "my x,$(y)", "--effort", "fast", "--seed", "3"]
    files = ["-o", "out.csv", "--report", "page.html"]
    assert CliRunner().invoke(main, [command, name, *options, *files]).exit_code == 0
    first, told = Path("out.csv").read_text(), Page().text("command")
    assert "--objective" not in told
    Path("out.csv").write_text("stale")
    assert CliRunner().invoke(main, shlex.split(told)[1:]).exit_code == 0
    assert (Path("out.csv").read_text(), Page().text("command")) == (first, told)


def test_data_in_memory_gets_a_python_call_that_repeats_the_run():
    picked, page = picked_with_page(FRAME, 5, features=list(FRAME), seed=3)
    scope = {"data": FRAME}
    exec(page.find("command").text, scope)
    assert scope["picked"].rows.equals(picked.rows)


def test_what_a_shell_cannot_give_makes_a_python_call():
    assert "include=include" in repeating(SELECT, ["in.csv"], Options(k=2, include=FRAME))
    assert "['a,b']" in repeating(SELECT, ["in.csv"], Options(k=2, features=("a,b",)))
    assert "--include in.csv" in repeating(SELECT, ["in.csv"], Options(k=2, include=Path("in.csv")))


def test_a_submitted_job_is_repeated_as_one(monkeypatch):
    monkeypatch.setenv("PYSPARK_GATEWAY_PORT", "1")
    FRAME.to_csv("in.csv", index=False)
    _, page = picked_with_page("in.csv", 2, features="*", engine="local")
    assert page.text("command").startswith("spark-submit jobs/select_diverse.py in.csv")
    told = repeating(SELECT, ["-in.csv"], Options(k=2), submitted=True)
    assert told == "spark-submit jobs/select_diverse.py ./-in.csv -k 2 --overwrite"


@pytest.mark.parametrize(
    ("uri", "shown"),
    [
        ("s3://key:secret@bucket/a.csv", "s3://REDACTED@bucket/a.csv"),
        ("s3a://key:12/se@cret@bucket/a.csv", "s3a://REDACTED@bucket/a.csv"),
        ("https://secret@host/a.csv", "https://REDACTED@host/a.csv"),
        ("s3://bucket/a.csv?region=eu&sig=secret", "s3://bucket/a.csv?region=eu&sig=REDACTED"),
        ("sc://host:443/;token=secret", "sc://host:443/;token=REDACTED"),
    ],
)
def test_credentials_are_left_out(uri, shown):
    options = Options(k=2, output=uri, report=(uri,), master=uri, away_from=uri)
    assert shlex.split(repeating(SELECT, [uri], options)).count(shown) == 5
    assert repeating(SELECT, None, options).count(repr(shown)) == 4


@pytest.mark.parametrize(
    "path", ["abfss://box@account/a", "s3://bucket/day=1/part-?.csv", "file:///a@b/c:d", "a:b@c"]
)
def test_other_paths_stay_whole(path):
    assert redacted(path) == path
