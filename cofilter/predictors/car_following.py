"""The Intelligent Driver Model of Treiber, Hennecke and Helbing, rolled forward from estimates.

    acceleration = a (1 - (v / v0)^4 - (wanted / gap)^2)
    wanted       = s0 + max(0, v T + v (v - leader's speed) / (2 sqrt(a b)))

The leader keeps its speed. The gap is front to front, so s0 includes a vehicle's length.
"""

import math
from typing import NamedTuple

import numpy as np

from cofilter.predictors.base import Batch
from cofilter.predictors.constant_velocity import ConstantVelocityKalman
from cofilter.predictors.fleet.leader_features import TIMEOUT_S
from cofilter.predictors.spans import Timing
from cofilter.support.compiled import Floats, Ints, kernel

_ROLL_S, _HARDEST_BRAKING = 0.5, 6.0


class Driver(NamedTuple):
    desired_speed: float  # v0
    time_gap_s: float  # T
    standstill_m: float  # s0
    acceleration: float  # a
    braking: float  # b


def leader_motion(batch: Batch, timing: Timing, tracker: ConstantVelocityKalman) -> Floats:
    """The nearest leader's position and speed at each row: (2, rows), NaN where there is none.

    `tracker` takes its messages for an external sensor's, and starts anew with each sender.
    """
    assert batch.leaders is not None and batch.senders is not None
    ahead = np.ascontiguousarray(batch.leaders[:, 0])
    ages = (
        np.zeros(len(ahead), np.int64)
        if batch.leader_ages is None
        else batch.leader_ages[:, 0].copy()
    )
    firsts, known_from = _spells(ahead, batch.senders[:, 0].copy(), ages, batch.bounds, timing)
    motion = np.full((2, len(ahead)), np.nan)
    if not len(firsts):
        return motion
    # A spell's filter goes on while the next one's first messages are on their way.
    stops = np.minimum(firsts[:, 2], np.append(known_from[1:], len(ahead)))
    lengths = np.maximum(stops - firsts[:, 0], 0)
    rows = np.repeat(firsts[:, 0] - (np.cumsum(lengths) - lengths), lengths) + np.arange(
        lengths.sum()
    )
    spell = np.repeat(np.arange(len(firsts)), lengths)
    own = np.where(rows < firsts[spell, 1], ahead[rows], np.nan)[:, None]
    spells = Batch(np.cumsum([0, *lengths]), np.full_like(own, np.nan), own, ages=ages[rows])
    known = rows >= known_from[spell]
    motion[:, rows[known]] = tracker.motion(spells, 0)[:, known]
    return motion


@kernel
def _spells(
    ahead: Floats,  # (rows,)
    senders: Ints,  # (rows,)
    ages: Ints,  # (rows,)
    bounds: Ints,  # (tracks + 1,)
    timing: Timing,
) -> tuple[Ints, Ints]:
    """For each sender's turn: its first row, the end of its messages and the row at which it
    times out, (spells, 3); and the row at which its first message arrives.
    """
    spells, known_from = np.empty((len(ahead), 3), np.int64), np.empty(len(ahead), np.int64)
    count, patience = 0, round(TIMEOUT_S / timing.step_s)
    for track in range(len(bounds) - 1):
        last, end = -1, bounds[track + 1]
        for i in range(bounds[track], end):
            if math.isnan(ahead[i]):
                continue
            if last < 0 or senders[i] != senders[last] or i - last > patience:
                spells[count, 0], known_from[count], count = i, end, count + 1
            known_from[count - 1] = min(known_from[count - 1], i + max(ages[i], timing.delay))
            spells[count - 1, 1] = i + 1
            spells[count - 1, 2], last = min(end, i + 1 + timing.delay + patience), i
    return spells[:count], known_from[:count]


@kernel
def roll(
    own: Floats,  # (2, rows): position and speed
    leader: Floats,  # (2, rows)
    lead_s: Floats,  # (H,)
    driver: Driver,
) -> Floats:
    """Positions of shape (H, rows). NaN where there is no leader."""
    count = own.shape[1]
    out, side = np.empty((len(lead_s), count)), np.sign(leader[0] - own[0])
    moved, speed = np.zeros(count), np.maximum(side * own[1], 0.0)
    gap, pace = side * (leader[0] - own[0]), np.maximum(side * leader[1], 0.0)
    per_speed, comfort = (
        1 / driver.desired_speed,
        0.5 / math.sqrt(driver.acceleration * driver.braking),
    )
    now = 0.0
    for h in range(len(lead_s)):
        steps = math.ceil((lead_s[h] - now) / _ROLL_S - 1e-9)
        dt = (lead_s[h] - now) / steps
        for _ in range(steps):
            for i in range(count):
                v = speed[i]
                wanted = driver.standstill_m + max(
                    0.0, v * (driver.time_gap_s + (v - pace[i]) * comfort)
                )
                crowding = wanted / max(gap[i] + now * pace[i] - moved[i], 0.5)
                push = driver.acceleration * (1 - (v * per_speed) ** 4 - crowding * crowding)
                speed[i] = max(0.0, v + dt * max(push, -_HARDEST_BRAKING))
                moved[i] += 0.5 * dt * (v + speed[i])
            now += dt
        for i in range(count):
            out[h, i] = own[0, i] + side[i] * moved[i]
    return out
