"""Every setting, once: as a keyword of `cluster`, a flag of the command and a config key."""

import difflib
import os
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from sktdpc_scale.errors import InputError
from sktdpc_scale.redaction import text_without_secrets
from sktdpc_scale.settings import parsers as p
from sktdpc_scale.settings.parsers import Column, Parser

MAX_NEIGHBORS = 1024
MAX_COLUMNS = 16_384
MAX_TILE_SIZE = 1 << 24
MAX_TOTAL_WEIGHT = 10**13
MAX_KEYS = 16
MAX_REPEATS = 100
NARROW = 16  # Columns. Rows with more are wide.
PROBES = 16
RESCALING = "prepare", "minmax", "standard"
_BY_COUNT = "tree", "gamma"
CONFIG_HELP = "TOML file of settings. Those that are given here win over it."


def _setting(topic: str, default: Any, parse: Parser, metavar: str | None, text: str) -> Any:
    metadata = {"topic": topic, "parse": parse, "metavar": metavar, "help": text}
    return field(default=default, metadata=metadata, repr=topic != "secret")


def _pick(topic: str, choices: str, text: str) -> Any:
    """A choice among words, the first of which is the default."""
    words = choices.split("|")
    return _setting(topic, words[0], p.choice(*words), choices, text)


# fmt: off
@dataclass(frozen=True)
class Settings:
    """Checked settings. Build them with `load`."""

    store: str | None = _setting("run", None, p.path, "DIR",
        "Folder or URL that keeps the result, and the progress of an unfinished run.")
    n_neighbors: int = _setting("fit", 16, p.whole(1, MAX_NEIGHBORS), "K",
        "Neighbours that a density is measured on.")
    columns: tuple[Column, ...] | None = _setting("input", None, p.columns, "A,B",
        "Columns to cluster on, by name or by position from 0. Default: the places, or else all "
        "numbers that are no ids, and the categories of a prepared table.")
    weights: Any = _setting("input", None, p.weights, "COLUMN",
        "Column of whole numbers: a row of weight w counts as w copies.")
    mass: Any = _setting("input", None, p.weights, "COLUMN",
        "Column of real weights, from 0 up. They weigh the density, and k still counts rows.")
    keep: tuple[Column, ...] | None = _setting("input", None, p.columns, "A,B|*",
        "Columns to store and carry into every table of labels; * is all of them.")
    by: tuple[Column, ...] | None = _setting("input", None, p.columns, "A,B",
        "Columns of keys, such as a user or a frame. The rows of each key are clustered apart.")
    missing: str = _pick("input", "error|skip",
        "What a row with a missing value gets: an error, or the label -1.")
    separator: str | None = _setting("input", None, p.separator, "S",
        "Between the cells of a text file: one character, tab or space. Default: guessed.")
    decimal: str | None = _setting("input", None, p.choice(".", ","), ".|,",
        "The decimal mark of a text file. Default: guessed.")
    encoding: str | None = _setting("input", None, p.encoding, "E",
        "Of a text file, such as cp1251. Default: UTF-8, -16, -32 or Windows-1252, as found.")
    header: int | str | None = _setting("input", None, p.header, "N|none",
        "The line of a text file or sheet that holds the names, from 1. Default: guessed.")
    comment: str | None = _setting("input", None, p.choice("#", "%", "//", "none"), "#|%|//|none",
        "The mark of a comment that looks like a row of a text file; none if such lines are rows.")
    metric: str = _pick("fit", "auto|euclidean|haversine|cosine",
        "Distance. Haversine takes latitude and longitude in degrees, and gives metres. auto is "
        "haversine for a table of such places, and otherwise Euclidean.")
    period: tuple[float, ...] | None = _setting("fit", None, p.period, "P,P",
        "Length at which each column wraps; 0 where it does not.")
    scale: Any = _setting("fit", "auto", p.scale, "auto|prepare|none|minmax|standard|A=F,B=F",
        "How the columns are made comparable. prepare evens out units and skew, and lets "
        "categories count. auto does that to a table whose columns share no unit. Or give factors "
        "for some columns; a date or time counts in seconds.")
    pca: int | None = _setting("fit", None, p.whole(1, MAX_COLUMNS), "D",
        "Cluster on the first D principal components.")
    graph: Any = _setting("fit", "exact", p.graph, "exact|approximate|FILE",
        "How neighbours are found. Your own can be (indices, distances) or a sparse matrix.")
    probes: int | None = _setting("fit", None, p.whole(1), "CELLS",
        "Cells searched for each row of an approximate graph. More miss fewer. Default: "
        f"{PROBES}, doubled up to three times until the recall is 0.9.")

    center_rule: str = _pick("cut", "auto|tree|gamma|paper",
        "How centers are found. With n_clusters, auto is tree: it cuts the automatic rule's merge "
        "tree. gamma takes the rows of highest rho x delta.")
    sensitivity: float = _setting("cut", 1.0, p.real(False), "S",
        "For the auto rule: higher finds more clusters.")
    min_cluster_size: int | None = _setting("cut", None, p.whole(1), "ROWS",
        "Smaller clusters merge into a neighbour. With max_gap they are noise.")
    n_clusters: int | None = _setting("cut", None, p.whole(1), "C",
        "Find exactly this many clusters.")
    rho_min: float | None = _setting("cut", None, p.real(True), "R",
        "Take as centers the rows with at least this rho, and delta_min.")
    delta_min: float | None = _setting("cut", None, p.real(True), "D",
        "Take as centers the rows with at least this delta, and rho_min.")
    noise: bool = _setting("cut", False, p.flag, None, "Label the thin background -1.")
    max_distance: float | None = _setting("cut", None, p.real(True), "D",
        "Label -1 the rows whose k-th neighbour is farther than this.")
    max_gap: float | None = _setting("cut", None, p.real(True), "D",
        "Split clusters into the pieces that hang together by steps of at most this.")
    levels: bool = _setting("cut", False, p.flag, None,
        "Add label_0, label_1, ... to the tables of labels: the levels, from coarse to fine.")

    follow: Any = _setting("describe", None, p.follow, "STORE|none",
        "Carry the ids of clusters over from the result there. A store that has ids follows "
        "itself by default; none ends them all.")
    summarize: tuple[str, ...] | None = _setting("describe", None, p.summaries, "A:sum,A:mean",
        "Add the sum, mean, min or max of kept or clustered columns to the table of clusters.")
    stability: int | None = _setting("describe", None, p.whole(1, MAX_REPEATS), "N",
        "Cluster N more times without a tenth of the rows, and say how well each cluster "
        "comes back.")
    outlier_scores: bool = _setting("describe", False, p.flag, None,
        "Store how strange each row is, and add outlier_score to the tables of labels.")

    output: str | None = _setting("output", None, p.path, "OUT",
        "Write the labels to a .csv, .parquet, .npy or .zarr; to a folder of Parquet files; as "
        "points to a map file, or to .las or .laz; for a raster, to a .tif.")
    strength: bool = _setting("output", False, p.flag, None,
        "Add to the table of labels how firmly each row belongs, from 0 to 1.")
    clusters: str | None = _setting("output", None, p.path, "OUT",
        "Write the table of clusters to a .csv or .parquet.")
    outlines: str | None = _setting("output", None, p.path, "OUT",
        "Write that table with a polygon for each cluster to a .geojson, .gpkg or .parquet.")
    changes: str | None = _setting("output", None, p.path, "OUT",
        "Write what became of each id to a .csv or .parquet.")

    n_jobs: int | None = _setting("compute", None, p.jobs, "N",
        "Tasks at once; -1 is the cores that this process may use, and -2 one fewer. Default: -1.")
    memory_limit: int | None = _setting("compute", None, p.size, "SIZE",
        "Bound on peak memory, such as 2GB. Default: half of what this process may use.")
    scheduler: str | None = _setting("compute", None, p.path, "ADDRESS|FILE",
        "Run on this Dask cluster.")
    tile_size: int | None = _setting("run", None, p.whole(1, MAX_TILE_SIZE), "POINTS",
        "Most points in a tile. It never changes the result.")
    index: str = _pick("run", "auto|pykdtree|leaves|products|cells",
        "Neighbour search. It never changes the result.")
    overwrite: bool = _setting("run", False, p.flag, None,
        "If the store holds other input, build beside it and swap on success.")
    max_turnover: float = _setting("run", 0.5, p.share, "SHARE",
        "Refuse new input that ends more than this share of the ids, or has under a tenth of the "
        "rows. 1 accepts any.")
    dry_run: bool = _setting("run", False, p.flag, None, "Print the plan and write nothing.")
    json: bool = _setting("print", False, p.flag, None, "Print the summary as one JSON object.")
    quiet: bool = _setting("print", False, p.flag, None, "Show no progress.")
    storage_options: dict[str, Any] | None = _setting("secret", None, p.options, None,
        "Options for fsspec, such as an S3 endpoint and keys.")
    # fmt: on

    @property
    def graph_parts(self) -> list[Any]:
        """The paths or arrays of a given graph."""
        parts = list(self.graph) if isinstance(self.graph, tuple) else [self.graph]
        return parts if self.is_graph_given else []

    def of(self, *topics: str) -> dict[str, Any]:
        """The values of the settings of some topics, fit to be written to the store."""
        values = {name: getattr(self, name) for name in names_in(*topics)}
        for name in ("weights", "mass"):
            if not isinstance(values.get(name), Column | None):
                values[name] = True  # An array, which belongs to the input's content.
        return values

    @property
    def outputs(self) -> dict[str, str]:
        """The paths to write, by their settings."""
        return {name: path for name, path in self.of("output").items() if isinstance(path, str)}

    @property
    def has_own_units(self) -> bool:
        """Whether a setting changes or wraps the columns, so that they are no degrees."""
        return self.scale in RESCALING or bool(self.pca) or any(self.period or ())

    @property
    def factors(self) -> dict[str, float]:
        return self.scale if isinstance(self.scale, dict) else {}

    @property
    def is_graph_given(self) -> bool:
        return self.search == "given"

    @property
    def search(self) -> str:
        """Where the neighbours come from: exact, approximate or given."""
        return self.graph if isinstance(self.graph, str) and self.graph in p.SEARCHES else "given"

    @property
    def rule(self) -> str:
        """Which rule picks the centers: thresholds, or the `center_rule`."""
        if self.rho_min is not None or self.delta_min is not None:
            return "thresholds"
        return self.center_rule

    @property
    def cuts_tree(self) -> bool:
        return self.rule in ("auto", "tree")

    def at_sensitivity(self, sensitivity: float) -> "Settings":
        """With the automatic rule in place of any other, and all else the same."""
        none: dict[str, Any] = dict.fromkeys(["n_clusters", "rho_min", "delta_min"])
        return replace(self, center_rule="auto", sensitivity=sensitivity, **none)


