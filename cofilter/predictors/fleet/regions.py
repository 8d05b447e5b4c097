"""90% regions from past errors alone, whose size follows the vehicle's state.

An error's score is its length in units of each axis's spread. A spread is the filter's own, times
a factor learned for the horizon and the kind of state. The region's radius is the 90% quantile of
the past scores of that kind. No true position is known, so errors are taken against a draw from
the filter's later belief of where the vehicle was.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtr

from cofilter.predictors import fusion
from cofilter.predictors.fleet.features import (
    LINE_SPEED,
    POSITION,
    RECENT_SPEED,
    SPEED,
    sideways_speed,
)
from cofilter.support.compiled import Floats, Ints, inlined, kernel

LEVEL, LARGEST_SCORE = 0.9, 8.0
# One wild error should not widen every later region.
LARGEST_SQUARE = 50.0
# Traffic changes faster than the weights do, so scores fade by this factor with each block.
KEEP_PER_BLOCK = 0.8
_PRIOR_SCORES, _PRIOR_OF_A_KIND = 100, 60
# Lane keeping, moving sideways or changing lane; by queueing, braking, speeding up or cruising.
KINDS = 3 * 4
# Fixed, so that a track's draws are the same live, in a batch and in any partition.
_DRAWS = np.random.RandomState(0).standard_normal((3, 1021))
_DRAWS /= _DRAWS.std(axis=1, keepdims=True)


class Calibration(NamedTuple):
    kinds: int
    bins: int


CALIBRATION, FORMAT_1_CALIBRATION = Calibration(KINDS, 100), Calibration(1, 400)


@kernel
def kinds_of(
    across: Floats,  # (MOTION, rows), or (0, rows) without that axis
    along: Floats,  # (MOTION, rows)
) -> Ints:
    kinds = np.empty(along.shape[1], np.int64)
    for i in range(len(kinds)):
        trend = (along[RECENT_SPEED, i] - along[LINE_SPEED, i]) * np.sign(along[SPEED, i])
        kinds[i] = 0 if abs(along[SPEED, i]) < 3 else 3 - 2 * (trend < -0.25) - (trend > 0.25)
        if len(across):
            sideways = abs(sideways_speed(across, i))
            kinds[i] += 4 * (sideways > 0.22) + 4 * (sideways > 0.5)
    return kinds


@inlined
def draw(settled: float, variance: float, step: int, axis: int) -> float:
    """A position that the vehicle may have had, at this step of its track."""
    return settled + math.sqrt(variance) * _DRAWS[axis % len(_DRAWS), step % _DRAWS.shape[1]]


@kernel
def drawn(
    estimates: Floats,  # (ESTIMATES, rows)
    bounds: Ints,  # (tracks + 1,)
    axis: int,
) -> Floats:
    settled, variance = estimates[fusion.SETTLED], estimates[fusion.SETTLED_VAR]
    out = np.empty(len(settled))
    for track in range(len(bounds) - 1):
        for i in range(bounds[track], bounds[track + 1]):
            out[i] = draw(settled[i], variance[i], i - bounds[track], axis)
    return out


@kernel
def filter_variances(
    estimates: Floats,  # (ESTIMATES, rows)
    process_noise: Floats,  # (rows,)
    lead_s: Floats,  # (H,)
    axis: int,
    out: Floats,  # (H, m, rows)
) -> None:
    xx, xv, vv = estimates[fusion.XX], estimates[fusion.XV], estimates[fusion.VV]
    for h in range(len(lead_s)):
        t, into = lead_s[h], out[h, axis]
        for i in range(len(xx)):
            into[i] = max(
                xx[i] + t * (2 * xv[i] + t * (vv[i] + t * process_noise[i] * (1 / 3))), 1e-12
            )


@kernel
def add_spreads(
    motion: Floats,  # (MOTION, rows)
    actual: Floats,  # (rows,)
    variances: Floats,  # (H, m, rows)
    axis: int,
    kinds: Ints,  # (rows,)
    bounds: Ints,  # (tracks + 1,)
    slots: Ints,  # (rows,)
    steps: Ints,  # (H,)
    age: int,
    warmup: int,
    step_s: float,
    sums: Floats,  # (blocks, H, kinds, m, 2)
) -> None:
    """Count the filter's errors, and add their squares in units of its variance."""
    for h in range(len(steps)):
        later, filed = actual[steps[h] :], slots[steps[h] + age :]
        position, speed, variance = motion[POSITION], motion[SPEED], variances[h, axis]
        for track in range(len(bounds) - 1):
            stop = max(0, bounds[track + 1] - steps[h] - age)
            for i in range(np.uint64(bounds[track] + warmup), np.uint64(stop)):
                miss = later[i] - position[i] - steps[h] * step_s * speed[i]
                slot, kind = np.uint64(filed[i]), np.uint64(kinds[i])
                sums[slot, h, kind, axis, 0] += 1
                sums[slot, h, kind, axis, 1] += min(miss * miss / variance[i], LARGEST_SQUARE)


