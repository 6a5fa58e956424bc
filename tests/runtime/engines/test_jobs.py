import traceback

import pytest

from diversity_spark.common.errors import StorageError
from diversity_spark.runtime.engines.spark.jobs import cause

JAVA = "org.apache.spark.SparkException: Job aborted\nCaused by: java.io.IOException: gone"


@pytest.mark.parametrize(
    ("error", "expected"),
    [
        (StorageError("The temporary folder has no room."), "The temporary folder has no room."),
        (ValueError("odd"), "ValueError: odd"),
    ],
)
def test_the_error_of_a_task_is_preferred_to_those_of_java(error, expected):
    assert cause("".join(traceback.format_exception(error)) + JAVA) == expected


def test_without_a_python_error_the_cause_is_the_last_of_java():
    assert cause(JAVA) == "java.io.IOException: gone"
