"""LAS and LAZ: the input's points as they are, with the field ClusterID."""

import copy
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from sktdpc_scale.errors import InputError
from sktdpc_scale.io.files import File
from sktdpc_scale.io.formats.las import header_of, points_of
from sktdpc_scale.io.outputs.tabular import verify
from sktdpc_scale.io.outputs.targets import Outbox, suffix
from sktdpc_scale.store.activity import warn
from sktdpc_scale.store.folder import Array

FIELD = "ClusterID"


def check_alike(files: list[File]) -> None:
    """One file has one layout, one scale and one offset for all its points."""
    first = header_of(files[0])
    for file in files[1:]:
        header = header_of(file)
        is_same = (header.scales == first.scales).all() and (header.offsets == first.offsets).all()
        if not (is_same and header.point_format == first.point_format):
            raise InputError(
                f"{file} has other fields, scales or offsets than {files[0]}, so one file cannot "
                "hold both unchanged. Write Parquet, with --keep='*'."
            )


def _header(file: File) -> Any:
    import laspy

    header = copy.deepcopy(header_of(file))
    if header.version.minor < 4:  # Only from 1.4 on do readers look for further fields.
        header.version = laspy.header.Version(1, 4)
    for records in header.vlrs, header.evlrs or []:  # An index of the chunks would be wrong.
        records[:] = [each for each in records if each.user_id not in ("copc", "laszip encoded")]
    if FIELD in header.point_format.extra_dimension_names:
        warn(f"{file} has a field {FIELD}. In the output, the new labels take its place.")
        header.remove_extra_dim(FIELD)
    described = [s for vlr in header.vlrs.get("ExtraBytesVlr") for s in vlr.extra_bytes_structs]
    header.add_extra_dim(laspy.ExtraBytesParams(FIELD, np.int64, "The label plus 1; 0 for none"))
    # laspy describes the other fields anew, and forgets which value stands for none.
    header.vlrs.get("ExtraBytesVlr")[0].extra_bytes_structs[: len(described)] = described
    return header


def _beside(chunks: Iterable[Any], labels: Iterator[Array]) -> Iterator[tuple[Any, Array]]:
    held = np.empty(0, np.int64)
    for points in chunks:
        while len(held) < len(points) and (more := next(labels, None)) is not None:
            held = np.concatenate([held, more])
        verify(min(len(held), len(points)), len(points), "labels")
        yield points, held[: len(points)]
        held = held[len(points) :]


def write(path: str, files: list[File], labels: Iterable[Array], rows: int, outbox: Outbox) -> None:
    import laspy

    header = _header(files[0])
    chunks = (points for file in files for points in points_of(file))
    with outbox.writing(path) as partial:
        with laspy.open(partial, "w", header=header, do_compress=suffix(path) == ".laz") as writer:
            for points, own in _beside(chunks, iter(labels)):
                marked = laspy.PackedPointRecord.zeros(len(points), header.point_format)
                for name in marked.array.dtype.names:
                    marked.array[name] = own + 1 if name == FIELD else points.array[name]
                writer.write_points(marked)
            if header.evlrs:
                writer.write_evlrs(header.evlrs)
        with laspy.open(partial) as written:
            verify(written.header.point_count, rows, "points")
