"""When two rectangles first touch, if both keep their velocities.

They are apart as long as one of their four sides separates them. Along each side's normal they
overlap for one interval of time, and they touch when the last of those intervals begins.
"""

import math

import numpy as np

from cofilter.evaluation.conflicts.outlines import Outline
from cofilter.support.compiled import Floats, Ints, Records, allocating_kernel, inlined

REACH_M = 60.0  # Pairs further apart are not judged.
_LEAST_CLOSING_M_S = 1.0  # Nor are those that move nearly alike.


@inlined
def _dot(a: complex, b: complex) -> float:
    return a.real * b.real + a.imag * b.imag


@inlined
def _half_extent(heading: complex, outline: Outline, normal: complex) -> float:
    along, across = abs(_dot(heading, normal)), abs(_dot(1j * heading, normal))
    return 0.5 * (outline.length_m * along + outline.width_m * across)


@inlined
def _time_to_collision(a: Records, b: Records, own: Outline, other: Outline) -> float:
    """Of two states and their outlines. It is 0 if they overlap, and infinite if they never do."""
    one, two = np.complex128(a["heading"]), np.complex128(b["heading"])
    apart = b["position"] - other.behind_m * two - a["position"] + own.behind_m * one
    closing, begins, ends = np.complex128(b["velocity"] - a["velocity"]), 0.0, math.inf
    for normal in (one, 1j * one, two, 1j * two):
        reach = _half_extent(one, own, normal) + _half_extent(two, other, normal)
        gap, rate = _dot(apart, normal), _dot(closing, normal)
        if rate:
            begins = max(begins, -gap / rate - reach / abs(rate))
            ends = min(ends, -gap / rate + reach / abs(rate))
        if begins > ends or (not rate and abs(gap) > reach):
            return math.inf
    return begins


def near_misses(
    ticks: Ints, states: Records, outlines: Records, below_s: float
) -> tuple[Floats, int]:
    """Of rows in any order: (both rows, time to collision) for each pair of one instant whose time
    is below this; and the number of pairs within reach.
    """
    there = np.flatnonzero(~np.isnan(states["position"]))
    x, y = states["position"][there].real, states["position"][there].imag
    along = x if len(there) and np.ptp(x) > np.ptp(y) else y
    order = np.lexsort((along, ticks[there]))
    rows = there[order]
    found, pairs = _near_misses(ticks[rows], along[order], states[rows], outlines[rows], below_s)
    found[:, :2] = rows[found[:, :2].astype(int)]
    return found, pairs


@allocating_kernel
def _near_misses(
    ticks: Ints, along: Floats, states: Records, outlines: Records, below_s: float
) -> tuple[Floats, int]:
    """The rows are sorted by instant, and then along one axis."""
    found, pairs = [0.0][:0], 0
    for a in range(len(ticks)):
        for b in range(a + 1, len(ticks)):
            if ticks[b] != ticks[a] or along[b] - along[a] > REACH_M:
                break
            apart = states[b]["position"] - states[a]["position"]
            closing = states[b]["velocity"] - states[a]["velocity"]
            if _dot(apart, apart) > REACH_M**2 or (
                outlines[a].is_on_foot and outlines[b].is_on_foot
            ):
                continue
            pairs += 1
            if _dot(closing, closing) >= _LEAST_CLOSING_M_S**2:
                time_s = _time_to_collision(states[a], states[b], outlines[a], outlines[b])
                if time_s < below_s:
                    found.extend((float(a), float(b), time_s))
    return np.array(found).reshape(-1, 3), pairs
