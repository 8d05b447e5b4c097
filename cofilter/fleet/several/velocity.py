"""The errors of a sensor that measures velocity.

Its white noise w shows in the second differences of its samples. Its integral over T seconds, less
the local sensor's move, has the mean square

    2 (local white noise) + w (its interval) T + 2 (local drift's rate) T + (its own drift) T^2

so windows of two lengths tell its own drift from the local sensor's.
"""

import math
from typing import Annotated

import numpy as np

from cofilter.predictors.filtering.arrivals import Timing
from cofilter.support.compiled import Floats, Ints, Record, Records, inlined, kernel

_WINDOWS_S = np.array([1.0, 4.0])
# Its samples are joined by straight lines over gaps of up to this long.
_LONGEST_GAP_S = 1.1
# Until it has shown its noise, it is taken to have this, in m^2/s^2, with the weight of one sample.
_FIRST_VAR = 1.0
# A drift is believed beyond this many standard errors of the mean square.
_STANDARD_ERRORS = 2.0
# A scale that is off by less than this share is left to the drift.
_LEAST_SCALE = 0.1
# Nothing in the sums tells how long the drifts last, so these are usual ones, in seconds.
DRIFT_TIME_S, LOCAL_DRIFT_TIME_S = 5.0, 30.0


class VelocitySums(Record):
    samples: float
    seconds: float
    near_squares: float  # of the second differences of neighbouring samples
    far_squares: float  # and of every other sample
    short_windows: float
    short_squares: float
    long_windows: float
    long_squares: float
    seen_squares: float  # of the local moves in the short windows
    moved_squares: float  # and of its own


class Integral(Record):
    """What one axis of one track carries from sample to sample."""

    last: Annotated[Floats, 5]  # the newest samples
    count: int
    step: int  # of the newest
    moved: float
    # For each window: the step at which it opened, or 0, and both sensors' places then.
    opened: Annotated[Floats, 2]
    local: Annotated[Floats, 2]
    integral: Annotated[Floats, 2]


@kernel
def add_velocity(
    spans: Records,
    samples: tuple[Floats, Floats],  # (rows,): local, and the velocity of the step that settles
    timing: Timing,
    block_of: Ints,
    integrals: Records,  # (tracks,)
    sums: Records,  # (blocks,) of VelocitySums
) -> None:
    for span in spans:
        own = integrals[span.track]
        for row in range(span.first, span.stop):
            step, speed, into = span.step + row - span.first, samples[1][row], sums[block_of[row]]
            if math.isnan(speed):
                continue
            gap_s, last = (step - own.step) * timing.step_s, own.last
            if gap_s > _LONGEST_GAP_S:
                own.count = 0
                own.opened[0] = own.opened[1] = 0.0
            # A sample is the mean velocity over the step before it.
            own.moved += speed * timing.step_s + 0.5 * (speed + last[0]) * (gap_s - timing.step_s)
            for back in range(len(last) - 1, 0, -1):
                last[back] = last[back - 1]
            last[0], own.count, own.step = speed, own.count + 1, step
            if own.count >= len(last):
                into.samples += 1
                into.seconds += gap_s
                into.near_squares += (last[0] - 2 * last[1] + last[2]) ** 2
                into.far_squares += (last[0] - 2 * last[2] + last[4]) ** 2
            local = samples[0][row - timing.max_age]
            if not math.isnan(local):
                _close_windows(own, local, timing.step_s, into)


@inlined
def _close_windows(own: Integral, local: float, step_s: float, into: VelocitySums) -> None:
    for window in range(2):
        if own.opened[window]:
            if (own.step + 1.5 - own.opened[window]) * step_s < _WINDOWS_S[window]:
                continue
            seen, moved = local - own.local[window], own.moved - own.integral[window]
            if window == 0:
                into.short_windows += 1
                into.short_squares += (seen - moved) ** 2
                into.seen_squares += seen**2
                into.moved_squares += moved**2
            else:
                into.long_windows += 1
                into.long_squares += (seen - moved) ** 2
        own.opened[window], own.local[window], own.integral[window] = own.step + 1, local, own.moved


def wrong_scale(sums: Records) -> Floats:
    """From sums (..., axes): how many times the local sensor's moves its own are. That is NaN
    unless it is clearly not 1, as with km/h or a wrong sign.
    """
    seen, moved, apart = (sums[f"{n}_squares"].sum(axis=-1) for n in ("seen", "moved", "short"))
    both = (seen + moved - apart) / 2
    with np.errstate(all="ignore"):
        scale, left = moved / both, seen - both**2 / moved
    is_wrong = (2 * left < np.minimum(apart, seen)) & (np.abs(scale - 1) > _LEAST_SCALE)
    return np.where(is_wrong, scale, np.nan)


def velocity_errors(sums: Records, local_white: Floats) -> tuple[Floats, Floats, Floats]:
    """The variances of its white noise, of its drift, and of the local sensor's drift."""
    # The motion's share in the second differences at least doubles with the lag.
    near, far = sums["near_squares"] / 6, sums["far_squares"] / 6
    white = (np.clip(2 * near - far, near / 3, near) + _FIRST_VAR) / (sums["samples"] + 1)
    interval_s, rates = sums["seconds"] / np.maximum(sums["samples"], 1), []
    for name, seconds in zip(("short", "long"), _WINDOWS_S, strict=True):
        count = np.maximum(sums[f"{name}_windows"], 1)
        explained = 2 * local_white + white * interval_s * seconds
        chance = _STANDARD_ERRORS * np.sqrt(2 / count) * explained
        rates.append(np.maximum(sums[f"{name}_squares"] / count - explained - chance, 0) / seconds)
    drift = np.maximum(rates[1] - rates[0], 0) / np.diff(_WINDOWS_S)
    local_rate = np.maximum(rates[1] - drift * _WINDOWS_S[1], 0) / 2
    return white, drift, local_rate * LOCAL_DRIFT_TIME_S
