"""Road time in blocks. A forecast uses what was observed in earlier blocks only.

A block is 5 s long at first, then a tenth of the time so far, and at most 10 minutes: the
newest tenth of the data hardly moves the weights, and fewer blocks keep the sums small.
"""

import numpy as np

_SHORTEST_S, _LONGEST_S, _GROWTH = 5.0, 600.0, 0.1
_ROUNDING_S = 1e-4
_BLOCK_BITS = 32


def _growing_edges() -> np.ndarray:
    edges = [0.0]
    while edges[-1] * _GROWTH < _LONGEST_S:
        edges.append(edges[-1] + max(_SHORTEST_S, edges[-1] * _GROWTH))
    return np.array(edges)


_EDGES = _growing_edges()


def block_keys(time_s: np.ndarray, road: np.ndarray | int = 0) -> np.ndarray:
    """Keys that sort by road, then by block. Time counts from the road's first sample."""
    time_s = time_s + _ROUNDING_S
    later = (np.maximum(time_s - _EDGES[-1], 0) / _LONGEST_S).astype(np.int64)
    return (
        (np.asarray(road, dtype=np.int64) << _BLOCK_BITS) + np.searchsorted(_EDGES, time_s) + later
    )


def before_each_block(keys: np.ndarray, amounts: np.ndarray, keep: float = 1.0) -> np.ndarray:
    """The total of the same road's earlier blocks, discounted by `keep` per block."""
    totals = np.zeros(amounts.shape)
    for i in range(1, len(keys)):
        if keys[i] >> _BLOCK_BITS == keys[i - 1] >> _BLOCK_BITS:
            totals[i] = keep * totals[i - 1] + amounts[i - 1]
    return totals
