"""What the page's scripts are given: JSON, with long arrays in base64."""

import base64
import contextlib
import json
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from sktdpc_scale.cutting import table as stored_table
from sktdpc_scale.engine.executor import Executor
from sktdpc_scale.errors import InputError, MissingExtraError
from sktdpc_scale.jit.compile import Longs
from sktdpc_scale.query import maps, tables
from sktdpc_scale.query.exemplars import exemplar_rows
from sktdpc_scale.report import cards, kept_values
from sktdpc_scale.report.image import Image
from sktdpc_scale.report.picture import COLORS, Map, coastlines, read_cells, read_decision, read_map
from sktdpc_scale.report.stops import Stops
from sktdpc_scale.stages import grid
from sktdpc_scale.store.backends import TemporaryBackend
from sktdpc_scale.store.folder import Array, Folder, Record, positions_of
from sktdpc_scale.tiling import unshuffle
from sktdpc_scale.tiling.blocks import read_weights
from sktdpc_scale.tiling.job import Job, Stage

_MAP_POINTS, _LAID_OUT, _GRAPH_POINTS = 200_000, 5000, 2000
_POINT_BYTES = 16  # On the page, without its values.
_POINTS_SHARE = 0.85  # Of the room that is left for the points and the texts.
_MOST_LISTED = 4000
MOST_OUTLINED, _MOST_CORNERS = 1000, 120_000
_EXEMPLARS = 5
_CELLS, _COORDINATES = 12, 3
_TEXT_BYTES = 1_500_000  # Of the values of centers and typical rows.
_OWN = {"cluster_id": "id", "stability": "stability"}
_STATISTICS = ("sum", "mean", "min", "max")


def as_json(data: Record) -> str:
    """Safe inside a script element."""
    text = json.dumps(data, separators=(",", ":"), allow_nan=False, ensure_ascii=False)
    return text.replace("<", "\\u003c")


def _packed(values: Array, dtype: str) -> str:
    return base64.b64encode(np.ascontiguousarray(values, dtype).data).decode()


def _plain(value: Any) -> Any:
    """A number that JSON and JavaScript can hold exactly, or else text."""
    if value is None or value != value:
        return None
    is_float = isinstance(value, float) and math.isfinite(value)
    return value if is_float or (type(value) is int and abs(value) < 2**53) else str(value)


