"""The regressors of one axis, from samples that have arrived.

Everything is relative to the vehicle's own latest sample, so that vehicles can share weights,
and odd in the direction of travel, so that both carriageways can. Columns are ordered own,
external, leaders: a narrower design is a leading part of a wider one.

Each kernel describes rows span[0]..span[1]-1, the first of which is step span[2] of its
track, and carries its recursions in `state`. A live stream calls them for one row at a time.
"""

import math
from typing import Any

import numpy as np

from cofilter.compiled import helper, kernel

WINDOW = 20
_LINE_S = 2.0
# Old samples enter as block means, which costs no accuracy and halves the weights to learn.
_OWN_EDGES = (1, 2, 3, 4, 5, 7, 9, 12, 16, 21)
_EXTERNAL_EDGES = (0, 1, 2, 3, 4, 6, 8, 11, 15, 20)
# Gap trackers from nervous to calm. The regression mixes them, so none has to be right.
_TRACKER_AGILITY = (30.0, 3.0, 0.3, 0.03)
_LEADER_TIMEOUT_S = 2.0

ONE = 0  # a column of ones, which counts rows and is no regressor
FIRST_LAG = 1
_SLOW = FIRST_LAG + len(_OWN_EDGES) - 1
OWN_END = _SLOW + 8
EXTERNAL_END = OWN_END + len(_EXTERNAL_EDGES)
PER_LEADER = 22

# Columns of `motion`.
POSITION, SPEED, RECENT_SPEED, DIRECTION = range(4)
_OWN_STATE, _LEADER_STATE = 7, 3 + 5 * len(_TRACKER_AGILITY)


def new_state(leaders: int) -> np.ndarray:
    return np.zeros(_OWN_STATE + leaders * _LEADER_STATE)


@helper
def _soft(x: float) -> float:
    """Like tanh, at a tenth of the cost."""
    return x / math.sqrt(1 + x * x)


@helper
def _fade(x: float) -> float:
    """Like exp(-x) for x >= 0."""
    root = 1 / (1 + 0.25 * x)
    return (root * root) * (root * root)


@helper
def _own(y: Any, span: Any, shape: Any, along: bool, state: Any, rows: Any, motion: Any) -> None:
    first, stop, step = span
    window, _, dt = shape
    line = min(window, max(4, round(_LINE_S / dt)))
    half = line // 2
    per_speed = 12 / (line * (line + 1) * (line + 2) * dt)
    per_recent = 12 / (half * (half + 1) * (half + 2) * dt)
    for i in range(first, stop):
        k, now = step + i - first, y[i]
        if k == 0:
            state[0] = now
        state[1] += (now - state[1]) * max(1 / (k + 1), dt / 5)
        state[2] += (now - state[2]) * max(1 / (k + 1), dt / 20)
        if k < window:
            rows[i, :] = 0.0
            motion[i, :] = 0.0
            continue

        total = moment = recent_total = recent_moment = speed = 0.0
        for block in range(len(_OWN_EDGES) - 1):
            before = total
            for back in range(_OWN_EDGES[block], min(_OWN_EDGES[block + 1], window + 1)):
                moved = now - y[i - back]
                total += moved
                moment += back * moved
                if back == half:
                    recent_total, recent_moment = total, moment
                if back == line:
                    speed = (moment - 0.5 * line * total) * per_speed
            width = _OWN_EDGES[block + 1] - _OWN_EDGES[block]
            rows[i, FIRST_LAG + block] = (total - before) / width
        # The slopes of least-squares lines through the last seconds, and their newer half.
        recent = (recent_moment - 0.5 * half * recent_total) * per_recent
        position = now - recent_total / (half + 1) + recent * 0.5 * half * dt
        trend = 2 * (recent - speed)
        state[3] += (speed - state[3]) * max(1 / (k - window + 1), min(1.0, dt / 3))
        state[4] += (speed - state[4]) * max(1 / (k - window + 1), min(1.0, dt / 10))

        rows[i, ONE] = 1.0
        rows[i, _SLOW] = state[3] - speed
        rows[i, _SLOW + 1] = state[4] - speed
        direction = 0.0
        if along:  # Slow traffic behaves differently.
            rows[i, _SLOW + 2] = _soft(recent / 2)
            rows[i, _SLOW + 3] = 3 * _soft(recent / 8)
            rows[i, _SLOW + 4] = trend * _fade(abs(recent) / 3)
            rows[i, _SLOW + 5] = _soft(trend)
            rows[i, _SLOW + 6] = trend * _soft(abs(recent) / 10)
            rows[i, _SLOW + 7] = _soft(speed / 0.5)
            heading = math.copysign(1.0, now - state[0])
            if abs(now - state[0]) > 3 and heading * speed > -1:
                direction = heading
        else:  # A small drift from the lane is undone; a large one goes on.
            drift = position - state[1]
            rows[i, _SLOW + 2] = drift
            rows[i, _SLOW + 3] = _soft(drift / 0.5)
            rows[i, _SLOW + 4] = 2 * _soft(drift / 2)
            rows[i, _SLOW + 5] = _soft(speed / 0.3)
            rows[i, _SLOW + 6] = speed * _soft(abs(drift) / 1.5)
            rows[i, _SLOW + 7] = _soft(position - state[2])
        motion[i, POSITION], motion[i, SPEED] = position, speed
        motion[i, RECENT_SPEED], motion[i, DIRECTION] = recent, direction


