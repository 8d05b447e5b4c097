"""The gap to one vehicle ahead, and how fast it opens."""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from cofilter.fleet.core.rows import Rows
from cofilter.fleet.forecast.features import Group, fade, put
from cofilter.fleet.forecast.motion import sideways_speed
from cofilter.predictors.filtering import kalman
from cofilter.predictors.filtering.arrivals import Arrivals, Timing
from cofilter.predictors.filtering.contact import Contact, after_step
from cofilter.predictors.filtering.kalman import State
from cofilter.predictors.filtering.spans import Visit, replay_loop
from cofilter.support.compiled import Floats, Record, Records, inlined, kernel

# Four Kalman filters track the gap. These are their process noises over the message's noise, in
# 1/s^3, a decade apart. The regression mixes the four, so none has to be right.
_AGILITIES = (30.0, 3.0, 0.3, 0.03)
_NERVOUS, _ALERT, _STEADY, _CALM = range(4)
# In the same unit, a new leader's rate has this variance: 2 m/s with the usual sensor.
_NEW_RATE_VAR = 40.0
# It counts in full once the variance is down to this, which takes about half a second.
_KNOWN_RATE_VAR = 8.0
# A leader's pull fades over a car's length, a queue's gap, a free gap, and a usual time gap.
_TOUCHING_M, _NEAR_M, _FAR_M, _TAILING_S = 8.0, 25.0, 80.0, 1.5
# This is added to the speed, so that a vehicle at rest has a time gap too.
_CRAWL_M_S = 2.0
# A gap has jumped if it is off by five usual strays and most of a car's length. The usual stray
# starts as that of a fair sensor, and is a mean over about 20 messages.
_JUMP_STRAYS, _JUMP_M, _FIRST_STRAY_M, _STRAY_MESSAGES = 5.0, 3.0, 0.4, 20


class Gap(Record):
    """The fields of a `Contact`, and each tracker's belief about the gap."""

    sender: int
    silence_s: float
    is_present: bool
    stray_m: float  # A message usually lies this far from where it is expected.
    beliefs: Annotated[Floats, (len(_AGILITIES), *kalman.STORED_WHITE)]


class Pull(NamedTuple):
    """Each is weighted down with the distance that its first word names."""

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


class _LeaderInputs(NamedTuple):
    arrivals: Arrivals
    estimates: Records
    motion: Records
    timing: Timing
    rank: int
    is_wary: bool
    sees_cut_ins: bool
    leaving_m_s: float


class Leader(Group):
    is_wary = True  # A leader counts for less while it is new, and during a lane change.
    sees_cut_ins = True  # A jump in the gap is a new leader, whatever the sender's id says.
    leaving_m_s = 0.75  # At this sideways speed it counts half, as the vehicle leaves its lane.

    def __init__(self, rank: int) -> None:
        self.rank = rank

    def names(self, along: bool) -> list[str]:
        return [f"leader{self.rank + 1}_{name}" for name in Pull._fields] if along else []

    def describe(self, rows: Rows, columns: list[Floats]) -> None:
        given = _LeaderInputs(
            rows.arrivals,
            rows.estimates,
            rows.motion,
            rows.design.timing,
            self.rank,
            self.is_wary,
            self.sees_cut_ins,
            self.leaving_m_s,
        )
        _describe(rows.spans, given, rows.memory.by_track(f"gap{self.rank}", Gap, 2), columns[-1])


@kernel
def _describe(spans: Records, given: _LeaderInputs, gaps: Records, into: Floats) -> None:
    """A track has two `gaps`: one at the step that has settled, and a copy to go on from it."""
    for span in spans:
        rows, own = (span.first - span.step, span.first, span.stop), gaps[span.track]
        _replay(np.int64(0), (given, own, into, span.out - span.first), rows, given.timing, 0)


@inlined
def _advance(which: int, visit: Visit, track: Any) -> int:
    given, gaps, into, to_output = track
    if visit.has_messages:
        _hear(gaps[which], given, visit)
    if visit.row == visit.now and gaps[which].is_present:
        put(into, visit.now + to_output, _pull(gaps[which].beliefs, given, visit.now + to_output))
    elif visit.row == visit.now:
        into[visit.now + to_output] = 0.0
    return which


@inlined
def _branch(which: int, track: Any) -> int:
    given, gaps = track[:2]
    if given.timing.max_age == given.timing.delay:  # No message is newer than the settled step.
        return which
    gaps[1] = gaps[0]
    return 1


_replay = replay_loop(_advance, _branch)


