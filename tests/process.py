"""The command in a process of its own, forked from one that has the libraries and kernels loaded.

A fresh interpreter would spend seconds on them. `helpers.COMMAND` starts one where that matters.
"""

import atexit
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import threading
from multiprocessing.connection import wait

COMMAND = "from sktdpc_scale import cli; cli.main()"
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["tests.preloaded"])
_SECONDS = 120


def _child(program, arguments, folder, environment, pipes, file_size):
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv, tempfile.tempdir = ["sktdpc", *arguments], None
    for number, pipe in enumerate(pipes, 1):
        os.dup2(pipe.fileno(), number)
    if file_size is not None:  # Writes past this size fail, as they do on a full disk.
        resource.setrlimit(resource.RLIMIT_FSIZE, (file_size, file_size))
    try:
        exec(program, {})
    finally:
        atexit._run_exitfuncs()


def run(program, arguments=(), file_size=None):
    readers, writers = zip(*(_CONTEXT.Pipe(duplex=False) for _ in range(2)), strict=True)
    given = program, [*map(str, arguments)], os.getcwd(), dict(os.environ), writers, file_size
    child = _CONTEXT.Process(target=_child, args=given)
    child.start()
    (timer := threading.Timer(_SECONDS, child.kill)).start()
    for writer in writers:
        writer.close()
    texts, open_ones = dict.fromkeys(readers, b""), list(readers)
    while open_ones:
        for reader in wait(open_ones):
            texts[reader] += (data := os.read(reader.fileno(), 1 << 16))
            if not data:
                open_ones.remove(reader)
    child.join()
    timer.cancel()
    return subprocess.CompletedProcess(
        arguments, child.exitcode, *map(bytes.decode, texts.values())
    )