def factors(sums: Floats, steps: Ints) -> Floats:
    """From `add_spreads`, the variance over the filter's: (..., H, kinds, m). It starts at 1."""
    counts, squares, worth = sums[..., 0], sums[..., 1], (50 + 5 * steps)[:, None, None]
    pooled = (squares.sum(-2, keepdims=True) + worth) / (counts.sum(-2, keepdims=True) + worth)
    return (squares + 2 * worth * pooled) / (counts + 2 * worth)


def radii(counts: np.ndarray, axes: int) -> np.ndarray:
    """From histograms of shape (..., kinds, bins). Without scores, the radius is the Gaussian one.

    A kind with few scores leans on those of all kinds.
    """
    edges = LARGEST_SCORE / counts.shape[-1] * np.arange(1, counts.shape[-1] + 1)
    own = np.cumsum(counts, axis=-1)
    pooled = own.sum(axis=-2, keepdims=True) + _PRIOR_SCORES * chdtr(axes, edges**2)
    below = pooled if counts.shape[-2] == 1 else own + _PRIOR_OF_A_KIND * pooled / pooled[..., -1:]
    return edges[np.abs(below - LEVEL * below[..., -1:]).argmin(axis=-1)]


@kernel
def spreads_of(
    scales: Floats,  # (H, m, rows): the filter's standard deviations
    table: Floats,  # (blocks, H, kinds, m)
    slots: Ints,  # (rows,)
    kinds: Ints,  # (rows,)
) -> Floats:
    """Shape (H, m, rows)."""
    out = np.empty(scales.shape)
    for h in range(len(scales)):
        for axis in range(scales.shape[1]):
            into, own = out[h, axis], scales[h, axis]
            for i in range(len(into)):
                into[i] = own[i] * table[np.uint64(slots[i]), h, np.uint64(kinds[i]), axis]
    return out


@kernel
def add_sizes(
    scales: Floats,  # (H, 2, rows)
    bounds: Ints,  # (tracks + 1,)
    slots: Ints,  # (rows,)
    kinds: Ints,  # (rows,)
    steps: Ints,  # (H,)
    warmup: int,
    sums: Floats,  # (blocks, H, kinds, 3): of the scales' product, and of each
) -> None:
    """What the regions' mean size follows from, once the radii are known."""
    for h in range(len(steps)):
        for track in range(len(bounds) - 1):
            for i in range(
                np.uint64(bounds[track] + warmup), np.uint64(max(0, bounds[track + 1] - steps[h]))
            ):
                slot, kind = np.uint64(slots[i]), np.uint64(kinds[i])
                sums[slot, h, kind, 0] += scales[h, 0, i] * scales[h, 1, i]
                sums[slot, h, kind, 1] += scales[h, 0, i]
                sums[slot, h, kind, 2] += scales[h, 1, i]


@kernel
def count_scores(
    forecasts: Floats,  # (H, m, rows)
    actual: Floats,  # (m, rows)
    spreads: Floats,  # (H, m, rows)
    bounds: Ints,  # (tracks + 1,)
    slots: Ints,  # (rows,)
    groups: Ints,  # (rows,)
    steps: Ints,  # (H,)
    waits: Ints,  # (H,): a score joins the block that lies this many steps after its forecast
    warmup: int,
    counts: np.ndarray,  # (blocks, H, groups, bins)
) -> None:
    bins = counts.shape[-1]
    squares = np.empty(actual.shape[1])
    for h in range(len(steps)):
        for track in range(len(bounds) - 1):
            start, stop = bounds[track] + warmup, bounds[track + 1] - max(steps[h], waits[h])
            if stop <= start:
                continue
            squares[: stop - start] = 0.0
            for axis in range(len(actual)):
                made, seen = forecasts[h, axis, start:stop], actual[axis, start + steps[h] :]
                spread = spreads[h, axis, start:stop]
                for i in range(stop - start):
                    miss = (made[i] - seen[i]) / spread[i]
                    squares[i] += miss * miss
            for i in range(stop - start):
                score = math.sqrt(squares[i]) * (bins / LARGEST_SCORE)
                squares[i] = score if score < bins - 1.0 else bins - 1.0
            filed, group = slots[start + waits[h] :], groups[start:]
            for i in range(stop - start):
                counts[
                    np.uint64(filed[i]), h, np.uint64(group[i]), np.uint64(np.int64(squares[i]))
                ] += 1