def names_in(*topics: str) -> list[str]:
    return [each.name for each in fields(Settings) if each.metadata["topic"] in topics]


RECUT_SETTINGS = names_in("cut", "describe", "output", "compute", "print", "secret")
PREDICT_SETTINGS = [
    *("output", "columns", "keep", "by", "missing", "max_distance", "outlier_scores"),
    *("separator", "decimal", "encoding", "header", "comment"),
    *("n_jobs", "memory_limit", "scheduler", "quiet", "storage_options"),
]


def load(given: Mapping[str, Any], only: Iterable[str] | None = None) -> Settings:
    """Check settings. Those given win over the file named by `config`; None means not given.

    With `only`, other settings are refused, though the file may hold them. The file's outputs
    are then not taken either: they are the run's, and must not be replaced.
    """
    known = {each.name: each.metadata["parse"] for each in fields(Settings)}
    allowed = list(known if only is None else only)
    _refuse_unknown(given, [*allowed, "config"], "")
    values = {name: value for name, value in given.items() if value is not None}
    if "config" in values:
        path = values.pop("config")
        from_file = _read_config(path)
        _refuse_unknown(from_file, list(known), f" in {path}")
        from_file = _without_replaced_rule(from_file, values)
        taken = set(allowed) - set(names_in("output") if only is not None else ())
        values = {name: value for name, value in from_file.items() if name in taken} | values
    for name, value in values.items():
        try:
            values[name] = known[name](value)
        except ValueError as error:
            text = text_without_secrets(repr(value))
            shown = "" if name == "storage_options" else f", not {text:.80}"
            raise InputError(f"{name} must be {error}{shown}.") from None
    if "n_clusters" in values and values.get("center_rule", "auto") == "auto":
        values["center_rule"] = "tree"
    settings = Settings(**values)
    _refuse_conflicts(settings)
    return settings


