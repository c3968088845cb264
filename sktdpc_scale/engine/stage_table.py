"""The stages: the version of each, and the stages and settings that it reads.

A stage is given nothing else, so its fingerprint covers all that its output follows from. Raise a
version whenever the output changes by a bit. docs/architecture.md says what that entails.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, cast

from sktdpc_scale.grouping import atoms, fit, rule
from sktdpc_scale.settings import Settings, names_in
from sktdpc_scale.stages import (
    background,
    cells,
    centers,
    export,
    graph,
    grid,
    ids,
    ingest,
    keys,
    labels,
    outliers,
    parents,
    pieces,
    stability,
    summaries,
    tile,
    transform,
)
from sktdpc_scale.tiling.job import Job
from sktdpc_scale.viewing import tiled as viewing


class If(NamedTuple):
    """A stage that is read only in some runs."""

    stage: str
    holds: Callable[[Settings, Job], Any]


class Step(NamedTuple):
    version: int
    run: Callable[..., Mapping[str, Any]]
    stages: Sequence[str | If]
    settings: Sequence[str] = ()

    def reads(self, settings: Settings, job: Job) -> list[str]:
        wanted = (s for s in self.stages if isinstance(s, str) or s.holds(settings, job))
        return [each if isinstance(each, str) else each.stage for each in wanted]

    def given(self, settings: Settings) -> Settings:
        return cast(Settings, _Declared({name: getattr(settings, name) for name in self.settings}))


class _Declared:
    """Some settings, and the properties that follow from those alone. Any other raises."""

    def __init__(self, values: dict[str, Any]) -> None:
        vars(self).update(values)

    def __getattr__(self, name: str) -> Any:
        if isinstance(derived := getattr(Settings, name, None), property):
            return derived.__get__(self)
        raise AttributeError(f"The stage reads {name}, which its line of the table lacks.")


_CELLS = If("cells", lambda s, job: s.probes or s.search == "approximate" or "cells" in job.folders)
_KEYS = If("keys", lambda s, job: s.by or job.is_grouped)
_TREE = If("basins", lambda s, _: s.cuts_tree)
# The pieces have no noise left, but a small group has no stored pieces.
_NOISE = If("background", lambda s, job: s.noise and (s.max_gap is None or _KEYS.holds(s, job)))
_PIECES = If("pieces", lambda s, _: s.max_gap is not None)
_VALUES = [If(stage, summaries.reads_values) for stage in ("transform", "tile")]
_GRAPH: list[str | If] = ["transform", _KEYS, "tile", "graph"]
_FIT = ["ingest", *_GRAPH, "parents"]
_RULE = ["center_rule", "sensitivity", "n_clusters", "rho_min", "delta_min"]
# fmt: off
STAGES = {
    "ingest":     Step(1, ingest.run,     [], names_in("input")),
    "transform":  Step(1, transform.run,  ["ingest"], ["metric", "period", "scale", "pca"]),
    "keys":       Step(2, keys.run,       ["ingest"]),
    "cells":      Step(1, cells.run,      ["ingest", "transform"]),
    "tile":       Step(2, tile.run,       ["ingest", "transform", _KEYS, _CELLS], ["tile_size"]),
    "graph":      Step(2, graph.run,      [If("ingest", lambda s, _: s.is_graph_given),
                                           "transform", _KEYS, "tile", _CELLS],
                       ["n_neighbors", "graph", "probes"]),
    "parents":    Step(2, parents.run,    [*_GRAPH, _CELLS]),
    "export":     Step(2, export.run,     _FIT),
    "grid":       Step(1, grid.run,       []),
    "outliers":   Step(1, outliers.run,   ["ingest", *_GRAPH]),
    "basins":     Step(5, viewing.run,     _FIT),
    "centers":    Step(5, centers.run,    [*_FIT, _TREE], _RULE),
    "background": Step(4, background.run, ["ingest", _KEYS, "tile", "graph", "basins",
                                           If("parents", _KEYS.holds)]),
    "pieces":     Step(2, pieces.run,     [*_GRAPH, "parents", "centers",
                                           If("background", lambda s, _: s.noise)],
                       ["noise", "max_distance", "max_gap", "min_cluster_size"]),
    "labels":     Step(4, labels.run,     [*_FIT, _TREE, "centers", _NOISE, _PIECES],
                       names_in("cut")),
    "stability":  Step(1, stability.run,  ["ingest", *_GRAPH, "labels", _CELLS], ["stability"]),
    "summaries":  Step(1, summaries.run,  ["ingest", _KEYS, "labels", *_VALUES], ["summarize"]),
    "ids":        Step(3, ids.run,        ["ingest", *_GRAPH, "labels", _CELLS]),
}
# fmt: on
# Under `by`, each large group goes through the stage above, and then this runs on all the groups.
# The labels alone take all groups at once, since their levels are chosen together.
BY_GROUP: dict[str, Callable[..., Mapping[str, Any]]] = {
    "graph": fit.graph,
    "parents": fit.parents,
    "basins": rule.basins,
    "centers": rule.nothing,
    "background": rule.background,
    "pieces": rule.nothing,
    "labels": atoms.run,
}
# A re-cut takes these as they are, in whatever version, and builds the others.
FITTED = ("ingest", "transform", "keys", "cells", "tile", "graph", "parents", "export", "grid")
# These do not depend on the cut, so a re-cut looks for them before it builds them.
SHARED = ("basins", "background", "outliers")
