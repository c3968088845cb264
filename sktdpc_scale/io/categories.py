"""Categories as numbers, so that they travel among a row's values.

A *code* follows from the category alone, so it is the same in every block, run and format. A
number is its own code, and true and false are 1 and 0. Letter case and outer spaces do not count.
"""

import collections
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xxhash

from sktdpc_scale.jit.compile import Floats

MOST_UNASKED, MOST = 100, 1000  # Values of a category: if `columns` does not name it, and at all.
BLANK = 2.0**52  # The codes of text lie between this and its double.
Words = dict[float, str]  # A spelling for each code of a column.

_SPECIAL = dict.fromkeys(["", "na", "n/a", "nan", "null", "#n/a", "<na>", "\\n"], BLANK)
_SPECIAL |= {"false": 0.0, "true": 1.0}
_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+)?")
_DATED = re.compile(
    r"\d{1,4}[-/. ](\d\d?|[a-z]{3,9})[-/. ]\d\d"
    r"|(19|20)\d\d[-/.]\d\d?\b|\d\d?:\d\d|\w+\.? \d\d?, \d{4}"
)
_MOST_MIXED = 20  # Values of a category that are mostly numbers.
_LONGEST = 60  # The mean letters of a category. More make free text.


def code_of(text: str) -> float:
    plain = text.strip().casefold()
    if plain in _SPECIAL or _NUMBER.fullmatch(plain):
        return _SPECIAL[plain] if plain in _SPECIAL else float(plain) + 0.0
    return BLANK + (xxhash.xxh3_64_intdigest(plain.encode(errors="replace")) >> 12)


def encoded(column: Any) -> tuple[Floats, Words]:
    """Of an Arrow column."""
    import pyarrow as pa

    text = pa.chunked_array(column).combine_chunks().cast(pa.large_string()).fill_null("")
    found = text.dictionary_encode()
    spellings = [each.strip() for each in found.dictionary.to_pylist()]
    codes = list(map(code_of, spellings))
    words = pooled({code: each} for code, each in zip(codes, spellings, strict=True))
    return np.array(codes)[np.frombuffer(found.indices.buffers()[1], np.int32, len(found))], words


def pooled(some: Iterable[Words]) -> Words:
    """Beyond the most that a category can have, some are dropped."""
    out: Words = {}
    for words in some:
        for code, text in words.items():
            if code in out or len(out) <= MOST:
                out[code] = min(text, out.get(code, text))
    return out


def as_given(codes: Floats, spellings: Sequence[str]) -> Any:
    """An Arrow column, with a null for a blank."""
    import pyarrow as pa
    import pyarrow.compute as pc

    truths = {"true": True, "false": False}
    if all(each.casefold() in truths for each in spellings if code_of(each) != BLANK):
        values = pa.array([truths.get(each.casefold()) for each in spellings], pa.bool_())
    else:
        values = pa.array([each or None for each in spellings], pa.large_string())
    known = pa.array(map(code_of, spellings), pa.float64())
    return values.take(pc.index_in(pa.array(codes), known))


def may_be(cells: Sequence[str | None], most: int) -> bool:
    """Whether a column of text that starts so can be a category, and is no dates or free text."""
    distinct = {cell.strip().casefold() for cell in cells if cell}
    is_dated = 2 * sum(bool(_DATED.match(cell)) for cell in distinct) > len(distinct)
    letters = sum(map(len, distinct)) / len(distinct) if distinct else math.inf
    return len(distinct) <= most and letters <= _LONGEST and not is_dated


def is_mixed(cells: Sequence[str | None]) -> bool:
    """Whether text that is mostly numbers has a few values and a usual word, as 1, 2, 3 and 4+."""
    if len(counts := collections.Counter(cells)) > _MOST_MIXED:
        return False
    from sktdpc_scale.io.text.splitting import is_word

    return any(
        cell and n > max(2, len(cells) / 100) and is_word(cell) for cell, n in counts.items()
    )
