"""One run on a store: from the lock to a draft of its result and of its named cuts."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from sktdpc_scale.engine import cuts, identity, runner, search_choice, units
from sktdpc_scale.engine.budget import OverBudgetError
from sktdpc_scale.engine.cuts import Draft
from sktdpc_scale.engine.executor import Executor
from sktdpc_scale.engine.fingerprints import ingest_path
from sktdpc_scale.engine.inputs import Input, like
from sktdpc_scale.engine.needs import Memory, Store
from sktdpc_scale.engine.plan import Plan, plan_job
from sktdpc_scale.engine.runner import Builder
from sktdpc_scale.engine.stage_table import FITTED
from sktdpc_scale.errors import DamagedStoreError, InputError
from sktdpc_scale.stages.ingest import drop_passing
from sktdpc_scale.store import ledger
from sktdpc_scale.store.activity import recorded_warnings, warn
from sktdpc_scale.store.backends import Backend, LocalBackend
from sktdpc_scale.store.folder import Folder, Record
from sktdpc_scale.store.manifest import Entry, Manifest, Run
from sktdpc_scale.store.writer import Writer, writing
from sktdpc_scale.tiling import disk
from sktdpc_scale.tiling.job import Job, job_of
from sktdpc_scale.tracking import chains
from sktdpc_scale.tracking.chains import Earlier

_OF_THE_FILE = ("separator", "decimal", "encoding", "header", "comment")


@contextlib.contextmanager
def drafting(given: Input, plan: Plan, backend: Backend, executor: Executor) -> Iterator[Draft]:
    """Build everything, and hold the store's lock while the caller publishes it."""
    with writing(backend) as writer, contextlib.closing(executor):  # No task outlives the lock.
        executor.require(Store(writer.backend))
        earlier = chains.find(given.settings, writer)  # Under the lock, as it may be this store's.
        run = identity.find_run(writer, given, plan.block_rows, executor)
        session = _Session(writer, run, given, executor)
        chains.check_alike(earlier, given.columns, given.recorded | given.settings.of("fit"))
        if isinstance(backend, LocalBackend):
            disk.check(backend.root, plan.disk, session.reusable_bytes)
        writer.save()
        if given.source.n_rows and not backend.is_remote:  # So this plan is likely to stand.
            writer.backend.set_room(plan.held)
        try:
            entry = session.result(earlier)
            named = session.named_cuts(entry, earlier)
        except InputError:
            run.refused = True
            writer.save()
            raise
        job, manifest = job_of(backend, entry.stages), Manifest(run, entry, named)
        yield Draft(job, run, entry, executor, writer, manifest)


