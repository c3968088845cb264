"""What may follow the rows of a text file: a line of totals, and notes after an empty line."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence

from sktdpc_scale.io.text.splitting import number
from sktdpc_scale.io.text.stream import Piece

_TOTAL = re.compile(rb'(?i)"?(grand )?(total|sum)s?:?"? *[,;\t|]')
_PADDING = b" \t\r\n,;|"
_MOST_NOTES = 1 << 16  # Bytes.


def with_last(pieces: Iterator[Piece]) -> Iterator[tuple[Piece, bool]]:
    """Each piece, and whether it is the last. A short end stays with the lines before it."""
    held = next(pieces, None)
    if held is None:
        return
    for piece in pieces:
        if len(piece.data) < min(_MOST_NOTES, len(held.data) // 2):
            held = piece._replace(data=held.data + piece.data, line=held.line)
        else:
            yield held, False
            held = piece
    yield held, True


def start_of_notes(data: bytes, is_note: Callable[[bytes], bool]) -> int:
    """Of the last lines, if an empty one sets them apart and each is a note; or else the end."""
    lines = data[-_MOST_NOTES:].rstrip(_PADDING).split(b"\n")
    at = len(data) - len(data[-_MOST_NOTES:]) + len(b"\n".join(lines)) + 1
    found = len(data)
    for i in range(len(lines) - 1, 0, -1):
        at -= len(lines[i]) + 1
        if not lines[i].strip(_PADDING):
            found = at
        elif not is_note(lines[i]):
            # Where an empty line follows every row, it sets nothing apart.
            return found if lines[i - 1].strip(_PADDING) else len(data)
    return found


def start_of_total(data: bytes) -> int | None:
    """Of the last line, if it is called a total."""
    last = data.rfind(b"\n", 0, len(data.rstrip(_PADDING))) + 1
    return last if _TOTAL.match(data, last) else None


def holds_sums(
    cells: Sequence[str], decimal: str, sums: Iterable[float], largest: Iterable[float], rows: int
) -> bool:
    """Whether the numbers in the cells are the columns' sums, as rounding would leave them."""
    matches = []
    for cell, total, most in zip(cells, sums, largest, strict=True):
        if (value := number(cell, decimal)) is not None:
            digits = len(re.match(r"\d*", cell.partition(decimal)[2])[0])  # type: ignore[index]
            slack = 10.0**-digits * (math.sqrt(rows) if digits else 0.5) + 1e-5 * abs(total)
            matches.append((abs(value - total) <= slack, abs(value) > most))
    return all(is_sum for is_sum, _ in matches) or any(map(all, matches))
