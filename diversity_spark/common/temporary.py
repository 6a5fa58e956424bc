"""The error for a temporary folder that is full."""

import errno
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

from diversity_spark.common.errors import StorageError

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def writing_temporary_files(spark_folder: str | None = None) -> Iterator[None]:
    """Turn a lack of room into an error that names the temporary folder and how to choose another.

    The folder is Python's own, unless the block writes to an executor's `spark_folder`.
    """
    try:
        yield
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        setting = "spark.local.dir" if spark_folder else "TMPDIR"
        raise StorageError(
            f"The temporary folder {spark_folder or tempfile.gettempdir()} has no room "
            f"({error.strerror}). Free some space there, or set {setting} to a larger folder."
        ) from error
