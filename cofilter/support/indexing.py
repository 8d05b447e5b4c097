"""Finding rows in flat arrays: ranges that lie end to end, and a hash table for kernels.

The table holds whole numbers, and a key of 0 is a free place.
"""

import numpy as np
from numpy.typing import ArrayLike

from cofilter.support.compiled import Ints, allocating_kernel, inlined

_GOLDEN, _DROPPED_BITS = np.uint64(0x9E3779B97F4A7C15), np.uint64(36)
_FEWEST_PLACES = 1024


@inlined
def place_of(table: Ints, key: int) -> int:
    """Where the key is, or else the free place where it would go."""
    mask = len(table) - 1
    place = np.int64((np.uint64(key) * _GOLDEN) >> _DROPPED_BITS) & mask
    while table[place] != 0 and table[place] != key:
        place = (place + 1) & mask
    return int(place)


@allocating_kernel
def table_of(keys: Ints) -> tuple[Ints, Ints]:
    """A table of these keys that is at most a quarter full, and each one's place in it."""
    size = _FEWEST_PLACES
    while size < 4 * len(keys):
        size *= 2
    table, places = np.zeros(size, np.int64), np.empty(len(keys), np.int64)
    for i in range(len(keys)):
        places[i] = place_of(table, keys[i])
        table[places[i]] = keys[i]
    return table, places


def ranges(starts: ArrayLike, lengths: np.ndarray) -> np.ndarray:
    """``range(start, start + length)`` for each pair, joined."""
    shifts = np.asarray(starts) - (np.cumsum(lengths) - lengths)
    return np.arange(lengths.sum()) + np.repeat(shifts, lengths)


def without_zeros(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flat places of the other entries, rising, and their values."""
    places = np.flatnonzero(array != 0)
    return places.astype(np.min_scalar_type(array.size)), array.ravel()[places]
