"""Road time in blocks. A forecast uses what was observed in earlier blocks only.

A block is short at first, and then a tenth of the time so far: the newest tenth of the data
hardly moves the weights, and fewer blocks keep the sums small. From 10 minutes it grows slowly.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

_GROWTH, _LONG_S, _LAST_S = 0.1, 600.0, 1e8
_ROUNDING_S = 1e-4
_BLOCK_BITS = 32


class Clock(NamedTuple):
    shortest_s: float
    late_growth: float  # the share of the time so far that a long block may reach

    def keys(self, time_s: np.ndarray, road: np.ndarray | int = 0) -> np.ndarray:
        """Keys that sort by road, then by block. Time counts from the road's first sample."""
        time_s, edges = time_s + _ROUNDING_S, _edges(self)
        last_s = max(_LONG_S, edges[-1] * self.late_growth)
        later = (np.maximum(time_s - edges[-1], 0) / last_s).astype(np.int64)
        return (np.asarray(road, np.int64) << _BLOCK_BITS) + np.searchsorted(edges, time_s) + later


CLOCK, FORMAT_1_CLOCK = Clock(0.5, 0.02), Clock(5.0, 0.0)


@cache
def _edges(clock: Clock) -> np.ndarray:
    edges = [0.0]
    while edges[-1] < (_LAST_S if clock.late_growth else _LONG_S / _GROWTH):
        longest = max(_LONG_S, edges[-1] * clock.late_growth)
        edges.append(edges[-1] + max(clock.shortest_s, min(edges[-1] * _GROWTH, longest)))
    return np.array(edges)


def last_of_each_road(keys: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(keys >> _BLOCK_BITS, append=-1))


def before_each_block(keys: np.ndarray, amounts: np.ndarray, keep: float = 1.0) -> np.ndarray:
    """The total of the same road's earlier blocks, discounted by `keep` per block."""
    totals = np.zeros(amounts.shape)
    for i in range(1, len(keys)):
        if keys[i] >> _BLOCK_BITS == keys[i - 1] >> _BLOCK_BITS:
            totals[i] = keep * totals[i - 1] + amounts[i - 1]
    return totals
