"""The command as a process: its messages, signals and exit codes."""

import errno
import io
import logging
import os
import signal
import socket
import sys
import threading
import time
import traceback
import warnings
from typing import NoReturn

import click

from sktdpc_scale.cli.commands import sktdpc
from sktdpc_scale.engine.progress import LOG
from sktdpc_scale.errors import SktdpcError
from sktdpc_scale.redaction import text_without_secrets

_SECONDS_TO_STOP = 3.0


def _set_up_messages() -> None:
    """Timestamped lines when stderr is no terminal. On one, progress has its bars."""
    handler, terminal = logging.StreamHandler(), sys.stderr.isatty()
    form = "%(message)s" if terminal else "%(asctime)s %(message)s"
    handler.setFormatter(logging.Formatter(form, "%Y-%m-%dT%H:%M:%S%z"))
    LOG.addHandler(handler)
    LOG.setLevel(logging.WARNING if terminal else logging.INFO)
    LOG.propagate = False
    warnings.showwarning = lambda message, *_, **__: LOG.warning(
        "Warning: %s", text_without_secrets(str(message))
    )
    sys.excepthook = lambda _, error, __: click.echo(
        text_without_secrets("".join(traceback.format_exception(error))), err=True
    )


def _set_up_signals() -> None:
    """A task can be deep in a kernel. Every write is atomic, so it is safe not to wait for it.

    The clock starts in a thread of its own, since the main one can sleep through a signal.
    """
    listening, ringing = socket.socketpair()

    def watch() -> None:
        with listening, ringing:
            listening.recv(1)
            time.sleep(_SECONDS_TO_STOP)
            _stop()

    ringing.setblocking(False)
    signal.set_wakeup_fd(ringing.fileno())
    threading.Thread(target=watch, daemon=True).start()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)


def _stop() -> NoReturn:
    from sktdpc_scale.store import workspace

    workspace.delete_all()
    click.echo("Stopped. With a store, the same command resumes the run.", err=True)
    os._exit(1)


def _fail(message: object, code: int) -> NoReturn:
    click.echo(f"Error: {text_without_secrets(str(message))}", err=True)
    sys.exit(code)


def main() -> None:
    _set_up_messages()
    _set_up_signals()
    try:
        with sktdpc.make_context("sktdpc", sys.argv[1:]) as context:
            sktdpc.invoke(context)
    except click.exceptions.Exit as done:
        sys.exit(done.exit_code)
    except click.ClickException as error:
        error.show(text := io.StringIO())
        click.echo(text_without_secrets(text.getvalue()), err=True, nl=False)
        sys.exit(error.exit_code)
    except KeyboardInterrupt:
        _stop()
    except SktdpcError as error:
        _fail(error, error.exit_code)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        advice = ". Free some disk space; the same command resumes the run."
        _fail(f"{error}{advice * full}", 1)
    except MemoryError:
        _fail("Out of memory. Pass a lower --memory-limit; the same command resumes the run.", 1)
