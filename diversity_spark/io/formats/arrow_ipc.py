"""The reader of Arrow IPC. A file's splits are runs of record batches; a stream is one split."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pyarrow as pa

from diversity_spark.io.formats.files import File, damaged, is_local, open_file
from diversity_spark.io.formats.source import (
    FileReader,
    ReaderAndSplits,
    Split,
    bounded,
    even_splits,
)

FILE_MAGIC, STREAM_MAGIC = b"ARROW1", b"\xff\xff\xff\xff"


@dataclass(frozen=True)
class IpcReader(FileReader):
    """A reader of Arrow's IPC file format, or of its stream format if `is_stream`."""

    is_stream: bool

    def read(self, split: Split, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        for stored in self._stored(split, columns):
            batch = stored.select(columns)
            batch.validate(full=True)  # Arrow trusts a file's offsets, and wrong ones would crash.
            yield from bounded(batch)

    def locate(self, split: Split, offset: int, before: Sequence[Split]) -> str:
        earlier = sum(len(batch) for part in before for batch in self._stored(part, []))
        return f"row {earlier + offset + 1:,}"

    def _stored(self, split: Split, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        wanted = [self.schema.get_field_index(name) for name in columns] or [0]
        options = pa.ipc.IpcReadOptions(use_threads=False, included_fields=wanted)
        with _opened(split.path) as handle:
            if self.is_stream:
                yield from pa.ipc.open_stream(handle, options=options)
            else:
                file = pa.ipc.open_file(handle, options=options)
                yield from map(file.get_batch, range(split.start, split.stop))


def _opened(path: str) -> pa.NativeFile:
    # Mapped, so that one huge record batch takes no memory of its own.
    return pa.memory_map(path) if is_local(path) else open_file(path)


def open_ipc(file: File) -> ReaderAndSplits:
    with _opened(file.path) as handle:
        is_stream = handle.read(len(FILE_MAGIC)) != FILE_MAGIC
        handle.seek(0)
        opened = pa.ipc.open_stream(handle) if is_stream else pa.ipc.open_file(handle)
        reader = IpcReader(opened.schema, is_stream)
        count = 1 if is_stream else opened.num_record_batches
    if not len(reader.schema):
        raise damaged(file.path, "it has no columns")
    return reader, even_splits(file.path, count, file.size)
