"""Carrying values from tile order back to input order, by undoing the shuffle tier by tier.

Each tile and each run knows the place that every entry it read was given. Going back, it gathers
a value for each place, and deals them out to the pieces that the entries came from. Copies get
their values on the way, so no task ever holds more than it held going forward.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from sktdpc_scale.errors import InputError
from sktdpc_scale.store.folder import Array, Folder, positions_of
from sktdpc_scale.tiling.blocks import is_passing, read_values, read_weights
from sktdpc_scale.tiling.job import Job, Stage
from sktdpc_scale.tiling.partition import places_by

TILES = 1 << 20  # The tier of the tiles, which comes after every tier of runs.
Values = dict[str, Array]


def node_name(tier: int, number: int) -> str:
    return f"tile-{number}" if tier == TILES else f"run{tier}-{number}"


def _places(job: Job, tier: int, number: int) -> tuple[Array, list[int]]:
    """The place that a node gave to each entry that it read, and the sizes of the pieces."""
    record = job["tile"].get(f"rowmap/{node_name(tier, number)}")
    places = places_by(record["segments"]) if "segments" in record else record["places"]
    return places.astype(np.intp, copy=False), record["sizes"]


def send_back(job: Job, scratch: Folder, tier: int, number: int, values: Values) -> None:
    """Deal out the values of a tile's points, or of a run's entries."""
    places, sizes = _places(job, tier, number)
    dealt = {name: array.take(places, axis=0) for name, array in values.items()}
    spans = itertools.pairwise(itertools.accumulate(sizes, initial=0))
    records = [{name: array[start:stop] for name, array in dealt.items()} for start, stop in spans]
    scratch.put(f"back/{node_name(tier, number)}", *records, fixed=True)


def to_rows(stage: Stage, skipped: Values, finish: Callable[[Job, int, Values], Any]) -> list[Any]:
    """After `send_back` for every tile, return `finish(job, block, values)` for every block.

    `skipped` holds, for each name, the one value that skipped rows get.
    """
    # A link is: tier, run, segment, and the tier, number and piece of the node that read it.
    links, scratch = stage.job["tile"].get("rowmap/links")["links"], stage.folder.scratch
    for tier, where in reversed(list(positions_of(links[:, 0]))):
        readers = {run: links[where[at], 3:] for run, at in positions_of(links[where, 1])}
        if tier:
            stage.map(f"back{tier}", _run, [(scratch, tier, *item) for item in readers.items()])
            nodes = np.unique(links[where, 3:5], axis=0).tolist()
            stage.free(scratch.record_key(f"back/{node_name(*node)}") for node in nodes)
    blocks = range(len(stage.job.summary("ingest")["used"]))
    return stage.map(
        "rows", _block, [(scratch, b, readers.get(b), skipped, finish) for b in blocks]
    )


def restore_values(stage: Stage) -> None:
    """Put the values that only the tiles hold into the stage's scratch, for `values_in_order`."""
    job = stage.job
    if not (job.is_single or job.transform.is_identity):
        raise InputError(
            "The store has only one of the rows that scale, pca or the metric have made equal, so "
            "it cannot give their values back. Run with --keep='*'."
        )
    stage.each_tile("values", _send_values, stage.folder.scratch)
    skipped = {"values": np.full((1, len(job.transform.origin)), np.nan)}
    to_rows(stage, skipped, functools.partial(_keep_values, stage.folder.scratch))


def _send_values(job: Job, tile: int, scratch: Folder) -> None:
    send_back(job, scratch, TILES, tile, {"values": job.values_at(job.tiling.ids(tile))})


def _keep_values(scratch: Folder, job: Job, block: int, values: Values) -> None:
    scratch.write("values", block, values["values"], job.row_layout)


def values_in_order(job: Job, folder: Folder, block: int) -> Array:
    if is_passing(job):
        return folder.scratch.read("values", block, ndim=2)
    return read_values(job, block)


def _gather(scratch: Folder, readers: Array) -> Values:
    addresses = ((f"back/{node_name(tier, n)}", piece) for tier, n, piece in readers.tolist())
    records = list(scratch.get_each(addresses))
    return {name: np.concatenate([record[name] for record in records]) for name in records[0]}


def _run(job: Job, scratch: Folder, tier: int, number: int, readers: Array) -> None:
    send_back(job, scratch, tier, number, _gather(scratch, readers))


def _block(
    job: Job, scratch: Folder, block: int, readers: Array | None, skipped: Values, finish: Any
) -> Any:
    nothing = {name: fill[:0] for name, fill in skipped.items()}
    values = nothing if readers is None else _gather(scratch, readers)
    places, _ = _places(job, 0, block)
    if (weights := read_weights(job, block)) is not None:
        values = {name: np.concatenate([values[name], fill]) for name, fill in skipped.items()}
        used, places = places, np.full(len(weights), -1)
        places[weights > 0] = used
    return finish(job, block, {name: array.take(places, axis=0) for name, array in values.items()})
