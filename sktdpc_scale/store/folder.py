"""One stage's part of the store: Zarr arrays written a part at a time, and private records."""

import itertools
import json
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numcodecs import blosc
from numpy.typing import DTypeLike, NDArray

from sktdpc_scale.store import activity
from sktdpc_scale.store.backends import Backend, Blob
from sktdpc_scale.store.packs import Pack, write_pack

Array = NDArray[Any]
Record = dict[str, Any]  # Of arrays, and values that JSON can hold.
BLOSC_LEVEL = 1
COARSE_CHUNK = 1 << 16
_SCRATCH, _PASSING = "/private/scratch", "/private/passing"
_SHORT = 1 << 12
_SHORT_COPY = 1 << 18  # Bytes that are not worth handing over the GIL for.


class Layout(NamedTuple):
    """Part p of an array starts at p * slot, and is read in chunks."""

    slot: int
    chunk: int  # A power of two that divides `slot`.

    @property
    def coarse(self) -> "Layout":
        """For integers that are mostly read whole: each chunk's coding hands over the GIL."""
        return Layout(self.slot, max(self.chunk, math.gcd(self.slot, COARSE_CHUNK)))


def is_compressed(note: Record) -> bool:
    """Integers shrink severalfold. Floats shrink too little to repay the time."""
    return np.dtype(note["dtype"]).kind in "iu" and "read_as" not in note


def _squeezed(array: Array) -> Blob:
    return blosc.compress(array.ravel(), b"lz4", BLOSC_LEVEL, blosc.SHUFFLE)


def _bytes_of(array: Array) -> Blob:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8).data


