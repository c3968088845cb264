"""The errors that users are meant to see. Each says what is wrong, where, and what to do."""

import importlib
from types import ModuleType
from typing import Any

from sktdpc_scale.redaction import text_without_secrets
from sktdpc_scale.spelling import spelled

NO_VECTORS = (
    "A graph alone and a sparse matrix have none. Give dense vectors, together with the graph if "
    "there is one."
)


class SktdpcError(Exception):
    """A failure that the command reports without a traceback."""

    exit_code = 1

    def __init__(self, *parts: object) -> None:
        self._written = tuple(text_without_secrets(str(part)) for part in parts)
        super().__init__(*map(spelled, self._written))

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker does not know how the user would name a setting."""
        return type(self), self._written, vars(self)


class OutputError(SktdpcError, OSError):
    """An output cannot be written."""


class InputError(SktdpcError, ValueError):
    """The input, a setting or the store cannot be used as given."""

    exit_code = 2


class UnreadableError(InputError):
    """A file cannot be reached, or its library cannot read it."""


class DamagedStoreError(SktdpcError):
    """A file of the store is missing or fails its checksum."""


class ReplacedError(InputError, DamagedStoreError):
    """A result that someone still holds is no longer in its store."""


class StoreInUseError(SktdpcError):
    """Another run is writing to the store."""

    exit_code = 75


class MissingExtraError(SktdpcError, ImportError):
    """A feature needs packages that are not installed."""

    exit_code = 2


def import_extra(module: str, extra: str, feature: str) -> ModuleType:
    """Import an optional dependency, or name the extra that holds it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{feature} needs the extra sktdpc-scale[{extra}]. "
            f'In a clone of the project, run: pip install ".[{extra}]"'
        ) from error
