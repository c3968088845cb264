"""The report: one HTML page that needs no network."""

import html
import json
import shlex
import string
from collections.abc import Mapping
from importlib import resources
from typing import Any

from sktdpc_scale.errors import import_extra
from sktdpc_scale.report.group_list import Html
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.folder import Record

_SCRIPTS = ("cuts", "map", "table", "decision", "page")


def render(
    data: Record, cut: Settings, headline: str, summary: dict[str, Any], store: str, groups: Html
) -> str:
    """`data` is what `content.gather` gave, and `cut` has the result's own settings."""
    plotly = import_extra("plotly.offline", "plot", "The report")
    flags = " --noise" * cut.noise + "".join(
        f" --{name.replace('_', '-')} {getattr(cut, name)!r}"
        for name in ("max_distance", "max_gap")
        if getattr(cut, name) is not None
    )
    data = data | {
        "command": f"sktdpc recut {shlex.quote(store)}",
        "cut": {
            "flags": flags,
            "rule": {
                "count": f"--n-clusters {cut.n_clusters}",
                "tree": f"--center-rule tree --n-clusters {cut.n_clusters}",
                "paper": "--center-rule paper",
                "thresholds": f"--rho-min {cut.rho_min or 0!r} --delta-min {cut.delta_min or 0!r}",
            }.get(cut.rule),
            "sensitivity": cut.sensitivity,
            "size": cut.min_cluster_size or 1,
        },
    }
    settings = {name: value for name, value in summary["settings"].items() if value is not None}
    settings["columns"] = summary["columns"][:12] + ["…"] * (len(summary["columns"]) > 12)
    return string.Template(_file("page.html")).substitute(
        source=html.escape(summary["source"]["name"]),
        headline=html.escape(headline),
        group=groups.note,
        groups=groups.section,
        warnings="".join(
            f'<p class="warning">{html.escape(text)}</p>' for text in summary["warnings"]
        ),
        settings=_table(settings),
        seconds=_table(summary["seconds"]),
        data=json.dumps(data, separators=(",", ":"), allow_nan=False, ensure_ascii=False).replace(
            "<", "\\u003c"
        ),
        style=_file("page.css"),
        plotly=plotly.get_plotlyjs(),
        script="\n".join(_file(f"{name}.js") for name in _SCRIPTS),
    )


def _file(name: str) -> str:
    return resources.files(__package__).joinpath("web", name).read_text("utf-8")


def _table(values: Mapping[str, Any]) -> str:
    def cell(value: Any) -> str:
        return html.escape(", ".join(map(str, value)) if isinstance(value, list) else str(value))

    rows = (
        f"<tr><th>{cell(name)}</th><td>{cell(value)}</td></tr>" for name, value in values.items()
    )
    return f"<table>{''.join(rows)}</table>"
