"""A finished clustering."""

import contextlib
import dataclasses
import functools
import json
import numbers
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from numpy.typing import NDArray

from sktdpc_scale.cutting import table
from sktdpc_scale.engine import cuts, pickles, runner, sparse
from sktdpc_scale.engine.cuts import Draft
from sktdpc_scale.engine.executor import executing
from sktdpc_scale.engine.inputs import check_distances
from sktdpc_scale.engine.progress import Progress
from sktdpc_scale.errors import NO_VECTORS, InputError, MissingExtraError, import_extra
from sktdpc_scale.io.files import opening_by
from sktdpc_scale.io.outputs import targets
from sktdpc_scale.query import (
    delivery,
    maps,
    one_group,
    prediction,
    printing,
    strength,
    tables,
    views,
)
from sktdpc_scale.query.delivery import check_outputs, wants_map
from sktdpc_scale.query.exemplars import exemplars
from sktdpc_scale.query.label_rows import LabelRows
from sktdpc_scale.query.lazy_frame import lazy_frame
from sktdpc_scale.query.prediction import Question
from sktdpc_scale.query.words import preparation
from sktdpc_scale.settings import PREDICT_SETTINGS, RECUT_SETTINGS, Settings, is_given, load
from sktdpc_scale.settings.keywords import PredictKeywords, RecutKeywords
from sktdpc_scale.settings.signatures import showing
from sktdpc_scale.stages import grid
from sktdpc_scale.store.activity import recording_warnings
from sktdpc_scale.store.backends import Backend
from sktdpc_scale.store.manifest import Entry, Run
from sktdpc_scale.store.remote import open_backend
from sktdpc_scale.store.writer import copy_result
from sktdpc_scale.tiling.job import Job, job_of

if TYPE_CHECKING:
    import dask.array
    import geopandas
    import pandas
    import scipy.sparse
    import xarray

    from sktdpc_scale.report.plots import Plots


