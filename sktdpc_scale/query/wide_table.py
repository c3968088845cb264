"""A table of clusters that can be read when it is printed, however wide the centers are."""

import html
from typing import Any, ClassVar

import pandas


class WideTable(pandas.DataFrame):
    """A plain frame in all but print, where the centers' values give way to the other columns."""

    _metadata: ClassVar[list[str]] = ["_values_of_center"]
    _values_of_center: frozenset[str] = frozenset()

    @classmethod
    def hiding(cls, columns: pandas.DataFrame, names: list[str]) -> "WideTable":
        table = cls(columns)
        table._values_of_center = frozenset(names)
        return table

    @property
    def _constructor(self) -> type:
        return WideTable

    def in_print(self) -> tuple[pandas.DataFrame, str]:
        plain = pandas.DataFrame(self)
        hidden = [name for name in self.columns if name in self._values_of_center]
        if len(hidden) < max(1, len(self._values_of_center)) or len(hidden) == len(self.columns):
            return plain, ""  # They were picked.
        note = f"The center's {len(hidden):,} columns, {hidden[0]} to {hidden[-1]}, are not shown."
        return plain.drop(columns=hidden), note

    def __repr__(self) -> str:
        table, note = self.in_print()
        return f"{table!r}\n{note}".rstrip("\n")

    def _repr_html_(self) -> str | None:
        table, note = self.in_print()
        text = table._repr_html_()
        return f"{text}<p>{html.escape(note)}</p>" if text and note else text

    def __reduce__(self) -> Any:
        return pandas.DataFrame, (pandas.DataFrame(self),)  # So that no pickle names this class.
