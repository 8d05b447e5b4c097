"""Undoing a lag and a lever arm of the external sensor.

With a lag L it reports where the vehicle was L earlier, and with a lever arm it sees another point
of the vehicle than the local sensor does. With v the velocity, u its direction and r the direction
to the right of that, it reads about

    external = position - L v + forward u + right r

The streams cannot tell whose a negative L is. It is taken for an external clock that is behind,
unless it is small and the external sensor is the more trustworthy. Then it is the local sensor's
lag, and is undone on that sensor.
"""

import math
from typing import NamedTuple

import numpy as np

from cofilter.predictors.filtering import fusion
from cofilter.predictors.filtering.arrivals import Arrivals, Timing
from cofilter.predictors.filtering.gate import Gate
from cofilter.support.compiled import Floats, Ints, Record, Records, kernel
from cofilter.support.geometry import onto_map

# Slower than this, a vehicle keeps its last direction. Its velocity is smoothed for that.
MOVING_M_S, _STEADYING_S = 1.5, 0.3
# A vehicle's own sensor takes up to about this long over a sample.
LOCAL_LAG_S = 0.18
# A new estimate is eased in over this long, so that the filter does not take it for a jump.
_EASING_S = 1.0
# This noise is loose enough to give a velocity from any pair of sensors, in m^2/s^3, m^2 and s.
_ANY_MOTION = 3.0
_ANY_SENSORS = {"offset_var": 25.0} | {
    sensor + name: value
    for sensor in ("", "external_")
    for name, value in (("noise_var", 0.1), ("drift_var", 0.5), ("drift_time_s", 30.0))
}


class Alignment(Record):
    lag_s: float
    forward_m: float
    right_m: float


class Shifts(NamedTuple):
    """What is carried from call to call."""

    by_row: Floats  # (rows, 2, axes): what each step's local and external samples are moved by
    directions: Floats  # (tracks, 2, axes): a smoothed velocity, and its last clear direction
    in_use: Floats  # (tracks, fields of Alignment)

    @classmethod
    def none(cls, arrivals: Arrivals, tracks: int) -> "Shifts":
        rows, axes = arrivals.local.shape
        by_row, directions = np.zeros((rows, 2, axes)), np.zeros((tracks, 2, axes))
        return cls(by_row, directions, np.zeros((tracks, Alignment.width())))


def is_small_lead(lag_s: Floats) -> np.ndarray:
    """Whether the external sensor is ahead by no more than the local one may lag."""
    return (lag_s > -LOCAL_LAG_S) & (lag_s < 0)


def rough_noises(axes: int) -> Records:
    return fusion.told_noises([_ANY_MOTION] * axes, **_ANY_SENSORS)


def rough_velocities(arrivals: Arrivals, spans: Records, timing: Timing) -> Floats:
    noises = rough_noises(arrivals.local.shape[1])
    return fusion.follow_told(arrivals, spans, timing, noises, gate=Gate.at(timing.step_s))["speed"]


def aligned(arrivals: Arrivals, spans: Records, timing: Timing, known: Records) -> Arrivals:
    """Whole tracks, with one known `Alignment` undone."""
    shifts = Shifts.none(arrivals, len(spans))
    velocities = rough_velocities(arrivals, spans, timing)
    in_force = (
        known.view(float).reshape(1, 1, -1),
        np.zeros(1, bool),
        np.zeros(len(velocities), np.int64),
    )
    find_shifts(spans, velocities, in_force, timing.step_s, shifts)
    moved = arrivals._replace(local=arrivals.local.copy(), external=arrivals.external.copy())
    shift_samples(spans, shifts.by_row, timing.max_age, arrivals, moved)
    return moved


@kernel
def find_shifts(
    spans: Records,
    velocities: Floats,
    in_force: tuple[Floats, np.ndarray, Ints],
    step_s: float,
    shifts: Shifts,
) -> None:
    """`in_force` has the fields of `Alignment` by block and fold of vehicles, whether each block's
    lag is local, and each row's block.
    """
    axes, (by_block, is_local_lag, block_of) = velocities.shape[1], in_force
    for span in spans:
        steady, direction = shifts.directions[span.track, 0], shifts.directions[span.track, 1]
        in_use, fold = shifts.in_use[span.track], span.vehicle % by_block.shape[1]
        for row in range(span.first, span.stop):
            own, into, speed = by_block[block_of[row], fold], shifts.by_row[row], 0.0
            into[:] = 0.0
            if not (own[0] or own[1] or own[2]):
                in_use[:] = 0.0
                continue
            share = 1.0 if span.step + row == span.first else min(1.0, step_s / _EASING_S)
            for i, wanted in enumerate(own):
                in_use[i] += share * (wanted - in_use[i])
            lag_s, forward_m, right_m = in_use
            is_local = int(is_local_lag[block_of[row]] and own[0] < 0)
            for axis in range(axes):
                velocity = velocities[row, axis]
                news = (0.0 if math.isnan(velocity) else velocity) - steady[axis]
                steady[axis] += news * min(1.0, step_s / _STEADYING_S)
                speed = math.hypot(speed, steady[axis])
            for axis in range(axes):
                if speed > MOVING_M_S:
                    direction[axis] = steady[axis] / speed
                into[1 - is_local, axis] = (1 - 2 * is_local) * lag_s * velocities[row, axis]
                into[1, axis] -= forward_m * direction[axis]
            if axes == 2:
                x, y = onto_map(right_m, 0.0, direction[0], direction[1])
                into[1, 0], into[1, 1] = into[1, 0] - x, into[1, 1] - y


@kernel
def shift_samples(
    spans: Records, shifts: Floats, max_age: int, given: Arrivals, into: Arrivals
) -> None:
    for span in spans:
        for now in range(span.first, span.stop):
            for axis in range(shifts.shape[2]):
                into.local[now, axis] = given.local[now, axis] + shifts[now, 0, axis]
                for place in range(given.external.shape[1]):
                    is_on_track = span.step + now - span.first - max_age + place >= 0
                    shift = shifts[now - max_age + place, 1, axis] if is_on_track else 0.0
                    into.external[now, place, axis] = given.external[now, place, axis] + shift
