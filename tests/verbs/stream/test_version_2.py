"""A state has version 2 only if the first release could not go on with it."""

import json
import shutil
from pathlib import Path

import pytest

from diversity_spark import StreamSelector

# Written with k=2 and the features at.x and at.y, from (0, 0), (3, 4) and (1, 1). It is never to
# be made again.
VERSION_2 = Path(__file__).with_name("state-version-2")


@pytest.mark.parametrize(
    ("rows", "options", "version"),
    [
        ({"a": [0, 1], "b": [0, 2], "c": [5, 5]}, {"features": "a:c,!b"}, 1),
        ({"at": [{"x": 0}, {"x": 1}]}, {"features": "at.x"}, 2),
        ({"smiles": ["CCO", "c1ccncc1"]}, {}, 2),
        ({"where": ["POINT (0 0)", "POINT (0 1)"]}, {"metric": "euclidean"}, 2),
    ],
)
def test_the_version_follows_what_is_used(tmp_path, rows, options, version):
    StreamSelector(k=2, state=tmp_path, **options).update(rows)
    assert json.loads((tmp_path / "state.json").read_text())["version"] == version
    assert StreamSelector.load(tmp_path).result().value == 1


def test_version_2_still_loads_and_goes_on(tmp_path):
    selector = StreamSelector.load(shutil.copytree(VERSION_2, tmp_path / "state"))
    assert selector.result().value == 5
    selector.update({"at": [{"x": 6, "y": 8}]})
    assert selector.result().value == 10