class Result:
    """A clustering that never changes. `cluster` and `open_result` make them.

    Its arrays are lazy Dask arrays in input order. A skipped row has the label -1, the parent -1,
    and NaN for rho and delta.
    """

    def __init__(self, job: Job, run: Run, entry: Entry) -> None:
        self._job, self._run, self._entry = job, run, entry

    @property
    def labels(self) -> "dask.array.Array":
        """Each row's cluster, numbered from 0 by the falling gamma of the centers; -1 for none.

        Under `by`, the labels count on through the groups, in the order of their keys.
        """
        return views.row_array(self._job, "labels")

    @property
    def strength(self) -> "dask.array.Array":
        """How firmly each row belongs: from 1 in its cluster's core down to 0 for the label -1."""
        return strength.lazy(self._job)

    @property
    def outlier_scores(self) -> "dask.array.Array":
        """How strange each row is: higher for one that lies alone, or in a small group far out.

        They are the same for every cut. Unless `outlier_scores=True` has stored them, the first
        use takes a pass over the points.
        """
        return views.lazy_array(
            self._scored["outliers"], "scores", views.block_lengths(self._job), float
        )

    @functools.cached_property
    def _scored(self) -> Job:
        with delivery.reading(self._job, Settings(quiet=True)) as executor:
            return cuts.with_scores(self._job, self._run, executor)

    @property
    def ids(self) -> "dask.array.Array":
        """The lasting id of each row's cluster; -1 for none. Without `follow`, it is the label."""
        return views.ids(self._job)

    @property
    def changes(self) -> "pandas.DataFrame":
        """What became of each id: cluster_id, event, other_id, size_before and size."""
        return views.as_frame(tables.changes_table(self._job))

    @property
    def rho(self) -> "dask.array.Array":
        """Each row's density: 1 / (sum of the distances to its k nearest other rows)."""
        return views.row_array(self._job, "rho")

    @property
    def delta(self) -> "dask.array.Array":
        """The distance to each row's parent; for the densest row, to the farthest row."""
        return views.row_array(self._job, "delta")

    @property
    def parent(self) -> "dask.array.Array":
        """Each row's nearest denser row; -1 for the densest."""
        return views.row_array(self._job, "parent")

    @property
    def center_indices(self) -> NDArray[np.int64]:
        """The row of each label's center."""
        return np.asarray(table.whole(self._job, "center_row")["center_row"])

    @property
    def n_clusters(self) -> int:
        return int(self._job.summary("labels")["n_clusters"])

    @property
    def clusters(self) -> "pandas.DataFrame":
        """For each cluster: label, center_row, the center's values, size, rho, delta, prominence
        and merges_into. Under `by` also the keys, under `stability` that, under `follow`
        cluster_id, and under `summarize` the statistics and the center's kept values."""
        return tables.cluster_table(self._job)

    @property
    def levels(self) -> "pandas.DataFrame":
        """Up to five nested cuts that are worth a look, from coarse to fine: level, sensitivity
        and n_clusters. `recut(level=0)` gives the first."""
        job = self._job
        if "levels" not in job.summary("labels"):  # It has no tree, or one of an earlier release.
            own = cuts.settings_of(self._entry).at_sensitivity(1.0).of("cut")
            job = self.recut(quiet=True, **own)._job
        return tables.levels_table(job)

    @property
    def summary(self) -> dict[str, Any]:
        """The counts, columns, settings, warnings and seconds that `--json` prints."""
        job, content = self._job, self._job.summary("ingest")
        kind = job.summary("graph").get("kind", "exact")
        summary = {
            "n_rows": content["n_rows"],
            "n_clusters": self.n_clusters,
            "n_groups": job.summary("tile").get("n_groups", 1),
            "n_noise": job.summary("labels")["n_noise"],
            "n_skipped": content["n_rows"] - content["n_used"],
            "n_points": int(job.tiling.sizes.sum()),
            "n_fallback": job.summary("parents")["n_fallback"],
            "n_tiles": len(job.tiling.sizes),
            "n_neighbors": job.summary("graph")["k"],
            "graph": {"alone": "given"}.get(kind, kind),
            "recall": job.summary("graph").get("recall", 1.0 if kind == "exact" else None),
            "probes": None if kind == "exact" else job.summary("graph").get("probes"),
            "stability": job.summary("stability")["mean"] if "stability" in job.folders else None,
            "columns": job.columns,
            "preparation": preparation(job),
            "source": self._entry.source,
            "settings": self._entry.settings,
            "warnings": [*self._entry.fit_warnings, *self._entry.cut_warnings],
            "seconds": self._entry.seconds,
        }
        if self._entry.source.get("format") == sparse.KIND:
            summary |= {"graph": "exact", "recall": 1.0}
            summary["settings"] = self._entry.settings | {"metric": "cosine", "graph": "exact"}
        return dict(json.loads(json.dumps(summary)))

    @property
    def plot(self) -> "Plots":
        """Matplotlib plots: `decision_graph`, `gamma`, `map` and `tree`. Each takes an `ax`."""
        from sktdpc_scale.report.plots import Plots

        self._check_one_group("a plot")
        return Plots(self._job)

    def group(self, key: Any) -> "Result":
        """The result of one group of `by`, with its rows and its labels counted from 0.

        Its rows are clustered again, which gives the same values. In `to_dataframe` they have
        the index of the whole input.

        Parameters
        ----------
        key
            Its value, or a tuple with one for each column of `by`.
        """
        found = one_group.find(self._job, key)
        return Result(*one_group.cluster(self._job, self._entry, found, Settings()))

    def _check_one_group(self, what: str) -> None:
        if self._job.is_grouped:
            raise InputError(f"Under by, {what} is of one group. Take it from result.group(key).")

    def exemplars(self, n: int = 5) -> "pandas.DataFrame":
        """Up to n typical rows of each cluster, its center first: label, row and the kept columns.

        A prepared table also gives the columns that were clustered. The rows are spread over the
        cluster's denser half, and so are no near-copies of each other.

        Parameters
        ----------
        n
            The most rows for a cluster.
        """
        if isinstance(n, bool) or not isinstance(n, numbers.Integral) or n < 1:
            raise InputError(f"n must be a whole number of at least 1, not {n!r}.")
        with delivery.reading(self._job, Settings(quiet=True)) as executor:
            return exemplars(self._job, int(n), executor)

    def profiles(self) -> "pandas.DataFrame":
        """What sets each cluster apart, in a line for each clustered or kept column.

        `value` is the cluster's median, or its most telling category, and `share` is that
        category's. `overall` is the same figure for all rows. A cluster's lines are sorted by their
        `contrast` with the other rows, from 1 down to 0. Large clusters are sampled.
        """
        from sktdpc_scale.query.profiles import profiles

        with delivery.reading(self._job, Settings(quiet=True)) as executor:
            return profiles(self._job, executor)

    @functools.cached_property
    def _portraits(self) -> dict[int, str]:
        """By label, a line about each large cluster of a prepared table."""
        if not self._job.transform.prepared:
            return {}
        from sktdpc_scale.query.portraits import lines

        return lines(self._job)

    def outlines(self) -> "geopandas.GeoDataFrame":
        """The table of clusters, with each one's `area` and a polygon around most of its rows."""
        return delivery.outlines(self._job, self._entry.source, Settings(quiet=True))

    def graph(self) -> "scipy.sparse.csr_matrix":
        """The distances from each point to its k nearest other points, in memory.

        The shape is (rows, rows). A point stands at its lowest row; its other copies are empty.
        """
        self._check_one_group("a graph")
        return views.sparse_graph(self._job)

    def to_dataframe(self) -> Any:
        """A lazy Dask frame of row, the kept columns, label, rho, delta and parent.

        If the input was a data frame, this one has its index.
        """
        exported = "rho", "delta", "parent"
        return lazy_frame(LabelRows(self._job, self._entry.source, exported=exported))

    def to_xarray(self) -> "xarray.DataArray":
        """The lazy labels of a raster, with its dimensions and coordinates."""
        if (found := grid.of(self._job)) is None:
            raise InputError("This result is not of a raster. Its labels are in result.labels.")
        import_extra("xarray", "raster", "to_xarray")
        return found.labelled(self.labels)

    def save(
        self, path: str | os.PathLike[str], storage_options: dict[str, Any] | None = None
    ) -> "Result":
        """Copy this result to a new store, and return the copy.

        Parameters
        ----------
        path
            A new or empty folder, or a URL.
        storage_options
            Options for fsspec, such as an S3 endpoint and keys.
        """
        backend = open_backend(path, storage_options)
        targets.check_apart(os.fspath(path), self._own_paths()[:-1], storage_options)
        copy_result(self._run, self._entry, self._job.folders, backend)
        return from_entry(backend, self._run, self._entry)

    @showing
    def recut(
        self, *, name: str | None = None, level: int | None = None, **options: Unpack[RecutKeywords]
    ) -> "Result":
        """Choose centers again, with no neighbour search, as a fresh run with these options would.

        The store's own result stays as it is.

        Parameters
        ----------
        name
            Keep the cut in the store, for `open_result(store, cut=name)`. Without a name or a
            `scheduler`, the store is not written to.
        level
            Take this line of `levels`. It keeps this cut's `noise`, `max_distance`, `max_gap` and
            `min_cluster_size`, unless they are given.
        """
        settings = load(options if level is None else self._at(level, options), RECUT_SETTINGS)
        if name is not None and (not isinstance(name, str) or not name.isprintable() or not name):
            raise InputError(f"name must be some printable text, not {name!r}.")
        check_outputs(settings, *self._own_paths())
        self._check_map(settings)
        check_distances(self._entry, settings)
        delivery.check_grid(grid.of(self._job), settings)
        delivery.check_cloud_is_unchanged(self._job, self._entry, settings)
        recutting = cuts.recutting(self._job, self._run, self._entry, settings, name)
        with recording_warnings(), recutting as draft:
            return publish(draft, settings)

    def _at(self, level: Any, options: Mapping[str, Any]) -> dict[str, Any]:
        rules = "center_rule", "sensitivity", "n_clusters", "rho_min", "delta_min"
        if chosen := [name for name in rules if options.get(name) is not None]:
            raise InputError(f"A level chooses the centers itself. Leave out {chosen[0]}.")
        offered = self.levels["sensitivity"].tolist()
        if isinstance(level, bool) or level not in range(len(offered)):
            most = f"from 0 to {len(offered) - 1}" if len(offered) > 1 else "0"
            raise InputError(f"level must be {most} for this result, not {level!r}.")
        own = cuts.settings_of(self._entry).at_sensitivity(offered[int(level)]).of("cut")
        kept = [n for n in own if n in rules or (n != "levels" and not is_given(n, options))]
        return {**options, **{name: own[name] for name in kept}}

    @showing
    def predict(
        self, X: Any, *, return_distance: bool = False, **options: Unpack[PredictKeywords]
    ) -> Any:
        """Lazy labels for new rows: each takes the label of its nearest fitted point.

        The label is -1 past `max_distance`, which defaults to the cut's, and past the cut's
        `max_gap`. Under `noise=True` it is also -1 where a fitted row would be noise. Under `by`
        a row looks within its group, and an unknown key gets -1. With `output`, every row is
        labelled now and written there.

        Parameters
        ----------
        X
            The new rows, in any form that `cluster` takes.
        return_distance
            Give (labels, distances), with each row's distance to that point.
        """
        settings = load(options, PREDICT_SETTINGS)
        if not self._job.has_vectors:
            raise InputError(
                f"This result keeps no vectors, so new rows have no distance to it. {NO_VECTORS}"
            )
        check_outputs(settings, X, *self._own_paths())
        self._check_map(settings)
        check_distances(self._entry, settings)
        progress, fitted = Progress(settings.quiet), self._entry.settings
        limit = fitted["max_distance"] if settings.max_distance is None else settings.max_distance
        limits = [each for each in (limit, fitted.get("max_gap")) if each is not None]
        noise, job = "background" in self._job.folders, self._job
        is_asked = is_given("outlier_scores", options)
        if settings.output and (settings.outlier_scores if is_asked else "outliers" in job.folders):
            job = self._scored
        else:
            job = job.only(job.folders.keys() - {"outliers"})
        reach = min(limits, default=None)
        with executing(settings, progress) as executor:
            with opening_by(executor.on_workers if settings.scheduler else None):
                source = prediction.open_new_rows(self._job, self._entry.source, X, settings)
            skip = settings.missing == "skip" or source.grid is not None
            settings = dataclasses.replace(settings, missing="skip" if skip else "error")
            question = Question(source.name, source.columns, skip, reach, noise, source.domain)
            runner.prepare_kernels(executor, settings)
            if settings.output is None:
                answer = prediction.lazily(job, question, source, settings, executor)
            else:
                crs = maps.crs_of(self._job, self._entry.source)
                answer = prediction.to_file(job, question, source, crs, settings, executor)
        return tuple(answer) if return_distance else answer.labels

    def _check_map(self, settings: Settings) -> None:
        if wants_map(settings):
            maps.check(self._job)
            maps.check_system(settings, maps.crs_of(self._job, self._entry.source))

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (pickles.pack(self._job, self._run, self._entry),)

    def _own_paths(self) -> list[str | None]:
        """The input, the given graph and the store, which no output may replace."""
        home, source = self._job["graph"].backend, self._entry.source
        return [source["path"], *source.get("graph_paths", ()), home.address]

    def __deepcopy__(self, _: Any) -> "Result":
        return self  # It never changes, and a copy through a pickle would lose its credentials.

    def __repr__(self) -> str:
        return printing.as_text(self._job, self.summary, self._portraits)

    def _repr_html_(self) -> str:
        from sktdpc_scale.report.plots import thumbnail

        picture = ""
        with contextlib.suppress(MissingExtraError, InputError):
            self._check_one_group("a plot")
            picture = f'<img alt="A map of the clusters" src="{thumbnail(self._job)}">'
        return printing.as_html(self._job, self.summary, self._portraits, picture)


def _restore(content: dict[str, Any]) -> Result:
    """Every pickle of a result names this function, so it can never move."""
    return Result(*pickles.unpack(content))


def from_entry(backend: Backend, run: Run, entry: Entry) -> Result:
    return Result(job_of(backend, entry.stages), run, entry)


def publish(draft: Draft, settings: Settings) -> Result:
    """Nothing is replaced, in the store or outside it, until every output is whole."""
    result = Result(draft.job, draft.run, draft.entry)
    with targets.Outbox(settings.storage_options) as outbox:
        delivery.write_outputs(draft, settings, outbox)
        draft.switch()
        outbox.put_in_place()
    draft.settle(wrote_changes=settings.changes is not None)
    if settings.json:
        print(json.dumps(result.summary))
    return result
