"""Keeping freed memory for the next task, since a fresh page costs more than the work on it.

glibc keeps up to twice the largest block that it has seen freed, up to a limit. Dask starts its
workers with a setting that turns this off, so they are given that limit for the time of a run.
"""

import ctypes
import functools
import os
import platform

import numpy as np

_TRIM, _MAP = -1, -3  # The numbers of the two thresholds.
_LARGEST, _DEFAULT = 32 << 20, 128 << 10


@functools.cache
def _was_set() -> bool:
    return "MALLOC_TRIM_THRESHOLD_" in os.environ and platform.libc_ver()[0] == "glibc"


def keep_freed_memory() -> None:
    if _was_set():
        libc = ctypes.CDLL(None)
        libc.mallopt(_MAP, _LARGEST)
        libc.mallopt(_TRIM, 2 * _LARGEST)
    else:
        np.empty(_LARGEST - (1 << 20), np.uint8)  # Never touched, and freed at once.


def return_freed_memory() -> None:
    if _was_set():
        libc = ctypes.CDLL(None)
        libc.mallopt(_MAP, int(os.environ.get("MALLOC_MMAP_THRESHOLD_", _DEFAULT)))
        libc.mallopt(_TRIM, int(os.environ["MALLOC_TRIM_THRESHOLD_"]))
        libc.malloc_trim(0)