def is_given(name: str, given: Mapping[str, Any]) -> bool:
    """Whether the user set a setting, if only to its default."""
    config = given.get("config")
    return given.get(name) is not None or (config is not None and name in _read_config(config))


def _without_replaced_rule(from_file: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """A center rule that is given replaces the file's."""
    rules = [{"n_clusters"}, {"rho_min", "delta_min"}, {"sensitivity"}]
    rules[0 if (from_file | given).get("center_rule") in _BY_COUNT else 2].add("center_rule")
    others = [rule for rule in rules if rule.isdisjoint(given)]
    replaced = set().union(*others) if len(others) < len(rules) else set()
    return {name: value for name, value in from_file.items() if name not in replaced}


def _read_config(path: Any) -> dict[str, Any]:
    try:
        with open(os.fspath(path), encoding="utf-8-sig") as file:
            table = tomllib.loads(file.read())
    except (OSError, TypeError, ValueError) as error:
        raise InputError(f"Cannot read the config file {path}: {error}") from None
    return {key.replace("-", "_"): value for key, value in table.items()}


def _refuse_unknown(names: Iterable[str], known: list[str], place: str) -> None:
    for name in names:
        if name not in known:
            near = difflib.get_close_matches(name, known, 1)
            advice = f"Did you mean {near[0]}?" if near else f"Use: {', '.join(known)}."
            raise InputError(f'"{name}"{place} is not a setting here. {advice}')


def _refuse_conflicts(s: Settings) -> None:
    thresholds = s.rho_min is not None or s.delta_min is not None
    wraps = any(s.period or ())
    conflicts = {
        "Choose one of n_clusters, rho_min with delta_min, and center_rule=paper.": (
            (s.n_clusters is not None) + thresholds + (s.center_rule == "paper") > 1
        ),
        f"center_rule={s.center_rule} needs n_clusters: the count of clusters to find.": (
            s.center_rule in _BY_COUNT and s.n_clusters is None
        ),
        "Other values of sensitivity belong to the auto rule. Leave it out with another.": (
            s.rule != "auto" and s.sensitivity != 1
        ),
        "levels are cuts of the automatic rule's tree, and this center rule has none.": (
            s.levels and not s.cuts_tree
        ),
        "The haversine metric takes degrees as they are. Leave out pca and period, and give scale "
        "only factors for further columns.": (
            s.metric == "haversine" and s.has_own_units
        ),
        "scale=prepare makes points of its own. Leave out period, pca and the cosine metric.": (
            s.scale == "prepare" and (wraps or s.pca is not None or s.metric == "cosine")
        ),
        "period cannot be combined with pca or the cosine metric, which mix the columns.": (
            wraps and (s.pca is not None or s.metric == "cosine")
        ),
        f"index={s.index} cannot wrap columns. With period, leave index out.": (
            wraps and s.index in ("pykdtree", "products", "cells")
        ),
        "index=cells is a search of all rows. With by, leave index out.": (
            s.by is not None and s.index == "cells"
        ),
        "probes belongs to an approximate graph. Add graph=approximate, or leave it out.": (
            s.probes is not None and s.search == "exact"
        ),
        f"by takes the names of up to {MAX_KEYS} columns, and not the keys. Make them a column.": (
            len(s.by or ()) > MAX_KEYS
        ),
        "by cannot be combined with a given graph, whose links may cross the groups.": (
            s.by is not None and s.is_graph_given
        ),
        "An approximate graph cannot wrap columns. With period, leave graph out.": (
            wraps and s.search == "approximate"
        ),
    }
    for message, applies in conflicts.items():
        if applies:
            raise InputError(message)
