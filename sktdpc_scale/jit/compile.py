"""How kernels are compiled: once, for the types that their annotations name, into a cache.

A kernel allocates nothing. Its caller passes output and scratch arrays, so Numba's reference
counting can stay off: it is slow in inner loops, and it doubles the compile time.
"""

import contextlib
import functools
import importlib
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Annotated, Any, TypeVar, cast, get_type_hints

import numba
import numpy as np
from numpy.typing import NDArray

from sktdpc_scale.jit import cache

_Array = NDArray[Any]  # Numba, not mypy, holds callers to the type of the items.
Floats = Annotated[_Array, numba.float64[::1]]
Floats2D = Annotated[_Array, numba.float64[:, ::1]]
Floats3D = Annotated[_Array, numba.float64[:, :, ::1]]
Float32s2D = Annotated[_Array, numba.float32[:, ::1]]
Longs = Annotated[_Array, numba.int64[::1]]
Longs2D = Annotated[_Array, numba.int64[:, ::1]]
Ints = Annotated[_Array, numba.int32[::1]]
Ints2D = Annotated[_Array, numba.int32[:, ::1]]
Bytes = Annotated[_Array, numba.uint8[::1]]
Flags = Annotated[_Array, numba.boolean[::1]]
U: Any = np.uint64  # An unsigned index needs no check for wrapping around.

Function = TypeVar("Function", bound=Callable[..., Any])

_SCALARS = {int: numba.int64, float: numba.float64, bool: numba.boolean}


def _known(**options: bool) -> dict[str, bool]:
    """Those of Numba's undocumented options that it still has. They save time, and no more."""
    try:
        table = importlib.import_module("numba.core.cpu").CPUTargetOptions
    except (ImportError, AttributeError):
        return {}
    return {name: value for name, value in options.items() if hasattr(table, name)}


# No fastmath: it reorders sums, and so changes ties.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", **_known(_nrt=False, no_cfunc_wrapper=True)}
INLINED: Any = _known(forceinline=True)
_KERNELS: list["_Kernel"] = []
_LOCK = threading.RLock()
_COMPILED = threading.Event()


def _numba_type(hint: Any) -> Any:
    if hint in _SCALARS:
        return _SCALARS[hint]
    if hasattr(hint, "__metadata__"):
        return hint.__metadata__[0]
    fields = get_type_hints(hint, include_extras=True).values()
    return numba.types.BaseTuple.from_types([_numba_type(field) for field in fields], hint)


@contextlib.contextmanager
def _our_cache() -> Iterator[None]:
    config: Any = numba.config
    before, config.CACHE_DIR = config.CACHE_DIR, str(cache.folder())
    try:
        yield
    finally:
        config.CACHE_DIR = before


class _Kernel:
    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self.function = function
        self.compiled: Callable[..., Any] | None = None

    def load(self) -> Callable[..., Any]:
        with _LOCK:
            if self.compiled is None:
                hints = get_type_hints(self.function, include_extras=True)
                del hints["return"]
                signature = tuple(map(_numba_type, hints.values()))
                with _our_cache():
                    jit = numba.njit([signature], cache=cache.is_usable(), nogil=True, **_OPTIONS)
                    self.compiled = jit(self.function)
            return self.compiled

    def __call__(self, *arguments: Any) -> Any:
        return (self.compiled or self.load())(*arguments)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL."""
    _KERNELS.append(_Kernel(function))
    return cast(Function, _KERNELS[-1])


def inline(function: Function) -> Function:
    """Compile a function that only kernels call."""
    options = {**INLINED, **_known(no_cpython_wrapper=True), **_OPTIONS}
    return cast(Function, numba.njit(**options)(function))


def _load_all(step: int) -> None:
    for file in cache.kernel_files():
        importlib.import_module(".".join(file.relative_to(cache.PACKAGE.parent).parts)[:-3])
    for each in sorted(_KERNELS, key=lambda each: each.function.__module__)[::step]:
        each.load()


@contextlib.contextmanager
def _second_process() -> Iterator[None]:
    """Fills the cache from the other end of the list. What it fails to do is left to this one."""
    program = f"import sys; sys.path[:] = sys.argv[1:]; import {__name__} as jit; jit._load_all(-1)"
    command = [sys.executable, "-c", program, *map(str, sys.path)]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.kill()


def compile_missing(announce: Callable[[], None], has_room: Callable[[], bool]) -> None:
    """Compile every kernel that the cache lacks, so that no later run has to wait for one.

    `has_room` says whether a second process may help. It is asked only if there is work.
    """
    with _LOCK:
        if _COMPILED.is_set():
            return
        if not cache.is_complete():
            announce()
            # Inside a GIS or a frozen program, the executable is that program.
            is_python = os.path.basename(sys.executable or "").lower().startswith("python")
            with _second_process() if is_python and has_room() else contextlib.nullcontext():
                _load_all(1)
            cache.mark_complete()
        _COMPILED.set()
