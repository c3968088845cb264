"""What the user gives to be clustered: rows, a graph of them, or both."""

import contextlib
import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

from sktdpc_scale.engine import sparse
from sktdpc_scale.engine.budget import reading_room
from sktdpc_scale.errors import NO_VECTORS, InputError
from sktdpc_scale.io.given_graph import GivenGraph, RowNumbers
from sktdpc_scale.io.opening import open_source, rereadable
from sktdpc_scale.io.outputs import tabular, targets
from sktdpc_scale.io.roles import share_a_unit
from sktdpc_scale.io.source import Request, Source, listed, quoted
from sktdpc_scale.settings import Settings
from sktdpc_scale.spelling import spelled
from sktdpc_scale.store.activity import warn
from sktdpc_scale.store.manifest import Entry
from sktdpc_scale.tiling.blocks import domain_of

_OF_VECTORS = ("columns", "keep", "follow", "period", "scale", "pca", "probes")
_RECORDED = "name", "path", "files", "crs", "format"
_IN_THE_STAGE = "columns", "keep", "by", "times", "dates"  # The summary of `ingest` has these.
_DISTANCES = ("max_distance", "max_gap", "rho_min", "delta_min")
_REASONS_SHOWN = 30


@dataclass
class Input:
    data: Any
    settings: Settings  # They name a given graph by its fingerprint, as the manifest does.
    graph: GivenGraph | None = None
    follows: bool = False  # Whether it takes the ids of an earlier result.
    why: str = ""  # Why the metric is what it is, if it was left to us.
    is_unscaled: bool = False  # Whether it was left to us to take the columns as they are.
    categories: list[str] | str | None = None  # As in a `Request`.
    scale_why: str = ""  # Why a table is prepared or is not, if that was left to us.

    @property
    def selection(self) -> dict[str, Any]:
        """The settings that decide what is read, as the manifest holds them."""
        metric = self.settings.metric
        is_open = metric == "auto" and not self.settings.has_own_units
        chosen = self.settings.of("input") | {"with_index": True}
        chosen["haversine"] = None if is_open else metric == "haversine"
        chosen |= {"scaled": list(self.settings.factors)} if self.settings.factors else {}
        chosen |= {"categories": self.categories} if self.categories else {}
        return {n: list(each) if isinstance(each, tuple) else each for n, each in chosen.items()}

    def source_for(self, selection: dict[str, Any]) -> Source:
        given = self.settings
        arrays = {n: getattr(given, n) for n in ("weights", "mass") if selection.get(n) is True}
        more = {"storage_options": given.storage_options, "room": reading_room(given)}
        return open_source(self.data, Request.of(selection | arrays | more))

    @functools.cached_property
    def source(self) -> Source:
        source = self.source_for(self.selection)
        if source.grid and self.settings.missing != "skip":  # A cell may have no data.
            self.settings = dataclasses.replace(self.settings, missing="skip")
            source = self.source_for(self.selection)
        if self.settings.missing == "skip":
            metric = "haversine" if source.choice.haversine else self.settings.metric
            source.domain = domain_of(metric, self.settings.scale in ("minmax", "standard"))
        if self.graph and self.graph.is_alone:
            source.name = self.graph.name
        if isinstance(self.graph, sparse.SparseGraph):
            source.format = sparse.KIND
        return source

    @property
    def columns(self) -> list[str]:
        """Of the vectors. A graph alone has none."""
        return [] if self.graph and self.graph.is_alone else self.source.columns

    @property
    def links(self) -> float | None:
        """The mean length of a list, if the graph is given."""
        return self.graph.mean_length if self.graph else None

    @property
    def recorded(self) -> dict[str, Any]:
        """What the manifest says of the source."""
        about = record_of(self.source) | {"why": self.why, "scale_why": self.scale_why}
        return about | ({"graph_paths": self.graph.paths} if self.graph else {})

    def __str__(self) -> str:
        source, why = self.source, f", {self.why}" * bool(self.why)
        text = f"Using columns {listed(source.columns)} of {source.name}"
        text += f" with the {self.settings.metric} metric{why}."
        text += of_scale(self.settings.scale, self.scale_why)
        if source.choice.by:
            keys = " and ".join(quoted(key.name) for key in source.choice.by)
            text += f" Each {keys} is clustered apart."
        if reasons := [
            f"{quoted(name)} ({reason})" for name, reason in source.choice.left_out.items()
        ]:
            more = ", ..." * (len(reasons) > _REASONS_SHOWN)
            text += f" Left out: {', '.join(reasons[:_REASONS_SHOWN])}{more}."
        return text

    def check_rows(self, n_rows: int | None) -> None:
        if self.graph and n_rows not in (None, self.graph.n_rows):
            raise InputError(
                f"There are {self.graph.n_rows:,} rows in {self.graph.name}, and {n_rows:,} in "
                f"{self.source.name}. Give a list of neighbours for each row."
            )


