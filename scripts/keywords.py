"""Writes sktdpc_scale/settings/keywords.py from the settings class: python -m scripts.keywords

Editors and type checkers read source, so they need the keywords spelled out.
"""

import dataclasses
import textwrap
from pathlib import Path

from sktdpc_scale.settings import CONFIG_HELP, PREDICT_SETTINGS, RECUT_SETTINGS, Settings, parsers

TARGET = Path(__file__).resolve().parents[1] / "sktdpc_scale" / "settings" / "keywords.py"
_PATH = "str | os.PathLike[str] | None"
# What a parser takes, where that is more than the type that it gives.
_ACCEPTED = {
    parsers.path: _PATH,
    parsers.columns: "str | int | Iterable[str | int] | None",
    parsers.weights: "str | int | ArrayLike | None",
    parsers.period: "str | float | Iterable[float | None] | None",
    parsers.graph: "Any",
    parsers.scale: "str | Mapping[Any, float] | None",
    parsers.follow: "Any",
    parsers.summaries: "str | Iterable[str] | Mapping[str, str | Iterable[str]] | None",
    parsers.size: "int | float | str | None",
    parsers.options: "Mapping[str, Any] | None",
}
_TOP = '''"""The keywords of the public functions. `python -m scripts.keywords` writes this file."""

import os
from collections.abc import Iterable, Mapping
from typing import Any, Literal, TypedDict

from numpy.typing import ArrayLike
'''


def _keyword(name: str, kind: str, text: str) -> str:
    lines = textwrap.wrap(text, 90)
    return f'    {name}: {kind}\n    """' + "\n    ".join(lines) + '"""\n'


def _kind(field: dataclasses.Field) -> str:
    if field.type is str:
        choices = ", ".join(f'"{word}"' for word in field.metadata["metavar"].split("|"))
        return f"Literal[{choices}] | None"
    return _ACCEPTED.get(field.metadata["parse"]) or str(field.type | None)


def source() -> str:
    fields = {field.name: field for field in dataclasses.fields(Settings)}
    common = [name for name in RECUT_SETTINGS if name in PREDICT_SETTINGS]
    alone = [name for name in fields if name not in (*RECUT_SETTINGS, *PREDICT_SETTINGS)]
    text = _TOP
    for title, bases, names in (
        ("_Common", "TypedDict", common),
        ("Recut", "_CommonKeywords", [n for n in RECUT_SETTINGS if n not in common]),
        ("Predict", "_CommonKeywords", [n for n in PREDICT_SETTINGS if n not in common]),
        ("Cluster", "RecutKeywords, PredictKeywords", alone),
    ):
        text += f"\n\nclass {title}Keywords({bases}, total=False):\n"
        for name in (name for name in names if name not in ("store", "dry_run")):
            text += _keyword(name, _kind(fields[name]), fields[name].metadata["help"])
        text += _keyword("config", _PATH, CONFIG_HELP) * (names is common)
    return text


if __name__ == "__main__":
    TARGET.write_text(source())
