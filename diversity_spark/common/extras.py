"""Importing the packages that only some inputs and outputs need."""

import importlib
from types import ModuleType

from diversity_spark.common.errors import InputError


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """The optional `module`, or an error with the line that installs the `extra` that brings it.

    `purpose` is the subject of the message, such as "Reading a LAS file".
    """
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        # A package that is there but broken needs its own cause told.
        is_absent = isinstance(error, ModuleNotFoundError) and error.name in (package, module)
        cause = "" if is_absent else f", which does not load ({error!r})"
        raise InputError(
            f"{purpose} needs {package}{cause}. Run `pip install 'diversity-spark[{extra}]'`, "
            "on a cluster for the executors too."
        ) from error
