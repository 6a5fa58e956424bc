"""Keeps `python -m diversity_spark.engines.spark.java` working, since users' scripts call it.

Python looks for a module's submodules on its `__path__`, so the command finds the code in
`runtime/engines`. Nothing in the package imports this module.
"""

from diversity_spark.runtime import engines

__path__ = engines.__path__