@helper
def _external(y: Any, e: Any, span: Any, shape: Any, state: Any, rows: Any) -> None:
    """The sensors' disagreement, around its mean so far. A lost message disagrees by the mean."""
    first, stop, step = span
    window, delay, _ = shape
    for i in range(first, stop):
        newest, arrived = i - delay, step + i - first - delay + 1
        if arrived > 0 and not math.isnan(e[newest]):
            state[5] += 1
            state[6] += (e[newest] - y[newest] - state[6]) / state[5]
        offset = state[6]
        for block in range(len(_EXTERNAL_EDGES) - 1):
            total = 0.0
            for back in range(
                _EXTERNAL_EDGES[block], min(_EXTERNAL_EDGES[block + 1], window, arrived)
            ):
                apart = e[newest - back] - y[newest - back] - offset
                total += 0.0 if math.isnan(apart) else apart
            width = _EXTERNAL_EDGES[block + 1] - _EXTERNAL_EDGES[block]
            rows[i, OWN_END + block] = total / width
        rows[i, EXTERNAL_END - 1] = offset


@helper
def _track_gap(state: Any, at: int, gap: float, fresh: bool, dt: float) -> None:
    """Advance each tracker: (gap, rate) and a covariance in units of the message's noise."""
    for tracker in range(len(_TRACKER_AGILITY)):
        s, q = at + 5 * tracker, _TRACKER_AGILITY[tracker]
        x, v, xx, xv, vv = gap, 0.0, 1.0, 0.0, 40.0
        if not fresh:
            x, v, xx, xv, vv = state[s], state[s + 1], state[s + 2], state[s + 3], state[s + 4]
            x += dt * v
            xx += dt * (2 * xv + dt * vv) + q * dt * dt * dt / 3
            xv += dt * vv + q * dt * dt / 2
            vv += q * dt
            if not math.isnan(gap):
                inverse, miss = 1 / (xx + 1), gap - x
                x, v = x + xx * inverse * miss, v + xv * inverse * miss
                xx, xv, vv = xx * inverse, xv * inverse, vv - xv * xv * inverse
        state[s], state[s + 1], state[s + 2], state[s + 3], state[s + 4] = x, v, xx, xv, vv


@helper
def _leader(
    y: Any, ahead: Any, senders: Any, rank: int, span: Any, shape: Any, state: Any, rows: Any,
    motion: Any,
) -> None:  # fmt: skip
    """A new sender restarts the trackers. Silence lets them coast, then means no leader."""
    first, stop, step = span
    _, delay, dt = shape
    sender = _OWN_STATE + rank * _LEADER_STATE
    silence, present = sender + 1, sender + 2
    at, c, reach = present + 1, EXTERNAL_END + rank * PER_LEADER, 1 / (rank + 1)
    for i in range(first, stop):
        gap, fresh = np.nan, False
        if step + i - first >= delay:
            gap = ahead[i - delay, rank] - y[i - delay]
        if math.isnan(gap):
            state[silence] += dt
            if state[silence] > _LEADER_TIMEOUT_S + 0.5 * dt:
                state[present] = 0.0
        else:
            fresh = state[present] == 0 or state[sender] != senders[i - delay, rank]
            state[sender], state[silence], state[present] = senders[i - delay, rank], 0.0, 1.0
        if state[present] == 0:
            rows[i, c : c + PER_LEADER] = 0.0
            continue
        _track_gap(state, at, gap, fresh, dt)

        gap, closing, speed = state[at + 5], state[at + 6], motion[i, RECENT_SPEED]
        side, distance = math.copysign(1.0, gap), abs(gap) * reach
        near, far, touching = _fade(distance / 25), _fade(distance / 80), _fade(distance / 8)
        tailing = _fade(distance / (1.5 * (abs(speed) + 2)))
        for tracker in range(len(_TRACKER_AGILITY)):
            rows[i, c + tracker] = near * state[at + 5 * tracker + 1]
            rows[i, c + 4 + tracker] = far * state[at + 5 * tracker + 1]
        rows[i, c + 8] = near * (state[at] - gap)
        rows[i, c + 9] = near * (state[at + 10] - gap)
        rows[i, c + 10] = near * 3 * side
        rows[i, c + 11] = near * speed / 3
        rows[i, c + 12] = near * 2 * (speed - motion[i, SPEED])
        rows[i, c + 13] = near * gap * reach / 5
        rows[i, c + 14] = near * abs(closing) * side
        rows[i, c + 15] = near * rows[i, _SLOW]
        rows[i, c + 16] = near * rows[i, _SLOW + 1]
        rows[i, c + 17] = touching * 3 * side
        rows[i, c + 18] = touching * closing
        rows[i, c + 19] = tailing * 3 * side
        rows[i, c + 20] = tailing * closing
        rows[i, c + 21] = tailing * speed / 3


@kernel
def describe(
    y: Any, e: Any, ahead: Any, senders: Any, span: Any, shape: Any, along: bool, state: Any,
    rows: Any, motion: Any,
) -> None:  # fmt: skip
    """Fill as many columns as `rows` has. `shape` is (window, delay, step in seconds)."""
    _own(y, span, shape, along, state, rows, motion)
    if rows.shape[1] > OWN_END:
        _external(y, e, span, shape, state, rows)
    for rank in range((rows.shape[1] - EXTERNAL_END) // PER_LEADER):
        _leader(y, ahead, senders, rank, span, shape, state, rows, motion)


@kernel
def describe_tracks(
    y: Any, e: Any, ahead: Any, senders: Any, bounds: Any, shape: Any, along: bool, state: Any,
    rows: Any, motion: Any,
) -> None:  # fmt: skip
    for i in range(len(bounds) - 1):
        state[:] = 0.0
        span = (bounds[i], bounds[i + 1], np.int64(0))
        describe(y, e, ahead, senders, span, shape, along, state, rows, motion)
