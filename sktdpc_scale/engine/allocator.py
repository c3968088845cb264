"""Making glibc keep freed memory, since fresh pages cost more than the work on them."""

import contextlib
import ctypes
import functools

import numpy as np
import psutil

_SHOWN_BYTES = 31 << 20
# For each option of `mallopt`: its variable, its default, and our value.
_OPTIONS = {
    -1: ("MALLOC_TRIM_THRESHOLD_", 128 << 10, 64 << 20),
    -2: ("MALLOC_TOP_PAD_", 128 << 10, 64 << 20),
    -3: ("MALLOC_MMAP_THRESHOLD_", 128 << 10, 32 << 20),
}


@functools.cache
def _at_start() -> dict[int, int]:
    """The options that this process began with, if some were set, as Dask does for a worker."""
    with contextlib.suppress(psutil.Error, OSError, AttributeError, ValueError, TypeError):
        given = psutil.Process().environ()  # Later changes reach `os.environ`, but not glibc.
        is_set = any(name in given for name, *_ in _OPTIONS.values())
        is_tuned = "glibc.malloc" in given.get("GLIBC_TUNABLES", "")
        if is_set and not is_tuned and ctypes.CDLL(None).gnu_get_libc_version():
            return {n: int(given.get(name, usual)) for n, (name, usual, _) in _OPTIONS.items()}
    return {}


@functools.cache
def keep_freed() -> None:
    """Left to itself, glibc keeps twice the largest block that it has seen freed."""
    np.empty(_SHOWN_BYTES, np.uint8)  # It is never touched.


def borrow() -> None:
    """For a worker, whose options are fixed. `give_back` undoes it."""
    keep_freed()
    for option, value in _at_start().items():
        ctypes.CDLL(None).mallopt(option, min(max(value, _OPTIONS[option][2]), 2**31 - 1))


def give_back() -> None:
    for option, value in _at_start().items():
        ctypes.CDLL(None).mallopt(option, min(value, 2**31 - 1))
    if _at_start():
        ctypes.CDLL(None).malloc_trim(0)
