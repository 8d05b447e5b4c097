"""The regressors from one vehicle ahead.

A new sender restarts the gap's trackers. Silence lets them coast, and then means no leader.
"""

import math
from typing import NamedTuple

import numpy as np

from cofilter.predictors.fleet.features import (
    LINE_SPEED,
    RECENT_SPEED,
    SPEED_3S,
    SPEED_10S,
    fade,
    put,
    sideways_speed,
)
from cofilter.predictors.spans import FIRST, OUT, STATE, STEP, STOP, Timing
from cofilter.support.compiled import Floats, Ints, inlined, kernel

# Gap trackers from nervous to calm. The regression mixes them, so none has to be right.
_AGILITY = (30.0, 3.0, 0.3, 0.03)
TIMEOUT_S = 2.0
# At this sideways speed a leader counts half, since the vehicle is leaving its lane.
_LEAVING_M_S = 0.8
# A state holds these three, and then each tracker's gap, rate and covariance.
_SENDER, _SILENCE_S, _PRESENT, _TRACKERS = range(4)
_NERVOUS, _ALERT, _STEADY, _CALM = (_TRACKERS + 5 * tracker for tracker in range(4))
_RATE = 1
STATE_SIZE = _TRACKERS + 5 * len(_AGILITY)


class Leader(NamedTuple):
    """Each is weighted down with distance: `touching` soonest, then `near`, then `far`, and
    `tailing` with the time gap.
    """

    near_opening_nervous: float
    near_opening_alert: float
    near_opening_steady: float
    near_opening_calm: float
    far_opening_nervous: float
    far_opening_alert: float
    far_opening_steady: float
    far_opening_calm: float
    near_gap_nervous: float
    near_gap_steady: float
    near: float
    near_speed: float
    near_trend: float
    near_gap: float
    near_unsteadiness: float
    near_mean_speed_3s: float
    near_mean_speed_10s: float
    touching: float
    touching_opening: float
    tailing: float
    tailing_opening: float
    tailing_speed: float


WIDTH = len(Leader._fields)


@inlined
def _hear(state: Floats, gap: float, sender: int, dt: float) -> None:
    """Advance each tracker by a step. Covariances are in units of the message's noise."""
    fresh = False
    if math.isnan(gap):
        state[_SILENCE_S] += dt
        if state[_SILENCE_S] > TIMEOUT_S + 0.5 * dt:
            state[_PRESENT] = 0.0
    else:
        fresh = state[_PRESENT] == 0 or state[_SENDER] != sender
        state[_SENDER], state[_SILENCE_S], state[_PRESENT] = sender, 0.0, 1.0
    for tracker in range(len(_AGILITY) if state[_PRESENT] else 0):
        s, q = _TRACKERS + 5 * tracker, _AGILITY[tracker]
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


@kernel
def describe_leader(
    y: Floats,  # (rows,): the own position after each step
    ahead: Floats,  # (rows, L)
    senders: Ints,  # (rows, L)
    ages: Ints,  # (rows, L), or (0, L) if no message is late
    rank: int,
    spans: Ints,  # (tracks, 5)
    timing: Timing,
    cautious: bool,  # whether a new sender's messages count for less until its speed is known
    states: Floats,  # (tracks, STATE_SIZE)
    motion: Floats,  # (MOTION, outputs)
    across: Floats,  # the same of the lateral axis, or (0, outputs) to ignore lane changes
    column: int,
    rows: Floats,  # (outputs, columns)
) -> None:
    reach, dt, replayed = 1 / (rank + 1), timing.step_s, np.empty(STATE_SIZE)
    for span in spans:
        settled = states[span[STATE]]
        state = replayed if timing.max_age > timing.delay else settled
        for now in range(span[FIRST], span[STOP]):
            out, start = span[OUT] + now - span[FIRST], span[FIRST] - span[STEP]
            row = now - timing.max_age
            if row >= start:
                _hear(settled, ahead[row, rank] - y[row], senders[row, rank], dt)
            if timing.max_age > timing.delay:
                replayed[:] = settled
                for late in range(max(row + 1, start), now - timing.delay + 1):
                    waits = len(ages) > 0 and now - late < ages[late, rank]
                    gap = math.nan if waits else ahead[late, rank] - y[late]
                    _hear(replayed, gap, senders[late, rank], dt)
            if not state[_PRESENT]:
                rows[out, column : column + WIDTH] = 0.0
                continue

            gap, opening, speed = state[_ALERT], state[_ALERT + _RATE], motion[RECENT_SPEED, out]
            side, distance = math.copysign(1.0, gap), abs(gap) * reach
            sure = min(1.0, 8 / state[_ALERT + 4]) if cautious else 1.0  # by the rate's variance
            if len(across):
                sure /= 1 + (sideways_speed(across, out) / _LEAVING_M_S) ** 2
            near, far = sure * fade(distance / 25), sure * fade(distance / 80)
            touching = sure * fade(distance / 8)
            tailing = sure * fade(distance / (1.5 * (abs(speed) + 2)))
            named = Leader(
                near_opening_nervous=near * state[_NERVOUS + _RATE],
                near_opening_alert=near * opening,
                near_opening_steady=near * state[_STEADY + _RATE],
                near_opening_calm=near * state[_CALM + _RATE],
                far_opening_nervous=far * state[_NERVOUS + _RATE],
                far_opening_alert=far * opening,
                far_opening_steady=far * state[_STEADY + _RATE],
                far_opening_calm=far * state[_CALM + _RATE],
                near_gap_nervous=near * (state[_NERVOUS] - gap),
                near_gap_steady=near * (state[_STEADY] - gap),
                near=near * 3 * side,
                near_speed=near * speed / 3,
                near_trend=near * 2 * (speed - motion[LINE_SPEED, out]),
                near_gap=near * gap * reach / 5,
                near_unsteadiness=near * abs(opening) * side,
                near_mean_speed_3s=near * motion[SPEED_3S, out],
                near_mean_speed_10s=near * motion[SPEED_10S, out],
                touching=touching * 3 * side,
                touching_opening=touching * opening,
                tailing=tailing * 3 * side,
                tailing_opening=tailing * opening,
                tailing_speed=tailing * speed / 3,
            )
            put(rows, out, column, named)
