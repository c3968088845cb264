"""One writer for each store. The lock of a run that died does not block the next."""

import contextlib
import errno
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import filelock
import psutil

from sktdpc_scale.errors import InputError, StoreInUseError
from sktdpc_scale.store.backends import Backend, LocalBackend
from sktdpc_scale.store.remote import RemoteBackend

KEY = "private/lock"
HEARTBEAT_SECONDS = 2.0
LEASE_SECONDS = 30.0
_ATTEMPTS = 5


def _in_use(backend: Backend) -> StoreInUseError:
    return StoreInUseError(f"{backend.name} is in use by another run. Try again when it has ended.")


@contextlib.contextmanager
def locked(backend: Backend) -> Iterator[Callable[[], None]]:
    """Hold the lock. Yields a check to call before publishing, which raises if it was lost."""
    if isinstance(backend, RemoteBackend):
        with _Lease(backend) as lease:
            yield lease.check
    elif isinstance(backend, LocalBackend):
        path = os.path.join(backend.root, KEY)
        os.makedirs(os.path.dirname(path), exist_ok=True)
        lock = filelock.FileLock(path, timeout=0)  # The kernel frees it when its holder dies.
        try:
            lock.acquire()
        except filelock.Timeout:
            raise _in_use(backend) from None
        try:
            yield lambda: None
        finally:
            lock.release()
    else:
        yield lambda: None


def _machine() -> list[Any]:
    """Containers can share a host name and not their process numbers."""
    namespace = "/proc/self/ns/pid"
    space = os.readlink(namespace) if os.path.islink(namespace) else ""
    return [socket.gethostname(), space, round(psutil.boot_time())]


def this_process() -> dict[str, Any]:
    return {"machine": _machine(), "pid": os.getpid()}


def has_died(process: dict[str, Any]) -> bool:
    """That is known only of one on this machine."""
    if process.get("machine") != _machine():
        return False
    try:
        return bool(psutil.Process(process["pid"]).status() == psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return True


class _Lease:
    """An object that its holder keeps rewriting. No two clocks are compared."""

    def __init__(self, backend: RemoteBackend) -> None:
        self._backend = backend
        self._holder = {"token": uuid.uuid4().hex} | this_process()
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True)

    def __enter__(self) -> "_Lease":
        held = self._create()
        if held.get("token") != self._holder["token"]:
            self._wait_for_death(held)
            self._backend.write(KEY, [self._content()])
            time.sleep(HEARTBEAT_SECONDS / 2)  # Of two that take over at once, the later one wins.
        self.check()
        self._heart.start()
        return self

    def _create(self) -> dict[str, Any]:
        """Write the lock unless there is one, and return the one that is there.

        Only reading tells: a write that fails may have been applied, or have lost to nobody.
        """
        backend, failure = self._backend, None
        for attempt in range(_ATTEMPTS + 1):
            if (held := self._read()) is not None:
                return held
            if attempt < _ATTEMPTS:
                time.sleep(HEARTBEAT_SECONDS / 8 * attempt)
                try:
                    with backend.asking():
                        backend.fs.pipe_file(
                            f"{backend.root}/{KEY}", self._content(), mode="create"
                        )
                except (FileExistsError, ConnectionError) as error:
                    if (failure := error).errno == errno.ENOSYS:
                        raise InputError(
                            f"The service of {backend.name} has no conditional writes (PUT with "
                            "If-None-Match), which the lock of a store needs. Keep the store "
                            "elsewhere. The input and the outputs can stay."
                        ) from None
        raise failure or _in_use(backend)

    def __exit__(self, *_: object) -> None:
        self._released.set()
        self._heart.join()
        with contextlib.suppress(OSError, StoreInUseError):
            self.check()
            self._backend.remove(KEY)

    def check(self) -> None:
        if (self._read() or {}).get("token") != self._holder["token"]:
            raise _in_use(self._backend)

    def _wait_for_death(self, held: dict[str, Any]) -> None:
        if has_died(held):
            return
        deadline = time.monotonic() + LEASE_SECONDS
        while time.monotonic() < deadline:
            time.sleep(HEARTBEAT_SECONDS / 4)
            if (now := self._read()) is None:
                return
            if now != held:
                raise _in_use(self._backend)

    def _beat(self) -> None:
        while not self._released.wait(HEARTBEAT_SECONDS):
            try:
                self.check()
                self._backend.write(KEY, [self._content()])
            except StoreInUseError:
                return
            except Exception:  # One lost beat is no reason to give up the lease.
                continue

    def _content(self) -> bytes:
        return json.dumps({**self._holder, "beat": uuid.uuid4().hex}).encode()

    def _read(self) -> dict[str, Any] | None:
        try:
            return dict(json.loads(bytes(self._backend.read(KEY))))
        except FileNotFoundError:
            return None
        except ValueError:
            return {}
