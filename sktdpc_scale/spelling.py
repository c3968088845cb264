"""How a message names a setting: as a flag of the command, or as a keyword in Python.

Messages are written with flags, and with `=` before a value, as in `--missing=skip`.
"""

import contextlib
import json
import math
import re
import shlex
from collections.abc import Iterator

_USERS_TEXT = r'"[^"\n]*"|sktdpc \w+ --\w+'  # And a whole command, which Python does not have.
_VALUE = r"""(?:'[^']*'|"'")+|\S+?(?=[.,;]?(?:\s|$))"""
_FLAG = re.compile(rf"{_USERS_TEXT}|(?<!\S)--([a-z]+(?:-[a-z]+)*)(?:=({_VALUE}))?")
_is_command = False


@contextlib.contextmanager
def as_command() -> Iterator[None]:
    """For all threads of the process."""
    global _is_command
    _is_command = True
    try:
        yield
    finally:
        _is_command = False


def flag(name: str, *values: str) -> str:
    return f"--{name}={shlex.quote(','.join(values))}"


def spelled(message: str) -> str:
    return _FLAG.sub(_as_flag if _is_command else _as_keyword, message)


def _as_flag(found: re.Match[str]) -> str:
    return f"--{found[1]} {found[2]}" if found[2] else found[0]


def _as_keyword(found: re.Match[str]) -> str:
    if not found[1]:
        return found[0]
    name = found[1].replace("-", "_")
    if not found[2]:
        return "overwrite=True" if name == "overwrite" else f"`{name}`"
    value = found[2].replace("'\"'\"'", "'").removeprefix("'").removesuffix("'")
    return f"{name}={value if value.isdecimal() else json.dumps(value, ensure_ascii=False)}"


def size(count: float) -> str:
    """Of bytes. Rounded up, so that a figure that we ask for is enough."""
    for unit, scale in ("TB", 1e12), ("GB", 1e9):
        if count >= scale:
            return f"{math.ceil(count / scale * 10) / 10:g} {unit}"
    return f"{math.ceil(count / 1e6)} MB"
