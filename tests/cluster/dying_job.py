"""jobs/select_diverse.py, with the driver and its JVM killed halfway through the output."""

import io
import os
import signal

from diversity_spark.cli.commands import select
from diversity_spark.io.formats import encoders


def write_half(tables, schema, file, write=encoders._write_parquet):
    write(tables, schema, whole := io.BytesIO())
    file.write(whole.getvalue()[: whole.tell() // 2])
    file.flush()
    os.killpg(0, signal.SIGKILL)


if __name__ == "__main__":
    encoders._write_parquet = write_half
    select()
