"""90% regions from past errors alone.

An error's score is its length in units of each axis's spread. The region's radius is the 90%
quantile of past scores against the noisy local samples; its axes are that radius times the
spreads with the sensor's noise taken out.
"""

import math
from typing import Any

import numpy as np
from scipy.special import chdtr

from cofilter.compiled import kernel

LEVEL = 0.9
BINS, BIN_WIDTH = 400, 0.02
# Traffic changes faster than the weights do, so scores fade by this factor with each block.
KEEP_PER_BLOCK = 0.8
_PRIOR_SCORES = 100


def radii(counts: np.ndarray, axes: int) -> np.ndarray:
    """The radius for each histogram on the last axis. Without scores it is the Gaussian one."""
    edges = BIN_WIDTH * np.arange(1, BINS + 1)
    below = np.cumsum(counts, axis=-1) + _PRIOR_SCORES * chdtr(axes, edges**2)
    return edges[np.abs(below - LEVEL * below[..., -1:]).argmin(axis=-1)]


def count_inside(counts: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """How many of each histogram's scores lie within its radius."""
    return (counts * (BIN_WIDTH * (np.arange(BINS) + 0.5) < radius[..., None])).sum(axis=-1)


def bin_of(scores: np.ndarray) -> np.ndarray:
    return np.minimum(scores / BIN_WIDTH, BINS - 1).astype(np.int64)


@kernel
def count_scores(
    forecasts: Any, actual: Any, spread: Any, bounds: Any, slots: Any, steps: Any, warmup: int,
    when_observed: bool, counts: Any,
) -> None:  # fmt: skip
    """Add scores to counts[slot, horizon, bin], under the target's block or the forecast's."""
    squares = np.empty(actual.shape[1])
    for h in range(len(steps)):
        for track in range(len(bounds) - 1):
            start, end = bounds[track] + warmup, bounds[track + 1] - steps[h]
            while start < end:
                stop = start + 1
                while stop < end and slots[stop] == slots[start]:
                    stop += 1
                squares[: stop - start] = 0.0
                for axis in range(len(actual)):
                    scale = 1 / (spread[slots[start], h, axis] * BIN_WIDTH)
                    made, seen = forecasts[h, axis, start:stop], actual[axis, start + steps[h] :]
                    for i in range(stop - start):
                        miss = (made[i] - seen[i]) * scale
                        squares[i] += miss * miss
                for i in range(stop - start):
                    squares[i] = min(math.sqrt(squares[i]), BINS - 1.0)
                filed = slots[start + steps[h] :] if when_observed else slots[start:]
                for i in range(stop - start):
                    counts[np.uint64(filed[i]), h, np.uint64(np.int64(squares[i]))] += 1
                start = stop
