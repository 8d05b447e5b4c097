"""The regressors of one axis, from samples that have arrived.

Everything is relative to the vehicle's own latest position, so that vehicles can share weights,
and odd in the direction of travel, so that both carriageways can. Columns are ordered own,
external, filter, leaders, traffic: a narrower design is a leading part of a wider one.
"""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from cofilter.predictors.spans import FIRST, OUT, STATE, STEP, STOP, Timing
from cofilter.support.compiled import Floats, Ints, inlined, kernel

WINDOW = 20
_LINE_S = 2.0
# Old samples enter as block means, which costs no accuracy and halves the weights to learn.
_OWN_EDGES = (1, 2, 3, 4, 5, 7, 9, 12, 16, 21)
_EXTERNAL_EDGES = (0, 1, 2, 3, 4, 6, 8, 11, 15, 20)


class Along(NamedTuple):
    """Slow traffic behaves differently. The trend is the newer speed less the older."""

    mean_speed_3s: float
    mean_speed_10s: float
    rolling: float
    flowing: float
    trend_when_slow: float
    trend: float
    trend_when_fast: float
    moving: float


class Across(NamedTuple):
    """A small drift from the lane is undone; a large one goes on."""

    mean_speed_3s: float
    mean_speed_10s: float
    off_centre: float
    slightly_off_centre: float
    well_off_centre: float
    sideways: float
    sideways_when_off_centre: float
    off_usual_lane: float


class Filter(NamedTuple):
    filter_speed: float
    filter_speed_less_line: float


ONE = 0  # a column of ones, which counts rows and is no regressor
FIRST_LAG = 1
_SLOW = FIRST_LAG + len(_OWN_EDGES) - 1
OWN_END = _SLOW + len(Along._fields)
EXTERNAL_END = OWN_END + len(_EXTERNAL_EDGES)
FILTER_END = EXTERNAL_END + len(Filter._fields)

# Rows of `motion`. A forecast corrects POSITION + lead * SPEED. DIRECTION is 0 while unclear.
POSITION, SPEED, LINE_SPEED, RECENT_SPEED, DIRECTION, SPEED_3S, SPEED_10S, OFF_CENTRE = range(8)
MOTION = 8
# Columns of a state.
_START, _CENTRE_5S, _CENTRE_20S, _SPEED_3S, _SPEED_10S, _HEARD, _MEAN_APART = range(7)
STATE_SIZE = 7


def names(along: bool) -> list[str]:
    """Of the first FILTER_END columns."""

    def back(edges: tuple[int, ...]) -> list[str]:
        return [f"{a}" if b == a + 1 else f"{a}_to_{b - 1}" for a, b in pairwise(edges)]

    return [
        "one",
        *(f"moved_since_{steps}" for steps in back(_OWN_EDGES)),
        *(Along if along else Across)._fields,
        *(f"measured_apart_{steps}" for steps in back(_EXTERNAL_EDGES)),
        "mean_apart",
        *Filter._fields,
    ]


@inlined
def soft(x: float) -> float:
    """Like tanh, at a tenth of the cost."""
    return x / math.sqrt(1 + x * x)


@inlined
def fade(x: float) -> float:
    """Like exp(-x) for x >= 0."""
    root = 1 / (1 + 0.25 * x)
    return (root * root) * (root * root)


@inlined
def sideways_speed(motion: Floats, out: int) -> float:
    """From the lateral axis's `motion`. Being off the lane's centre counts as well."""
    return 0.6 * motion[LINE_SPEED, out] + 0.4 * motion[SPEED, out] + 0.1 * motion[OFF_CENTRE, out]


@inlined
def put(rows: Floats, row: int, column: int, named: Any) -> None:
    """Write a named tuple of features from this column on."""
    for place in range(len(named)):
        rows[row, column + place] = named[place]


