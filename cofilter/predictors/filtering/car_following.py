"""The Intelligent Driver Model of Treiber, Hennecke and Helbing, rolled forward from estimates.

    acceleration = a (1 - (v / v0)^4 - (wanted / gap)^2)
    wanted       = s0 + max(0, v T + v (v - leader's speed) / (2 sqrt(a b)))

The leader keeps its speed. The gap is front to front, so s0 includes a vehicle's length.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cofilter.predictors.filtering import kalman
from cofilter.predictors.filtering.arrivals import Arrivals, Timing
from cofilter.predictors.filtering.contact import Contact, after_step
from cofilter.predictors.filtering.fusion import model_of
from cofilter.predictors.filtering.gate import Gate
from cofilter.predictors.filtering.kalman import Belief
from cofilter.predictors.filtering.spans import Visit, replay_loop
from cofilter.support.compiled import Floats, Records, allocating_kernel, inlined, kernel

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
    model = model_of(
        noise[0], timing.step_s, noise[0].external_drift_var == 0, Gate(math.inf, False)
    )
    unheard = Contact(0, 0.0, False, False), kalman.independent(0.0, model.start_vars)
    for span in spans:
        for axis in range(len(motion)):
            given = arrivals, timing, model, axis, motion
            _replay(unheard, given, (span.first, span.first, span.stop), timing, 0)


@inlined
def _advance(state: tuple[Contact, Belief], visit: Visit, given: Any) -> tuple[Contact, Belief]:
    (contact, belief), (arrivals, timing, model, axis, motion) = state, given
    if visit.has_messages:
        sent = arrivals.leaders[visit.known_at, visit.place, 0, axis]
        sender = arrivals.senders[visit.known_at, visit.place, 0]
        contact = after_step(contact, sent, sender, timing.step_s)
        belief = kalman.predict(belief, model.dynamics)
        if contact.is_new:
            belief = kalman.independent(sent, model.start_vars)
        if not math.isnan(sent):
            belief = kalman.condition(belief, model.external, sent)
    if visit.row == visit.now and contact.is_present:
        position, speed = belief.mean.position, belief.mean.speed
        motion[axis, 0, visit.now] = position + timing.delay * timing.step_s * speed
        motion[axis, 1, visit.now] = speed
    return contact, belief


_replay = replay_loop(_advance)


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
    per_speed = 1 / driver.desired_speed
    comfort = 0.5 / math.sqrt(driver.acceleration * driver.braking)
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
