"""Replacing a folder of Parquet files on an object store, which has no step for several files.

The new files wait in a hidden folder. While they are copied to their names, the first file is a
notice that no program can read as Parquet. So a reader fails, and gets no mix of old and new.
"""

import contextlib
import functools
import posixpath
import uuid
from collections.abc import Callable
from typing import Any

from sktdpc_scale.io.outputs.targets import PART, copy, part_name, upload, waiting_room
from sktdpc_scale.io.source import Each
from sktdpc_scale.store.urls import remove_files, remove_tree

Upload = Callable[[str], None]  # Of a local file.
_NOTICE = b"This folder is being replaced. If that was cut off, run the same command again."


class RemoteFolder:
    def __init__(self, fs: Any, folder: str, count: int, each: Each) -> None:
        self._fs, self._folder, self._each = fs, folder.rstrip("/"), each
        self._targets = [f"{self._folder}/{part_name(number)}" for number in range(count)]
        self._waiting = f"{waiting_room(self._targets[0])}/{uuid.uuid4().hex}"

    def upload(self, number: int) -> Upload:
        return functools.partial(upload, self._fs, f"{self._waiting}-{number}")

    def replace(self) -> None:
        first, *others = (
            functools.partial(copy, self._fs, f"{self._waiting}-{number}", target)
            for number, target in enumerate(self._targets)
        )
        names = map(posixpath.basename, self._fs.ls(self._folder, detail=False))
        old = {f"{self._folder}/{name}" for name in names if PART.fullmatch(name)}
        if (surplus := sorted(old.difference(self._targets))) or others:
            self._fs.pipe_file(self._targets[0], _NOTICE)
            self._each(list(others))
            remove_files(self._fs, surplus)
        first()

    def tidy(self) -> None:
        with contextlib.suppress(Exception):
            remove_tree(self._fs, waiting_room(self._targets[0]))
