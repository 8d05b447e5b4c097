"""A vehicle's recent motion in a few numbers, which the features and the regions share."""

import math
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cofilter.filtering.spans import outputs
from cofilter.fleet.heading import turn_to_heading
from cofilter.support.compiled import Floats, inlined, kernel
from cofilter.support.records import Record, Records

if TYPE_CHECKING:
    from cofilter.fleet.rows import Rows

# A line through this much of the past gives a speed that sensor noise hardly moves. It takes at
# least four steps, so that its newer half is a line too.
_LINE_S, _FEWEST_LINE_STEPS = 2.0, 4
# A lane change takes about 5 s, and a driver keeps a lane for longer than 20 s.
_CENTRE_S, _LANE_S = 5.0, 20.0
# Speeds are also averaged over a manoeuvre, and over a part of a wave of congestion.
MANOEUVRE_S, _WAVE_S = 3.0, 10.0
# The direction of travel is clear after more than a sensor's error, unless the vehicle backs up.
_CLEAR_M, _BACKING_M_S = 3.0, 1.0


class Motion(Record):
    """One axis, in m and m/s. The first three fields are on the samples' axes."""

    position: float
    velocity: float
    line_position: float  # The newer half of the line ends here.
    speed: float  # This is `velocity` in the frame, as are all fields below.
    line_speed: float
    recent_speed: float  # This is the slope of the line's newer half.
    mean_speed_3s: float  # These two are less `line_speed`.
    mean_speed_10s: float
    off_centre: float  # These two are less the mean positions over _CENTRE_S and _LANE_S.
    off_lane: float
    direction: float  # It is 1 or -1, and 0 while unclear.


class Averages(Record):
    """What one axis of a track carries from step to step."""

    start: float
    centre: float
    lane: float
    speed_3s: float
    speed_10s: float


class Window(NamedTuple):
    steps: int
    step_s: float
    line: int  # steps in a line

    @classmethod
    @cache
    def of(cls, steps: int, step_s: float) -> "Window":
        return cls(steps, step_s, min(steps, max(_FEWEST_LINE_STEPS, round(_LINE_S / step_s))))


def describe_motion(rows: "Rows") -> None:
    summarize(rows)
    if rows.design.turns:
        turn_to_heading(rows)
    continue_straight(rows.spans, rows.motion, rows.design.lead_s, rows.base_moves)


def summarize(rows: "Rows") -> None:
    """Fill `motion` on the samples' axes. Until a track fills the window, it is the filter's."""
    averages = rows.memory.by_track("averages", Averages, rows.axes)
    window = Window.of(rows.design.window, rows.design.step_s)
    _summarize(rows.spans, rows.estimates, window, averages, rows.motion)


@kernel
def _summarize(
    spans: Records,
    estimates: Records,  # (rows, axes) of Estimate
    window: Window,
    averages: Records,  # (tracks, axes) of Averages
    motions: Records,  # (outputs, axes) of Motion
) -> None:
    dt, line = window.step_s, window.line
    for span in spans:
        for axis in range(estimates.shape[1]):
            past, mean = estimates[:, axis], averages[span.track, axis]
            for i in range(span.stop - span.first):
                row, step, motion = span.first + i, span.step + i, motions[span.out + i, axis]
                now = past[row].position
                motion.position, motion.velocity = now, past[row].speed
                motion.speed = past[row].speed
                if step == 0:
                    mean.start = now
                mean.centre += (now - mean.centre) * max(1 / (step + 1), dt / _CENTRE_S)
                mean.lane += (now - mean.lane) * max(1 / (step + 1), dt / _LANE_S)
                if step < window.steps:
                    motion.line_position, motion.line_speed = now, 0.0
                    continue

                speed = _line(past, row, line, dt)[1]
                motion.line_position, motion.recent_speed = _line(past, row, line // 2, dt)
                seen = 1 / (step - window.steps + 1)
                mean.speed_3s += (speed - mean.speed_3s) * max(seen, min(1.0, dt / MANOEUVRE_S))
                mean.speed_10s += (speed - mean.speed_10s) * max(seen, min(1.0, dt / _WAVE_S))
                motion.line_speed = speed
                motion.mean_speed_3s = mean.speed_3s - speed
                motion.mean_speed_10s = mean.speed_10s - speed
                motion.off_centre = motion.line_position - mean.centre
                motion.off_lane = motion.line_position - mean.lane
                side = math.copysign(1.0, now - mean.start)
                is_clear = abs(now - mean.start) > _CLEAR_M and side * speed > -_BACKING_M_S
                motion.direction = side if is_clear and axis == estimates.shape[1] - 1 else 0.0


def trend_s(window: int, step_s: float) -> float:
    """The time between the middles of the line and of its newer half."""
    steps = Window.of(window, step_s).line
    return 0.5 * (steps - steps // 2) * step_s


@inlined
def _line(past: Records, row: int, steps: int, dt: float) -> tuple[float, float]:
    """The end and the slope of the least-squares line through the last steps + 1 positions."""
    now, total, moment = past[row].position, 0.0, 0.0
    for back in range(1, steps + 1):
        moved = now - past[np.uint64(row - back)].position
        total, moment = total + moved, moment + back * moved
    slope = (moment - 0.5 * steps * total) * (12 / (steps * (steps + 1) * (steps + 2) * dt))
    return now - total / (steps + 1) + slope * 0.5 * steps * dt, slope


@kernel
def continue_straight(spans: Records, motion: Records, lead_s: Floats, moves: Floats) -> None:
    """Fill `moves` (outputs, horizons, axes) with those of constant velocity."""
    for span in spans:
        for axis, h in np.ndindex(motion.shape[1], len(lead_s)):
            for out in outputs(span):
                moves[out, h, axis] = lead_s[h] * motion[out, axis].speed


@inlined
def sideways_speed(across: Motion) -> float:
    """The line's and the filter's speeds blended, which is less noisy than either. Being off the
    lane's centre counts as moving by that much in 10 s.
    """
    return 0.6 * across.line_speed + 0.4 * across.speed + 0.1 * across.off_centre
