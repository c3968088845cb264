"""Folders for passing data. One that a killed process left is deleted by the next to come."""

import contextlib
import os
import re
import shutil
import tempfile
import uuid
import weakref

import filelock

_LOCK, _CLAIMED = ".lock", ".claimed"
_OPEN: "weakref.WeakSet[Workspace]" = weakref.WeakSet()
_INHERITED: list[filelock.BaseFileLock] = []


class Workspace:
    """A new folder, deleted with this object. Its lock shows that its process is alive."""

    def __init__(
        self, parent: str | None = None, prefix: str = "sktdpc-", suffix: str = ""
    ) -> None:
        sweep(parent, prefix, suffix)
        name = f"{prefix}{uuid.uuid4().hex[:12]}{suffix}"
        self.path = os.path.abspath(os.path.join(parent or tempfile.gettempdir(), name))
        os.mkdir(self.path, 0o700)
        lock = _lock(self.path)
        self.delete = weakref.finalize(self, _delete, self.path, lock, os.getpid())
        _OPEN.add(self)
        # On a file system without locks the folder stays unclaimed, and nobody sweeps it.
        with contextlib.suppress(OSError, NotImplementedError):
            lock.acquire()
            open(os.path.join(self.path, _CLAIMED), "wb").close()


def _lock(path: str) -> filelock.BaseFileLock:
    return filelock.FileLock(os.path.join(path, _LOCK), timeout=0, thread_local=False)


def _delete(path: str, lock: filelock.BaseFileLock, owner: int) -> None:
    if os.getpid() != owner:  # A forked child must not even release its parent's lock.
        _INHERITED.append(lock)
        return
    lock.release()
    shutil.rmtree(path, ignore_errors=True)


def sweep(parent: str | None = None, prefix: str = "sktdpc-", suffix: str = "") -> None:
    """Delete the workspaces of this name whose process has died."""
    parent = parent or tempfile.gettempdir()
    ours = re.compile(f"{re.escape(prefix)}[0-9a-f]{{12}}{re.escape(suffix)}")
    with contextlib.suppress(OSError):
        for path in (
            os.path.join(parent, name) for name in filter(ours.fullmatch, os.listdir(parent))
        ):
            if os.path.exists(os.path.join(path, _CLAIMED)) and not os.path.islink(path):
                with contextlib.suppress(OSError, NotImplementedError):  # A Timeout is an OSError.
                    lock = _lock(path)
                    lock.acquire()
                    _delete(path, lock, os.getpid())


def delete_all() -> None:
    """For a process that is about to end without running its finalizers."""
    for workspace in list(_OPEN):
        workspace.delete()
