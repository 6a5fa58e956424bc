"""Checking and publishing outputs. `tests/verbs/test_contract.py` has the rules for whole runs."""

import errno
import os
from pathlib import Path

import pytest

from diversity_spark import InputError
from diversity_spark.common.options import SELECT, Options, Outputs
from diversity_spark.io.formats.writing import StagedFile
from diversity_spark.report.publish import check_outputs, publishing


def test_outputs_are_checked_without_leaving_a_trace():
    Path("data.csv").write_text("old")
    Path("folder.csv").mkdir()
    check_outputs(SELECT, Options(output="data.csv", overwrite=True))
    check_outputs(SELECT, Options(output="new/OUT.CSV"))
    for name, message in {
        "data.csv": "--overwrite",
        "out.xlsx": r"\.parquet or \.csv",
        "folder.csv": "is a folder",
        "data.csv/out.csv": "Cannot write",
        "-": "Leave out -o",
    }.items():
        with pytest.raises(InputError, match=message):
            check_outputs(SELECT, Options(output=name))
    assert sorted(os.listdir()) == ["data.csv", "folder.csv"]


def publish_new(**options):
    with (
        publishing(Outputs(output="out.csv", **options)) as outputs,
        outputs.add_file("out.csv") as file,
    ):
        file.write(b"new")


def test_a_file_that_appears_after_the_last_check_is_kept(monkeypatch):
    check = StagedFile.check

    def check_and_lose_the_race(output, overwrite):
        check(output, overwrite)
        Path("out.csv").write_text("theirs")

    monkeypatch.setattr(StagedFile, "check", check_and_lose_the_race)
    with pytest.raises(InputError, match="exists"):
        publish_new()
    assert [(name, Path(name).read_text()) for name in os.listdir()] == [("out.csv", "theirs")]


def test_a_file_system_without_hard_links_takes_outputs(monkeypatch):
    def refuse(source, target):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "link", refuse)
    publish_new()
    with pytest.raises(InputError, match="exists"):
        publish_new()
    Path("out.csv").write_text("earlier")
    publish_new(overwrite=True)
    assert [(name, Path(name).read_text()) for name in os.listdir()] == [("out.csv", "new")]
