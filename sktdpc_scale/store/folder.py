"""One stage's part of the store: Zarr arrays written a part at a time, and private records."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numcodecs import blosc
from numpy.typing import NDArray

from sktdpc_scale.store.backends import Backend, Blob
from sktdpc_scale.store.packs import Pack, write_pack

Array = NDArray[Any]
Record = dict[str, Any]  # Of arrays, and values that JSON can hold.
BLOSC_LEVEL = 1


class Layout(NamedTuple):
    """Part p of an array starts at p * slot, and is read in chunks."""

    slot: int
    chunk: int  # A power of two that divides `slot`.


def is_compressed(dtype: np.dtype[Any]) -> bool:
    """Integers shrink severalfold. Floats shrink too little to repay the time."""
    return dtype.kind in "iu"


def _bytes_of(array: Array) -> Blob:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8).data


@dataclass(frozen=True)
class Folder:
    backend: Backend
    path: str

    @property
    def scratch(self) -> "Folder":
        """For what is deleted when the stage is done."""
        return Folder(self.backend, f"{self.path}/private/scratch")

    @property
    def passing(self) -> "Folder":
        """For what later stages of the same run read, and then delete."""
        return Folder(self.backend, f"{self.path}/private/passing")

    def array_key(self, name: str, part: int, ndim: int = 1) -> str:
        return f"{self.path}/{name}/c/{part}" + "/0" * (ndim - 1)

    def record_key(self, name: str) -> str:
        return f"{self.path}/private/{name}"

    def write(self, name: str, part: int, array: Array, layout: Layout) -> None:
        chunks = []
        for start in range(0, max(1, len(array)), layout.chunk):
            chunk = array[start : start + layout.chunk]
            if len(chunk) < layout.chunk:
                chunk = np.zeros((layout.chunk, *array.shape[1:]), array.dtype)
                chunk[: len(array) - start] = array[start:]
            if is_compressed(array.dtype):
                flat = np.ascontiguousarray(chunk).reshape(-1)
                chunks.append([blosc.compress(flat, b"lz4", BLOSC_LEVEL, blosc.SHUFFLE)])
            else:
                chunks.append([_bytes_of(chunk)])
        note = {"dtype": array.dtype.name, "shape": array.shape, **layout._asdict()}
        key = self.array_key(name, part, array.ndim)
        write_pack(self.backend, key, chunks, note, layout.slot // layout.chunk)

    def read(
        self, name: str, part: int, chunks: Sequence[int] | Array | None = None, ndim: int = 1
    ) -> Array:
        """A whole part, or some of its chunks, in rising order, end to end."""
        pack = Pack(self.backend, self.array_key(name, part, ndim), whole=chunks is None)
        numbers = range(len(pack)) if chunks is None else [int(number) for number in chunks]
        (length, *rest), size = pack.note["shape"], pack.note["chunk"]
        out = np.empty((len(numbers), size, *rest), pack.note["dtype"])
        for target, blob in zip(out, pack.chunks(numbers), strict=True):
            if is_compressed(out.dtype):
                blosc.decompress(blob, target)
            else:
                target.reshape(-1)[:] = np.frombuffer(blob, out.dtype)
        padding = max(0, (numbers[-1] + 1) * size - length)
        return out.reshape(-1, *rest)[: len(numbers) * size - padding]

    def take(self, name: str, ids: Array, layout: Layout, ndim: int = 1) -> Array:
        """The entries at some positions of the whole array. Reads only their chunks."""
        out = None
        for part, where in group_by(ids // layout.slot):
            number, within = np.divmod(ids[where] - part * layout.slot, layout.chunk)
            needed = np.bincount(number) > 0
            data = self.read(name, part, np.flatnonzero(needed), ndim)
            found = data.take((np.cumsum(needed) - 1)[number] * layout.chunk + within, axis=0)
            if len(where) == len(ids):
                return found
            if out is None:
                out = np.empty((len(ids), *data.shape[1:]), data.dtype)
            out[where] = found
        return self.read(name, 0, [0], ndim)[:0] if out is None else out

    def put(self, name: str, *records: Record) -> None:
        """Write records to one file, from which each can be read alone."""
        write_pack(self.backend, self.record_key(name), [_encode(each) for each in records], {})

    def get(self, name: str, index: int = 0) -> Record:
        (blob,) = Pack(self.backend, self.record_key(name), whole=False).chunks([index])
        return _decode(blob)


def group_by(keys: Array) -> Iterator[tuple[int, Array]]:
    """Each distinct key, rising, with the positions that hold it."""
    order = np.argsort(keys, kind="stable")
    if len(order):
        for where in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
            yield int(keys[where[0]]), where


def _encode(record: Record) -> list[Blob]:
    arrays = {name: value for name, value in record.items() if isinstance(value, np.ndarray)}
    header = {
        "values": {name: value for name, value in record.items() if name not in arrays},
        "arrays": [[name, array.dtype.name, array.shape] for name, array in arrays.items()],
    }
    text = json.dumps(header).encode()
    return [len(text).to_bytes(8, "little"), text, *map(_bytes_of, arrays.values())]


def _decode(blob: Blob) -> Record:
    offset = 8 + int.from_bytes(blob[:8], "little")
    header = json.loads(bytes(blob[8:offset]))
    record: Record = header["values"]
    for name, dtype, shape in header["arrays"]:
        array = record[name] = np.empty(shape, dtype)
        array.reshape(-1).view(np.uint8)[:] = np.frombuffer(blob, np.uint8, array.nbytes, offset)
        offset += array.nbytes
    return record
