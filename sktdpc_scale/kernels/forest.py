"""Following pointers to their ends, without recursion: a chain can be as long as the input."""

from sktdpc_scale.kernels.jit import Longs, kernel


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
