"""S3 as s3fs has it, but patient with a service that falters, and strict about deletions."""

import asyncio
import errno
import itertools
import random
import time
from typing import Any

import s3fs
from botocore import exceptions

PATIENCE_SECONDS = 120.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 5.0
_CONNECTIONS = 64  # Every task of a process may have several requests open.
_BUSY = 408, 429, 500, 502, 503, 504


class PatientS3(s3fs.S3FileSystem):
    """Whoever sets `retries` in `config_kwargs` gets only those."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        config = {"max_pool_connections": _CONNECTIONS} | (options.pop("config_kwargs", None) or {})
        super().__init__(*arguments, config_kwargs=config, **options)
        self._has_answered = False

    async def _call_s3(self, method: str, *arguments: Any, **options: Any) -> Any:
        deadline = time.monotonic() + PATIENCE_SECONDS * ("retries" not in self.config_kwargs)
        for attempt in itertools.count():
            try:
                answer = await super()._call_s3(method, *arguments, **options)
                self._has_answered = True
                return _if_deleted(answer) if method == "delete_objects" else answer
            except Exception as error:
                if not self._may_pass(error) or time.monotonic() >= deadline:
                    raise
            await asyncio.sleep(min(_LONGEST_PAUSE, _FIRST_PAUSE * 2**attempt) * random.random())

    def _may_pass(self, error: Exception) -> bool:
        """A service that has never answered is more likely a wrong address."""
        if status := getattr(error.__cause__, "response", {}).get("ResponseMetadata"):
            self._has_answered = True
            return status.get("HTTPStatusCode") in _BUSY
        is_cut_off = isinstance(error, exceptions.ConnectionError | exceptions.HTTPClientError)
        return getattr(error, "errno", 0) == errno.EBUSY or (is_cut_off and self._has_answered)


def _if_deleted(answer: Any) -> Any:
    """S3 answers a bulk delete with 200, and lists the keys that it has kept."""
    for error in answer.get("Errors", ()):
        if (code := error.get("Code")) != "NoSuchKey":
            number = errno.EBUSY if code in ("InternalError", "SlowDown") else errno.EACCES
            raise OSError(number, f"Cannot delete {error.get('Key')}: {code}")
    return answer