def of_scale(scale: Any, why: str) -> str:
    """Which way `scale="auto"` went, and the other."""
    if why and scale == "prepare":
        return spelled(f" They are prepared, since {why}; --scale=none takes numbers as they are.")
    return why and spelled(
        f" They are taken as they are, since {why}; --scale=prepare evens them out."
    )


def record_of(source: Source) -> dict[str, Any]:
    about = {name: getattr(source, name) for name in _RECORDED}
    about |= {n: each for n, each in source.choice._asdict().items() if n not in _IN_THE_STAGE}
    about |= {"kept_geometry": source.kept.geometry, "kept_categories": source.kept.categories}
    about |= {"by": [key.name for key in source.choice.by]} if source.choice.by else {}
    return about | ({"file_rows": source.lengths} if source.is_listed else {})


def open_input(data: Any, settings: Settings, k_is_given: bool, followed: Entry | None) -> Input:
    """With settings that leave nothing open. `followed` is the result whose ids it takes."""
    data = rereadable(data)
    if settings.by and settings.search == "approximate":
        warn("Under by the neighbours are always searched exactly, so the graph is exact.")
        settings = dataclasses.replace(settings, graph="exact", probes=None)
    if (matrix := sparse.matrix_of(data, settings)) is not None:
        _check_alone(sparse.checked(settings))
        graph = sparse.SparseGraph(data, matrix, settings)
        given = Input(RowNumbers(graph), sparse.under(graph, settings), graph)
    elif settings.is_graph_given:
        given = _with_graph(data, settings, k_is_given)
    elif data is None:
        raise InputError("There is nothing to cluster. Give the rows, or a graph of them.")
    else:
        given = Input(data, settings)
    if followed:
        return like(followed, given)
    may_prepare = settings.scale == "auto" and not _has_users_units(settings)
    given.categories = "any" if settings.scale == "prepare" else "auto" if may_prepare else None
    return _settled(given)


def _has_users_units(settings: Settings) -> bool:
    """Whether some setting speaks of the columns as they are."""
    is_map = settings.outlines or targets.suffix(settings.output or "") in tabular.MAPS
    has_distance = any(getattr(settings, name) is not None for name in _DISTANCES)
    has_geometry = settings.metric != "auto" or settings.has_own_units or settings.is_graph_given
    return bool(is_map or has_distance or has_geometry)


def like(followed: Entry, given: Input) -> Input:
    """With the metric, columns and preparing of an earlier result, where they are left to us.

    If that choice cannot be made, ours stands, and `chains.check_alike` has the last word.
    """
    if followed.settings["scale"] == "prepare" and given.settings.scale in ("auto", "prepare"):
        if given.settings.scale == "auto":
            given.scale_why = "they were in the result that it follows"
            check_distances(followed, given.settings)
        if given.settings.metric in ("auto", "euclidean") and not given.settings.pca:
            given.settings = dataclasses.replace(
                given.settings, scale="prepare", metric="euclidean"
            )
            given.categories = followed.source["categories"]
    given.follows, asked = True, given.settings
    taken: dict[str, Any] = {}
    if asked.metric == "auto" and not asked.has_own_units:
        taken["metric"] = followed.settings["metric"]
    # Columns with no names need not be the same ones where they stand in the same places.
    if asked.columns is None and not all(map(str.isdecimal, followed.source["chosen"])):
        taken["columns"] = tuple(followed.source["chosen"])
    with contextlib.suppress(InputError):
        ours = _settled(dataclasses.replace(given))
        found = {"metric": ours.settings.metric, "columns": tuple(ours.source.choice.chosen)}
        if taken.items() <= found.items():
            return ours
    try:
        pinned = _settled(dataclasses.replace(given, settings=dataclasses.replace(asked, **taken)))
    except InputError:
        return _settled(given)
    if "metric" in taken:
        check_distances(followed, asked)
        pinned.why = "as in the result that it follows"
    return pinned


