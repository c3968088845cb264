"""One run on a store: from the lock to a draft of its result and of its named cuts."""

import contextlib
import dataclasses
import itertools
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from sktdpc_scale.engine import cuts, following, given, identity, runner
from sktdpc_scale.engine.budget import check_disk
from sktdpc_scale.engine.draft import Draft
from sktdpc_scale.engine.executor import Executor
from sktdpc_scale.engine.fingerprints import ingest_path
from sktdpc_scale.engine.following import Earlier
from sktdpc_scale.engine.plan import Plan, plan_job
from sktdpc_scale.engine.table import FITTED
from sktdpc_scale.errors import DamagedStoreError, InputError
from sktdpc_scale.io.sources.base import Source
from sktdpc_scale.settings import Settings
from sktdpc_scale.stages.transform import warn_of_units
from sktdpc_scale.store.backends import Backend, LocalBackend
from sktdpc_scale.store.folder import Folder
from sktdpc_scale.store.manifest import Entry, Manifest, Run
from sktdpc_scale.store.writer import Writer, writing
from sktdpc_scale.tiles.job import Job, job_of

_ABOUT_SOURCE = (
    *("name", "path", "files", "chosen", "in_order", "weight", "mass", "scaled", "day_first"),
    *("left_out", "crs", "geometry"),
)
_OF_THE_FILE = ("separator", "decimal", "encoding", "header")


@contextlib.contextmanager
def drafting(
    data: Any, source: Source, plan: Plan, settings: Settings, backend: Backend, executor: Executor
) -> Iterator[Draft]:
    """Build everything, and hold the store's lock while the caller publishes it."""
    with writing(backend) as writer, contextlib.closing(executor):  # No task outlives the lock.
        executor.reach(writer.backend)
        earlier = following.find(settings, writer)  # Under the lock, as it may be this store's.
        run = identity.find_run(writer, data, source, plan.block_rows, settings, executor)
        session = _Session(writer, run, data, settings, executor)
        _check_alike(earlier, source, settings)
        if isinstance(backend, LocalBackend):
            check_disk(backend.root, plan.disk, lambda: session.reusable_bytes(source))
        writer.save()
        try:
            entry = session.result(source, earlier)
            named = session.named_cuts(entry, earlier)
        except InputError:
            run.refused = True
            writer.save()
            raise
        yield Draft(job_of(backend, entry.stages), run, entry, writer, Manifest(run, entry, named))


def _check_alike(earlier: Earlier | None, source: Source, settings: Settings) -> None:
    columns = source.columns * (not getattr(settings.graph, "is_alone", False))
    following.check_alike(earlier, columns, {"crs": source.crs} | settings.of("fit"))


def _recorded(source: Source, settings: Settings) -> dict[str, Any]:
    about = {name: getattr(source, name) for name in _ABOUT_SOURCE}
    return about | ({"graph_paths": settings.graph.paths} if settings.is_graph_given else {})


