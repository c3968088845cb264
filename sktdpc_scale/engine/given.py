"""Opening a graph that the user brings, and fitting the settings to it."""

import dataclasses
import warnings
from typing import Any

from sktdpc_scale.engine import budget, cuts
from sktdpc_scale.errors import InputError
from sktdpc_scale.io.graphs import GivenGraph, RowNumbers
from sktdpc_scale.io.sources.base import Request
from sktdpc_scale.settings import Settings

_OF_VECTORS = ("columns", "keep", "follow", "period", "scale", "pca", "probes")


def open_graph(data: Any, settings: Settings, k_is_given: bool) -> tuple[Any, Settings]:
    """What stands for the vectors, and the settings with the open graph."""
    if not settings.is_graph_given:
        if data is None:
            raise InputError("There is nothing to cluster. Give the rows, or a graph of them.")
        return data, settings
    if data is None:
        if used := [
            n
            for n in _OF_VECTORS
            if getattr(settings, n) != getattr(Settings(), n) and getattr(settings, n) != "none"
        ]:
            raise InputError(f"{used[0]} needs the vectors, and only a graph was given.")
        settings = dataclasses.replace(cuts.without_delta(settings), metric="euclidean")
    request = Request(storage_options=settings.storage_options, room=budget.reading_room(settings))
    graph = GivenGraph(settings.graph, data is None, request)
    k = min(settings.n_neighbors, graph.usual_length)
    if k_is_given and k < settings.n_neighbors:
        warnings.warn(
            f"Most rows of {graph.name} have {k} neighbours or fewer, so n_neighbors is lowered "
            f"from {settings.n_neighbors} to {k}.",
            stacklevel=3,
        )
    data = RowNumbers(graph) if data is None else data
    return data, dataclasses.replace(settings, graph=graph, n_neighbors=k)


def check_rows(settings: Settings, name: str, n_rows: int | None) -> None:
    if settings.is_graph_given and n_rows not in (None, settings.graph.n_rows):
        raise InputError(
            f"There are {settings.graph.n_rows:,} rows in {settings.graph.name}, and {n_rows:,} "
            f"in {name}. Give a list of neighbours for each row."
        )