@dataclass(frozen=True)
class Folder:
    backend: Backend
    path: str

    @property
    def scratch(self) -> "Folder":
        """For what is deleted when the stage is done."""
        return Folder(self.backend, self.path + _SCRATCH)

    @property
    def passing(self) -> "Folder":
        """For what later stages of the same run read, and then delete."""
        return Folder(self.backend, self.path + _PASSING)

    def array_key(self, name: str, part: int, ndim: int = 1) -> str:
        return f"{self.path}/{name}/c/{part}" + "/0" * (ndim - 1)

    def record_key(self, name: str) -> str:
        return f"{self.path}/private/{name}"

    def write(
        self, name: str, part: int, array: Array, layout: Layout, narrow: DTypeLike | None = None
    ) -> None:
        """The array must not be changed afterwards.

        Integers that must all fit a `narrow` type are kept in that, and not compressed.
        """
        kind, key = np.dtype(narrow or array.dtype), self.array_key(name, part, array.ndim)
        if not np.can_cast(array.dtype, kind):
            bounds = np.iinfo(kind.name)
            if array.min(initial=0) < bounds.min or array.max(initial=0) > bounds.max:
                raise OverflowError(f"{key} has values that do not fit {kind}.")

        def entry() -> tuple[Array, DTypeLike, int]:
            return _compact(array, narrow), array.dtype, layout.chunk

        if not self._holds(key, entry, array.size * kind.itemsize):
            self.write_out(name, part, array, layout, narrow)

    def hold(self, name: str, part: int, array: Array, layout: Layout) -> bool:
        """Keep an array that has no file of its own, if there is room. It must not be changed."""
        held, key = self.backend.held, self.array_key(name, part, array.ndim)
        return bool(
            held and held.keep(key, lambda: (array, array.dtype, layout.chunk), array.nbytes)
        )

    def held(self, name: str, part: int, ndim: int = 1) -> Array | None:
        """The array itself, which must not be changed, and may be in a narrower type."""
        return (self._held(self.array_key(name, part, ndim)) or [None])[0]

    def _holds(self, key: str, make: Callable[[], Any], size: int) -> bool:
        """Keep a file's content in memory if there is room. Returns whether it needs no file."""
        if not (self.backend.held and self.backend.held.keep(key, make, size)):
            return False
        activity.raise_if_stopped()
        if is_brief := self.path.endswith((_SCRATCH, _PASSING)):
            activity.note_written(key)  # So that its task gets no marker.
        return is_brief or not self.backend.needs_files

    def _held(self, key: str) -> Any:
        return self.backend.held and self.backend.held.get(key)

    def write_out(
        self, name: str, part: int, array: Array, layout: Layout, narrow: DTypeLike | None = None
    ) -> None:
        """As `write`, for what no stage will read."""
        kept = np.dtype(narrow or array.dtype)
        note = {"dtype": kept.name, "shape": array.shape, **layout._asdict()}
        if narrow is not None:
            note["read_as"] = array.dtype.name
        chunks, coded = [], _squeezed if is_compressed(note) else _bytes_of
        for start in range(0, max(1, len(array)), layout.chunk):
            chunk = array[start : start + layout.chunk]
            if len(chunk) < layout.chunk:
                chunk = np.zeros((layout.chunk, *array.shape[1:]), kept)
                chunk[: len(array) - start] = array[start:]
            chunks.append([coded(chunk.astype(kept, copy=False))])
        key = self.array_key(name, part, array.ndim)
        write_pack(self.backend, key, chunks, note, layout.slot // layout.chunk)

    def read(
        self, name: str, part: int, chunks: Sequence[int] | Array | None = None, ndim: int = 1
    ) -> Array:
        """A whole part, or some of its chunks, in rising order, end to end."""
        if held := self._held(self.array_key(name, part, ndim)):
            array, kind, size = held
            if chunks is None:
                return _own(array, kind)
            return np.concatenate([array[c * size : (c + 1) * size] for c in chunks], dtype=kind)
        whole = chunks is None and self.backend.is_remote  # To save a request.
        pack = Pack(self.backend, self.array_key(name, part, ndim), whole)
        return _decoded(pack, range(len(pack)) if chunks is None else list(map(int, chunks)))

    def look(self, name: str, part: int) -> Array:
        """As `read`, for a column that will not be changed."""
        if held := self._held(self.array_key(name, part)):
            return held[0].astype(held[1], copy=False)
        return self.read(name, part)

    def read_before(self, name: str, part: int, more: Array) -> Array:
        """A whole part, followed by more of its type."""
        own = self.held(name, part)
        return np.concatenate(
            [self.read(name, part) if own is None else own, more], dtype=more.dtype
        )

    def take(self, name: str, ids: Array, layout: Layout, ndim: int = 1) -> Array:
        """The entries at some positions of the whole array. Reads only their chunks."""

        def from_part(part: int, where: Array) -> tuple[Array, Array]:
            if held := self._held(self.array_key(name, part, ndim)):
                found = held[0].take(ids[where] - part * layout.slot, axis=0)
                return where, found.astype(held[1], copy=False)
            pack = Pack(self.backend, self.array_key(name, part, ndim), whole=False)
            size = pack.note["chunk"]
            number, within = np.divmod(ids[where] - part * layout.slot, size)
            needed = np.bincount(number) > 0
            data = _decoded(pack, needed.nonzero()[0].tolist())
            return where, data.take((needed.cumsum() - 1)[number] * size + within, axis=0)

        each = self.backend.each if ndim == 1 else itertools.starmap  # Vectors are large.
        out = None
        for where, found in each(from_part, positions_of(ids // layout.slot)):
            if len(where) == len(ids):
                return found
            if out is None:
                out = np.empty((len(ids), *found.shape[1:]), found.dtype)
            out[where] = found
        return self.read(name, 0, [0], ndim)[:0] if out is None else out

    def put(self, name: str, *records: Record, squeeze: bool = False, fixed: bool = False) -> None:
        """Write records to one file, from which each can be read alone.

        `fixed` promises that neither the writer nor any reader changes their arrays.
        """
        size = sum(array.nbytes for each in records for array in _split(each)[1].values())

        def entry() -> list[_Kept]:
            return [_Kept.of(each, fixed) for each in records]

        if not self._holds(self.record_key(name), entry, size):
            self.put_out(name, *records, squeeze=squeeze)

    def put_out(self, name: str, *records: Record, squeeze: bool = False) -> None:
        """As `put`, for what only a later run will read."""
        chunks = [_encode(each, squeeze) for each in records]
        write_pack(self.backend, self.record_key(name), chunks, {})

    def get(self, name: str, index: int = 0) -> Record:
        if held := self._held(self.record_key(name)):
            return held[index].record()
        (blob,) = Pack(self.backend, self.record_key(name), whole=False).chunks([index])
        return _decode(blob)

    def get_each(self, addresses: Iterable[tuple[str, int]]) -> Iterator[Record]:
        return self.backend.each(self.get, addresses)


def _compact(array: Array, narrow: DTypeLike | None) -> Array:
    """For holding. Fresh memory costs more than a cast, and a part would keep its whole alive."""
    if narrow is None and array.dtype == np.int64 and array.ndim == 1 and len(array) > _SHORT:
        narrow = np.min_scalar_type(min(int(array.min()), ~int(array.max())))
    is_part = array.ndim == 1 and getattr(array.base, "nbytes", 0) > array.nbytes + _SHORT
    return array.astype(narrow or array.dtype, order="C", copy=is_part)


def _own(array: Array, kind: DTypeLike) -> Array:
    """Tasks change the columns that they read, but never vectors or lists."""
    return array.astype(kind, order="C", copy=array.ndim == 1)


class _Kept(NamedTuple):
    """A record in memory. It gives what a file would, in the types that JSON has."""

    values: str
    arrays: dict[str, Array]
    is_fixed: bool

    @classmethod
    def of(cls, record: Record, is_fixed: bool) -> "_Kept":
        values, arrays = _split(record)
        return cls(json.dumps(values), arrays if is_fixed else _copied(arrays), is_fixed)

    def record(self) -> Record:
        return json.loads(self.values) | (self.arrays if self.is_fixed else _copied(self.arrays))


def _split(record: Record) -> tuple[Record, dict[str, Array]]:
    """What JSON can hold, and the arrays."""
    arrays = {name: each for name, each in record.items() if isinstance(each, np.ndarray)}
    return {name: each for name, each in record.items() if name not in arrays}, arrays


def _copied(arrays: dict[str, Array]) -> dict[str, Array]:
    return {name: array.copy() for name, array in arrays.items()}


def _decoded(pack: Pack, numbers: Sequence[int]) -> Array:
    note = pack.note
    (length, *rest), size, kept = note["shape"], note["chunk"], np.dtype(note["dtype"])
    out = np.empty((len(numbers), size * math.prod(rest)), kept)
    if is_compressed(note):
        for target, blob in zip(out, pack.chunks(numbers), strict=True):
            blosc.decompress(blob, target)
    else:
        pack.fill(numbers, out.view(np.uint8))
    out = out.astype(note.get("read_as", kept), copy=False)
    padding = max(0, (numbers[-1] + 1) * size - length)
    return out.reshape(-1, *rest)[: len(numbers) * size - padding]


def positions_of(keys: Array) -> Iterator[tuple[int, Array]]:
    """Each distinct key, rising, with the positions that hold it."""
    if len(keys):
        order = keys.argsort(kind="stable")
        rising = keys[order]
        edges = [0, *((rising[1:] != rising[:-1]).nonzero()[0] + 1).tolist(), len(keys)]
        for start, stop in itertools.pairwise(edges):
            yield int(rising[start]), order[start:stop]


def _encode(record: Record, squeeze: bool) -> list[Blob]:
    values, arrays = _split(record)
    header: Record = {
        "values": values,
        "arrays": [[name, array.dtype.str, array.shape] for name, array in arrays.items()],
    }
    blobs = {name: _bytes_of(array) for name, array in arrays.items()}
    if squeeze:
        small = {n: _squeezed(a) for n, a in arrays.items() if a.size and a.dtype.kind in "iu"}
        header["squeezed"], blobs = {n: len(blob) for n, blob in small.items()}, blobs | small
    text = json.dumps(header).encode()
    return [len(text).to_bytes(8, "little"), text, *blobs.values()]


def _decode(blob: Blob) -> Record:
    offset = 8 + int.from_bytes(blob[:8], "little")
    header = json.loads(str(blob[8:offset], "utf-8"))
    record: Record = header["values"]
    for name, dtype, shape in header["arrays"]:
        array = record[name] = np.empty(shape, dtype)
        if size := header.get("squeezed", {}).get(name):
            blosc.decompress(blob[offset : offset + size], array)
        elif (size := array.nbytes) > _SHORT_COPY or array.dtype.kind in "Mm":
            array.reshape(-1).view(np.uint8)[:] = np.frombuffer(blob, np.uint8, size, offset)
        elif size:
            array.data.cast("B")[:] = blob[offset : offset + size]
        offset += size
    return record
