"""The errors of a sensor that measures velocity.

Its white noise w shows in the second differences of its samples. Its integral over T seconds, less
the local sensor's move, has the mean square

    2 (local white noise) + w (its interval) T + 2 (local drift's rate) T + (its own drift) T^2

so windows of two lengths tell its own drift from the local sensor's.
"""

import math

import numpy as np

from cofilter.support.compiled import Floats, Ints, Record, Records, allocating_kernel

_WINDOWS_S = np.array([1.0, 4.0])
# Its samples are joined by straight lines over gaps of up to this long.
_LONGEST_GAP_S = 1.1
# Until it has shown its noise, it is taken to have this, in m^2/s^2, with the weight of one sample.
_FIRST_VAR = 1.0
# A drift is believed beyond this many standard errors of the mean square.
_STANDARD_ERRORS = 2.0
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


@allocating_kernel
def add_velocity(
    spans: Records,
    samples: Floats,  # (rows, 2): local and velocity, of the step that settles at each row
    step_s: float,
    block_of: Ints,
    sums: Records,  # (blocks,) of VelocitySums
) -> None:
    for span in spans:
        last, count, last_row, moved = np.zeros(5), 0, span.first, 0.0
        opened = np.full((2, 2), np.nan)  # each window's first row, and the difference there
        for row in range(span.first, span.stop):
            (local, speed), into = samples[row], sums[block_of[row]]
            if math.isnan(speed):
                continue
            gap_s = (row - last_row) * step_s
            if gap_s > _LONGEST_GAP_S:
                count, opened[:] = 0, np.nan
            # A sample is the mean velocity over the step before it.
            moved += speed * step_s + 0.5 * (speed + last[0]) * (gap_s - step_s)
            last[1:], count, last_row = last[:-1].copy(), count + 1, row
            last[0] = speed
            if count >= len(last):
                into.samples += 1
                into.seconds += gap_s
                into.near_squares += (last[0] - 2 * last[1] + last[2]) ** 2
                into.far_squares += (last[0] - 2 * last[2] + last[4]) ** 2
            for window in range(0 if math.isnan(local) else 2):
                elapsed_s = (row - opened[window, 0]) * step_s
                if elapsed_s < _WINDOWS_S[window] - 0.5 * step_s:
                    continue
                square = (local - moved - opened[window, 1]) ** 2
                if window == 0 and not math.isnan(square):
                    into.short_windows += 1
                    into.short_squares += square
                elif not math.isnan(square):
                    into.long_windows += 1
                    into.long_squares += square
                opened[window, 0], opened[window, 1] = row, local - moved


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