@dataclass
class _Session:
    writer: Writer
    run: Run
    data: Any
    settings: Settings
    executor: Executor

    def reusable_bytes(self, source: Source) -> int:
        """Of the folders that this run will use, as far as they are known before it reads."""
        backend = self.writer.backend
        job = Job({"ingest": Folder(backend, ingest_path(self.run, source, self.settings))})
        paths = job.paths
        with contextlib.suppress(DamagedStoreError):
            _, settings = plan_job(job, self.run, self.settings, self.executor.resources)
            for name in ("export", "labels"):
                paths |= runner.missing_paths(job, name, self.run, settings)
        return sum(map(backend.size, paths.values()))

    def result(self, source: Source, earlier: Earlier | None) -> Entry:
        settings, manifest = self.settings, self.writer.manifest

        def planned(job: Job, plan: Plan, k: int) -> None:
            following.check_rows(earlier, job, settings)
            self.run.tile_size, self.run.refused = plan.tile_size, False
            self.writer.save()
            self.executor.progress.note(f"Plan: {plan}.")
            if k < settings.n_neighbors:
                rows = "is only 1 row" if k == 0 else f"are only {k + 1} rows"
                warnings.warn(
                    f"There {rows}, so n_neighbors is lowered from {settings.n_neighbors} to {k}.",
                    stacklevel=2,
                )

        job = self._fit(Job({}), lambda: source, settings, planned)
        entry = self._cut(job, settings, earlier, _recorded(source, settings))
        if self.run is manifest.run and manifest.result:
            cuts.warn_of_new_versions("The store's result", manifest.result, entry)
        return entry

    def named_cuts(self, result: Entry, earlier: Earlier | None) -> dict[str, Entry]:
        """On the same input the damaged ones are made again, and on new input all of them."""
        manifest, named = self.writer.manifest, {}
        sound, next_id = set(result.stages.values()), result.next_id
        for name, old in manifest.cuts.items():
            is_new = self.run is not manifest.run
            own = None
            if "ids" in old.stages or (earlier and is_new):
                own = following.find_own(
                    self.writer, name, is_new and bool(earlier and earlier.ends)
                )
                own = own._replace(next_id=max(own.next_id, next_id))
            named[name] = entry = (
                self._remade(name, old, result, own)
                if is_new
                else self._repaired(name, old, sound, own)
            )
            if entry is not old:  # Nobody waits for its changes, unless a file takes them.
                entry.chain = dataclasses.replace(entry.chain, is_owed=entry.chain.goes_to_file)
            next_id = max(next_id, entry.next_id)
        return named

    def _remade(self, name: str, old: Entry, result: Entry, earlier: Earlier | None) -> Entry:
        try:
            settings = self._settings_of(old, on_new_input=True)
            is_alike = settings.of("input", "fit") == self.settings.of("input", "fit")
            if is_alike:
                fitted = {n: path for n, path in result.stages.items() if n in FITTED}
                job, about = job_of(self.writer.backend, fitted), result.source
            else:
                source = self._source(settings)
                job, about = (
                    self._fit(Job({}), lambda: source, settings),
                    _recorded(source, settings),
                )
            columns = job.summary("ingest")["columns"] * job.has_vectors
            following.check_alike(earlier, columns, about | settings.of("fit"))
            return self._cut(job, settings, earlier, about)
        except InputError as error:
            raise InputError(
                f"The cut {name!r} cannot be made again on the new input, so the store stays as "
                f"it is. {error} To go on without the cut, drop it with sktdpc prune --cut."
            ) from None

    def _repaired(self, name: str, old: Entry, sound: set[str], earlier: Earlier | None) -> Entry:
        """Sound stages stay, in whatever version, as long as all that they read has stayed too."""
        whole = job_of(self.writer.backend, old.stages, self.settings.index)
        with self.executor.progress.stage("cuts"):
            unchecked = [folder for folder in whole.folders.values() if folder.path not in sound]
            sound |= {each.path for each in unchecked if not runner.faults(self.executor, each)}
        if sound.issuperset(old.stages.values()):
            return old
        fitted = [each for each in FITTED if each in old.stages]
        kept = whole.only(itertools.takewhile(lambda each: old.stages[each] in sound, fitted))
        try:
            settings = self._settings_of(old, on_new_input=False)
            job = self._fit(kept, lambda: self._source(settings), settings)
            sound |= set(job.paths.values())
            if job.paths.items() <= old.stages.items() and sound.issuperset(old.stages.values()):
                return old
            entry = self._cut(job, settings, earlier, old.source)
        except InputError as error:
            warnings.warn(
                f"The cut {name!r} is damaged, and this run cannot repair it: {error} Run with "
                "the cut's own settings, or drop it with sktdpc prune --cut.",
                stacklevel=2,
            )
            return old
        sound |= set(entry.stages.values())
        cuts.warn_of_new_versions(f"The damaged cut {name!r}", old, entry)
        return entry

    def _settings_of(self, entry: Entry, on_new_input: bool) -> Settings:
        """A cut's own, with this run's resources, and with what a store cannot keep."""
        own, ours = cuts.settings_of(entry), self.settings
        taken = ["memory_limit", "index", "max_turnover", "storage_options"]
        taken += _OF_THE_FILE if on_new_input else ()
        for name in ("weights", "mass"):
            if getattr(own, name) is True and ours.of("input")[name] is not True:
                raise InputError(f"It needs {name} as an array.")
            taken += [name] * (getattr(own, name) is True)
        if own.is_graph_given and ours.is_graph_given:
            taken += ["graph"] * (on_new_input or own.graph == str(ours.graph))
        return dataclasses.replace(own, **{name: getattr(ours, name) for name in taken})

    def _source(self, settings: Settings) -> Source:
        """The input, as another cut's settings read it."""
        source = identity.source_for(self.data, identity.selection_of(settings), settings)
        path, reading = ingest_path(self.run, source, settings), (source, settings, self.executor)
        if path in self.run.digests and not identity.has_content(
            self.writer, self.run, path, *reading
        ):
            raise InputError(f"{source.name} lacks the values that it was made from.")
        return source

    def _fit(
        self,
        job: Job,
        source: Callable[[], Source],
        settings: Settings,
        planned: Callable[[Job, Plan, int], None] | None = None,
    ) -> Job:
        """Go on from the stages that `job` has, up to the export."""
        writer, run, executor, was_read = self.writer, self.run, self.executor, True
        if (
            "graph" not in job.folders
            and settings.is_graph_given
            and isinstance(settings.graph, str)
        ):
            raise InputError("It was made from another graph.")
        if "ingest" not in job.folders:
            was_read = ingest_path(run, opened := source(), settings) in run.digests
            job = identity.read_input(writer, run, opened, settings, executor)
            given.check_rows(settings, opened.name, job.summary("ingest")["n_rows"])
        plan, settings = plan_job(job, run, settings, executor.resources)
        executor.n_jobs = plan.n_jobs
        if planned:
            planned(job, plan, settings.n_neighbors)
        ready = identity.restore_values(job, run, source, settings, executor) if was_read else {}
        job = runner.build(job, "transform", run, settings, writer.backend, executor, ready)
        if planned and "tile" not in ready:
            warn_of_units(job, settings)
        job = runner.build(job, "tile", run, settings, writer.backend, executor, ready)
        writer.backend.discard(job["ingest"].passing.path)
        return runner.build(job, "export", run, settings, writer.backend, executor)

    def _cut(
        self, job: Job, settings: Settings, earlier: Earlier | None, about: dict[str, Any]
    ) -> Entry:
        cuts.check_summaries(settings, job.summary("ingest")["keep"])
        job, chain = cuts.cut(job, self.run, settings, earlier, self.writer.backend, self.executor)
        following.check_turnover(earlier, job, settings)
        recorded = settings.of("input", "fit") | cuts.recorded(settings, earlier)
        seconds = dict(self.executor.progress.seconds)
        return Entry(job.paths, recorded, seconds, about, cuts.next_id(job), chain)