def _typical_values(job: Job, rows: Longs) -> dict[int, tuple[str, ...]]:
    columns = kept_values.values_at(job, rows)
    if (size := sum(each.nbytes - 8 * len(each) for each in columns)) > _TEXT_BYTES:
        longest = max(len(cell) for each in columns for cell in each.to_pylist())
        columns = kept_values.values_at(job, rows, longest * _TEXT_BYTES // size)
    cells = zip(*(each.to_pylist() for each in columns), strict=True)
    return dict(zip(rows.tolist(), cells, strict=False))


def _peaks(table: Record, at: Array | slice, xy: Array) -> Record:
    arrays = {name: table[name][at].tolist() for name in ("size", "rho", "delta", "center_row")}
    return arrays | {"xy": _packed(xy, "<f8")}


def _facts(job: Job, listed: Array) -> list[Record]:
    """Columns of the table: the id, the stability, the summaries, and a center's coordinates."""
    clusters = {name: each[listed] for name, each in stored_table.part(job, 0).items()}
    columns, coordinates = tables.columns_of(job, clusters)
    found = [
        (name, kind, pa.array(columns[name])) for name, kind in _OWN.items() if name in columns
    ]
    if "summaries" in job.folders:
        statistics = tables.summaries_of(job, 0)[0].take(listed)
        kinds = [name.rpartition("_")[2] for name in statistics.column_names]
        each = zip(statistics.column_names, kinds, statistics.columns, strict=True)
        found += sorted(each, key=lambda fact: _STATISTICS.index(fact[1]))[:_CELLS]
    for name, own in zip(coordinates, job.columns, strict=True):
        if len(coordinates) <= _COORDINATES and own not in _kept_names(job):
            found.append(
                (own if job.summary("ingest")["named"] else name, "center", pa.array(columns[name]))
            )
    return [{"name": n, "kind": k, "values": list(map(_plain, v.to_pylist()))} for n, k, v in found]


def _kept_names(job: Job) -> list[str]:
    kept = job.summary("ingest")["keep"]
    more = [name for name in job.columns if name not in kept and job.transform.prepared]
    return (kept + more)[: kept_values.MOST_COLUMNS]


def _outlines(job: Job, listed: Array, executor: Executor) -> list[list[str]]:
    """The rings of the largest clusters, as far as there is room."""
    with contextlib.suppress(InputError, MissingExtraError):
        maps.check(job)
        import shapely

        rings, room = [], _MOST_CORNERS
        for shape, _ in maps.shapes_of(job, listed[:MOST_OUTLINED], executor):
            if (room := room - shapely.get_num_coordinates(shape)) < 0:
                break
            parts = shapely.get_rings(shapely.get_parts(shape))
            rings.append([_packed(shapely.get_coordinates(ring), "<f8") for ring in parts])
        return rings
    return []


def _decision(job: Job) -> Record:
    sample, leaders, densest, axes = read_decision(job)
    step = -(-len(sample["rho"]) // _GRAPH_POINTS)
    return {
        "sample": {n: [float(f"{v:.5g}") for v in sample[n][::step]] for n in ("rho", "delta")},
        # In full, so that the page picks exactly the centers that the command will.
        "leaders": {name: leaders[name].tolist() for name in ("rho", "delta", "rows")},
        "floors": {name: leaders[f"{name}_floor"] for name in ("gamma", "delta")},
        "densest": densest,
        "axes": axes,
    }


def gather(job: Job, stops: Stops | None, xy: Any, executor: Executor, room: int) -> Record:
    """In about `room` bytes."""
    table = job["labels"].get("clusters")
    listed = np.argsort(-table["size"], kind="stable")[:_MOST_LISTED]
    units = stops.units if stops else {name: each[:0] for name, each in table.items()}
    centers = np.concatenate([table["center_id"][listed], units["center_id"]])
    most = min(_MAP_POINTS, kept_values.fitting_rows(job))
    if image := Image.of(grid.of(job) if xy is None else None, most):
        found = read_cells(job, image, centers, executor)
    else:
        found = read_map(job, most, centers, xy, _LAID_OUT)
    # A point has the place of its cluster in the list, -1 for noise, or -2.
    places = np.append(np.full(len(table["size"]), -2), -1)
    places[listed] = np.arange(len(listed))
    labels, rows = exemplar_rows(job, _EXEMPLARS, executor)
    typical = {place: rows[at] for place, at in positions_of(places[labels]) if place >= 0}
    content: Record = {
        "colors": COLORS,
        "borders": _packed(coastlines(), "<i2") if found.places.on_globe else None,
        "own": {
            **_peaks(table, listed, found.centers[: len(listed)]),
            "count": len(table["size"]),
            "label": listed.tolist(),
            "facts": _facts(job, listed),
            "exemplars": [typical[place].tolist() for place in range(len(listed))],
            "outlines": _outlines(job, listed, executor) if xy is None and not image else [],
        },
        "kept": _kept_names(job),
        "text": _typical_values(
            job, np.unique(np.concatenate([*typical.values(), units["center_row"]]))
        ),
        "cards": cards.gather(job, executor) if job.transform.prepared else None,
        "decision": _decision(job),
        "tree": stops
        and {
            **_peaks(units, slice(None), found.centers[len(listed) :]),
            "labels": _packed(stops.labels, "<i2"),
            **{name: getattr(stops, name) for name in ("sensitivities", "sizes", "is_whole")},
        },
    }
    room -= len(as_json(content).encode())
    return content | _points(job, found, places, stops, executor, room)


def _points(
    job: Job, found: Map, places: Longs, stops: Stops | None, executor: Executor, room: int
) -> Record:
    """Fewer are drawn where their values would not fit."""
    rows = found.rows
    values, at = [*kept_values.values_at(job, rows), pa.array(rows)], np.arange(len(rows))
    while True:
        text = kept_values.packed(drawn := [each.take(at) for each in values])
        if (share := _POINTS_SHARE * room / (len(text) + _POINT_BYTES * len(at))) >= 1 or len(
            at
        ) < 2:
            break
        at = at[np.linspace(0, len(at) - 1, max(1, int(0.95 * share * len(at)))).astype(int)]
    ids, xy = found.ids[at], found.places.xy[at]
    own = places[job.at("labels", "point_labels", ids)]
    units = stops.units_at(ids) if stops else np.zeros(len(ids), np.int64)
    origin = np.median(xy, axis=0)
    unit = float(abs(xy - origin).max()) or 1.0
    codes_of, room = _codes(job, places, stops, executor), room - len(text) - _POINT_BYTES * len(at)
    texts = kept_values.other_texts(job, (drawn, own, units), codes_of, room)
    return {
        "map": {
            **found.places._asdict(),
            "xy": _packed((xy - origin) / unit, "<f4"),
            "origin": origin.tolist(),
            "unit": unit,
        },
        "points": {"places": _packed(own, "<i2"), "units": _packed(units, "<i2"), "values": text},
        "texts": texts and {**texts._asdict(), "columns": job.summary("ingest")["keep"]},
        "n_rows": job.summary("ingest")["n_rows"],
    }


def _codes(
    job: Job, places: Longs, stops: Stops | None, executor: Executor
) -> Callable[[int], tuple[Longs, Longs]]:
    """What gives the place and the unit of each row of a block. A skipped row has the place -3."""
    folders: list[Folder] = []

    def of_block(block: int) -> tuple[Longs, Longs]:
        own = places[job["labels"].read("labels", block)]
        if (weights := read_weights(job, block)) is not None:
            own[weights == 0] = -3
        if not stops:
            return own, np.zeros_like(own)
        if not folders:
            folders.append(Folder(TemporaryBackend(), "atoms"))
            stage = Stage(stops.job.adding("atoms", folders[0]), "atoms", executor, {})
            stage.each_tile("tile", _send_atoms)
            unshuffle.to_rows(stage, {"atoms": np.array([-1], np.int32)}, _keep_atoms)
        return own, np.append(stops.unit_of, -1)[folders[0].read("atoms", block)]

    return of_block


def _send_atoms(job: Job, tile: int) -> None:
    values = {"atoms": job["labels"].read("point_atoms", tile).astype(np.int32)}
    unshuffle.send_back(job, job["atoms"].scratch, unshuffle.TILES, tile, values)


def _keep_atoms(job: Job, block: int, values: unshuffle.Values) -> None:
    job["atoms"].write("atoms", block, values["atoms"], job.row_layout.coarse)
