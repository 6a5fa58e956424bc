"""Decompressing text files, detecting their encoding, and decoding them to UTF-8."""

import codecs
import io
import re
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import IO

import pyarrow as pa

from diversity_spark.common.errors import DiversityWarning, InputError, shown

# A longer row is taken for a quote that is never closed, which could otherwise fill the memory.
MAX_LINE_BYTES = 32 * 2**20
# Larger chunks need fewer Python calls for each row; smaller ones take less memory in each task.
CHUNK_BYTES = 4 * 2**20
# A file's head has at least this many bytes and lines. More would show the layout more surely, but
# the head of every file in a folder is read.
HEAD_BYTES, _HEAD_LINES = 2**17, 24

_COMPRESSIONS = ((b"\x1f\x8b", "gzip"), (b"\x28\xb5\x2f\xfd", "zstd"))
_BZIP2 = re.compile(rb"BZh\d1AY&SY")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CONTROL = re.compile(rb"[\0\2-\x08\x0e-\x19]")
_AS_WINDOWS = "diversity-spark-cp1252"


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    # Windows itself reads the five bytes that cp1252 leaves out as the code points of their values.
    stray = error.object[error.start : error.start + 1]
    return stray.decode("cp1252", "ignore") or stray.decode("latin-1"), error.start + 1


codecs.register_error(_AS_WINDOWS, _as_windows)


@dataclass(frozen=True)
class TextStorage:
    """How a file stores its text: the compression, the encoding and the byte that ends a line.

    `stated` says that the encoding is certain, as from --encoding or a UTF-16 byte order mark, so
    that invalid bytes are an error. Otherwise invalid bytes are read as cp1252.
    """

    compression: str | None
    encoding: str
    stated: bool
    newline: bytes = b"\n"

    @property
    def seekable(self) -> bool:
        """Whether reading may start after any newline byte."""
        shifting = self.encoding.startswith(("utf-16", "utf-32", "utf-7", "iso2022", "hz"))
        return not self.compression and not shifting


@dataclass(frozen=True)
class TextHead:
    """The start of a text file, decoded to UTF-8, from which its format and layout are detected.

    `text` has whole lines, and `unfinished` has the start of the line after them. `is_all` says
    that `text` is the whole file.
    """

    path: str
    storage: TextStorage
    text: bytes
    is_all: bool
    unfinished: bytes = b""

    def lines(self, most: int) -> list[bytes]:
        """The first lines, each with its ending."""
        return self.text.splitlines(keepends=True)[:most]


def plain_name(path: str) -> str:
    """The path in lower case, without a compression suffix such as .gz."""
    return re.sub(r"\.(gz|gzip|bz2|zst)$", "", path.lower())


def compression_of(start: bytes) -> str | None:
    found = (name for magic, name in _COMPRESSIONS if start.startswith(magic))
    return "bz2" if _BZIP2.match(start) else next(found, None)


def chunks_of(
    stream: IO[bytes] | io.RawIOBase | pa.NativeFile,
    compression: str | None,
    limit: int | None = None,
) -> Iterator[bytes]:
    """The stream's next `limit` bytes, or all that it decompresses to. The first chunk is small."""
    if compression:
        stream, limit = pa.CompressedInputStream(stream, compression), None
    size, left = HEAD_BYTES, 2**63 if limit is None else limit
    while left and (chunk := stream.read(min(size, left))):
        size, left = min(4 * size, CHUNK_BYTES), left - len(chunk)
        yield chunk
    if limit is not None and left:
        raise OSError("it has shrunk since it was opened")


