"""The traffic ahead, from other vehicles' reports of their own speed.

Congestion moves upstream at about 5 m/s, so reports are pooled in cells of the coordinate
u = y + 5 t, along which a traffic state stays put. This is a causal form of Treiber and Helbing's
adaptive smoothing. Twice a second each vehicle takes a probe of its own motion from its local
sensor. With it, the vehicle reads the cells ahead, and if it is connected, reports it.
"""

import math
from typing import NamedTuple

import numpy as np

from cofilter.predictors.fleet.features import SPEED
from cofilter.predictors.spans import FIRST, OUT, STATE, STEP, STOP, Timing
from cofilter.support.compiled import Floats, Ints, inlined, kernel

WAVE_M_S, FADE_S, PERIOD_S = 5.0, 10.0, 0.5
# Older reports have faded to rounding.
MEMORY_S = 20 * FADE_S
_CELL_M, _LANE_CELL_M, _HEADED_M = 10.0, 2.5, 5.0
# A window lies where the vehicle will be in u after this long, at its present speed.
WINDOWS_S = (1.5, 3.5, 7.0)
_FARTHEST_M = 250.0
_FEW_REPORTS = 0.5

# Columns of a probe. TICK is its step on the road. CLEAR_M is the largest u that the vehicle has
# had: it reads only cells beyond that, and so never hears itself.
ROW, TICK, HEADING, ACROSS_M, ALONG_M, SPEED_M_S, ACCELERATION, CLEAR_M = range(8)
# A report is a probe with the step at which it arrives, and a weight.
ARRIVAL, WEIGHT = 8, 9
PROBE, REPORT = 8, 10
# A prober's state: its first position, whether it has one, and the largest u in each direction.
_START, _STARTED, _FARTHEST = 0, 1, 2
STATE_SIZE = 4

# What is heard, for each window over all lanes and then for each over the own lane.
_SHARE, _SHARED_SPEED, _SHARED_ACCELERATION = range(3)
HEARD = (2 * len(WINDOWS_S), 3)
NAMES = [
    f"{lanes}_{seconds:g}s_{what}"
    for lanes in ("traffic", "lane")
    for seconds in WINDOWS_S
    for what in ("faster", "accelerating", "much_faster")
]
_ALL_LANES = 1 << 20
_COUNT, _SPEEDS, _ACCELERATIONS, _UPDATED = range(4)


def period(step_s: float) -> int:
    """The steps between a vehicle's probes."""
    return max(1, round(PERIOD_S / step_s))


@inlined
def _line(z: Floats, last: int, steps: int, dt: float) -> tuple[float, float]:
    """The middle and slope of a line through z[last - steps .. last]. NaN from too few."""
    n = t = tt = total = moment = 0.0
    for back in range(steps + 1):
        if not math.isnan(z[last - back]):
            at = 0.5 * steps - back
            n, t, tt = n + 1, t + at, tt + at * at
            total, moment = total + z[last - back], moment + at * z[last - back]
    if n < 2 or n * tt - t * t < 0.1 * (n * steps) ** 2 / 12:
        return math.nan, math.nan
    slope = (n * moment - t * total) / (n * tt - t * t)
    return (total - slope * t) / n, slope / dt


