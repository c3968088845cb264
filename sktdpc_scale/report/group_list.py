"""What the page says of the groups of a run with `by`. It shows one of them."""

import collections
import html
import shlex
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from sktdpc_scale.cutting import table
from sktdpc_scale.io.kept import as_text
from sktdpc_scale.query import one_group
from sktdpc_scale.query.one_group import OneGroup
from sktdpc_scale.store.folder import Record
from sktdpc_scale.tiling import key_table
from sktdpc_scale.tiling.job import Job

_MOST_LISTED, _LONGEST_KEY = 200, 200


class Html(NamedTuple):
    note: str = ""
    section: str = ""


def _largest(job: Job) -> Record:
    best: Record = {}
    for part in table.parts(job):
        own = {n: np.append(best.get(n, a[:0]), a) for n, a in table.by_group(job, part).items()}
        order = np.argsort(-own["rows"], kind="stable")[:_MOST_LISTED]
        best = {name: each[order] for name, each in own.items()}
    return best


def largest(job: Job) -> OneGroup:
    found = one_group.by_number(job, _largest(job)["group"][:1])
    assert found is not None
    return found


def _by_size(job: Job) -> list[list[Any]]:
    """Groups, rows and clusters for each power of ten of a group's rows."""
    sums: dict[int, Any] = collections.defaultdict(int)
    for own in (table.by_group(job, part) for part in table.parts(job)):
        powers = np.searchsorted(10 ** np.arange(1, 15), own["rows"], "right")
        for power in np.unique(powers).tolist():
            at = powers == power
            sums[power] += np.array([at.sum(), own["rows"][at].sum(), own["clusters"][at].sum()])
    return [[f"{10**p:,} to {10 ** (p + 1) - 1:,}", *sums[p].tolist()] for p in sorted(sums)]


def _table(heads: list[str], lines: Iterable[Iterable[Any]]) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, int):
            return f'<td class="number">{value:,}</td>'
        return f"<td>{html.escape(value[:_LONGEST_KEY])}</td>"

    head = "".join(f"<th>{html.escape(each)}</th>" for each in heads)
    body = "".join(f"<tr>{''.join(map(cell, line))}</tr>" for line in lines)
    return f'<div class="listing"><table><thead><tr>{head}</tr></thead>{body}</table></div>'


def as_html(job: Job, found: OneGroup, command: str, listed: bool) -> Html:
    note = (
        f"Shown: <b>{html.escape(found.name[:_LONGEST_KEY])}</b>{', the largest group' * listed}."
    )
    if found.labels and found.labels[0]:
        note += (
            f" Its labels and rows count from 0 here. Label 0 is {found.labels[0]} in the whole."
        )
    if not listed:
        return Html(f"<p>{note}</p>")
    best, count = _largest(job), job.summary("tile")["n_groups"]
    keys = key_table.keys_of(job, best["group"])
    texts = [as_text(column).to_pylist() for column in keys.columns]
    lines = zip(*texts, best["rows"].tolist(), best["clusters"].tolist(), strict=True)
    parts = [column[min(1, count - 1)] for column in texts]
    quoted = (
        '"' + each.replace('"', '""') + '"' if set(each) & {*',"'} else each for each in parts
    )
    key = ",".join(quoted) if len(parts) > 1 else parts[0]
    command += f" {shlex.quote(f'--group={key}')} -o group.html"
    some = (
        "All groups" if count <= _MOST_LISTED else f"The {_MOST_LISTED} largest of {count:,} groups"
    )
    return Html(
        f'<p>{note} <a href="#groups">All groups ↓</a></p>',
        f'<div id="groups" class="pair"><div><h2>{some}</h2>'
        f"{_table([*keys.column_names, 'rows', 'clusters'], lines)}</div>"
        "<div><h2>Groups by size</h2>"
        f"{_table(['rows of a group', 'groups', 'rows', 'clusters'], _by_size(job))}</div></div>"
        f'<p>To see another group:</p><div class="command"><code>{html.escape(command)}</code>'
        "<button>Copy</button></div>",
    )
