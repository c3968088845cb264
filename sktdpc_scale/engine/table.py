"""The stages: the version of each, and the stages and settings that it reads.

A stage is given nothing else, so its fingerprint covers all that its output follows from. Raise a
version whenever the output changes by a bit. docs/architecture.md says what that entails.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from sktdpc_scale.settings import Settings, names_in
from sktdpc_scale.stages import (
    background,
    basins,
    cells,
    centers,
    export,
    graph,
    ids,
    ingest,
    labels,
    parents,
    pieces,
    summaries,
    tile,
    transform,
)


class Step(NamedTuple):
    version: int
    run: Callable[..., Mapping[str, Any]]
    stages: str | Callable[[Settings], str]
    settings: str = ""
    same_values: tuple[int, ...] = ()  # Earlier versions that differ only in their layout.

    def reads(self, settings: Settings) -> list[str]:
        return (self.stages if isinstance(self.stages, str) else self.stages(settings)).split()

    def given(self, settings: Settings) -> Settings:
        """The settings that it reads. The others are at their defaults."""
        return Settings(**{name: getattr(settings, name) for name in self.settings.split()})


def _with_cells(stages: str) -> Callable[[Settings], str]:
    return lambda settings: stages + " cells" * bool(settings.probes)


def _graph_reads(settings: Settings) -> str:
    return "ingest " * settings.is_graph_given + _with_cells("transform tile")(settings)


def _centers_read(settings: Settings) -> str:
    return "ingest transform tile graph parents" + " basins" * settings.cuts_tree


def _pieces_read(settings: Settings) -> str:
    return "transform tile graph parents centers" + " background" * settings.noise


def _labels_read(settings: Settings) -> str:
    own = " background" * settings.noise if settings.max_gap is None else " pieces"
    return f"{_centers_read(settings)} centers{own}"


# fmt: off
STAGES = {
    "ingest":     Step(1, ingest.run,     "", " ".join(names_in("input"))),
    "transform":  Step(1, transform.run,  "ingest", "metric period scale pca"),
    "cells":      Step(1, cells.run,      "ingest transform"),
    "tile":       Step(2, tile.run,       _with_cells("ingest transform"), "tile_size", (1,)),
    "graph":      Step(2, graph.run,      _graph_reads, "n_neighbors graph probes", (1,)),
    "parents":    Step(2, parents.run,    _with_cells("transform tile graph"), "", (1,)),
    "export":     Step(2, export.run,     "ingest transform tile graph parents", "", (1,)),
    "basins":     Step(3, basins.run,     "ingest transform tile graph parents", "", (2,)),
    "centers":    Step(3, centers.run,    _centers_read,
                       "center_rule sensitivity n_clusters rho_min delta_min", (2,)),
    "background": Step(1, background.run, "ingest tile graph basins"),
    "pieces":     Step(1, pieces.run,     _pieces_read,
                       "noise max_distance max_gap min_cluster_size"),
    "labels":     Step(3, labels.run,     _labels_read, " ".join(names_in("cut")), (2,)),
    "summaries":  Step(1, summaries.run,  "ingest labels", "summarize"),
    "ids":        Step(2, ids.run,        _with_cells("ingest transform tile graph labels"),
                       "follow"),
}
# fmt: on
# A re-cut takes these as they are, in whatever version, and builds the others.
FITTED = ("ingest", "transform", "cells", "tile", "graph", "parents", "export")
# These do not depend on the cut, so a re-cut looks for them before it builds them.
SHARED = ("basins", "background")
