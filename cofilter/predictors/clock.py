"""Road time in blocks. A forecast uses only what was learned in earlier blocks.

A block is short at first, and then a tenth of the time so far: the newest tenth of the data
hardly moves the weights, and fewer blocks keep the sums small.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from cofilter.support.compiled import Floats, Ints

_GROWTH = 0.1
# Blocks grow more slowly from this length, so that the regions still follow the time of day.
_LONG_S = 600.0
# Edges are listed for three years. Later blocks all have one length.
_LAST_S = 1e8
# A time this close below an edge is on it, so that rounding cannot move a row between blocks.
_ROUNDING_S = 1e-4
# A key holds the road above this many bits, and the block below.
BLOCK_BITS = 32


class BlockClock(NamedTuple):
    shortest_s: float = 0.5  # The sensors' first estimates are this quick to take effect.
    late_growth: float = 0.02  # A long block may reach this share of the time so far.

    def keys(self, time_s: Floats, road: Ints | int = 0) -> Ints:
        """Keys that sort by road, then by block. Time counts from the road's first sample."""
        time_s, edges = time_s + _ROUNDING_S, _edges(self)
        last_s = max(_LONG_S, edges[-1] * self.late_growth)
        later = (np.maximum(time_s - edges[-1], 0) / last_s).astype(np.int64)
        return (np.asarray(road, np.int64) << BLOCK_BITS) + np.searchsorted(edges, time_s) + later

    def blocks(self, time_s: Floats, road: Ints | int = 0) -> "Blocks":
        keys = self.keys(time_s, road)
        distinct = np.unique(keys[np.diff(keys, prepend=-1) != 0])
        return Blocks(distinct, np.searchsorted(distinct, keys))


class Blocks(NamedTuple):
    """The blocks that some rows lie in."""

    keys: Ints  # (blocks,)
    of_row: Ints  # (rows,): each row's place among the keys


@cache
def _edges(clock: BlockClock) -> Floats:
    edges = [0.0]
    while edges[-1] < (_LAST_S if clock.late_growth else _LONG_S / _GROWTH):
        longest = max(_LONG_S, edges[-1] * clock.late_growth)
        edges.append(edges[-1] + max(clock.shortest_s, min(edges[-1] * _GROWTH, longest)))
    return np.array(edges)


def road_of(keys: Ints) -> Ints:
    return keys >> BLOCK_BITS


def before_each_block(
    keys: Ints, amounts: np.ndarray, prior: np.ndarray | float, kept: Floats | float = 1.0
) -> Floats:
    """The prior plus the same road's earlier blocks, of which each block keeps this share."""
    totals, roads = np.empty(amounts.shape), road_of(keys)
    for i in range(len(keys)):
        is_first = i == 0 or roads[i] != roads[i - 1]
        totals[i] = prior if is_first else kept * totals[i - 1] + amounts[i - 1]
    return totals
