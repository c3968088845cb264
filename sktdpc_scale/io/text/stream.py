"""A text file as pieces of UTF-8 that end at the end of a line, whatever it was saved as."""

import codecs
import contextlib
import io
import re
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

import chardet
import numpy as np
from xopen import xopen

from sktdpc_scale.errors import InputError
from sktdpc_scale.io.files import File
from sktdpc_scale.store.urls import reaching

MAX_LINE_BYTES = 1 << 20
PIECE_BYTES = 6 << 20
_FIRST_BYTES = 2 * MAX_LINE_BYTES
_ENCODINGS = ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
_UTF_8 = ("utf-8", "utf-8-sig")
_NOT_ASCII = re.compile(rb"[\0\x80-\xff]")


class Piece(NamedTuple):
    data: bytes
    line: int  # The number of its first line, from 1.
    share: float  # Of the file, read so far.
    guessed_at: int = 0  # The line that showed the file to be in an 8-bit encoding, if one did.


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


@contextlib.contextmanager
def _unpacked(file: File) -> Iterator[tuple[IO[bytes], _Prefix]]:
    with file.open(in_order=True) as handle:
        prefix = _Prefix(handle, file.size)
        with xopen(io.BufferedReader(prefix), "rb", threads=0) as stream:
            yield stream, prefix


def encoding_of(data: bytes) -> tuple[str | None, int]:
    """The encoding of the first line that is not ASCII, if there is one, and where it starts."""
    if (data.isascii() and b"\0" not in data) or not (found := _NOT_ASCII.search(data)):
        return None, 0
    start = data.rfind(b"\n", 0, found.start()) + 1
    # In UTF-16 and UTF-32, which every zero byte may be part of, a byte 10 need not end a line.
    head = data[: min(len(data), 4096) // 4 * 4]
    sample = head if b"\0" in head else data[start:].partition(b"\n")[0]
    guess = chardet.detect(sample, include_encodings=_ENCODINGS)
    return codecs.lookup(guess["encoding"] or "utf-8").name, start


def first_bytes(file: File, encoding: str | None) -> tuple[bool, bytes, bytes]:
    """Whether a file is compressed, and its start: unpacked, and as text in UTF-8."""
    with reaching(file.name), _unpacked(file) as (stream, _):
        unpacked = stream.read(_FIRST_BYTES)
        is_packed = not isinstance(getattr(stream, "raw", None), _Prefix)
    text = unpacked.decode(encoding or encoding_of(unpacked[:4096])[0] or "utf-8", "replace")
    return is_packed, unpacked, text.removeprefix("\ufeff").encode()


def is_plain(file: File, encoding: str | None) -> bool:
    """Whether a file starts as UTF-8 that is not compressed, in lines that end in a line feed."""
    is_packed, unpacked, _ = first_bytes(file, encoding)
    name = codecs.lookup(encoding or encoding_of(unpacked)[0] or "utf-8").name
    return not is_packed and name in _UTF_8 and b"\n" in unpacked


def _bytes_between(
    file: File, size: int, start: int, stop: int
) -> Iterator[tuple[bytes, float, int]]:
    with file.open() as handle:
        handle.seek(start)
        stream = io.BufferedReader(_Prefix(handle, stop - start))
        while data := stream.read(size):
            yield data if start else data.removeprefix(codecs.BOM_UTF8), stop / file.size, 0
            start += len(data)


def _bytes(file: File, size: int, encoding: str | None) -> Iterator[tuple[bytes, float, int]]:
    """Also gives the share read, and the line on which an 8-bit encoding was guessed."""
    with _unpacked(file) as (stream, prefix):
        decoder, lines, guessed_at, mark = None, 0, 0, codecs.BOM_UTF8
        while data := stream.read(size):
            if encoding is None:
                data += stream.readline(MAX_LINE_BYTES)
                encoding, start = encoding_of(data)
                lines += data.count(b"\n", 0, start if encoding else None)
                guessed_at = lines + 1 if encoding == "cp1252" else 0
            if encoding and codecs.lookup(encoding).name not in _UTF_8:
                # What cannot be decoded matters only in a cell that is used, which then says so.
                decoder = decoder or codecs.getincrementaldecoder(encoding)("surrogateescape")
                data = decoder.decode(data).encode("utf-8", "surrogateescape")
            yield data.removeprefix(mark), 1 - prefix.left / file.size, guessed_at
            mark = b""
        if decoder:
            decoder.decode(b"", final=True)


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


def pieces(file: File, size: int, encoding: str | None, quoted: bool = True) -> Iterator[Piece]:
    """With `quoted`, a line's end inside quotes does not end a piece."""
    return _in_lines(file, _bytes(file, size, encoding), 1, quoted)


def pieces_between(file: File, start: int, stop: int, line: int) -> Iterator[Piece]:
    """Of a plain file, from the offset at which a line starts."""
    return _in_lines(file, _bytes_between(file, PIECE_BYTES, start, stop), line, True)


def _in_lines(
    file: File, stream: Iterator[tuple[bytes, float, int]], line: int, quoted: bool
) -> Iterator[Piece]:
    rest, old_mac, guessed_at = b"", None, 0
    while True:
        with reaching(f"{file} past line {line:,}"):
            if (read := next(stream, None)) is None:
                break
        data, share, guessed_at = read
        if old_mac is None:
            old_mac = b"\n" not in data and b"\r" in data[:-1]
        data = rest + (data.replace(b"\r", b"\n") if old_mac else data)
        _check_lengths(file, data, line)
        end = _last_line_end(data) if quoted else data.rfind(b"\n") + 1
        data, rest = data[:end], data[end:]
        if data:
            yield Piece(data, line, share, guessed_at)
            line += int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))
    if rest := rest.rstrip(b"\x1a"):
        yield Piece(rest, line, 1.0, guessed_at)


def decode(data: bytes) -> str:
    """A byte that is not UTF-8 stays, as a surrogate."""
    return data.decode(errors="surrogateescape")
