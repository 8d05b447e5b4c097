"""Sums over the two streams from which each sensor's error follows, whatever the vehicle does.

With second differences Y and E of the streams at one lag, the motion cancels in Y - E. Its square
averages to both errors' shares together, and its product with Y to the local sensor's alone.
"""

import math

import numpy as np

from cofilter.predictors.spans import FIRST, STATE, STEP, STOP, Timing
from cofilter.support.compiled import Floats, Ints, inlined, kernel, summing_kernel

# In steps. They include multiples of the intervals of slower sensors.
BEND_LAGS = (1, 2, 3, 4, 5, 6, 10, 20, 30, 50, 80, 120)
# First differences of the disagreement, which tell a slow drift from a constant offset.
SHIFT_LAGS = (30, 60, 120, 200, 300)

# Columns of the sums' first rows, one for each of BEND_LAGS.
PAIRS, APART_SQUARES, LOCAL_APART, LOCAL_PAIRED_SQUARES = range(4)
LOCALS, LOCAL_SQUARES, EXTERNALS, EXTERNAL_SQUARES = range(4, 8)
# A row for each of SHIFT_LAGS follows, with the first two columns. The last is of the disagreement
# itself, and has two more.
TRACKS, APART_TOTAL = 2, 3
FIRST_SHIFT, LEVEL = len(BEND_LAGS), len(BEND_LAGS) + len(SHIFT_LAGS)
SHAPE = (LEVEL + 1, 8)

# A screen is a tracker that knows nothing of the noise, and learns how far samples usually stray.
_POSITION, _SPEED, _STRAY, _SEEN, _SILENT_STEPS, _STRIKES = range(6)
_SCREEN = 6
_EVER_PAIRED = 2 * _SCREEN
STATE_SIZE = _EVER_PAIRED + 1
_TRUSTED_FROM, _WILD_STRAYS, _WILD_M, _HARDEST_M_S2 = 5, 6.0, 0.7, 8.0


@inlined
def _screened(z: float, state: Floats, at: int, dt: float) -> float:
    """The sample, or NaN if it is wild or among the first, which cannot be judged."""
    state[at + _SILENT_STEPS] += 1
    if math.isnan(z):
        return z
    elapsed, seen, stray = dt * state[at + _SILENT_STEPS], state[at + _SEEN], state[at + _STRAY]
    expected = state[at + _POSITION] + elapsed * state[at + _SPEED]
    miss = z - expected
    reach = _WILD_STRAYS * stray + _WILD_M + _HARDEST_M_S2 * elapsed * elapsed
    if seen >= _TRUSTED_FROM and abs(miss) > reach:
        state[at + _STRIKES] += 1
        if state[at + _STRIKES] > 2:  # It has jumped for good.
            state[at + _SEEN] = 0.0
        return math.nan
    seen += 1
    # The gains of a line through all samples so far, and later through about the last seven.
    n = min(seen, 7.0)
    share = 1 / (n * (n + 1))
    state[at + _POSITION] = z if seen == 1 else expected + 2 * (2 * n - 1) * share * miss
    state[at + _SPEED] = 0.0 if seen == 1 else state[at + _SPEED] + 6 * share * miss / elapsed
    if seen > 2:
        state[at + _STRAY] += (abs(miss) - stray) / min(seen - 2, 50.0)
    state[at + _SEEN], state[at + _SILENT_STEPS], state[at + _STRIKES] = seen, 0.0, 0.0
    return z if seen > _TRUSTED_FROM else math.nan


@kernel
def screen(
    samples: Floats,  # (rows,)
    spans: Ints,  # (tracks, 5)
    age: int,  # the steps after which a sample is judged
    step_s: float,
    sensor: int,  # 0 for the local one, 1 for the external one
    states: Floats,  # (tracks, STATE_SIZE)
    screened: Floats,  # (rows,)
) -> None:
    for span in spans:
        state = states[span[STATE]]
        for now in range(span[FIRST] + max(0, age - span[STEP]), span[STOP]):
            screened[now - age] = _screened(samples[now - age], state, sensor * _SCREEN, step_s)


