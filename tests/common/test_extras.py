import json

import pytest

from diversity_spark import InputError
from diversity_spark.common.extras import import_extra


def test_an_installed_package_is_returned():
    assert import_extra("json", "any", "Reading") is json


def test_an_absent_package_gives_the_line_that_installs_it():
    expected = r"Reading X needs absent\. Run `pip install 'diversity-spark\[scans\]'`"
    with pytest.raises(InputError, match=expected):
        import_extra("absent.reader", "scans", "Reading X")


def test_a_broken_package_gives_its_cause(tmp_path, monkeypatch):
    (tmp_path / "broken.py").write_text("raise ImportError('no libfoo.so')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(InputError, match=r"does not load .*no libfoo\.so"):
        import_extra("broken", "scans", "Reading X")
