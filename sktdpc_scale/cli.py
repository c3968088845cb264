"""The `sktdpc` command. It imports the rest only once it has work, so that --help is quick."""

import dataclasses
import errno
import json
import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NoReturn

import click

from sktdpc_scale import __version__
from sktdpc_scale.errors import DamagedStoreError, InputError, SktdpcError
from sktdpc_scale.progress import LOG
from sktdpc_scale.settings import PREDICT_SETTINGS, RECUT_SETTINGS, Settings, load

_SHORT = {"n_neighbors": ["-k"], "output": ["-o"]}
_FIELDS = {field.name: field for field in dataclasses.fields(Settings)}
_SECONDS_TO_STOP = 3.0
_CUT = click.option("--cut", metavar="NAME", help="Use this named cut, and not the run's own.")


def _flags(names: Iterable[str]) -> Callable[[Any], Any]:
    """A flag for each setting. One that is not given stays None, so a config file can set it."""

    def decorate(command: Any) -> Any:
        text = "TOML file of settings. Flags win over it."
        command = click.option("--config", metavar="FILE.toml", help=text)(command)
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


@sktdpc.command()
@click.argument("source", metavar="INPUT")
@_flags(_FIELDS)
def run(source: str, **options: Any) -> None:
    """Cluster INPUT: CSV or other text, Parquet, .npy, Zarr, a folder or a quoted pattern."""
    settings = load(options)
    if not (settings.store or settings.output or settings.clusters or settings.dry_run):
        raise InputError("Give --store DIR to keep the result, or -o FILE for the labels alone.")
    from sktdpc_scale.api import cluster

    _show(cluster(source, **options), settings)


@sktdpc.command()
@click.argument("store")
@click.option("--name", metavar="NAME", help="Keep the cut in the store under this name.")
@_flags(RECUT_SETTINGS)
def recut(store: str, name: str | None, **options: Any) -> None:
    """Choose centers again, with no neighbour search. The store's own result stays as it is."""
    settings = load(options, RECUT_SETTINGS)
    _show(_open(store, None, settings).recut(name=name, **options), settings)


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
@_flags(["memory_limit", "quiet"])
def report(store: str, cut: str | None, path: str, **options: Any) -> None:
    """Write one HTML page with the map, the clusters and a decision graph to pick from."""
    from sktdpc_scale.inspection import write_report

    settings = load(options, ["memory_limit", "quiet", "storage_options"])
    write_report(_open(store, cut, settings), store, path, settings)


@sktdpc.command()
@click.argument("store")
@_CUT
@click.option("--verify", is_flag=True, help="Read every chunk and check its checksum.")
@_flags(["json", "quiet"])
def info(store: str, cut: str | None, verify: bool, **options: Any) -> None:
    """Describe the result in STORE."""
    from sktdpc_scale import inspection

    settings = load(options, ["json", "quiet", "storage_options"])
    facts = inspection.store_facts(store, settings, verify)
    for fault in facts.get("faults", ()):
        click.echo(fault, err=True)
    if facts.get("faults"):
        if settings.json:
            click.echo(json.dumps(facts))
        raise DamagedStoreError(f"Damaged files in {store}: {len(facts['faults'])}.")
    result = _open(store, cut, settings)
    click.echo(
        json.dumps(result.summary | facts) if settings.json else inspection.describe(result, facts)
    )


def _open(store: str, cut: str | None, settings: Settings) -> Any:
    from sktdpc_scale.api import open_result

    return open_result(store, cut, storage_options=settings.storage_options)


def _show(result: Any, settings: Settings) -> None:
    if not (settings.json or settings.dry_run):
        from sktdpc_scale.inspection import describe_clusters

        click.echo(describe_clusters(result))


def _set_up_messages() -> None:
    """Timestamped lines when stderr is no terminal. On one, progress has its bars."""
    handler, terminal = logging.StreamHandler(), sys.stderr.isatty()
    form = "%(message)s" if terminal else "%(asctime)s %(message)s"
    handler.setFormatter(logging.Formatter(form, "%Y-%m-%dT%H:%M:%S%z"))
    LOG.addHandler(handler)
    LOG.setLevel(logging.WARNING if terminal else logging.INFO)
    LOG.propagate = False
    warnings.showwarning = lambda message, *_, **__: LOG.warning("Warning: %s", message)


def _interrupt(*_: object) -> NoReturn:
    # A task can be deep in a kernel. Every write is atomic, so it is safe not to wait for it.
    timer = threading.Timer(_SECONDS_TO_STOP, _stop)
    timer.daemon = True
    timer.start()
    raise KeyboardInterrupt


def _stop() -> NoReturn:
    from sktdpc_scale.storage import backends, outputs

    outputs.delete_unfinished()
    backends.delete_temporary()
    click.echo("Stopped. With a store, the same command resumes the run.", err=True)
    os._exit(1)


def _fail(message: object, code: int) -> NoReturn:
    click.echo(f"Error: {message}", err=True)
    sys.exit(code)


def main() -> None:
    _set_up_messages()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _interrupt)
    try:
        with sktdpc.make_context("sktdpc", sys.argv[1:]) as context:
            sktdpc.invoke(context)
    except click.exceptions.Exit as done:
        sys.exit(done.exit_code)
    except click.ClickException as error:
        error.show()
        sys.exit(error.exit_code)
    except KeyboardInterrupt:
        _stop()
    except SktdpcError as error:
        _fail(error, error.exit_code)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        _fail(
            f"{error}. Free some disk space; the same command resumes the run." if full else error,
            1,
        )
    except MemoryError:
        _fail("Out of memory. Pass a lower --memory-limit; the same command resumes the run.", 1)
