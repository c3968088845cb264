"""Following pointers to their ends, without recursion: a chain can be as long as the input."""

from sktdpc_scale.jit.compile import Longs, inline, kernel


@kernel
def compress(pointers: Longs, first: int) -> None:
    """Replace each pointer by the first value on its path that is outside this array.

    Entry i has the id `first` + i. There must be no cycle.
    """
    stop = first + len(pointers)
    for i in range(len(pointers)):
        end = pointers[i]
        while first <= end < stop:
            end = pointers[end - first]
        j = i
        while pointers[j] != end:
            following = pointers[j] - first
            pointers[j] = end
            j = following


@inline
def _end(owners: Longs, i: int) -> int:
    while owners[i] != i:
        owners[i] = owners[owners[i]]
        i = owners[i]
    return i


@kernel
def unite(owners: Longs, a: Longs, b: Longs) -> None:
    """Join each a[i] with b[i], in a forest whose ends point to themselves and are the lowest."""
    for i in range(len(a)):
        one, other = _end(owners, a[i]), _end(owners, b[i])
        owners[max(one, other)] = min(one, other)


@kernel
def flatten(owners: Longs) -> None:
    """Make every entry of such a forest point to its end."""
    for i in range(len(owners)):
        owners[i] = owners[owners[i]]
