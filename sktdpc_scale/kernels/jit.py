"""How kernels are compiled: once, for the types that their annotations name, into a cache.

A kernel allocates nothing. Its caller passes output and scratch arrays, so Numba's reference
counting can stay off: it is slow in inner loops, and it doubles the compile time.
"""

import functools
import getpass
import importlib
import os
import pkgutil
import tempfile
import threading
from collections.abc import Callable
from typing import Annotated, Any, TypeVar, cast, get_type_hints

import numba
from numpy.typing import NDArray

_Array = NDArray[Any]  # Numba, not mypy, holds callers to the type of the items.
Floats = Annotated[_Array, numba.float64[::1]]
Floats2D = Annotated[_Array, numba.float64[:, ::1]]
Floats3D = Annotated[_Array, numba.float64[:, :, ::1]]
Singles2D = Annotated[_Array, numba.float32[:, ::1]]
Longs = Annotated[_Array, numba.int64[::1]]
Longs2D = Annotated[_Array, numba.int64[:, ::1]]
Ints = Annotated[_Array, numba.int32[::1]]
Ints2D = Annotated[_Array, numba.int32[:, ::1]]
Flags = Annotated[_Array, numba.boolean[::1]]

Function = TypeVar("Function", bound=Callable[..., Any])

_SCALARS = {int: numba.int64, float: numba.float64, bool: numba.boolean}
# No fastmath: it reorders sums, and so changes ties.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_KERNELS: list["_Kernel"] = []
_LOCK = threading.RLock()


def _numba_type(hint: Any) -> Any:
    if hint in _SCALARS:
        return _SCALARS[hint]
    if hasattr(hint, "__metadata__"):
        return hint.__metadata__[0]
    fields = get_type_hints(hint, include_extras=True).values()
    return numba.types.BaseTuple.from_types([_numba_type(field) for field in fields], hint)


class _Kernel:
    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self.function = function
        self.compiled: Callable[..., Any] | None = None
        options = {"cache": True, "nogil": True, **_OPTIONS}
        try:
            self.dispatcher = numba.njit(**options)(function)
        except RuntimeError:  # Neither the package folder nor the home folder is writable.
            numba.config.CACHE_DIR = _private_cache()  # type: ignore[attr-defined]
            self.dispatcher = numba.njit(**options)(function)

    def load(self) -> Callable[..., Any]:
        with _LOCK:
            if self.compiled is None:
                hints = get_type_hints(self.function, include_extras=True)
                del hints["return"]
                self.dispatcher.compile(tuple(map(_numba_type, hints.values())))
                self.dispatcher.disable_compile()
                self.compiled = self.dispatcher
            return self.compiled

    def __call__(self, *arguments: Any) -> Any:
        return (self.compiled or self.load())(*arguments)

    def is_ready(self) -> bool:
        return self.compiled is not None or bool(self.dispatcher._cache._cache_file._load_index())


def _private_cache() -> str:
    """A cache in the temporary folder. It holds code, so one that others can write is not used."""
    name = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    path = os.path.join(tempfile.gettempdir(), f"sktdpc-kernels-{name}")
    os.makedirs(path, mode=0o700, exist_ok=True)
    status = os.lstat(path)
    if hasattr(os, "getuid") and (status.st_uid != name or status.st_mode & 0o022):
        return tempfile.mkdtemp(prefix="sktdpc-kernels-")
    return path


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL."""
    _KERNELS.append(_Kernel(function))
    return cast(Function, _KERNELS[-1])


def inline(function: Function) -> Function:
    """Compile a function that only kernels call."""
    options = {"forceinline": True, "no_cpython_wrapper": True, **_OPTIONS}
    return cast(Function, numba.njit(**options)(function))


def compile_missing(announce: Callable[[], None]) -> None:
    """Compile every kernel that the cache lacks, so that no later run has to wait for one."""
    with _LOCK:
        missing = [each for each in _all_kernels() if not each.is_ready()]
        if missing:
            announce()
        for each in missing:
            each.load()


@functools.cache
def _all_kernels() -> list[_Kernel]:
    for module in pkgutil.iter_modules([os.path.dirname(__file__)]):
        importlib.import_module(f"{__package__}.{module.name}")
    return _KERNELS
