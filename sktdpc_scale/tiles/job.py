"""What tasks know of a run, and how a stage starts them."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, overload

import numpy as np

from sktdpc_scale.kernels.jit import Floats2D, Longs
from sktdpc_scale.kernels.metric import EARTH_RADIUS, Metric
from sktdpc_scale.kernels.transform import Transform, apply
from sktdpc_scale.store import ledger, schema
from sktdpc_scale.store.backends import Backend
from sktdpc_scale.store.folder import Array, Folder, Layout, Record

_CHUNK_POINTS = 8192
_CHUNK_BYTES = 2 << 20


def layout_for(most: int, columns: int) -> Layout:
    """A layout for parts of up to `most` entries."""
    fitting = min(_CHUNK_POINTS, _CHUNK_BYTES // (8 * columns), 2 * most - 1)
    chunk = max(32, 1 << (fitting.bit_length() - 1))
    return Layout(-(-most // chunk) * chunk, chunk)


class Tiling(NamedTuple):
    """Point i of tile t has the id t * layout.slot + i."""

    layout: Layout
    sizes: Longs
    lo: Floats2D  # (tiles, columns)
    hi: Floats2D
    vector_layout: Layout  # Of `points` and `values`. With cells, its chunks are shorter.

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


class Job:
    """The folder of each stage so far. It is small, and travels with every task."""

    def __init__(self, folders: dict[str, Folder], index: str = "auto") -> None:
        self.folders, self.index = folders, index
        self._summaries: dict[str, Record] = {}  # By path, and shared with derived jobs.

    def __reduce__(self) -> tuple[Any, ...]:
        return Job, (self.folders, self.index)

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
        job = Job({name: self.folders[name] for name in stages}, self.index)
        job._summaries = self._summaries
        return job

    @overload
    def summary(self, stage: Literal["ingest"]) -> schema.Ingested: ...
    @overload
    def summary(self, stage: Literal["transform"]) -> schema.Transformed: ...
    @overload
    def summary(self, stage: Literal["cells"]) -> schema.Celled: ...
    @overload
    def summary(self, stage: Literal["tile"]) -> schema.Tiled: ...
    @overload
    def summary(self, stage: Literal["graph"]) -> schema.Graphed: ...
    @overload
    def summary(self, stage: Literal["parents"]) -> schema.Parented: ...
    @overload
    def summary(self, stage: Literal["basins"]) -> schema.Merged: ...
    @overload
    def summary(self, stage: Literal["centers"]) -> schema.Centered: ...
    @overload
    def summary(self, stage: Literal["labels"]) -> schema.Labelled: ...
    @overload
    def summary(self, stage: Literal["ids"]) -> schema.Identified: ...
    def summary(self, stage: str) -> Mapping[str, Any]:
        """What a finished stage returned."""
        if (folder := self[stage]).path not in self._summaries:
            self._summaries[folder.path] = ledger.read_summary(folder)
        return self._summaries[folder.path]

    @functools.cached_property
    def row_layout(self) -> Layout:
        return Layout(*self.summary("ingest")["layout"])

    @functools.cached_property
    def tiling(self) -> Tiling:
        tile = self.summary("tile")
        layout = Layout(*tile["layout"])
        vectors = layout._replace(chunk=tile.get("vector_chunk", layout.chunk))
        return Tiling(layout, tile["sizes"], tile["lo"], tile["hi"], vectors)

    @functools.cached_property
    def transform(self) -> Transform:
        fitted: Mapping[str, Any] = self.summary("transform")
        return Transform(**{name: fitted[name] for name in Transform._fields if name in fitted})

    @functools.cached_property
    def metric(self) -> Metric:
        radius = EARTH_RADIUS if self.transform.is_sphere else 0.0
        return Metric(self.summary("transform")["scaled_period"], radius)

    def points(self, tile: int, chunks: Array | None = None) -> Floats2D:
        return self._as_points(lambda name: self["tile"].read(name, tile, chunks, ndim=2))

    def points_at(self, ids: Array) -> Floats2D:
        return self._as_points(lambda name: self.at("tile", name, ids, ndim=2))

    def _as_points(self, read: Callable[[str], Array]) -> Floats2D:
        if "points" in self.summary("tile").get("stored", ["points"]):
            return read("points")
        return apply(self.transform, read("values"))

    def values_at(self, ids: Array) -> Floats2D:
        """The lowest rows of some points, as the input has them."""
        if "passing" in self.summary("ingest"):
            return self.at("tile", "values", ids, ndim=2).astype(np.float64)
        if self.transform.is_identity:
            return self.points_at(ids)
        return self["ingest"].take("values", self.at("tile", "rows", ids), self.row_layout, ndim=2)

    @property
    def has_masses(self) -> bool:
        return self.summary("tile").get("has_masses", False)

    @property
    def has_vectors(self) -> bool:
        """Without them a point has one coordinate, its row, which means nothing."""
        return self.summary("graph").get("kind") != "alone"

    def at(self, stage: str, name: str, ids: Array, ndim: int = 1) -> Array:
        """The values of a per-point array at some ids."""
        layout = self.tiling.vector_layout if (stage, ndim) == ("tile", 2) else self.tiling.layout
        return self[stage].take(name, ids, layout, ndim)

    def with_halo(self, stage: str, name: str, tile: int, halo: Array) -> Array:
        """A tile's values, followed by those of its neighbours in other tiles."""
        own = self[stage].read(name, tile)
        return np.concatenate([own, self.at(stage, name, halo)]) if len(halo) else own


def job_of(backend: Backend, paths: dict[str, str], index: str = "auto") -> Job:
    return Job({name: Folder(backend, path) for name, path in paths.items()}, index)


class Task(NamedTuple):
    work: Callable[..., Any]
    inputs: tuple[Any, ...] = ()  # Dask computes these, and passes them to `work`.


class Stage:
    """The driver's handle on the stage that is running."""

    def __init__(
        self,
        job: Job,
        name: str,
        execute: Callable[[list[Task]], list[Any]],
        done: dict[str, Record],
    ) -> None:
        self.job, self.folder, self.execute = job, job[name], execute
        self.markers: dict[str, Record] = {}
        self._done = done

    def map(self, wave: str, work: Callable[..., Any], items: Iterable[Sequence[Any]]) -> list[Any]:
        """`work(job, *item)` for each item, unless an earlier run did it. Results must be JSON."""
        calls = {
            f"{wave}-{i}": functools.partial(work, self.job, *item) for i, item in enumerate(items)
        }
        markers = self.execute(
            [
                Task(
                    functools.partial(ledger.attempt, self.folder, name, self._done.get(name), call)
                )
                for name, call in calls.items()
            ]
        )
        self.markers.update(zip(calls, markers, strict=True))
        return [marker["result"] for marker in markers]

    def each_tile(self, wave: str, work: Callable[..., Any], *arguments: Any) -> list[Any]:
        return self.map(wave, work, [(tile, *arguments) for tile in self.job.tiling.tiles])
