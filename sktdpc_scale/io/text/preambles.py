"""Text formats that name their columns in lines of keywords above the rows: ARFF, PCD and PLY."""

import re
from typing import NamedTuple

from sktdpc_scale.errors import InputError


class _Kind(NamedTuple):
    name: str
    start: str
    last_line: str
    names: str  # Each match gives one.
    unread: str  # A line that announces something other than rows of text.


_KINDS = [
    _Kind(
        "ARFF",
        r"(?i)(?:\s|%.*)*+@relation\b",
        r"@data\b",
        r"""(?im)^\s*@attribute\s+(?:'(.*?)'|"(.*?)"|([^\s{]+))""",
        r"(?im)^\s*@attribute.*\brelational\s*$",
    ),
    _Kind(
        "PCD", r"(?:\s|#.*)*+(VERSION|FIELDS) ", r"DATA ", r"(?m)^FIELDS +(.*)", r"(?m)^DATA binary"
    ),
    _Kind(
        "PLY",
        r"ply\r?\n",
        r"end_header",
        r"(?m)^property +(?!list)\w+ +(\S+)",
        r"(?m)^(format binary|element (?!vertex)\w+ [1-9])",
    ),
]


def read_preamble(text: str, name: str) -> tuple[int, list[str], bool] | None:
    """How many lines lie above the rows, the names of the columns, and whether it is a cloud."""
    for kind in _KINDS:
        last = re.match(kind.start, text) and re.search(rf"(?im)^[ \t]*{kind.last_line}.*", text)
        if last:
            preamble = text[: last.end()]
            sparse = re.compile(r"\s*\{.{,20}").match(text, last.end())
            if found := re.search(kind.unread, preamble) or sparse:
                raise InputError(
                    f"{name} is in the {kind.name} format with {found[0].strip()!r}, which we do "
                    "not read. Save its points alone, as text."
                )
            names = [
                next(filter(None, each.groups())) for each in re.finditer(kind.names, preamble)
            ]
            if kind.name == "PCD" and names:
                names = names[0].split()
            return preamble.count("\n") + 1, names, kind.name != "ARFF"
    return None
