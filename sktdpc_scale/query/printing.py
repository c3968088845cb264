"""A result as Python prints it, and as a notebook shows it."""

import html
from typing import Any

from sktdpc_scale.cutting import table
from sktdpc_scale.query import one_group, tables
from sktdpc_scale.query.words import counted, findings, headline
from sktdpc_scale.tiling.job import Job

_LARGEST_SHOWN = 8


def as_text(job: Job, summary: dict[str, Any], portraits: dict[int, str]) -> str:
    lines = [f"<Result: {headline(summary)}>"]
    if portraits:
        largest = table.largest(job, _LARGEST_SHOWN)
        keys = one_group.names_of(job, largest["group"]) if job.is_grouped else []
        for i, label in enumerate(largest["label"]):
            size = counted(int(largest["size"][i]), "row") + (f" in {keys[i]}" if keys else "")
            lines.append(f"{label}: {size}; {portraits[label]}")
    return "\n".join([*lines, *findings(job)])


def as_html(job: Job, summary: dict[str, Any], portraits: dict[int, str], picture: str) -> str:
    largest, lines = (
        tables.largest_clusters(job, _LARGEST_SHOWN),
        [headline(summary), *findings(job)],
    )
    if portraits:
        largest = largest.drop(columns=tables.center_names(job), errors="ignore")
        largest["profile"] = largest["label"].map(portraits)
    return (
        f"<p><b>Result</b>: {'<br>'.join(map(html.escape, lines))}</p>"
        '<div style="display: flex; flex-wrap: wrap; align-items: start; gap: 1em">'
        f"{picture}{largest.to_html(index=False)}</div>"
    )
