"""The commands and their flags."""

import dataclasses
import json
from collections.abc import Callable, Iterable
from typing import Any

import click

from sktdpc_scale import __version__, spelling
from sktdpc_scale.errors import DamagedStoreError, InputError
from sktdpc_scale.settings import CONFIG_HELP, PREDICT_SETTINGS, RECUT_SETTINGS, Settings, load

_SHORT = {"n_neighbors": ["-k"], "output": ["-o"]}
_FIELDS = {field.name: field for field in dataclasses.fields(Settings)}
_CUT = click.option("--cut", metavar="NAME", help="Use this named cut, and not the run's own.")


def _flags(names: Iterable[str]) -> Callable[[Any], Any]:
    """A flag for each setting. One that is not given stays None, so a config file can set it."""

    def decorate(command: Any) -> Any:
        command = click.option("--config", metavar="FILE.toml", help=CONFIG_HELP)(command)
        for field in (_FIELDS[name] for name in reversed(list(names)) if name != "storage_options"):
            flag, text = field.name.replace("_", "-"), field.metadata["help"]
            if field.metadata["metavar"] is None:
                command = click.option(f"--{flag}/--no-{flag}", default=None, help=text)(command)
                continue
            text += "" if field.default is None else f" Default: {field.default}."
            spellings = [*_SHORT.get(field.name, []), f"--{flag}"]
            command = click.option(*spellings, metavar=field.metadata["metavar"], help=text)(
                command
            )
        return command

    return decorate


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="sktdpc")
def sktdpc() -> None:
    """Exact density peaks clustering for more points than fit in memory.

    Exit codes: 0 done, 2 bad input or usage, 75 store in use, 1 anything else.
    """
    click.get_current_context().with_resource(spelling.as_command())


@sktdpc.command()
@click.argument("source", metavar="INPUT", required=False)
@_flags(_FIELDS)
def run(source: str | None, **options: Any) -> None:
    """Cluster INPUT: a table, an array or map points, in a file, a folder or a quoted pattern.

    With --graph FILE, INPUT can be left out.
    """
    settings = load(options)
    if source is None and not settings.is_graph_given:
        raise click.UsageError("Missing argument 'INPUT'.")
    from sktdpc_scale.api import cluster

    _show(cluster(source, **options), settings)
    if not (settings.store or settings.outputs or settings.dry_run or settings.json):
        click.echo(
            "Nothing was saved. Add -o labels.csv for the labels, with --keep '*' for all your "
            "columns beside them, or --store DIR to keep the whole result."
        )


@sktdpc.command()
@click.argument("store")
@click.option("--name", metavar="NAME", help="Keep the cut in the store under this name.")
@click.option("--cut", metavar="NAME", help="Take the neighbours and the levels of this named cut.")
@click.option("--level", metavar="N", type=int, help="Take this of the result's levels, from 0.")
@_flags(RECUT_SETTINGS)
def recut(store: str, name: str | None, cut: str | None, level: int | None, **options: Any) -> None:
    """Choose centers again, with no neighbour search. The store's own result stays as it is."""
    settings = load(options, RECUT_SETTINGS)
    _show(_open(store, cut, settings).recut(name=name, level=level, **options), settings)


@sktdpc.command()
@click.argument("store")
@click.argument("source", metavar="INPUT")
@_CUT
@_flags(PREDICT_SETTINGS)
def predict(store: str, source: str, cut: str | None, **options: Any) -> None:
    """Give each row of INPUT the label of its nearest fitted point, and the distance to it."""
    if options["output"] is None:
        raise InputError("Give -o FILE for the labels.")
    labels = _open(store, cut, load(options, PREDICT_SETTINGS)).predict(source, **options)
    click.echo(f"Labelled {len(labels):,} rows.")


@sktdpc.command()
@click.argument("store")
@_CUT
@click.option(
    "-o", "--output", "path", metavar="FILE.html", required=True, help="Where to write it."
)
@click.option(
    "--xy", metavar="A,B|FILE.npy", help="Draw the map from these two columns, or from this array."
)
@click.option("--group", metavar="KEY", help="Under by, show this group. Default: the largest.")
@_flags(["memory_limit", "quiet"])
def report(
    store: str, cut: str | None, path: str, xy: str | None, group: str | None, **options: Any
) -> None:
    """Write one HTML page with the map, the clusters, and sliders to try other cuts."""
    from sktdpc_scale.cli.describe import write_report

    settings = load(options, ["memory_limit", "quiet", "storage_options"])
    write_report(_open(store, cut, settings), store, cut, path, xy, group, settings)


@sktdpc.command()
@click.argument("store")
@_CUT
@click.option("--verify", is_flag=True, help="Read every chunk and check its checksum.")
@_flags(["json", "quiet"])
def info(store: str, cut: str | None, verify: bool, **options: Any) -> None:
    """Describe the result in STORE."""
    from sktdpc_scale.cli import describe

    settings = load(options, ["json", "quiet", "storage_options"])
    facts = describe.store_facts(store, settings, verify)
    for fault in facts.get("faults", ()):
        click.echo(fault, err=True)
    if facts.get("faults"):
        if settings.json:
            click.echo(json.dumps(facts))
        raise DamagedStoreError(f"Damaged files in {store}: {len(facts['faults'])}.")
    result = _open(store, cut, settings)
    click.echo(
        json.dumps(result.summary | facts) if settings.json else describe.describe(result, facts)
    )


@sktdpc.command()
@click.argument("store")
@click.option("--cut", metavar="NAME", help="Drop this named cut first.")
@click.option("--dry-run", is_flag=True, help="Say what would be freed, and delete nothing.")
@_flags(["json"])
def prune(store: str, cut: str | None, dry_run: bool, **options: Any) -> None:
    """Delete from STORE what neither its result nor a named cut uses."""
    from sktdpc_scale.cli.describe import describe_pruned
    from sktdpc_scale.engine.prune import prune
    from sktdpc_scale.store.remote import open_backend

    settings = load(options, ["json", "storage_options"])
    pruned = prune(open_backend(store, settings.storage_options), cut, dry_run)
    facts = {"bytes": pruned.size, "folders": pruned.folders, "cut": cut, "dry_run": dry_run}
    click.echo(json.dumps(facts) if settings.json else describe_pruned(pruned, cut, dry_run))


def _open(store: str, cut: str | None, settings: Settings) -> Any:
    from sktdpc_scale.api import open_result

    return open_result(store, cut, storage_options=settings.storage_options)


def _show(result: Any, settings: Settings) -> None:
    if not (settings.json or settings.dry_run):
        from sktdpc_scale.cli.describe import describe_clusters

        click.echo(describe_clusters(result))
