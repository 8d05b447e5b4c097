"""A vehicle's recent motion and its heading, which the features and the regions share."""

import math
from typing import NamedTuple

import numpy as np

from cofilter.fleet.core.rows import Motion, Rows
from cofilter.predictors.filtering.spans import outputs
from cofilter.support.compiled import Floats, Record, Records, inlined, kernel
from cofilter.support.geometry import STANDING_M_S, fit_line, into_frame, value_at

# A lane change takes about 5 s, and a driver keeps a lane for longer than 20 s.
_CENTRE_S, _LANE_S = 5.0, 20.0
# Speeds are also averaged over a manoeuvre, and over a part of a wave of congestion.
MANOEUVRE_S, _WAVE_S = 3.0, 10.0
# The direction of travel is clear after more than a sensor's error, unless the vehicle backs up.
_CLEAR_M, _BACKING_M_S = 3.0, 1.0
# A vehicle is parked if it is within this many of the filter's variances of standing at its mean
# place.
_PARKED_VARIANCES = 9.0


class Averages(Record):
    """What one axis of a track carries from step to step."""

    start: float
    centre: float
    lane: float
    speed_3s: float
    speed_10s: float


class Lookback(NamedTuple):
    steps: int  # The features look back over this many steps.
    step_s: float
    line: int  # A line goes through this many.


def describe_motion(rows: Rows) -> None:
    summarize(rows)
    if rows.design.turns:
        turn_to_heading(rows)
    continue_straight(rows.spans, rows.motion, rows.design.lead_s, rows.base_moves)


def summarize(rows: Rows) -> None:
    """Fill `motion` on the samples' axes. Until a track fills the window, it is the filter's."""
    averages = rows.memory.by_track("averages", Averages, rows.axes)
    window = Lookback(rows.design.window, rows.design.step_s, rows.design.line_steps)
    _summarize(rows.spans, rows.estimates, window, averages, rows.motion)


@kernel
def _summarize(
    spans: Records,
    estimates: Records,  # (rows, axes) of Estimate
    window: Lookback,
    averages: Records,  # (tracks, axes) of Averages
    motions: Records,  # (outputs, axes) of Motion
) -> None:
    dt, line, positions = window.step_s, window.line, estimates["position"]
    for span in spans:
        for i in range(span.stop - span.first):
            is_parked = _is_parked(estimates[span.first + i], averages[span.track])
            for axis in range(estimates.shape[1]):
                past, mean = estimates[:, axis], averages[span.track, axis]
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

                speed = fit_line(positions[:, axis], row, 0, line).slope / dt
                newer = fit_line(positions[:, axis], row, 0, line // 2)
                motion.line_position, motion.recent_speed = value_at(newer, 0.0), newer.slope / dt
                seen = 1 / (step - window.steps + 1)
                mean.speed_3s += (speed - mean.speed_3s) * max(seen, min(1.0, dt / MANOEUVRE_S))
                mean.speed_10s += (speed - mean.speed_10s) * max(seen, min(1.0, dt / _WAVE_S))
                motion.line_speed = speed
                if is_parked:  # A filter that is made for driving follows the noise.
                    motion.position, motion.velocity, motion.speed = mean.lane, 0.0, 0.0
                motion.mean_speed_3s = mean.speed_3s - speed
                motion.mean_speed_10s = mean.speed_10s - speed
                motion.off_centre = motion.line_position - mean.centre
                motion.off_lane = motion.line_position - mean.lane
                side = math.copysign(1.0, now - mean.start)
                is_clear = abs(now - mean.start) > _CLEAR_M and side * speed > -_BACKING_M_S
                motion.direction = side if is_clear and axis == estimates.shape[1] - 1 else 0.0


@inlined
def _is_parked(estimates: Records, averages: Records) -> bool:
    """From one row's estimates and its track's averages, on every axis."""
    is_parked = True
    for now, mean in zip(estimates, averages):  # noqa: B905 (numba's zip has no strict)
        is_parked &= (now.position - mean.lane) ** 2 < _PARKED_VARIANCES * now.position_var
        is_parked &= now.speed**2 < _PARKED_VARIANCES * now.speed_var
    return is_parked


@inlined
def acceleration(motion: Motion, trend_s: float) -> float:
    return (motion.recent_speed - motion.line_speed) / trend_s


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


# The filter's velocity is prompt, and the line's is steady. The first has a share that grows with
# the step, and counts alone from this step on, where the line reaches far back.
_PROMPT_FROM_S = 0.4


class Heading(Record):
    east: float
    north: float


def turn_to_heading(rows: Rows) -> None:
    """Fill `headings`, and turn `motion` into that frame."""
    held = rows.memory.by_track("heading", Heading)
    prompt_share = min(1.0, rows.design.step_s / _PROMPT_FROM_S)
    _turn(rows.spans, rows.design.window, prompt_share, held, rows.motion, rows.headings)


@kernel
def _turn(
    spans: Records, window: int, prompt: float, held: Records, motion: Records, headings: Floats
) -> None:
    for span in spans:
        own = held[span.track]
        for i in range(span.stop - span.first):
            out = span.out + i
            x, y = motion[out, 0], motion[out, 1]
            east = prompt * x.speed + (1 - prompt) * x.recent_speed
            north = prompt * y.speed + (1 - prompt) * y.recent_speed
            speed = math.sqrt(east * east + north * north)
            steady = math.sqrt(x.line_speed**2 + y.line_speed**2)
            if span.step + i >= window and min(speed, 2 * steady) > STANDING_M_S:
                own.east, own.north = east / speed, north / speed
            # A vehicle that has not yet moved has no heading, and takes the map's axes.
            y.direction = 1.0 if own.east or own.north else 0.0
            headings[out, 0], headings[out, 1] = own.east, own.north if y.direction else 1.0
            east, north = headings[out]
            x.speed, y.speed = into_frame(x.speed, y.speed, east, north)
            x.line_speed, y.line_speed = into_frame(x.line_speed, y.line_speed, east, north)
            x.recent_speed, y.recent_speed = into_frame(x.recent_speed, y.recent_speed, east, north)
            x.mean_speed_3s, y.mean_speed_3s = into_frame(
                x.mean_speed_3s, y.mean_speed_3s, east, north
            )
            x.mean_speed_10s, y.mean_speed_10s = into_frame(
                x.mean_speed_10s, y.mean_speed_10s, east, north
            )
            x.off_centre, y.off_centre = into_frame(x.off_centre, y.off_centre, east, north)
            x.off_lane, y.off_lane = into_frame(x.off_lane, y.off_lane, east, north)


def turn_columns(rows: Rows, columns: list[Floats]) -> None:
    """Turn features that are vectors on the map into the frame, if the design has one."""
    if rows.design.turns:
        _turn_columns(rows.spans, rows.headings, *columns)


@kernel
def _turn_columns(spans: Records, headings: Floats, x: Floats, y: Floats) -> None:
    for span in spans:
        for out in range(span.out, span.out + span.stop - span.first):
            for c in range(x.shape[1]):
                x[out, c], y[out, c] = into_frame(
                    x[out, c], y[out, c], headings[out, 0], headings[out, 1]
                )
