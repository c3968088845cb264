"""Telling a person what a store holds, and whether it is sound."""

import collections
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from sktdpc_scale.cutting.table import largest
from sktdpc_scale.engine.budget import jobs_within
from sktdpc_scale.engine.executor import executing
from sktdpc_scale.engine.needs import Store
from sktdpc_scale.engine.progress import Progress
from sktdpc_scale.engine.prune import Pruned
from sktdpc_scale.engine.runner import faults
from sktdpc_scale.io.outputs import tabular, targets
from sktdpc_scale.io.source import listed
from sktdpc_scale.query import one_group
from sktdpc_scale.query.tables import center_values
from sktdpc_scale.query.words import findings, headline, rated
from sktdpc_scale.redaction import without_secrets
from sktdpc_scale.result import Result
from sktdpc_scale.settings import Settings
from sktdpc_scale.spelling import size
from sktdpc_scale.store.folder import Folder
from sktdpc_scale.store.manifest import Manifest, find_entry, read_manifest
from sktdpc_scale.store.remote import open_backend
from sktdpc_scale.tracking.matching import EVENTS
from sktdpc_scale.tracking.stored_ids import changes_of

_LARGEST_SHOWN = 10
_COLUMNS_SHOWN = 4
_REPORT_BYTES = 150_000_000


def store_facts(path: str, settings: Settings, verify: bool) -> dict[str, Any]:
    backend = open_backend(path, settings.storage_options)
    run, _ = find_entry(backend, None)
    manifest = read_manifest(backend) or Manifest()
    facts: dict[str, Any] = {"format": manifest.format, "cuts": list(manifest.cuts)}
    facts["unfinished_replacement"] = manifest.pending is not None
    if verify:
        progress = Progress(settings.quiet)
        with executing(settings, progress) as executor, progress.stage("verify"):
            executor.require(*[Store(backend, run.path)] * (not backend.is_remote), or_here="")
            found = [faults(executor, Folder(backend, path)) for path in sorted(manifest.used)]
        facts["faults"] = list(dict.fromkeys(fault for some in found for fault in some))
    return facts


def describe_clusters(result: Result) -> str:
    """The headline, and the largest clusters."""
    job = result._job
    table = largest(job, _LARGEST_SHOWN)
    centers = center_values(job, table["center_id"])
    keys = one_group.names_of(job, table["group"]) if job.is_grouped else []
    content = job.summary("ingest")
    dates = content.get("dates", ())
    is_rated, portraits = "stability" in table, result._portraits
    lines = [
        f"{headline(result.summary)}.",
        f"{'label':>7} {'size':>13} {'center row':>13}{'  stability' * is_rated}  "
        + ("profile" if portraits else "center"),
    ]
    for i, center in enumerate(centers):
        values = ", ".join(
            str(np.datetime64(round(value), "s")) if name in dates else f"{value:.7g}"
            for name, value in zip(content["columns"], center[:_COLUMNS_SHOWN], strict=False)
        )
        values += ", ..." * (len(center) > _COLUMNS_SHOWN)
        values = portraits.get(table["label"][i], values)
        values += f"  in {keys[i]}" if keys else ""
        label, rows, row = (table[name][i] for name in ("label", "size", "center_row"))
        stability = f"{rated(table['stability'][i]):>11}" if is_rated else ""
        lines.append(f"{label:>7} {rows:>13,} {row:>13,}{stability}  {values}")
    if result.n_clusters > _LARGEST_SHOWN:
        lines.append(
            f"and {result.n_clusters - _LARGEST_SHOWN:,} more; --clusters FILE.csv lists them all."
        )
    if "ids" in job.folders:
        counts = np.bincount(changes_of(job).event, minlength=len(EVENTS))
        events = (f"{n:,} {e}" for n, e in zip(counts, EVENTS, strict=True) if n or e != "absent")
        lines.append(f"Ids: {', '.join(events)}.")
    return "\n".join([*lines, *findings(job)])


def describe(result: Result, facts: dict[str, Any]) -> str:
    summary = result.summary
    settings = {name: value for name, value in summary["settings"].items() if value is not None}
    if settings.keys() & {"n_clusters", "rho_min", "delta_min"}:
        del settings["sensitivity"]
        if settings["center_rule"] == "auto":
            del settings["center_rule"]
    lines = {
        "input": summary["source"]["name"],
        "columns": listed(summary["columns"]) or "none",
        "metric": ", ".join(filter(None, [settings.pop("metric"), summary["source"].get("why")])),
        "settings": ", ".join(f"{name}={value}" for name, value in settings.items()),
        "points": f"{summary['n_points']:,} distinct, {summary['n_fallback']:,} local peaks",
        "tiles": f"{summary['n_tiles']:,}",
        "seconds": ", ".join(
            f"{name} {seconds:.2f}" for name, seconds in summary["seconds"].items()
        ),
        "format": facts["format"],
        "cuts": ", ".join(facts["cuts"]) or "none named",
    }
    if facts["unfinished_replacement"]:
        lines["pending"] = "a run on other input is unfinished"
    if "faults" in facts:
        lines["verified"] = "every chunk is present and passes its checksum"
    facts_shown = (f"{name:>9}: {text}" for name, text in lines.items())
    warned = (f"{'warning':>9}: {text}" for text in summary["warnings"])
    return "\n".join([describe_clusters(result), "", *facts_shown, *warned])


def describe_pruned(pruned: Pruned, cut: str | None, dry_run: bool) -> str:
    lines = [] if cut is None else [f"{'Would drop' if dry_run else 'Dropped'} the cut {cut!r}."]
    if not pruned.folders:
        return "\n".join([*lines, "Nothing to free."])
    names = (re.search(r"([a-z]+)-[0-9a-f]+(-v\d+)?$", path) for path in pruned.folders)
    kinds = collections.Counter(name[1] if name else "left by a kill" for name in names)
    counts = ", ".join(f"{count} {kind}" for kind, count in kinds.items())
    amount = size(pruned.size) if pruned.size >= 1e6 else f"{pruned.size / 1e3:.0f} kB"
    verb = "Would free" if dry_run else "Freed"
    return "\n".join([*lines, f"{verb} {amount} in unused folders: {counts}."])


def write_report(
    result: Result,
    store_path: str,
    cut: str | None,
    path: str,
    xy: str | None,
    key: str | None,
    settings: Settings,
) -> None:
    from sktdpc_scale.report import page

    spared = [*result._own_paths(), xy]
    targets.check_target(path, (".html", ".htm"), settings.storage_options, spared)
    jobs_within(settings, 1, _REPORT_BYTES)
    # A path that starts with a dash would be read as a flag.
    store = "./" * store_path.startswith("-") + without_secrets(store_path)
    parts = result._job, result._run, result._entry
    own = find_entry(result._job["graph"].backend, None)[1].stages
    has_own_fit = any(own[name] != result._entry.stages[name] for name in ("ingest", "export"))
    text = page.render(
        parts, result.summary, page.Asked(store, cut, xy, key, has_own_fit), settings
    )
    with targets.Outbox(settings.storage_options) as outbox:
        with outbox.writing(path) as partial:
            size = Path(partial).write_bytes(text.encode(errors="replace"))
            tabular.verify(os.path.getsize(partial), size, "bytes")
        outbox.put_in_place()
