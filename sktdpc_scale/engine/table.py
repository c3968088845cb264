"""The stages: the version of each, and the stages and settings that it reads.

A stage is given nothing else, so its fingerprint covers all that its output follows from. Raise a
version whenever the output changes by a bit. docs/architecture.md says what that entails.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from sktdpc_scale.settings import Settings, names_in
from sktdpc_scale.stages import (
    basins,
    centers,
    export,
    graph,
    ingest,
    labels,
    parents,
    tile,
    transform,
)


class Step(NamedTuple):
    version: int
    run: Callable[..., Mapping[str, Any]]
    stages: str | Callable[[Settings], str]
    settings: str = ""

    def reads(self, settings: Settings) -> list[str]:
        return (self.stages if isinstance(self.stages, str) else self.stages(settings)).split()

    def given(self, settings: Settings) -> Settings:
        """The settings that it reads. The others are at their defaults."""
        return Settings(**{name: getattr(settings, name) for name in self.settings.split()})


def _centers_read(settings: Settings) -> str:
    return "tile basins" if settings.rule == "auto" else "ingest tile graph parents"


def _labels_read(settings: Settings) -> str:
    tree = settings.rule == "auto" or settings.noise
    return "ingest tile graph parents" + " basins" * tree + " centers"


# fmt: off
STAGES = {
    "ingest":    Step(1, ingest.run,    "", " ".join(names_in("input"))),
    "transform": Step(1, transform.run, "ingest", "metric period scale pca"),
    "tile":      Step(1, tile.run,      "ingest transform", "tile_size"),
    "graph":     Step(1, graph.run,     "transform tile", "n_neighbors"),
    "parents":   Step(1, parents.run,   "transform tile graph"),
    "export":    Step(1, export.run,    "ingest tile graph parents"),
    "basins":    Step(1, basins.run,    "ingest tile graph parents"),
    "centers":   Step(1, centers.run,   _centers_read,
                      "center_rule sensitivity n_clusters rho_min delta_min"),
    "labels":    Step(1, labels.run,    _labels_read, " ".join(names_in("cut"))),
}
# fmt: on
# A re-cut takes these as they are, in whatever version, and builds the others.
FITTED = ("ingest", "transform", "tile", "graph", "parents", "export")