@kernel
def describe_own(
    y: Floats,  # (rows,): the position after each step
    filter_speed: Floats,  # (rows,), or (0,) where lines through the samples stand in for a filter
    spans: Ints,  # (tracks, 5)
    window: int,
    step_s: float,
    along: bool,
    states: Floats,  # (tracks, STATE_SIZE)
    rows: Floats,  # (outputs, columns)
    motion: Floats,  # (MOTION, outputs)
) -> None:
    dt, filtered = step_s, len(filter_speed) > 0
    line = min(window, max(4, round(_LINE_S / dt)))
    half = line // 2
    per_speed = 12 / (line * (line + 1) * (line + 2) * dt)
    per_recent = 12 / (half * (half + 1) * (half + 2) * dt)
    for span in spans:
        state = states[span[STATE]]
        for i in range(span[FIRST], span[STOP]):
            k, out, now = span[STEP] + i - span[FIRST], span[OUT] + i - span[FIRST], y[i]
            if k == 0:
                state[_START] = now
            state[_CENTRE_5S] += (now - state[_CENTRE_5S]) * max(1 / (k + 1), dt / 5)
            state[_CENTRE_20S] += (now - state[_CENTRE_20S]) * max(1 / (k + 1), dt / 20)
            if k < window:
                rows[out, :] = 0.0
                motion[:, out] = 0.0
                continue

            # With a filter, the past counts by how far it lies off the line that the filter holds.
            stride = filter_speed[i] * dt if filtered else 0.0
            total = moment = recent_total = recent_moment = speed = 0.0
            for block in range(len(_OWN_EDGES) - 1):
                first, stop, before = (
                    _OWN_EDGES[block],
                    min(_OWN_EDGES[block + 1], window + 1),
                    total,
                )
                straight = 0.0
                for back in range(first, stop):
                    moved = now - y[np.uint64(i - back)]
                    total += moved
                    moment += back * moved
                    straight += back * stride
                    if back == half:
                        recent_total, recent_moment = total, moment
                    if back == line:
                        speed = (moment - 0.5 * line * total) * per_speed
                width = _OWN_EDGES[block + 1] - first
                rows[out, FIRST_LAG + block] = (total - before - straight) / width
            # The slopes of least-squares lines through the last seconds, and their newer half.
            recent = (recent_moment - 0.5 * half * recent_total) * per_recent
            position = now - recent_total / (half + 1) + recent * 0.5 * half * dt
            trend, seen = 2 * (recent - speed), 1 / (k - window + 1)
            state[_SPEED_3S] += (speed - state[_SPEED_3S]) * max(seen, min(1.0, dt / 3))
            state[_SPEED_10S] += (speed - state[_SPEED_10S]) * max(seen, min(1.0, dt / 10))
            speed_3s, speed_10s = state[_SPEED_3S] - speed, state[_SPEED_10S] - speed

            rows[out, ONE] = 1.0
            direction, off_centre = 0.0, position - state[_CENTRE_5S]
            if along:
                ahead = Along(
                    mean_speed_3s=speed_3s,
                    mean_speed_10s=speed_10s,
                    rolling=soft(recent / 2),
                    flowing=3 * soft(recent / 8),
                    trend_when_slow=trend * fade(abs(recent) / 3),
                    trend=soft(trend),
                    trend_when_fast=trend * soft(abs(recent) / 10),
                    moving=soft(speed / 0.5),
                )
                put(rows, out, _SLOW, ahead)
                heading = math.copysign(1.0, now - state[_START])
                if abs(now - state[_START]) > 3 and heading * speed > -1:
                    direction = heading
            else:
                aside = Across(
                    mean_speed_3s=speed_3s,
                    mean_speed_10s=speed_10s,
                    off_centre=3 * soft(off_centre / 3) if filtered else off_centre,
                    slightly_off_centre=soft(off_centre / 0.5),
                    well_off_centre=2 * soft(off_centre / 2),
                    sideways=soft(speed / 0.3),
                    sideways_when_off_centre=speed * soft(abs(off_centre) / 1.5),
                    off_usual_lane=soft(position - state[_CENTRE_20S]),
                )
                put(rows, out, _SLOW, aside)
            if filtered:
                put(rows, out, EXTERNAL_END, Filter(filter_speed[i], filter_speed[i] - speed))
            motion[POSITION, out] = now if filtered else position
            motion[SPEED, out] = filter_speed[i] if filtered else speed
            motion[LINE_SPEED, out], motion[RECENT_SPEED, out] = speed, recent
            motion[SPEED_3S, out], motion[SPEED_10S, out] = speed_3s, speed_10s
            motion[DIRECTION, out], motion[OFF_CENTRE, out] = direction, off_centre


@kernel
def describe_apart(
    y: Floats,  # (rows,): the position after each step
    e: Floats,  # (rows,): what was measured of it, known once the row has settled
    spans: Ints,  # (tracks, 5)
    window: int,
    timing: Timing,
    states: Floats,  # (tracks, STATE_SIZE)
    rows: Floats,  # (outputs, columns)
) -> None:
    """Their disagreement, around its mean so far. A lost message disagrees by the mean."""
    for span in spans:
        state = states[span[STATE]]
        for i in range(span[FIRST], span[STOP]):
            newest, out = i - timing.max_age, span[OUT] + i - span[FIRST]
            arrived = span[STEP] + i - span[FIRST] - timing.max_age + 1
            if arrived > 0 and not math.isnan(e[newest]):
                state[_HEARD] += 1
                state[_MEAN_APART] += (e[newest] - y[newest] - state[_MEAN_APART]) / state[_HEARD]
            offset = state[_MEAN_APART]
            for block in range(len(_EXTERNAL_EDGES) - 1):
                first, stop, total = _EXTERNAL_EDGES[block], _EXTERNAL_EDGES[block + 1], 0.0
                for back in range(first, min(stop, window, arrived)):
                    apart = e[np.uint64(newest - back)] - y[np.uint64(newest - back)] - offset
                    total += 0.0 if math.isnan(apart) else apart
                rows[out, OWN_END + block] = total / (stop - first)
            rows[out, EXTERNAL_END - 1] = offset
