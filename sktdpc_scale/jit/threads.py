"""Tasks are the unit of parallel work, so BLAS and OpenMP get one thread inside each."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import pykdtree.kdtree  # noqa: F401  (its OpenMP library must be loaded before it is looked for)
from threadpoolctl import ThreadpoolController

_LOCK = threading.Lock()
_HOLDERS: list[Any] = []


@functools.cache
def _pools(api: str) -> Any:
    return ThreadpoolController().select(user_api=api)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The BLAS setting is shared by all threads: the first in sets it, the last out restores it."""
    with _LOCK:
        _HOLDERS.append(None if _HOLDERS else _pools("blas").limit(limits=1))
    try:
        yield
    finally:
        with _LOCK:
            if limit := _HOLDERS.pop():
                limit.restore_original_limits()


def one_openmp_thread() -> Any:
    """The OpenMP setting belongs to the calling thread."""
    return _pools("openmp").limit(limits=1)
