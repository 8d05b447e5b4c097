"""The Intelligent Driver Model of Treiber, Hennecke and Helbing, rolled forward from estimates.

    acceleration = a (1 - (v / v0)^4 - (wanted / gap)^2)
    wanted       = s0 + max(0, v T + v (v - leader's speed) / (2 sqrt(a b)))

The leader keeps its speed. The gap is front to front, so s0 includes a vehicle's length.
"""

import math
from typing import NamedTuple

import numpy as np

from cofilter.filtering import kalman
from cofilter.filtering.arrivals import Arrivals, Timing
from cofilter.filtering.contact import Contact, after_step
from cofilter.filtering.fusion import Noise, model_of
from cofilter.filtering.gate import Gate
from cofilter.filtering.spans import Span
from cofilter.support.compiled import Floats, allocating_kernel, inlined, kernel
from cofilter.support.records import Records

# The model is rolled forward in steps of at most this, which is about a driver's reaction time.
_ROLL_S = 0.5
# Tyres allow this, in m/s^2. A smaller gap than this, in m, counts as this.
_HARDEST_BRAKING, _LEAST_GAP_M = 6.0, 0.5


class Driver(NamedTuple):
    desired_speed: float  # v0
    time_gap_s: float  # T
    standstill_m: float  # s0
    acceleration: float  # a
    braking: float  # b


def leader_motion(arrivals: Arrivals, spans: Records, timing: Timing, noise: Records) -> Floats:
    """The nearest leader's position and speed: (coordinates, 2, rows), NaN where there is none.

    Its messages are filtered like an external sensor's under this `Noise`, anew for each sender.
    """
    motion = np.full((arrivals.leaders.shape[-1], 2, len(arrivals.local)), np.nan)
    _follow_leader(arrivals, spans, timing, noise, motion)
    return motion


@kernel
def _follow_leader(
    arrivals: Arrivals, spans: Records, timing: Timing, noise: Records, motion: Floats
) -> None:
    is_white = noise[0].external_drift_var == 0
    for span in spans:
        for axis in range(len(motion)):
            # Each case is compiled by itself, and the white one is several times as quick.
            if is_white:
                _follow_axis(arrivals, span, timing, noise[0], True, axis, motion[axis])
            else:
                _follow_axis(arrivals, span, timing, noise[0], False, axis, motion[axis])


@inlined
def _follow_axis(
    arrivals: Arrivals,
    span: Span,
    timing: Timing,
    noise: Noise,
    is_white: bool,
    axis: int,
    motion: Floats,
) -> None:
    model = model_of(noise, timing.step_s, is_white, Gate(math.inf, False))
    kept = Contact(0, 0.0, False, False), kalman.independent(0.0, model.start_vars)
    for now in range(span.first, span.stop):
        contact, belief = kept
        for place in range(timing.max_age - timing.delay + 1):
            sent, sender = arrivals.leaders[now, place, 0, axis], arrivals.senders[now, place, 0]
            contact = after_step(contact, sent, sender, timing.step_s)
            belief = kalman.predict(belief, model.dynamics)
            if contact.is_new:
                belief = kalman.independent(sent, model.start_vars)
            if not math.isnan(sent):
                belief = kalman.condition(belief, model.external, sent)
            if place == 0:
                kept = contact, belief
        if contact.is_present:
            position, speed = belief.mean.position, belief.mean.speed
            motion[0, now], motion[1, now] = position + timing.delay * timing.step_s * speed, speed


@allocating_kernel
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
                crowding = wanted / max(gap[i] + now * pace[i] - moved[i], _LEAST_GAP_M)
                push = driver.acceleration * (1 - (v * per_speed) ** 4 - crowding * crowding)
                speed[i] = max(0.0, v + dt * max(push, -_HARDEST_BRAKING))
                moved[i] += 0.5 * dt * (v + speed[i])
            now += dt
        for i in range(count):
            out[h, i] = own[0, i] + side[i] * moved[i]
    return out
