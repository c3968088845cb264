"""The store's one file format: a Zarr shard with a note. docs/store-format.md specifies it.

Shards are coded here and not by the `zarr` package, which reads a missing chunk as zeros, and
whose single event loop would serialise the tasks.
"""

import contextlib
import itertools
import json
import struct
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import google_crc32c
import numpy as np
from numpy.typing import NDArray

from sktdpc_scale.errors import DamagedStoreError
from sktdpc_scale.store import activity
from sktdpc_scale.store.backends import Backend, Blob
from sktdpc_scale.store.manifest import raise_if_replaced

_ABSENT = 2**64 - 1
_ENTRY = 16  # An offset and a length.
_FIRST_READ, _FIRST_REQUEST = 1 << 14, 1 << 16  # On a disk, and from an object store.


def _checksum(*blobs: Blob) -> bytes:
    value = 0
    for blob in blobs:
        value = google_crc32c.extend(value, np.frombuffer(blob, np.uint8))
    return struct.pack("<I", value)


def write_pack(
    backend: Backend,
    key: str,
    chunks: Sequence[Sequence[Blob]],
    note: dict[str, Any],
    slots: int | None = None,
) -> None:
    """Write chunks, each given in pieces, under an index with room for `slots` of them."""
    activity.raise_if_stopped()
    text = json.dumps({"key": key, **note}).encode()
    index = np.full((slots or len(chunks), 2), _ABSENT, "<u8")
    offset = index.nbytes + 4 + len(text) + 8
    body: list[Blob] = []
    for i, pieces in enumerate(chunks):
        length = sum(map(len, pieces)) + 4
        index[i] = offset, length
        offset += length
        body += [*pieces, _checksum(*pieces)]
    table = index.tobytes()
    tail = text + struct.pack("<I", len(index))
    backend.write(key, [table, _checksum(table), tail, _checksum(tail), *body])
    activity.note_written(key)


class Pack:
    """A file being read. With `whole`, one request fetches all of it."""

    def __init__(self, backend: Backend, key: str, whole: bool) -> None:
        self.backend, self.key = backend, key
        first = _FIRST_REQUEST if backend.is_remote else _FIRST_READ
        self._head = self._read(0, None if whole else first)
        # The first chunk starts where the header ends, and the header ends with the index's size.
        end = int.from_bytes(self._head[:8], "little")
        if not _ENTRY + 12 <= end < 1 << 30:
            raise self._damaged("has a damaged index")
        if end > len(self._head):
            self._head = self._read(0, end)
        size = _ENTRY * int.from_bytes(self._head[end - 8 : end - 4], "little")
        table = self._checked(self._head[: size + 4], "has a damaged index")
        tail = self._checked(self._head[size + 4 : end], "has a damaged index")
        self.note: dict[str, Any] = json.loads(str(tail[:-4], "utf-8"))
        if self.note["key"] != key:
            raise self._damaged(f"holds the data of {self.note['key']}")
        self._table = table

    def __len__(self) -> int:
        return sum(offset != _ABSENT for offset, _ in struct.iter_unpack("<QQ", self._table))

    def _span(self, number: int) -> tuple[int, ...]:
        """A chunk's offset and length."""
        return struct.unpack_from("<QQ", self._table, _ENTRY * number)

    def chunks(self, wanted: Iterable[int]) -> Iterable[Blob]:
        """The checked bytes of some chunks. Neighbours in the file are fetched together."""
        numbers = list(wanted)
        data, base = self._head, 0
        for position, number in enumerate(numbers):
            offset, length = self._span(number)
            if offset < base or offset + length > base + len(data):
                last = position
                while last + 1 < len(numbers) and numbers[last + 1] == numbers[last] + 1:
                    last += 1
                data, base = self._read(offset, sum(self._span(numbers[last]))), offset
            blob = data[offset - base : offset - base + length]
            yield self._checked(blob, f"fails its checksum in inner chunk {number}")

    def fill(self, wanted: Sequence[int], out: NDArray[np.uint8]) -> None:
        """As `chunks`, where all have one length: straight into a row of `out` for each."""
        edges = [i for i, number in enumerate(wanted) if not i or wanted[i - 1] != number - 1]
        rows, sums = list(out), np.zeros((len(out), 4), np.uint8)
        for start, stop in itertools.pairwise([*edges, len(wanted)]):
            offset, length = self._span(wanted[start])
            size = length * (stop - start)
            if offset + size <= len(self._head):
                held = np.frombuffer(self._head, np.uint8, size, offset).reshape(-1, length)
                out[start:stop], sums[start:stop] = held[:, :-4], held[:, -4:]
                continue
            pairs = zip(rows[start:stop], sums[start:stop], strict=True)
            with self._reading():
                done = self.backend.read_into(self.key, offset, [*itertools.chain(*pairs)])
            if done < size:
                raise self._damaged(
                    f"fails its checksum in inner chunk {wanted[start + done // length]}"
                )
        for number, row, value in zip(wanted, rows, sums.view("<u4")[:, 0].tolist(), strict=True):
            if google_crc32c.value(row) != value:
                raise self._damaged(f"fails its checksum in inner chunk {number}")

    def check(self) -> None:
        for _ in self.chunks(range(len(self))):
            pass

    def copy_to(self, target: Backend) -> None:
        """Copy a file that was opened whole."""
        self.check()
        target.write(self.key, [self._head])

    def _read(self, start: int, stop: int | None) -> memoryview:
        with self._reading():
            return memoryview(self.backend.read(self.key, start, stop))

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        activity.raise_if_stopped()
        try:
            yield
        except FileNotFoundError:
            if self.backend.lasting and not self.backend.token:
                raise_if_replaced(self.backend, self.key)
            raise self._damaged("is missing") from None

    def _checked(self, blob: Blob, complaint: str) -> Blob:
        if len(blob) <= 4 or _checksum(blob[:-4]) != blob[-4:]:
            raise self._damaged(complaint)
        return blob[:-4]

    def _damaged(self, complaint: str) -> DamagedStoreError:
        return DamagedStoreError(
            f"{self.backend.name}: the chunk {self.key} {complaint}. "
            "Run the clustering again on this store to repair it."
        )


def fault(backend: Backend, key: str) -> str | None:
    """What is wrong with a file, if anything."""
    try:
        Pack(backend.remembering(None), key, whole=True).check()
    except DamagedStoreError as error:
        return str(error)
    return None