@inlined
def _hear(gap: Gap, given: _LeaderInputs, visit: Visit) -> None:
    """Advance the trackers by one step, with the message of that step if it is there."""
    arrivals, timing = given.arrivals, given.timing
    where = visit.known_at, visit.place, given.rank
    own, ahead = given.estimates[visit.row], arrivals.leaders[where]
    distance = ahead[-1] - own[-1].position
    if len(ahead) > 1:  # On any road, the gap is the straight line to the leader.
        distance = math.sqrt(distance**2 + (ahead[0] - own[0].position) ** 2)
    before = Contact(gap.sender, gap.silence_s, gap.is_present, False)
    contact = after_step(before, distance, arrivals.senders[where], timing.step_s)
    gap.sender, gap.silence_s, gap.is_present = contact[:3]
    is_new = contact.is_new or (given.sees_cut_ins and _has_jumped(gap, distance, timing.step_s))
    for tracker in range(len(_AGILITIES) if contact.is_present else 0):
        if is_new:
            belief = kalman.independent(distance, State(1.0, _NEW_RATE_VAR, 0.0, 0.0, 0.0))
        else:
            belief = kalman.recall(gap.beliefs[tracker], True)
            belief = kalman.predict(belief, kalman.steady(timing.step_s, _AGILITIES[tracker]))
            if not math.isnan(distance):
                belief = kalman.condition(belief, kalman.white(1.0), distance)
        kalman.store(belief, gap.beliefs[tracker], True)


@inlined
def _has_jumped(gap: Gap, distance: float, step_s: float) -> bool:
    if math.isnan(distance):
        return False
    belief = kalman.recall(gap.beliefs[_ALERT], True)
    belief = kalman.predict(belief, kalman.steady(step_s, _AGILITIES[_ALERT]))
    innovation, variance = kalman.innovation_of(belief, kalman.white(1.0), distance)
    stray_m, usual_m = abs(innovation) / math.sqrt(variance), gap.stray_m or _FIRST_STRAY_M
    has_jumped = stray_m > _JUMP_STRAYS * usual_m and abs(innovation) > _JUMP_M
    gap.stray_m = usual_m + (min(stray_m, _JUMP_STRAYS * usual_m) - usual_m) / _STRAY_MESSAGES
    return has_jumped


@inlined
def _pull(beliefs: Floats, given: _LeaderInputs, out: int) -> Pull:
    """The factors beside each feature only bring it near 1."""
    nervous = kalman.recall(beliefs[_NERVOUS], True).mean
    steady = kalman.recall(beliefs[_STEADY], True).mean
    alert, calm = kalman.recall(beliefs[_ALERT], True), kalman.recall(beliefs[_CALM], True).mean
    gap, opening, own = alert.mean.position, alert.mean.speed, given.motion[out, -1]
    side, each, speed = math.copysign(1.0, gap), gap / (given.rank + 1), own.recent_speed
    sure = min(1.0, _KNOWN_RATE_VAR / alert.covariance.speed.speed) if given.is_wary else 1.0
    if given.is_wary and given.motion.shape[1] > 1:
        sure /= 1 + (sideways_speed(given.motion[out, 0]) / given.leaving_m_s) ** 2
    near, far = sure * fade(abs(each) / _NEAR_M), sure * fade(abs(each) / _FAR_M)
    touching = sure * fade(abs(each) / _TOUCHING_M)
    tailing = sure * fade(abs(each) / (_TAILING_S * (abs(speed) + _CRAWL_M_S)))
    return Pull(
        near_opening_nervous=near * nervous.speed,
        near_opening_alert=near * opening,
        near_opening_steady=near * steady.speed,
        near_opening_calm=near * calm.speed,
        far_opening_nervous=far * nervous.speed,
        far_opening_alert=far * opening,
        far_opening_steady=far * steady.speed,
        far_opening_calm=far * calm.speed,
        near_gap_nervous=near * (nervous.position - gap),
        near_gap_steady=near * (steady.position - gap),
        near=near * 3 * side,
        near_speed=near * speed / 3,
        near_trend=near * 2 * (speed - own.line_speed),
        near_gap=near * each / 5,
        near_unsteadiness=near * abs(opening) * side,
        near_mean_speed_3s=near * own.mean_speed_3s,
        near_mean_speed_10s=near * own.mean_speed_10s,
        touching=touching * 3 * side,
        touching_opening=touching * opening,
        tailing=tailing * 3 * side,
        tailing_opening=tailing * opening,
        tailing_speed=tailing * speed / 3,
    )
