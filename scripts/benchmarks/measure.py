"""Running one job in a process of its own, under a time and a memory cap."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import zarr

ROOT = Path(__file__).resolve().parents[2]
# Printed by the job itself. A child's rusage would also count the memory that it was forked with.
_REPORT_PEAK = """
import atexit, runpy, sys
def peak():
    print(*(line for line in open("/proc/self/status") if "VmHWM" in line), file=sys.stderr)
atexit.register(peak)
runpy.run_module(sys.argv.pop(1), run_name="__main__")
"""


def capped(
    module: str,
    *arguments: object,
    seconds: float = 1800,
    memory: float = 12e9,
    cores: int | None = None,
    python: str = sys.executable,
    cwd: Path | str = ROOT,
) -> dict[str, Any]:
    """The job's last line as JSON, with its `wall` seconds and `peak` bytes; or why it `failed`."""
    os.sync()  # So that the job does not pay for what was written before it.
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        started = time.perf_counter()
        process = subprocess.Popen(
            [python, "-c", _REPORT_PEAK, module, *map(str, arguments)],
            stdout=out,
            stderr=err,
            cwd=cwd,
            start_new_session=True,
            preexec_fn=lambda: os.sched_setaffinity(0, allowed),
        )
        try:
            while True:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(0.2)
                    break
                if time.perf_counter() - started > seconds:
                    return {"failed": f"over {seconds:g} s"}
                if psutil.Process(process.pid).memory_info().rss > memory:
                    return {"failed": f"over {memory / 1e9:g} GB"}
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()
        wall = time.perf_counter() - started
        out.seek(0)
        err.seek(0)
        last = (out.read().splitlines() or [""])[-1]
        (complaint, _, peak) = err.read().partition("VmHWM:")
    if process.returncode:
        return {
            "failed": (complaint.strip().splitlines() or [f"exit code {process.returncode}"])[-1][
                :80
            ]
        }
    return {
        **(json.loads(last) if last.startswith("{") else {}),
        "wall": wall,
        "peak": int(peak.split()[0]) * 1024,
    }


def processor() -> str:
    """Its name, with LLVM's for its design, which a virtual machine may hide."""
    from llvmlite import binding

    lines = Path("/proc/cpuinfo").read_text().splitlines()
    name = next((each.split(": ")[-1] for each in lines if each.startswith("model name")), "")
    return f"{len(os.sched_getaffinity(0))} cores of {name} ({binding.get_host_cpu_name()})"


def sktdpc(*arguments: object, **caps: Any) -> dict[str, Any]:
    answer = capped("sktdpc_scale", *arguments, **caps)
    if "failed" in answer:
        raise RuntimeError(answer["failed"])
    return answer


def write_zarr(path: Path, batches: Iterable[np.ndarray]) -> Path:
    array = None
    for batch in batches:
        if array is None:
            chunks = (max(1, (1 << 19) // batch.shape[1]), batch.shape[1])
            array = zarr.create_array(
                str(path),
                shape=(0, batch.shape[1]),
                chunks=chunks,
                dtype=batch.dtype,
                overwrite=True,
            )
        array.append(batch)
    return path