@dataclass
class _Session:
    writer: Writer
    run: Run
    given: Input
    executor: Executor
    fit_warnings: Sequence[str] = ()

    def _builder(self, given: Input) -> Builder:
        outside = {"graph": given.graph} if given.graph else {}
        return Builder(self.run, given.settings, self.writer.backend, self.executor, outside)

    def _planned(self, job: Job, given: Input) -> tuple[Plan, Builder]:
        resources, settings = self.executor.resources, given.settings
        by_cells = self.run.by_cells.get(
            self._builder(given).missing(job.only(["ingest"]), "transform")["transform"]
        )
        if by_cells or settings.index == "cells":
            settings = dataclasses.replace(settings, index="cells" if by_cells else "auto")
        plan, settings = plan_job(job, self.run, settings, resources, given.links)
        return plan, self._builder(given)._replace(settings=settings)

    def reusable_bytes(self) -> int:
        """Of the folders that this run will use, as far as they are known before it reads."""
        path = ingest_path(self.run, self.given.source, self.given.settings)
        job, paths = Job({"ingest": Folder(self.writer.backend, path)}), {"ingest": path}
        with contextlib.suppress(DamagedStoreError):
            builder = self._planned(job, self.given)[1]
            paths |= builder.missing(job, "export") | builder.missing(job, "labels")
        return sum(map(self.writer.backend.size, paths.values()))

    def result(self, earlier: Earlier | None) -> Entry:
        settings, manifest = self.given.settings, self.writer.manifest

        def begin(job: Job, plan: Plan, k: int) -> None:
            chains.check_rows(earlier, job, settings)
            self.run.tile_size, self.run.refused = plan.tile_size, False
            self.writer.save()
            self.executor.progress.note(f"Plan: {plan}.")
            self.executor.require(Memory(plan.memory))
            self.writer.backend.set_room(plan.held, plan.fetched)
            if k < settings.n_neighbors:
                rows = "is only 1 row" if k == 0 else f"are only {k + 1} rows"
                warn(f"There {rows}, so n_neighbors is lowered from {settings.n_neighbors} to {k}.")

        job = self._fit(Job({}), self.given, begin)
        old = manifest.result  # A stage that was kept has not warned again.
        kept = old.fit_warnings if old and job.paths.items() <= old.stages.items() else ()
        self.fit_warnings = list(dict.fromkeys([*kept, *recorded_warnings()]))
        entry = self._cut(job, self.given, earlier, self.given.recorded)
        if self.run is manifest.run and manifest.result:
            cuts.warn_of_new_versions("The store's result", manifest.result, entry)
        return entry

    def named_cuts(self, result: Entry, earlier: Earlier | None) -> dict[str, Entry]:
        """On the same input the damaged ones are made again, and on new input all of them."""
        named, is_new = {}, self.run is not self.writer.manifest.run
        sound, next_id = set(result.stages.values()), result.next_id
        for name, old in self.writer.manifest.cuts.items():
            own = None
            if "ids" in old.stages or (earlier and is_new):
                own = chains.find_own(self.writer, name, is_new and bool(earlier and earlier.ends))
                own = own._replace(next_id=max(own.next_id, next_id))
            if is_new:
                entry = self._remade(name, old, result, own)
            else:
                entry = self._repaired(name, old, sound, own)
            if entry is not old:  # Nobody waits for its changes, unless a file takes them.
                entry.chain = dataclasses.replace(entry.chain, is_owed=entry.chain.goes_to_file)
            named[name], next_id = entry, max(next_id, entry.next_id)
        return named

    def _remade(self, name: str, old: Entry, result: Entry, earlier: Earlier | None) -> Entry:
        try:
            given = self._input_of(old, is_new=True)
            if given.settings.of("input", "fit") == self.given.settings.of("input", "fit"):
                job, about = job_of(self.writer.backend, result.stages).only(FITTED), result.source
            else:
                job, about = self._fit(Job({}), given), given.recorded
            chains.check_alike(earlier, job.columns, about | given.settings.of("fit"))
            return self._cut(job, given, earlier, about)
        except InputError as error:
            raise InputError(
                f"The cut {name!r} cannot be made again on the new input, so the store stays as "
                f"it is. {error} To go on without the cut, drop it with sktdpc prune --cut."
            ) from None

    def _repaired(self, name: str, old: Entry, sound: set[str], earlier: Earlier | None) -> Entry:
        """Sound stages stay, in whatever version, as long as all that they read has stayed too."""
        whole = job_of(self.writer.backend, old.stages, self.given.settings.index)
        with self.executor.progress.stage("cuts"):
            unchecked = [folder for folder in whole.folders.values() if folder.path not in sound]
            sound |= {each.path for each in unchecked if not runner.faults(self.executor, each)}
        if sound.issuperset(old.stages.values()):
            return old
        kept = itertools.takewhile(lambda each: whole[each].path in sound, whole.only(FITTED).paths)
        try:
            given = self._input_of(old, is_new=False)
            job = self._fit(whole.only(kept), given)
            sound |= set(job.paths.values())
            if job.paths.items() <= old.stages.items() and sound.issuperset(old.stages.values()):
                return old
            entry = self._cut(job, given, earlier, old.source)
        except InputError as error:
            warn(
                f"The cut {name!r} is damaged, and this run cannot repair it: {error} Run with "
                "the cut's own settings, or drop it with sktdpc prune --cut."
            )
            return old
        sound |= set(entry.stages.values())
        cuts.warn_of_new_versions(f"The damaged cut {name!r}", old, entry)
        return entry

    def _input_of(self, entry: Entry, is_new: bool) -> Input:
        """Under a cut's own settings, with this run's resources and what a store cannot keep."""
        own, ours = cuts.settings_of(entry), self.given.settings
        arrays = [name for name in ("weights", "mass") if getattr(own, name) is True]
        if lacking := [name for name in arrays if ours.of("input")[name] is not True]:
            raise InputError(f"It needs {lacking[0]} as an array.")
        graph = (
            self.given.graph if own.is_graph_given and (is_new or own.graph == ours.graph) else None
        )
        taken = ["memory_limit", "index", "max_turnover", "storage_options", *arrays]
        taken += [*_OF_THE_FILE] * is_new + ["graph"] * bool(graph)
        settings = dataclasses.replace(own, **{name: getattr(ours, name) for name in taken})
        return like(entry, Input(self.given.data, settings, graph))

    def _fit(
        self, job: Job, given: Input, begin: Callable[[Job, Plan, int], None] | None = None
    ) -> Job:
        """Go on from the stages that `job` has, up to the export. Only the result has `begin`."""
        if given.settings.is_graph_given and not (given.graph or "graph" in job.folders):
            raise InputError("It was made from another graph.")
        was_read = True
        if "ingest" not in job.folders:
            path = ingest_path(self.run, given.source, given.settings)
            if (was_read := path in self.run.digests) and given is not self.given:
                identity.check_content(self.writer, self.run, path, given, self.executor)
            job = identity.read_input(self._builder(given), given.source)
            given.check_rows(job.summary("ingest")["n_rows"])
        if "tile" not in job.folders:
            self._choose_search(job, given, was_read)
        plan, builder = self._planned(job, given)
        self.executor.n_jobs = plan.n_jobs
        held = self.writer.backend.held
        if begin:
            begin(job, plan, builder.settings.n_neighbors)
        was_read |= held is not None and held is not self.writer.backend.held  # It had the values.
        ready = identity.restore_values(builder, job, given) if was_read else {}
        if begin and "tile" not in ready:
            units.check(job, given)
        job = builder.build(job, "transform", ready)
        job = builder.build(job, "tile", ready)
        drop_passing(job, self.executor)
        if given.source.grid:
            job = builder._replace(outside={"grid": given.source.grid}).build(job, "grid")
        return builder.build(job, "export")

    def _choose_search(self, job: Job, given: Input, was_read: bool) -> None:
        """The first choice stands, and so do finished tiles that had none."""
        if given.settings.search != "exact" or not search_choice.is_open(job, given.settings):
            return
        plan, builder = self._planned(job, given)
        paths, self.executor.n_jobs = builder.missing(job.only(["ingest"]), "tile"), plan.n_jobs
        if paths["transform"] in self.run.by_cells or ledger.is_sealed(
            job["ingest"].backend, paths["tile"]
        ):
            return
        if was_read:
            identity.restore_values(builder, job, given)
        job = builder.build(job, "transform")
        with self.executor.progress.stage("transform"):
            by_cells = search_choice.by_cells(job, given.settings, self.executor)
        with contextlib.suppress(OverBudgetError):  # Cells need more memory.
            index = "cells" if by_cells else "auto"
            settings = dataclasses.replace(given.settings, index=index)
            self.run.by_cells[paths["transform"]] = False
            plan_job(job, self.run, settings, self.executor.resources, None)
            self.run.by_cells[paths["transform"]] = by_cells
        self.writer.save()

    def _cut(self, job: Job, given: Input, earlier: Earlier | None, about: Record) -> Entry:
        fitted = Entry(
            {}, given.settings.of("input", "fit"), {}, about, fit_warnings=self.fit_warnings
        )
        job, entry = cuts.cut(self._builder(given), job, fitted, earlier)
        chains.check_turnover(earlier, job, given.settings)
        return entry