@kernel
def take_probes(
    across: Floats,  # (rows,): local samples, NaN where lost or wild
    along: Floats,  # (rows,)
    spans: Ints,  # (tracks, 5)
    first_ticks: Ints,  # (tracks,): the road's step at each span's first row
    every: int,
    step_s: float,
    states: Floats,  # (tracks, STATE_SIZE)
    one_way: bool,  # whether all go forward, so that none need look further back to know
) -> Floats:
    """Shape (probes, PROBE), in the order of the rows. HEADING is 0 where one has failed."""
    second = max(1, round(1 / step_s))
    probes, count = np.zeros((((spans[:, STOP] - spans[:, FIRST]) // every + 1).sum(), PROBE)), 0
    for track in range(len(spans)):
        span = spans[track]
        state = states[span[STATE]]
        for row in range(span[FIRST] + -span[STEP] % every, span[STOP], every):
            probe, count = probes[count], count + 1
            probe[ROW] = span[OUT] + row - span[FIRST]
            probe[TICK] = first_ticks[track] + row - span[FIRST]
            if span[STEP] + row - span[FIRST] < 2 * second:
                continue
            position, speed = _line(along, row, second, step_s)
            earlier, slower = _line(along, row - second, second, step_s)
            lane = _line(across, row, second, step_s)[0]
            if math.isnan(speed + slower + lane):
                continue
            if not state[_STARTED]:
                state[_START], state[_STARTED], state[_FARTHEST:] = earlier, 1.0, -math.inf
            heading = 1.0 if one_way else math.copysign(1.0, position - state[_START])
            if not one_way and (abs(position - state[_START]) < _HEADED_M or heading * speed < -2):
                continue
            u = heading * position + WAVE_M_S * (probe[TICK] - 0.5 * second) * step_s
            side = _FARTHEST + (heading > 0)
            state[side] = max(state[side], u)
            probe[HEADING], probe[ACROSS_M], probe[ALONG_M] = heading, heading * lane, u
            probe[SPEED_M_S], probe[CLEAR_M] = heading * speed, state[side]
            probe[ACCELERATION] = heading * (speed - slower) / (second * step_s)
    return probes[:count]


@kernel
def reports_of(probes: Floats, ages: Ints, timing: Timing) -> Floats:
    """Those that arrive in time. Each takes a step or more, so an instant needs no order."""
    reports, count = np.empty((len(probes), REPORT)), 0
    for p in range(len(probes)):
        if probes[p, HEADING] != 0 and ages[p] <= timing.max_age:
            for column in range(PROBE):
                reports[count, column] = probes[p, column]
            reports[count, ARRIVAL] = probes[p, TICK] + max(ages[p], timing.delay, 1)
            reports[count, WEIGHT], count = 1.0, count + 1
    return reports[:count]


class Cells(NamedTuple):
    """A hash table with open addressing. A key of 0 is a free place."""

    keys: Ints  # (places,), a power of two
    sums: Floats  # (places, 4)


def no_cells(places: int = 1024) -> Cells:
    return Cells(np.zeros(places, dtype=np.int64), np.zeros((places, 4)))


@inlined
def _key(heading: float, cell: int, lane: int) -> int:
    return (((cell << 22) + lane + _ALL_LANES) << 2) + (3 if heading > 0 else 1)


@inlined
def _place(keys: Ints, key: int) -> int:
    mask = len(keys) - 1
    place = np.int64((np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(36)) & mask
    while keys[place] != 0 and keys[place] != key:
        place = (place + 1) & mask
    return int(place)


@kernel
def _renewed(cells: Cells, oldest_tick: float) -> tuple[Cells, int]:
    """A table with room to spare, without the cells that have faded; and its number of cells."""
    living = np.flatnonzero((cells.keys != 0) & (cells.sums[:, _UPDATED] >= oldest_tick))
    places = 1024
    while places < 4 * len(living):
        places *= 2
    keys, sums = np.zeros(places, dtype=np.int64), np.zeros((places, 4))
    for old in living:
        place = _place(keys, cells.keys[old])
        keys[place] = cells.keys[old]
        for column in range(4):
            sums[place, column] = cells.sums[old, column]
    return Cells(keys, sums), len(living)


@kernel
def listen(
    cells: Cells,
    filled: int,  # how many of its places are taken
    reports: Floats,  # (reports, REPORT), by arrival; none later than the last probe
    probes: Floats,  # (probes, PROBE), by tick
    step_s: float,
    faded: Floats,  # (steps,): what is left of a report at each age; the last is 0
    heard: Floats,  # (probes, *HEARD), zeros
) -> tuple[Cells, int]:
    """Pool each report when it arrives, and let each probe read what lies ahead of it."""
    keys, sums, pooled, oldest = cells.keys, cells.sums, 0, len(faded) - 1
    found, centres, widths = np.zeros((2, 3)), np.zeros(len(WINDOWS_S)), np.zeros(len(WINDOWS_S))
    for p in range(len(probes)):
        tick = probes[p, TICK]
        while pooled < len(reports) and reports[pooled, ARRIVAL] <= tick:
            r, pooled = pooled, pooled + 1
            now = reports[r, ARRIVAL]
            if 2 * filled > len(keys):
                (keys, sums), filled = _renewed(Cells(keys, sums), now - oldest)
            cell, lane = (
                math.floor(reports[r, ALONG_M] / _CELL_M),
                reports[r, ACROSS_M] / _LANE_CELL_M,
            )
            left = math.floor(lane)
            weight = reports[r, WEIGHT] * faded[min(int(now - reports[r, TICK]), oldest)]
            for strip, share in (
                (_ALL_LANES, 1.0),
                (left, 1 + left - lane),
                (left + 1, lane - left),
            ):
                key = _key(reports[r, HEADING], cell, strip)
                at = _place(keys, key)
                if keys[at] == 0:
                    keys[at], sums[at, _UPDATED], filled = key, now, filled + 1
                kept, added = faded[min(int(now - sums[at, _UPDATED]), oldest)], weight * share
                sums[at, _COUNT] = kept * sums[at, _COUNT] + added
                sums[at, _SPEEDS] = kept * sums[at, _SPEEDS] + added * reports[r, SPEED_M_S]
                sums[at, _ACCELERATIONS] = (
                    kept * sums[at, _ACCELERATIONS] + added * reports[r, ACCELERATION]
                )
                sums[at, _UPDATED] = now
        heading = probes[p, HEADING]
        if heading == 0:
            continue

        lane = probes[p, ACROSS_M] / _LANE_CELL_M
        left, pace = math.floor(lane), max(probes[p, SPEED_M_S], 0.0) + WAVE_M_S
        for window in range(len(WINDOWS_S)):
            centres[window] = 5 + pace * WINDOWS_S[window]
            widths[window] = 1 / (20 + 0.55 * centres[window])
        reach = min(_FARTHEST_M, centres[-1] + 1 / widths[-1])
        first = math.floor(probes[p, CLEAR_M] / _CELL_M) + 1
        for cell in range(first, math.floor((probes[p, ALONG_M] + reach) / _CELL_M) + 1):
            found[:] = 0.0
            for strip, share in (
                (_ALL_LANES, 1.0),
                (left, 1 + left - lane),
                (left + 1, lane - left),
            ):
                at = _place(keys, _key(heading, cell, strip))
                if keys[at] != 0:
                    weight = share * faded[min(int(tick - sums[at, _UPDATED]), oldest)]
                    for column in range(3):
                        found[int(strip != _ALL_LANES), column] += weight * sums[at, column]
                elif strip == _ALL_LANES:
                    break
            distance = (cell + 0.5) * _CELL_M - probes[p, ALONG_M]
            for window in range(len(WINDOWS_S)):
                near = max(0.0, 1 - ((distance - centres[window]) * widths[window]) ** 2) ** 2
                for lanes in range(2):
                    for column in range(3):
                        heard[p, lanes * len(WINDOWS_S) + window, column] += (
                            near * found[lanes, column]
                        )
        for window in range(2 * len(WINDOWS_S)):
            scale = 1 / (heard[p, window, _COUNT] + _FEW_REPORTS)
            heard[p, window, _SHARE] *= scale
            heard[p, window, _SHARED_SPEED] *= heading * scale
            heard[p, window, _SHARED_ACCELERATION] *= heading * scale
    return Cells(keys, sums), filled


def fading(step_s: float) -> Floats:
    return np.append(np.exp(-np.arange(round(MEMORY_S / step_s)) * step_s / FADE_S), 0)


def hear(reports: Floats, probes: Floats, step_s: float) -> Floats:
    """What each probe of one recording reads, in any order: (probes, *HEARD)."""
    order, heard = np.argsort(probes[:, TICK], kind="stable"), np.zeros((len(probes), *HEARD))
    if (np.diff(reports[:, ARRIVAL]) < 0).any():
        reports = reports.take(np.argsort(reports[:, ARRIVAL], kind="stable"), axis=0)
    listen(no_cells(), 0, reports, probes[order], step_s, fading(step_s), heard)
    heard[order] = heard.copy()
    return heard


@kernel
def describe_traffic(
    heard: Floats,  # (probes, *HEARD)
    outputs: Ints,  # (n,): the rows to fill
    latest: Ints,  # (n,): the newest probe of each
    motion: Floats,  # (MOTION, outputs)
    column: int,
    rows: Floats,  # (outputs, columns)
) -> None:
    """Each window's mean less the vehicle's own speed, shrunk to 0 where reports are few."""
    for i in range(len(outputs)):
        out, probe = outputs[i], latest[i]
        for window in range(heard.shape[1]):
            faster = (
                heard[probe, window, _SHARED_SPEED]
                - heard[probe, window, _SHARE] * motion[SPEED, out]
            )
            at = column + 3 * window
            rows[out, at] = 0.5 * faster
            rows[out, at + 1] = heard[probe, window, _SHARED_ACCELERATION]
            rows[out, at + 2] = faster / (1 + 0.5 * abs(faster))
