"""Clustering a thinned job as the whole one was clustered, for the stage `stability`."""

import dataclasses
import math
from typing import NamedTuple

from sktdpc_scale.engine.budget import BASE_BYTES, memory_budget
from sktdpc_scale.engine.costs import repeat_bytes
from sktdpc_scale.engine.executor import Executor
from sktdpc_scale.engine.runner import make_whole
from sktdpc_scale.engine.stage_table import STAGES
from sktdpc_scale.search.thinned_lists import ThinnedLists
from sktdpc_scale.settings import NARROW, Settings
from sktdpc_scale.store.folder import Folder
from sktdpc_scale.tiling.job import Job
from sktdpc_scale.tiling.thinning import LEFT_OUT

_HELD_BYTES = 160  # For each point, beside its vector and its list.


class Repeater(NamedTuple):
    settings: Settings
    executor: Executor

    def __str__(self) -> str:
        return ""  # It adds nothing to the fingerprint.

    def has_room(self, whole: Job) -> bool:
        k, columns = whole.summary("graph")["k"], len(whole.metric.period)
        held = int(whole.tiling.sizes.sum()) * (_HELD_BYTES + 8 * columns + 12 * k)
        working = BASE_BYTES + self.executor.n_jobs * repeat_bytes(whole)
        return not self.executor.cluster and held + working <= memory_budget(self.settings)

    def __call__(self, whole: Job, thin: Job, home: Folder, sources: list[int]) -> Job:
        """A graph that was costly to find, or was given, is taken from the stored one.

        Its lists are then a tenth shorter, so that most of them are whole without a search.
        """
        graph, outside = whole.summary("graph"), {}
        k = graph["k"]
        is_exact = graph.get("kind", "exact") == "exact"
        kind = "exact" if is_exact or "cells" not in whole.folders else "approximate"
        if graph.get("has_distances") and (not is_exact or len(whole.metric.period) > NARROW):
            k, outside = (
                max(1, k - math.ceil(LEFT_OUT * k)),
                {"graph": [ThinnedLists(whole, sources)]},
            )
        k = k if whole.is_grouped else min(k, int(thin.summary("ingest")["weight"]) - 1)
        settings = dataclasses.replace(
            self.settings, n_neighbors=k, probes=graph.get("probes"), graph=kind, levels=False
        )

        def built(job: Job, name: str) -> Job:
            if name not in job.folders:
                for each in STAGES[name].reads(settings, job):
                    job = built(job, each)
                job = job.adding(name, Folder(home.backend, f"{home.path}/{name}"))
                make_whole(job, name, settings, self.executor, *outside.get(name, ()))
            return job

        return built(thin, "labels")
