"""What the page's scripts are given: JSON, with long arrays in base64."""

import base64
import contextlib
import math
from typing import Any

import numpy as np

from sktdpc_scale.engine.executor import Executor
from sktdpc_scale.errors import InputError, MissingExtraError
from sktdpc_scale.io.kept import as_text
from sktdpc_scale.query import maps
from sktdpc_scale.query.exemplars import exemplar_rows
from sktdpc_scale.query.tables import cluster_table
from sktdpc_scale.report.picture import COLORS, coastlines, read_decision, read_map
from sktdpc_scale.report.stops import Stops
from sktdpc_scale.store.folder import Array, Record, group_by
from sktdpc_scale.tiling.blocks import kept_at
from sktdpc_scale.tiling.job import Job

_MAP_POINTS, _LAID_OUT, _GRAPH_POINTS = 200_000, 5000, 2000
_MOST_LISTED = 4000
MOST_OUTLINED, _MOST_CORNERS = 1000, 120_000
_EXEMPLARS = 5
_KEPT_COLUMNS, _CELLS, _COORDINATES = 6, 12, 3
_TEXT_BYTES, _LONGEST_TEXT = 1_500_000, 300  # Of all the kept text, and of one cell's.


def _packed(values: Array, dtype: str) -> str:
    return base64.b64encode(np.ascontiguousarray(values, dtype).data).decode()


def _plain(value: Any) -> Any:
    """A number that JSON and JavaScript can hold, or else text."""
    import pandas

    value = value.item() if isinstance(value, np.number) else value
    if pandas.api.types.is_scalar(value) and pandas.isna(value):
        return None
    if isinstance(value, float) and math.isfinite(value):
        return float(f"{value:.7g}")
    return value if type(value) is int and abs(value) < 2**53 else str(value)


def _kept_text(job: Job, rows: Array) -> dict[int, list[str | None]]:
    import pyarrow as pa

    names = job.summary("ingest")["keep"][:_KEPT_COLUMNS]
    most = min(_LONGEST_TEXT, _TEXT_BYTES // max(1, len(rows) * len(names)))

    def short(cell: str | None) -> str | None:
        data = (cell or "").encode()
        return cell if len(data) <= most else f"{data[:most].decode(errors='ignore')}…"

    def shortened(table: Any) -> Any:
        cells = ([short(cell) for cell in as_text(table[name]).to_pylist()] for name in names)
        return pa.Table.from_arrays([pa.array(each, pa.string()) for each in cells], names)

    found = kept_at(job, rows, shortened).to_pylist() if names else []
    return {row: list(cells.values()) for row, cells in zip(rows.tolist(), found, strict=False)}


def _peaks(table: Record, at: Array | slice, xy: Array) -> Record:
    arrays = {name: table[name][at].tolist() for name in ("size", "rho", "delta", "center_row")}
    return arrays | {"xy": _packed(xy, "<f8")}


def _facts(job: Job, listed: Array) -> list[Record]:
    """Columns of the table: the id and the summaries, and a center's few coordinates."""
    table, n = cluster_table(job).iloc[listed], len(job.columns)
    more = [name for name in table.columns[7 + n :] if name not in job.summary("ingest")["keep"]]
    names = [*more[:_CELLS], *table.columns[2 : 2 + n * (n <= _COORDINATES)]]
    return [{"name": name, "values": list(map(_plain, table[name]))} for name in names]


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
        "sample": {name: list(map(_plain, sample[name][::step])) for name in ("rho", "delta")},
        # In full, so that the page picks exactly the centers that the command will.
        "leaders": {name: leaders[name].tolist() for name in ("rho", "delta", "rows")},
        "floors": {name: leaders[f"{name}_floor"] for name in ("gamma", "delta")},
        "densest": densest,
        "axes": axes,
    }


def gather(job: Job, stops: Stops | None, xy: Any, executor: Executor) -> Record:
    table = job["labels"].get("clusters")
    listed = np.argsort(-table["size"], kind="stable")[:_MOST_LISTED]
    leaves = stops.fine["labels"].get("clusters") if stops else {n: a[:0] for n, a in table.items()}
    centers = np.concatenate([table["center_id"][listed], leaves["center_id"]])
    found = read_map(job, _MAP_POINTS, centers, xy, _LAID_OUT)
    # A point has the place of its cluster in the list, -1 for noise, or -2.
    places = np.append(np.full(len(table["size"]), -2), -1)
    places[listed] = np.arange(len(listed))
    labels, rows = exemplar_rows(job, _EXEMPLARS, executor)
    typical = {place: rows[at] for place, at in group_by(places[labels]) if place >= 0}
    origin = np.median(found.places.xy, axis=0)
    unit = float(abs(found.places.xy - origin).max()) or 1.0
    content = {
        "colors": COLORS,
        "map": {
            **found.places._asdict(),
            "xy": _packed((found.places.xy - origin) / unit, "<f4"),
            "origin": origin.tolist(),
            "unit": unit,
            "borders": _packed(coastlines(), "<i2") if found.places.on_globe else None,
        },
        "own": {
            **_peaks(table, listed, found.centers[: len(listed)]),
            "count": len(table["size"]),
            "label": listed.tolist(),
            "of": _packed(places[job.at("labels", "point_labels", found.ids)], "<i2"),
            "facts": _facts(job, listed),
            "exemplars": [typical[place].tolist() for place in range(len(listed))],
            "outlines": _outlines(job, listed, executor) if xy is None else [],
        },
        "kept": job.summary("ingest")["keep"][:_KEPT_COLUMNS],
        "text": _kept_text(
            job, np.unique(np.concatenate([*typical.values(), leaves["center_row"]]))
        ),
        "decision": _decision(job),
        "tree": None,
    }
    if stops:
        content["tree"] = {
            **_peaks(leaves, slice(None), found.centers[len(listed) :]),
            "of": _packed(stops.fine.at("labels", "point_labels", found.ids), "<i2"),
            "owners": _packed(stops.owners, "<u2"),
            **{name: getattr(stops, name) for name in ("sensitivities", "sizes", "is_whole")},
        }
    return content