@summing_kernel
def add_sums(
    y: Floats,  # (rows,): the screened local samples
    e: Floats,  # (rows,): the screened external ones, or (0,) without that sensor
    spans: Ints,  # (tracks, 5)
    timing: Timing,
    slots: Ints,  # (rows,): each row's block, or (0,) if there is only one
    states: Floats,  # (tracks, STATE_SIZE)
    sums: Floats,  # (blocks, *SHAPE)
) -> None:
    """Each term joins the block in which its last sample settled."""
    age = timing.max_age
    for span in spans:
        start, origin, state = span[FIRST], span[FIRST] - span[STEP], states[span[STATE]]
        while start < span[STOP]:
            stop = start + 1
            while stop < span[STOP] and (not len(slots) or slots[stop] == slots[start]):
                stop += 1
            into = sums[slots[start] if len(slots) else 0]
            for place in range(len(BEND_LAGS)):
                lag = BEND_LAGS[place]
                _add_bends(y, max(start, origin + 2 * lag), stop, lag, into[place], LOCALS)
                if len(e):
                    first = max(start - age, origin + 2 * lag)
                    _add_bends(e, first, stop - age, lag, into[place], EXTERNALS)
                    _add_pairs(y, e, first, stop - age, lag, into[place])
            if len(e):
                _add_disagreement(y, e, origin, start - age, stop - age, state, into)
            start = stop


@inlined
def _add_bends(z: Floats, first: int, stop: int, lag: int, into: Floats, column: int) -> None:
    now, before, earlier = z[first:], z[max(0, first - lag) :], z[max(0, first - 2 * lag) :]
    count = squares = 0.0
    for i in range(stop - first):
        bend = now[i] - 2 * before[i] + earlier[i]
        count += 1.0 if bend == bend else 0.0
        squares += bend * bend if bend == bend else 0.0
    into[column] += count
    into[column + 1] += squares


@inlined
def _add_pairs(y: Floats, e: Floats, first: int, stop: int, lag: int, into: Floats) -> None:
    middle, oldest = max(0, first - lag), max(0, first - 2 * lag)
    y0, y1, y2, e0, e1, e2 = y[first:], y[middle:], y[oldest:], e[first:], e[middle:], e[oldest:]
    count = aparts = products = squares = 0.0
    for i in range(stop - first):
        bend = y0[i] - 2 * y1[i] + y2[i]
        apart = bend - (e0[i] - 2 * e1[i] + e2[i])
        paired = apart == apart
        count += 1.0 if paired else 0.0
        aparts += apart * apart if paired else 0.0
        products += bend * apart if paired else 0.0
        squares += bend * bend if paired else 0.0
    into[PAIRS] += count
    into[APART_SQUARES] += aparts
    into[LOCAL_APART] += products
    into[LOCAL_PAIRED_SQUARES] += squares


@inlined
def _add_disagreement(
    y: Floats, e: Floats, origin: int, first: int, stop: int, state: Floats, into: Floats
) -> None:
    for row in range(max(first, origin), stop):
        apart = e[row] - y[row]
        if math.isnan(apart):
            continue
        into[LEVEL, PAIRS] += 1
        into[LEVEL, APART_SQUARES] += apart * apart
        into[LEVEL, APART_TOTAL] += apart
        into[LEVEL, TRACKS] += 1 - state[_EVER_PAIRED]
        state[_EVER_PAIRED] = 1.0
        for place in range(len(SHIFT_LAGS)):
            earlier = row - SHIFT_LAGS[place]
            shift = apart - e[earlier] + y[earlier] if earlier >= origin else math.nan
            if not math.isnan(shift):
                into[FIRST_SHIFT + place, PAIRS] += 1
                into[FIRST_SHIFT + place, APART_SQUARES] += shift * shift


def observe(
    samples: tuple[Floats, Floats],  # local and external, each (rows,)
    screened: tuple[Floats, Floats],  # the same; the second is (0,) without that sensor
    spans: Ints,
    timing: Timing,
    slots: Ints,
    states: Floats,
    sums: Floats,
) -> None:
    """Screen the new samples of one axis, and add them to the sums."""
    for sensor, age in enumerate((0, timing.max_age)[: 1 + bool(len(screened[1]))]):
        screen(samples[sensor], spans, age, timing.step_s, sensor, states, screened[sensor])
    add_sums(*screened, spans, timing, slots, states, sums)


def no_states(tracks: int) -> Floats:
    return np.zeros((tracks, STATE_SIZE))
