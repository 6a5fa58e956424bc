"""Checking a verb's outputs before its work, and publishing them after it."""

from importlib.util import find_spec

from diversity_spark.common.errors import InputError
from diversity_spark.common.options import Outputs
from diversity_spark.io.formats import writing


def check_outputs(options: Outputs) -> None:
    """Refuse, before any work, an output that could not be written."""
    if options.output:
        writing.check_output(options.output, overwrite=options.overwrite)
    check_reports(options)


def check_reports(options: Outputs, suffixes: tuple[str, ...] = (".json", ".html")) -> None:
    if len(set(options.report)) < len(options.report):
        raise InputError("--report names the same file twice.")
    for path in options.report:
        writing.check_output(path, overwrite=options.overwrite, suffixes=suffixes)
    # A zip given to --py-files brings no dependencies with it.
    if any(map(is_page, options.report)) and not find_spec("jinja2"):
        raise InputError("An HTML report needs Jinja2 on the driver: pip install jinja2.")


def is_page(path: str) -> bool:
    return path.lower().endswith(".html")
