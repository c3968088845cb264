"""A text file as pieces of UTF-8 that end at the end of a line, whatever it was saved as."""

import bz2
import codecs
import gzip
import io
import lzma
import zlib
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

import numpy as np

from sktdpc_scale.errors import InputError
from sktdpc_scale.io.sources.files import File

MAX_LINE_BYTES = 1 << 20
_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Piece(NamedTuple):
    data: bytes
    line: int  # The number of its first line, from 1.
    share: float  # Of the file, read so far.


class _Prefix(io.RawIOBase):
    """The bytes that a file had when the run began."""

    def __init__(self, handle: IO[bytes], size: int) -> None:
        self.handle, self.left = handle, size

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        count: int = self.handle.readinto(memoryview(buffer)[: self.left])  # type: ignore[attr-defined]
        if self.left and not count:
            raise EOFError("it has become shorter since the run began")
        self.left -= count
        return count


def _encoding(file: File, start: bytes) -> str | None:
    """None for UTF-8, and for the 8-bit encodings that agree with it on numbers."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    start = start[:512]
    for encoding, zeros in ("utf-16-le", start[1::2]), ("utf-16-be", start[::2]):
        if zeros.count(0) > 0.8 * len(zeros):
            return encoding
    controls = sum(byte < 9 or 13 < byte < 26 for byte in start)
    if controls > max(1, len(start) // 50) or start.startswith(b"PK\3\4"):
        raise InputError(
            f"{file} is not a text, Parquet, .npy or Zarr file. Unpack it, or save it as CSV."
        )
    return None


def _bytes(file: File, size: int) -> Iterator[tuple[bytes, float]]:
    with file.open() as handle:
        prefix = _Prefix(handle, file.size)
        stream: Any = io.BufferedReader(prefix)
        magic = stream.peek(8)
        for mark, unpack in _UNPACKERS.items():
            if magic.startswith(mark):
                stream = unpack(stream)
        data = stream.read(size)
        encoding = _encoding(file, data)
        decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
        data = data.removeprefix(codecs.BOM_UTF8)
        while data:
            yield decoder.decode(data).encode() if decoder else data, 1 - prefix.left / file.size
            data = stream.read(size)


def _last_line_end(data: bytes) -> int:
    """Where the last whole line ends; if possible, outside quotes."""
    end = last = data.rfind(b"\n") + 1
    quotes = data.count(b'"', 0, end) if b'"' in data else 0
    while quotes % 2 and end and last - end < MAX_LINE_BYTES // 4:
        before = data.rfind(b"\n", 0, data.rfind(b'"', 0, end)) + 1
        quotes, end = quotes - data.count(b'"', before, end), before
    return end if end and last - end < MAX_LINE_BYTES // 4 else last


def _check_lengths(file: File, data: bytes, line: int) -> None:
    start = 0
    while len(data) - start > MAX_LINE_BYTES:
        if (end := data.rfind(b"\n", start, start + MAX_LINE_BYTES + 1)) < 0:
            line += data.count(b"\n", 0, start)
            raise InputError(
                f"{file}, line {line:,} is over the limit of {MAX_LINE_BYTES:,} bytes."
            )
        start = end + 1


def pieces(file: File, size: int) -> Iterator[Piece]:
    rest, line, old_mac = b"", 1, None
    try:
        for data, share in _bytes(file, size):
            if old_mac is None:
                old_mac = b"\n" not in data and b"\r" in data[:-1]
            data = rest + (data.replace(b"\r", b"\n") if old_mac else data)
            _check_lengths(file, data, line)
            end = _last_line_end(data)
            data, rest = data[:end], data[end:]
            if data:
                yield Piece(data, line, share)
                line += int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))
    except (EOFError, zlib.error, gzip.BadGzipFile, lzma.LZMAError, UnicodeError) as error:
        raise InputError(f"Cannot read {file} past line {line:,}: {error}.") from None
    if rest := rest.rstrip(b"\x1a"):
        yield Piece(rest, line, 1.0)


def decode(data: bytes) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")