def read_head(
    path: str, chunks: Iterator[bytes], compression: str | None, encoding: str | None
) -> tuple[TextHead, Iterator[bytes]]:
    """Read the head of a text. Also return an iterator over all `chunks`, from the start again."""
    raw, is_all = b"", True
    for chunk in chunks:
        raw += chunk
        enough = max(raw.count(b"\n"), raw.count(b"\r")) > _HEAD_LINES or len(raw) > MAX_LINE_BYTES
        if enough and len(raw) >= HEAD_BYTES:
            is_all = False
            break
    storage = TextStorage(compression, *_encoding_of(path, raw, encoding))
    text = b"".join(decoded(path, [raw], storage, is_all)).removeprefix(codecs.BOM_UTF8)
    if is_binary(text):
        kind = "a zip archive or an Excel workbook" if text.startswith(b"PK") else "binary"
        raise InputError(
            f"{path} is {kind}, in no format known here; save it as Parquet or CSV, or give "
            "--format or --encoding."
        )
    # Old Mac programs end lines with a lone carriage return, and keep newlines for inside cells.
    if text.count(b"\r") > 2 * text.count(b"\r\n") and b"\n" not in text.partition(b"\r")[0]:
        storage = replace(storage, newline=b"\r")
    whole = len(text) if is_all else text.rfind(storage.newline) + 1
    return TextHead(path, storage, text[:whole], is_all, text[whole:]), chain([raw], chunks)


def is_binary(data: bytes) -> bool:
    controls = len(_CONTROL.findall(data, 0, 4096))
    return controls > 1 + len(data[:4096]) // 25 or data.startswith((b"PK\x03\x04", b"%PDF"))


def too_long(where: str) -> InputError:
    return InputError(
        f"{where} runs past the limit of {MAX_LINE_BYTES // 2**20} MB a row; "
        "check for a quote that is never closed, or give the right --format."
    )


def _encoding_of(path: str, raw: bytes, given: str | None) -> tuple[str, bool]:
    """The encoding of a text that starts with `raw`, and whether that encoding is certain."""
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name, name != "utf-8"
    odd, even = raw[1:512:2].count(0), raw[:512:2].count(0)
    wide = "utf-16-le" if odd > even else "utf-16-be"
    if given:
        try:
            "a".encode(given)
        except (LookupError, ValueError):
            raise InputError(
                f"--encoding {shown(given)} is unknown; try utf-8, utf-16, cp1252 or cp1251."
            ) from None
        name = codecs.lookup(given).name
        return {"utf-16": wide, "utf-8-sig": "utf-8"}.get(name, name), True
    if max(odd, even) > len(raw[:512]) // 4 > 4 * min(odd, even):
        return wide, True
    if raw.isascii():
        return "utf-8", False
    if is_binary(raw):
        return "cp1252", False
    text = codecs.getincrementaldecoder("utf-8")("surrogateescape").decode(raw)
    stray = len(re.findall("[\udc80-\udcff]", text))
    if 2 * stray <= len(text) - len(text.encode("ascii", "ignore")):
        return "utf-8", False
    # Western words have an accent here and there; in other scripts whole words are beyond ASCII.
    if 2 * sum(map(len, re.findall(rb"[\x80-\xff]{3,}", raw))) > stray:
        raise InputError(
            f"{path} is neither UTF-8 nor Western European text; name its code page with "
            "--encoding, such as cp1251, cp932 or gbk."
        )
    _warn_of_guess(path)
    return "cp1252", False


def _warn_of_guess(path: str) -> None:
    warnings.warn(
        f"{path} is not UTF-8 and is read as Windows-1252; if text looks wrong, give --encoding.",
        DiversityWarning,
        stacklevel=2,
    )


def decoded(
    path: str, chunks: Iterable[bytes], storage: TextStorage, whole: bool = True
) -> Iterator[bytes]:
    """The chunks as UTF-8. If they are not the `whole` text, they may end inside a character."""
    lenient = not storage.stated and storage.encoding != "utf-8"
    decoder = codecs.getincrementaldecoder(storage.encoding)(_AS_WINDOWS if lenient else "strict")
    for chunk in chain(chunks, [b""]) if whole else chunks:
        state = decoder.getstate()
        if storage.encoding in ("utf-8", "cp1252") and not state[0] and chunk.isascii():
            yield chunk
            continue
        try:
            yield decoder.decode(chunk, not chunk).encode()
        except UnicodeError as error:
            if storage.stated:
                raise InputError(
                    f"{path} is not valid {storage.encoding} ({getattr(error, 'reason', error)}); "
                    "it is cut short, or needs another --encoding."
                ) from None
            _warn_of_guess(path)
            decoder.setstate(state)
            decoder.errors = _AS_WINDOWS
            yield decoder.decode(chunk, not chunk).encode()
