"""Rules for the source tree that neither ruff nor import-linter holds."""

import ast
import re
from collections import defaultdict
from pathlib import Path

TESTS = Path(__file__).parent
PACKAGE = TESTS.with_name("diversity_spark")
MODULES = {
    path.relative_to(PACKAGE).as_posix(): ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def test_every_module_has_a_docstring():
    assert "verbs/select/api.py" in MODULES
    assert [name for name, tree in MODULES.items() if not ast.get_docstring(tree)] == []


def test_no_two_classes_share_a_name():
    homes = defaultdict(list)
    for name, tree in MODULES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef):
                homes[node.name.lstrip("_")].append(name)
    assert homes["Block"] == ["compute/block.py"]
    assert {name: found for name, found in homes.items() if len(found) > 1} == {}


def test_the_folders_of_tests_mirror_the_packages():
    folders = {path.parent.relative_to(TESTS) for path in TESTS.rglob("test_*.py")}
    unmatched = {
        folder.as_posix()
        for folder in folders
        if not (PACKAGE / folder).is_dir() and not (PACKAGE / f"{folder}.py").is_file()
    }
    # These two test deployments of the whole product.
    assert unmatched == {"cluster", "compose"}


def test_the_architecture_page_names_files_and_functions_that_exist():
    page = TESTS.with_name("docs").joinpath("architecture.md").read_text(encoding="utf-8")
    for path in re.findall(r"`([\w/]+(?:/|\.py))`", page):
        assert (PACKAGE / path).exists() or TESTS.parent.joinpath(path).exists(), path
    steps = re.findall(r"\| `([\w/]+\.py)` \| `([\w.]+)`", page)
    assert len(steps) > 20
    for path, name in steps:
        defined = {getattr(node, "name", None) for node in ast.walk(MODULES[path])}
        assert set(name.split(".")) <= defined, name
