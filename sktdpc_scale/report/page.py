"""The report: one HTML page that needs no network."""

import html
import json
import shlex
import string
from collections.abc import Iterable
from importlib import resources
from typing import Any

import numpy as np

from sktdpc_scale.errors import import_extra
from sktdpc_scale.report.picture import COLORS, GREY, Picture, read_picture
from sktdpc_scale.store.folder import Array
from sktdpc_scale.tiles.job import Job

_MAP_POINTS = 15_000
_GRAPH_POINTS = 2_000
_MOST_CENTERS = 5_000
_TABLE_ROWS = 200
_TABLE_COORDINATES = 6


def render(job: Job, headline: str, summary: dict[str, Any], clusters: Any, store: str) -> str:
    plotly = import_extra("plotly.offline", "plot", "The report")
    files = resources.files(__package__)
    data = _data(read_picture(job))
    # A path that starts with a dash would be read as a flag.
    data["command"] = f"sktdpc recut {shlex.quote('./' * store.startswith('-') + store)}"
    settings = {name: value for name, value in summary["settings"].items() if value is not None}
    settings["columns"] = summary["columns"][:50]
    shown = clusters.sort_values("size", ascending=False, kind="stable").head(_TABLE_ROWS)
    shown = shown.drop(columns=shown.columns[2 + _TABLE_COORDINATES : 2 + len(summary["columns"])])
    return string.Template(files.joinpath("page.html").read_text("utf-8")).substitute(
        source=html.escape(summary["source"]["name"]),
        headline=html.escape(headline),
        table_note=f"The {len(shown):,} largest of {len(clusters):,}."
        * (len(shown) < len(clusters)),
        clusters=_table(shown.columns, shown.itertuples(index=False)),
        settings=_table(["setting", "value"], settings.items()),
        seconds=_table(["stage", "seconds"], summary["seconds"].items()),
        data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
        plotly=plotly.get_plotlyjs(),
        script=files.joinpath("page.js").read_text("utf-8"),
    )


def _cell(value: Any) -> str:
    if isinstance(value, list):
        value = ", ".join(map(str, value))
    elif isinstance(value, float):
        value = f"{value:.6g}"
    elif isinstance(value, int) and not isinstance(value, bool):
        value = f"{value:,}"
    return html.escape(str(value))


def _table(names: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    head = "".join(f"<th>{_cell(name)}</th>" for name in names)
    body = "".join(
        f"<tr>{''.join(f'<td>{_cell(value)}</td>' for value in row)}</tr>" for row in rows
    )
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def _thinned(values: Array, most: int) -> Array:
    return values[:: -(-len(values) // most)]


def _short(values: Array) -> list[float]:
    return [float(f"{value:.8g}") for value in values]


def _data(picture: Picture) -> dict[str, Any]:
    sample, leaders, clusters = picture.sample, picture.leaders, picture.clusters
    xy, labels = _thinned(sample["xy"], _MAP_POINTS), _thinned(sample["labels"], _MAP_POINTS)
    largest = np.sort(np.argsort(-clusters["size"], kind="stable")[:_MOST_CENTERS])
    return {
        "colors": [*COLORS, GREY],
        # Plotly reads a few HTML tags in its texts.
        "axes": [html.escape(name, quote=False) for name in picture.axes],
        "equalAxes": picture.equal_axes,
        "map": {
            "x": _short(xy[:, 0]),
            "y": _short(xy[:, 1]),
            "label": labels.tolist(),
            "color": np.append(clusters["color"], len(COLORS))[labels].tolist(),
        },
        "centers": {
            "label": largest.tolist(),
            **{axis: _short(clusters["xy"][largest, i]) for i, axis in enumerate("xy")},
            **{name: clusters[name][largest].tolist() for name in ("size", "rho", "delta")},
        },
        "sample": {
            name: _short(_thinned(sample[name], _GRAPH_POINTS)) for name in ("rho", "delta")
        },
        # In full, so that the page picks exactly the centers that the command will.
        "leaders": {name: leaders[name].tolist() for name in ("rho", "delta", "rows")},
        "floors": {name: leaders[f"{name}_floor"] for name in ("gamma", "delta")},
        "densest": picture.densest,
    }
