"""The order of the stages, and what the output of each depends on."""

import warnings
from typing import Any

from sktdpc_scale.runner import Runner
from sktdpc_scale.settings import Settings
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
from sktdpc_scale.storage.sources.base import Source


def choice_of_columns(source: Source, settings: Settings) -> list[Any]:
    return [source.columns, source.weight, source.keep, settings.of("input")]


def read(runner: Runner, source: Source, block_rows: int, settings: Settings) -> None:
    chosen = choice_of_columns(source, settings)
    runner.stage("ingest", chosen, ingest.run, source, block_rows, settings.missing)


def fit(runner: Runner, tile_size: int, settings: Settings) -> None:
    content = runner.job.summary("ingest")
    k = min(settings.n_neighbors, int(content["weight"]) - 1)
    if k < settings.n_neighbors:
        rows = "is only 1 row" if k == 0 else f"are only {k + 1} rows"
        warnings.warn(
            f"There {rows}, so n_neighbors is lowered from {settings.n_neighbors} to {k}.",
            stacklevel=2,
        )
    shape: list[Any] = [settings.metric, settings.period, settings.scale, settings.pca]
    points = [content["points_digest"], len(content["columns"]), shape]

    points_path = runner.stage("transform", points, transform.run, settings)
    transform.warn_of_units(runner.job, settings)
    tiles = runner.stage("tile", [points_path, tile_size], tile.run, tile_size)
    neighbors = runner.stage("graph", [tiles, k], graph.run, k)
    runner.stage("parents", neighbors, parents.run)
    runner.stage("basins", neighbors, basins.run)
    runner.stage("export", neighbors, export.run)


def cut(runner: Runner, settings: Settings) -> None:
    rule = [
        settings.rule,
        settings.sensitivity,
        settings.n_clusters,
        settings.rho_min,
        settings.delta_min,
    ]

    roots = runner.stage("centers", [runner.job["graph"].path, rule], centers.run, settings)
    runner.stage("labels", [roots, settings.of("cut")], labels.run, settings)

    if settings.rule == "thresholds" and not runner.job.summary("centers")["rows_at_thresholds"]:
        warnings.warn(
            "No row meets both rho_min and delta_min, so there is one cluster.", stacklevel=2
        )
