"""What tasks know of a run, and how a stage starts them."""

import contextlib
import dataclasses
import functools
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, overload

import numpy as np

from sktdpc_scale.geometry.boxes import Boxes, box_tree
from sktdpc_scale.geometry.metric import EARTH_RADIUS, Metric
from sktdpc_scale.geometry.transform import Transform, apply
from sktdpc_scale.jit.compile import Floats2D, Longs
from sktdpc_scale.store import ledger, schema
from sktdpc_scale.store.backends import Backend
from sktdpc_scale.store.folder import COARSE_CHUNK, Array, Folder, Layout, Record

_CHUNK_POINTS = 8192
_CHUNK_BYTES = 2 << 20
_DELETED_AT_ONCE = 1000  # By one request.


def layout_for(most: int, columns: int) -> Layout:
    """A layout for parts of up to `most` entries."""
    fitting = min(_CHUNK_POINTS, _CHUNK_BYTES // (8 * columns), 2 * most - 1)
    chunk = max(32, 1 << (fitting.bit_length() - 1))
    return Layout(-(-most // chunk) * chunk, chunk)


def padded(layout: Layout) -> Layout:
    """With a slot that long chunks divide, for arrays that may have gaps between their parts."""
    step = max(layout.chunk, min(COARSE_CHUNK, 1 << layout.slot.bit_length() >> 2))
    return layout._replace(slot=-(-layout.slot // step) * step)


class Tiling(NamedTuple):
    """Point i of tile t has the id t * layout.slot + i."""

    layout: Layout
    sizes: Longs
    lo: Floats2D  # (tiles, columns)
    hi: Floats2D
    vector_layout: Layout  # Of `points` and `values`. With cells, its chunks are shorter.
    boxes: Boxes

    @property
    def tiles(self) -> range:
        return range(len(self.sizes))

    def first_id(self, tile: int) -> int:
        return tile * self.layout.slot

    def ids(self, tile: int, chunks: Array | None = None) -> Longs:
        """The ids of a tile's points, or of those in some of its chunks."""
        if chunks is None:
            return np.arange(self.first_id(tile), self.first_id(tile) + self.sizes[tile])
        within = (chunks[:, None] * self.layout.chunk + np.arange(self.layout.chunk)).ravel()
        return self.first_id(tile) + within[within < self.sizes[tile]]


@functools.lru_cache(8)
def _known_to(family: str) -> dict[str, Any]:
    return {}


class Job:
    """The folder of each stage so far. It is small, and travels with every task.

    An *inner* job is a part of another: a large group, a batch of small ones, a thinned copy or a
    view. Its results go back to no rows.
    """

    def __init__(
        self,
        folders: dict[str, Folder],
        index: str = "auto",
        is_inner: bool = False,
        family: str = "",
    ) -> None:
        self.folders, self.index, self.is_inner = folders, index, is_inner
        self._family = family or uuid.uuid4().hex
        # By path. Derived jobs share it, and so do the copies that one worker is sent.
        self._known = _known_to(family) if family else {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Job, (self.folders, self.index, self.is_inner, self._family)

    def __getitem__(self, stage: str) -> Folder:
        return self.folders[stage]

    @property
    def paths(self) -> dict[str, str]:
        return {name: folder.path for name, folder in self.folders.items()}

    def adding(self, stage: str, folder: Folder) -> "Job":
        job = self.only(name for name in self.folders if name != stage)
        job.folders[stage] = folder
        return job

    def only(self, stages: Iterable[str]) -> "Job":
        folders = {name: self.folders[name] for name in stages if name in self.folders}
        job = Job(folders, self.index, self.is_inner)
        job._family, job._known = self._family, self._known
        return job

    def inner(self, folders: dict[str, Folder]) -> "Job":
        job = self.only(())
        job.folders, job.is_inner = folders, True
        return job

    def remembering(self) -> "Job":
        """For tasks that replace no file."""
        job, scope = self.only(()), uuid.uuid4().hex
        for name, folder in self.folders.items():
            job.folders[name] = dataclasses.replace(
                folder, backend=folder.backend.remembering(scope)
            )
        return job

    @overload
    def summary(self, stage: Literal["ingest"]) -> schema.Ingested: ...
    @overload
    def summary(self, stage: Literal["transform"]) -> schema.Transformed: ...
    @overload
    def summary(self, stage: Literal["keys"]) -> schema.Keyed: ...
    @overload
    def summary(self, stage: Literal["cells"]) -> schema.Celled: ...
    @overload
    def summary(self, stage: Literal["tile"]) -> schema.Tiled: ...
    @overload
    def summary(self, stage: Literal["graph"]) -> schema.Graphed: ...
    @overload
    def summary(self, stage: Literal["parents"]) -> schema.Parented: ...
    @overload
    def summary(self, stage: Literal["basins"]) -> schema.Basined: ...
    @overload
    def summary(self, stage: Literal["centers"]) -> schema.Centered: ...
    @overload
    def summary(self, stage: Literal["labels"]) -> schema.Labelled: ...
    @overload
    def summary(self, stage: Literal["summaries"]) -> schema.Summarized: ...
    @overload
    def summary(self, stage: Literal["stability"]) -> schema.Stable: ...
    @overload
    def summary(self, stage: Literal["outliers"]) -> schema.Scored: ...
    @overload
    def summary(self, stage: Literal["ids"]) -> schema.Identified: ...
    def summary(self, stage: str) -> Mapping[str, Any]:
        """What a finished stage returned."""
        if (folder := self[stage]).path not in self._known:
            self._known[folder.path] = ledger.read_summary(folder)
        return self._known[folder.path]

    @functools.cached_property
    def row_layout(self) -> Layout:
        return Layout(*self.summary("ingest")["layout"])

    @functools.cached_property
    def tiling(self) -> Tiling:
        if (key := f"{self['tile'].path}/tiling") not in self._known:
            tile = self.summary("tile")
            layout, boxes = Layout(*tile["layout"]), (tile["lo"], tile["hi"])
            vectors = layout._replace(chunk=tile.get("vector_chunk", layout.chunk))
            self._known[key] = Tiling(layout, tile["sizes"], *boxes, vectors, box_tree(*boxes))
        return self._known[key]

    @functools.cached_property
    def transform(self) -> Transform:
        return Transform.of(self.summary("transform"))

    @functools.cached_property
    def metric(self) -> Metric:
        radius = EARTH_RADIUS if self.transform.is_sphere else 0.0
        period = self.summary("transform")["scaled_period"]
        return Metric(period, radius, bool(np.isfinite(period).any()))

    def points(self, tile: int, chunks: Array | None = None) -> Floats2D:
        return self.as_points(self["tile"].read(self._vectors, tile, chunks, ndim=2))

    def points_at(self, ids: Array) -> Floats2D:
        return self.as_points(self.vectors_at(ids))

    def vectors_at(self, ids: Array) -> Array:
        """As they are stored, for `as_points`."""
        return self.at("tile", self._vectors, ids, ndim=2)

    def as_points(self, vectors: Array) -> Floats2D:
        return vectors if self._vectors == "points" else apply(self.transform, vectors)

    @property
    def _vectors(self) -> str:
        return "points" if "points" in self.summary("tile").get("stored", ["points"]) else "values"

    def values_at(self, ids: Array) -> Floats2D:
        """The lowest rows of some points, as the input has them."""
        if "values" in self.summary("tile").get("stored", []):
            return self.at("tile", "values", ids, ndim=2).astype(np.float64)
        if self.transform.is_identity:
            return self.points_at(ids)
        return self["ingest"].take("values", self.at("tile", "rows", ids), self.row_layout, ndim=2)

    @property
    def is_single(self) -> bool:
        """Whether each point is known to be one row."""
        return self.summary("tile").get("is_single", False)

    def counts(self, tile: int, halo: Array | None = None) -> Longs:
        others = np.empty(0, np.int64) if halo is None else halo
        if self.is_single:
            return np.ones(self.tiling.sizes[tile] + len(others), np.int64)
        return self.with_halo("tile", "counts", tile, others)

    def counts_at(self, ids: Array) -> Longs:
        return np.ones(len(ids), np.int64) if self.is_single else self.at("tile", "counts", ids)

    @property
    def is_grouped(self) -> bool:
        return "keys" in self.folders

    @property
    def is_one_group(self) -> bool:
        """Whether the rows are a part of a run's, which gets as many clusters as it can."""
        return self.is_inner or self.summary("ingest").get("is_one_group", False)

    @property
    def is_view(self) -> bool:
        return "view_rows" in self.summary("tile")

    def owned(self, tile: int) -> Longs:
        """The rows that take their label from each point. In a view, many points have none."""
        return self["tile"].read("owned", tile) if self.is_view else self.counts(tile)

    @property
    def has_masses(self) -> bool:
        return self.summary("tile").get("has_masses", False)

    @property
    def has_vectors(self) -> bool:
        """Without them a point has one coordinate, its row, which means nothing."""
        return self.summary("graph").get("kind") != "alone"

    @property
    def columns(self) -> list[str]:
        return self.summary("ingest")["columns"] if self.has_vectors else []

    def at(self, stage: str, name: str, ids: Array, ndim: int = 1) -> Array:
        """The values of a per-point array at some ids."""
        layout = self.tiling.vector_layout if (stage, ndim) == ("tile", 2) else self.tiling.layout
        return self[stage].take(name, ids, layout, ndim)

    def with_halo(self, stage: str, name: str, tile: int, halo: Array) -> Array:
        """A tile's values, followed by those of its neighbours in other tiles."""
        if not len(halo):
            return self[stage].read(name, tile)
        return self[stage].read_before(name, tile, self.at(stage, name, halo))


def job_of(backend: Backend, paths: dict[str, str], index: str = "auto") -> Job:
    return Job({name: Folder(backend, path) for name, path in paths.items()}, index)


class Task(NamedTuple):
    work: Callable[..., Any]
    inputs: tuple[Any, ...] = ()  # Dask computes these, and passes them to `work`.
    done: Callable[[Any], None] | None = None  # The driver calls it with the result.


Execute = Callable[[list[Task]], list[Any]]


def here_and_now(tasks: list[Task]) -> list[Any]:
    """For a task that runs stages of its own."""
    return [task.work() for task in tasks]


class Stage:
    """The driver's handle on the stage that is running."""

    def __init__(self, job: Job, name: str, execute: Execute, done: dict[str, Record]) -> None:
        self.job, self.folder, self.execute = job, job[name], execute
        self.markers: dict[str, Record] = {}
        self._saved = ledger.Markers(self.folder)
        self._done = self._saved.of_earlier_runs() | done

    def map(self, wave: str, work: Callable[..., Any], items: Iterable[Sequence[Any]]) -> list[Any]:
        """`work(job, *item)` for each item, unless an earlier run did it. Results must be JSON."""
        tasks, partial = {}, functools.partial
        for number, item in enumerate(items):
            name, call = f"{wave}-{number}", partial(work, self.job, *item)
            attempt = partial(ledger.attempt, self.folder.backend, self._done.get(name), call)
            tasks[name] = Task(attempt, (), partial(self._saved.note, name))
        try:
            markers = self.execute(list(tasks.values()))
        except KeyboardInterrupt:
            with contextlib.suppress(Exception):
                self._saved.save()
            raise
        self.markers.update(zip(tasks, markers, strict=True))
        return [marker["result"] for marker in markers]

    def free(self, keys: Iterable[str]) -> None:
        """Delete scratch data early, to save a disk. A resumed run then makes it again."""
        if not (backend := self.folder.backend).is_remote:
            self.execute([Task(functools.partial(backend.remove, key)) for key in keys])

    def each_tile(self, wave: str, work: Callable[..., Any], *arguments: Any) -> list[Any]:
        return self.map(wave, work, [(tile, *arguments) for tile in self.job.tiling.tiles])


def remove(execute: Execute, folder: Folder, keys: Iterable[str]) -> None:
    """Delete a folder. On an object store, tasks take its known files if they are many."""
    backend, inside = folder.backend, f"{folder.path}/"
    keys = [key for key in keys if key.startswith(inside)] if backend.is_remote else []
    if len(keys) > _DELETED_AT_ONCE:
        shares = (keys[at : at + _DELETED_AT_ONCE] for at in range(0, len(keys), _DELETED_AT_ONCE))
        execute([Task(functools.partial(backend.remove_files, share)) for share in shares])
    backend.remove(folder.path, wait=False)
