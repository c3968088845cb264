"""Where compiled kernels are kept.

Numba looks only at the file that a kernel is in, and so misses a change to a function inlined from
another. Here the name covers every folder that has kernels, the libraries and the processor.
"""

import contextlib
import functools
import getpass
import hashlib
import json
import os
import re
import shutil
import sys
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding
import numba
import numpy as np
import platformdirs

PACKAGE = Path(__file__).parents[1]
_CONFIG: Any = numba.config
_LIST = "complete.json"  # Written once every kernel is compiled.


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def kernel_files() -> list[Path]:
    files = sorted(PACKAGE.rglob("*.py"))
    return [file for file in files if re.search(rb"\n@(kernel|inline)\b", file.read_bytes())]


_FOLDERS = sorted({Path(__file__).parent, *(file.parent for file in kernel_files())})


def _sources() -> str:
    state = hashlib.sha256()
    for file in (file for folder in _FOLDERS for file in sorted(folder.glob("*.py"))):
        state.update(file.read_bytes())
    return state.hexdigest()[:12]


_IMPORTED = _sources()


def is_usable() -> bool:
    """Not in a process that has outlived an upgrade: it may hold functions of both releases."""
    return _sources() == _IMPORTED


def processor_features() -> str:
    """Those that the kernels are compiled for. An image for several kinds of host names them."""
    if (chosen := _CONFIG.CPU_FEATURES) is not None:
        return str(chosen)
    with contextlib.suppress(RuntimeError):
        return str(llvmlite.binding.get_host_cpu_features().flatten())
    return ""


def _machine() -> str:
    name = _CONFIG.CPU_NAME or llvmlite.binding.get_host_cpu_name()
    versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    return _digest(name, processor_features(), os.environ.get("NUMBA_ENABLE_AVX"), versions)


def _homes() -> Iterator[Path]:
    if given := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(given)
    yield PACKAGE / "__pycache__"
    yield platformdirs.user_cache_path()
    yield _private_home()


def _private_home() -> Path:
    """A cache in the temporary folder. It holds code, so one that others can write is not used."""
    name = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    path = Path(tempfile.gettempdir(), f"sktdpc-kernels-{name}")
    path.mkdir(0o700, exist_ok=True)
    status = path.lstat()
    if hasattr(os, "getuid") and (status.st_uid != name or status.st_mode & 0o022):
        return Path(tempfile.mkdtemp(prefix="sktdpc-kernels-"))
    return path


@functools.cache
def folder() -> Path:
    """In the first home that can be written: <installation>/<sources>/<machine>.

    Numba reads no cache that it cannot write to. So one from a read-only home is copied.
    """
    within, read_only = Path(f"sktdpc-{_digest(str(PACKAGE))}", _IMPORTED, _machine()), []
    for path in (home / within for home in _homes()):
        try:
            path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=path).close()
        except OSError:
            read_only.append(path)
            continue
        if not is_complete(path) and (whole := next(filter(is_complete, read_only), None)):
            with contextlib.suppress(OSError):
                _copy(whole, path)
        return path
    raise OSError("No folder can be written to keep the kernels in. Set NUMBA_CACHE_DIR to one.")


def _copy(whole: Path, target: Path) -> None:
    """Each file in one step, and its index after it, as other processes may be reading."""
    names = json.loads((whole / _LIST).read_bytes())
    for name in [*sorted(names, key=lambda name: name.endswith(".nbi")), _LIST]:
        (target / name).parent.mkdir(exist_ok=True)
        os.replace(shutil.copyfile(whole / name, target / f"{uuid.uuid4().hex}.tmp"), target / name)


def is_complete(path: Path | None = None) -> bool:
    path = path or folder()
    try:
        return all((path / name).exists() for name in json.loads((path / _LIST).read_bytes()))
    except (OSError, ValueError):
        return False


def mark_complete() -> None:
    """Note what the folder holds, and delete what was compiled from earlier sources."""
    files = (file for file in folder().glob("*/*") if ".tmp" not in file.name)
    if not is_usable():
        return
    with contextlib.suppress(OSError):
        (folder() / _LIST).write_text(json.dumps([str(f.relative_to(folder())) for f in files]))
        for earlier in set(folder().parents[1].iterdir()) - {folder().parent}:
            shutil.rmtree(earlier, ignore_errors=True)
