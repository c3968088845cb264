"""A result in a few sentences, for the command, a notebook and the report."""

from typing import Any

from sktdpc_scale.io.source import listed
from sktdpc_scale.spelling import spelled
from sktdpc_scale.stages.stability import DOUBTFUL
from sktdpc_scale.tiling.job import Job

_MOST_NAMED = 30
# The lowest stability of each, after Hennig (2008).
VERDICTS = {"very stable": 0.85, "stable": 0.75, "uncertain": DOUBTFUL, "unstable": 0.0}


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def headline(summary: dict[str, Any]) -> str:
    text = f"{counted(summary['n_clusters'], 'cluster')} in {counted(summary['n_rows'], 'row')}"
    if summary["columns"]:
        text += f" x {counted(len(summary['columns']), 'column')}"
    if summary["settings"].get("by"):
        text += f", {counted(summary['n_groups'], 'group')}"
    text += f", k={summary['n_neighbors']}"
    if summary["graph"] != "exact":
        text += f", {summary['graph']} graph"
        text += "" if summary["recall"] is None else f" with a recall of {summary['recall']:.3f}"
    left_out = {kind: summary[f"n_{kind}"] for kind in ("noise", "skipped")}
    return text + "".join(f", {rows:,} {kind}" for kind, rows in left_out.items() if rows)


def preparation(job: Job) -> dict[str, str] | None:
    """What was done to each column."""
    notes = job.summary("transform").get("notes")
    return None if notes is None else dict(zip(job.columns, notes, strict=True))


def of_preparing(job: Job) -> str:
    names: dict[str, list[str]] = {}
    for name, note in (preparation(job) or {}).items():
        names.setdefault(note, []).append(name)
    parts = (f"{listed(names[note], _MOST_NAMED)} {note}" for note in sorted(names))
    return f"Prepared: {'; '.join(parts)}." * bool(names)


def of_levels(job: Job) -> str:
    if not (levels := job.summary("labels").get("levels")):
        return ""
    (_, count), *finer = levels
    if not finer:
        return f"Levels: {counted(count, 'cluster')} at level 0. No other cut stands out."
    parts = [f"{counted(count, 'cluster')} at level 0"]
    parts += [f"{count:,} at {level}" for level, (_, count) in enumerate(finer, 1)]
    return f"Levels: {'; '.join(parts)}. Pick one with {spelled('--level=0')} in recut."


def _verdict(stability: float) -> str:
    return next((verdict for verdict, least in VERDICTS.items() if stability >= least), "")


def rated(stability: float) -> str:
    """Never rounded up into the next verdict."""
    return f"{stability - 0.005 * (_verdict(round(stability, 2)) != _verdict(stability)):.2f}"


def of_stability(job: Job) -> str:
    if "stability" not in job.folders or (mean := job.summary("stability")["mean"]) is None:
        return ""
    found = job.summary("stability")
    text = (
        f"Stability: {rated(mean)}, which is {_verdict(mean)}. Without a tenth of the rows, a "
        f"row's cluster comes back with an overlap of {float(rated(mean)):.0%} on average."
    )
    if count := found["n_doubtful"]:
        share = f"{part:.0%}" if (part := found["doubtful_share"]) >= 0.01 else "under 1%"
        text += (
            f" Do not trust the {counted(count, 'cluster')} under {DOUBTFUL}: {share} of the rows."
        )
    return text


def findings(job: Job) -> list[str]:
    return list(filter(None, [of_preparing(job), of_levels(job), of_stability(job)]))