def _settled(given: Input) -> Input:
    source, settings = given.source, given.settings
    given.check_rows(source.n_rows)
    factors = dict(
        zip(source.choice.scaled, settings.factors.values(), strict=True)
    )  # By its own names.
    given.is_unscaled, choice = settings.scale == "auto", source.choice
    given.settings = dataclasses.replace(settings, scale=factors or settings.scale)
    is_table = given.categories and source.named and not (choice.haversine or choice.geometry)
    is_table = is_table and not source.has_one_unit
    is_mixed = choice.categories or (is_table and not share_a_unit(choice.columns))
    if given.is_unscaled and not is_mixed:
        given.settings, given.categories = dataclasses.replace(settings, scale="none"), None
        given.scale_why = "their names show one unit" * bool(is_table and choice.columns[1:])
    if settings.metric == "auto":
        _settle_metric(given)
    return given


def _settle_metric(given: Input) -> None:
    source, settings = given.source, given.settings
    if not source.choice.haversine:
        given.settings = dataclasses.replace(settings, metric="euclidean")
        if source.named and not (settings.has_own_units or source.grid):
            given.why = "since they are not known as one latitude and longitude"
        return
    if doubtful := [name for name in _DISTANCES if getattr(settings, name) is not None]:
        raise InputError(
            f"{source.name} has places in degrees, so the unit of {doubtful[0]} is in doubt. Pass "
            "--metric=haversine if it is in metres, or --metric=euclidean if it is in degrees."
        )
    given.why = (
        "since its points are in degrees"
        if source.choice.geometry
        else "since they are named as places"
    )
    columns = settings.columns and tuple(source.choice.chosen)  # With the latitude first.
    given.settings = dataclasses.replace(settings, metric="haversine", columns=columns)


def least_metres(entry: Entry) -> int:
    """On a result that was not asked to be in metres, a shorter distance looks like degrees."""
    return int(entry.settings["metric"] == "haversine" and bool(entry.source.get("why")))


def check_distances(entry: Entry, settings: Settings) -> None:
    """Refuse those that are likely meant in another unit than the result's."""
    was_chosen = entry.settings["scale"] == "prepare" and entry.source.get("scale_why")
    for name in ("max_distance", "max_gap") if was_chosen else ():
        if getattr(settings, name) is not None:
            raise InputError(
                f"This result's columns were prepared, so {name} cannot be in their units. For "
                "those, run with --scale=none. For the units of delta, run with --scale=prepare."
            )
    for name in ("max_distance", "max_gap", "delta_min"):
        if 0 < (value := getattr(settings, name) or 0) < least_metres(entry):
            raise InputError(
                f"This result measures in metres, and {name}={value:g} looks like degrees. "
                "Give metres. If it is meant so, run with --metric=haversine."
            )


def _with_graph(data: Any, settings: Settings, k_is_given: bool) -> Input:
    if data is None:
        _check_alone(settings)
        settings = dataclasses.replace(settings, metric="euclidean")
    request = Request(storage_options=settings.storage_options, room=reading_room(settings))
    graph = GivenGraph(settings.graph, data is None, request)
    k = min(settings.n_neighbors, graph.usual_length)
    if k_is_given and k < settings.n_neighbors:
        warn(
            f"Most rows of {graph.name} have {k} neighbours or fewer, so n_neighbors is lowered "
            f"from {settings.n_neighbors} to {k}."
        )
    settings = dataclasses.replace(settings, graph=str(graph), n_neighbors=k)
    return Input(RowNumbers(graph) if data is None else data, settings, graph)


def _check_alone(settings: Settings) -> None:
    if used := [n for n in _OF_VECTORS if getattr(settings, n) not in (None, "auto", "none")]:
        raise InputError(f"{used[0]} needs the vectors. {NO_VECTORS}")
    check_needs_no_vectors(settings)


def check_needs_no_vectors(settings: Settings) -> None:
    """Of a cut. Without them, local peaks have no delta to be ranked by."""
    check_scorable(not settings.outlier_scores)
    if not settings.cuts_tree:
        raise InputError(
            "Without the vectors, local peaks have no delta, and this center rule needs it. Use "
            f"sensitivity or n_clusters. {NO_VECTORS}"
        )


def check_scorable(can_be: bool) -> None:
    if not can_be:
        raise InputError(f"Outlier scores need the vectors. {NO_VECTORS}")
