"""The report: one HTML page that needs no network."""

import html
import shlex
import string
from collections.abc import Mapping
from importlib import resources
from typing import Any, NamedTuple

from sktdpc_scale.engine.cuts import settings_of
from sktdpc_scale.engine.inputs import least_metres
from sktdpc_scale.errors import import_extra
from sktdpc_scale.io.source import listed, quoted
from sktdpc_scale.query import one_group, words
from sktdpc_scale.query.delivery import reading
from sktdpc_scale.report import content, group_list, layout, picture, stops
from sktdpc_scale.settings import Settings
from sktdpc_scale.stages.stability import DOUBTFUL
from sktdpc_scale.store.folder import Record
from sktdpc_scale.store.manifest import Entry, Run
from sktdpc_scale.tiling.job import Job

MOST_BYTES = 15_000_000
_SPARE_BYTES = 50_000
_SCRIPTS = ("cuts", "texts", "map", "bars", "table", "decision", "page")


class Asked(NamedTuple):
    """The arguments of the command that writes a page."""

    store: str
    cut: str | None
    xy: str | None
    key: str | None
    has_own_fit: bool  # Whether the cut was made under other settings than the store's result.

    def command(self, name: str, **flags: str | None) -> str:
        given = (f"--{flag}={value}" for flag, value in flags.items() if value is not None)
        return shlex.join(["sktdpc", name, self.store, *given])


def render(
    result: tuple[Job, Run, Entry], summary: dict[str, Any], asked: Asked, given: Settings
) -> str:
    """Under `by`, the page is that of the group with a `key`, or else of the largest."""
    plotly = import_extra("plotly.offline", "plot", "The report")
    (job, run, entry), groups = result, group_list.Html()
    xy, key, is_group = asked.xy, asked.key, job.is_grouped
    if is_group or key is not None:
        found = group_list.largest(job) if key is None else one_group.find(job, key)
        command = asked.command("report", cut=asked.cut, xy=asked.xy)
        groups = group_list.as_html(job, found, command, key is None)
        xy = layout.of_group(job, found, xy)
        job, run, entry = one_group.cluster(job, entry, found, given)
    picture.check_vectors(job)
    cut, settings = (
        settings_of(entry),
        {n: v for n, v in summary["settings"].items() if v is not None},
    )
    settings["columns"] = summary["columns"][:12] + ["…"] * (len(summary["columns"]) > 12)
    parts = {
        "source": html.escape(summary["source"]["name"] + f', cut "{asked.cut}"' * bool(asked.cut)),
        "headline": html.escape(words.headline(summary)),
        "choice": html.escape(f"{_choice(summary)} {words.of_preparing(job)}".strip()),
        "stability": html.escape(words.of_stability(job)),
        "group": groups.note,
        "groups": groups.section,
        "warnings": "".join(
            f'<p class="warning">{html.escape(t)}</p>' for t in summary["warnings"]
        ),
        "settings": _table(settings),
        "seconds": _table(summary["seconds"]),
        "style": _file("page.css"),
        "plotly": plotly.get_plotlyjs(),
        "script": "\n".join(_file(f"{name}.js") for name in _SCRIPTS),
    }
    room = (
        MOST_BYTES
        - _SPARE_BYTES
        - sum(len(each.encode(errors="replace")) for each in parts.values())
    )
    shapes = min(job.summary("labels")["n_clusters"], content.MOST_OUTLINED)
    with reading(job, given, shapes) as executor, executor.progress.stage("report"):
        tree = stops.with_tree(job, run, entry, given)
        data = content.gather(job, stops.work_out(tree, cut), xy, executor, room)
    data |= {
        "command": asked.command("recut", cut=asked.cut if asked.has_own_fit else None),
        "level_command": asked.command("recut", cut=asked.cut),
        "is_group": is_group,
        "cut": _cut(cut, entry) | {"is_a_stop": tree is job and cut.rule == "auto"},
        "levels": tree.summary("labels")["levels"],
        "measure": "rows" if cut.weights is None else "weight",
        "verdicts": list(words.VERDICTS.items()),
        "doubtful": DOUBTFUL,
    }
    return string.Template(_file("page.html")).substitute(parts, data=content.as_json(data))


def _choice(summary: dict[str, Any]) -> str:
    source, metric = summary["source"], summary["settings"]["metric"]
    text = f"Clustered on columns {listed(summary['columns'], 6)} with the {metric} metric"
    text += f", {source['why']}." if source.get("why") else "."
    if source.get("weight"):
        text += f" Each row counts as many times as {quoted(source['weight'])} says."
    if source.get("mass"):
        text += f" The density is weighed by {quoted(source['mass'])}."
    if source.get("by"):
        text += f" Each {' and '.join(map(quoted, source['by']))} is clustered apart."
    roles = "kept", "weights", "mass", "a key"
    unused = [name for name, why in source.get("left_out", {}).items() if why not in roles]
    return text + f" Left out: {listed(unused, 6)}." * bool(unused)


def _cut(cut: Settings, entry: Entry) -> Record:
    """The parts of the command that gives this cut."""
    flags = " --noise" * cut.noise + "".join(
        f" --{name.replace('_', '-')} {getattr(cut, name)!r}"
        for name in ("max_distance", "max_gap")
        if getattr(cut, name) is not None
    )
    facts = f" --stability {cut.stability}" * bool(cut.stability)
    facts += f" --summarize {shlex.quote(','.join(cut.summarize))}" if cut.summarize else ""
    rules = {
        "auto": f"--sensitivity {cut.sensitivity!r}".removesuffix(".0"),
        "tree": f"--n-clusters {cut.n_clusters}",
        "gamma": f"--center-rule gamma --n-clusters {cut.n_clusters}",
        "paper": "--center-rule paper",
        "thresholds": f"--rho-min {cut.rho_min or 0!r} --delta-min {cut.delta_min or 0!r}",
    }
    facts += " --outlier-scores" * cut.outlier_scores
    own = {"sensitivity": cut.sensitivity, "size": cut.min_cluster_size or 1}
    return own | {
        "rule": rules[cut.rule],
        "flags": flags,
        "has_levels": cut.levels,
        "least_delta": least_metres(entry),
        "facts": facts,
    }


def _file(name: str) -> str:
    return resources.files(__package__).joinpath("web", name).read_text("utf-8")


def _table(values: Mapping[str, Any]) -> str:
    def cell(value: Any) -> str:
        return html.escape(", ".join(map(str, value)) if isinstance(value, list) else str(value))

    rows = (
        f"<tr><th>{cell(name)}</th><td>{cell(value)}</td></tr>" for name, value in values.items()
    )
    return f"<table>{''.join(rows)}</table>"
