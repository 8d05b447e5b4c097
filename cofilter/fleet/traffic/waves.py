"""The traffic ahead on a straight road, pooled from other vehicles' reports.

Congestion moves upstream at a steady speed, so a state of traffic stays put in the coordinate
u = y + speed t. Reports are pooled in cells of u, by lane and direction. This is a causal form of
Treiber and Helbing's adaptive smoothing, and its cost grows with the rows, not with their pairs.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cofilter.fleet.traffic.probes import Pace, Probe
from cofilter.predictors.filtering.memory import ArrayStore
from cofilter.support.compiled import Floats, Ints, Record, Records, inlined, kernel
from cofilter.support.indexing import place_of, table_of

# Waves of congestion run at 15 to 20 km/h everywhere, and keep their shape for about 10 s.
WAVE_M_S, _FADE_S = 5.0, 10.0
# Older reports have faded to rounding.
MEMORY_S = 20 * _FADE_S
# A cell is about a queued car long, and narrower than a lane.
_CELL_M, _STRIP_M = 10.0, 2.5
# A window lies where the vehicle will be in u after this long, a car's length further on. It
# reaches this far to each side, plus this share of its distance. Nothing beyond 250 m matters.
WINDOWS_S, _CAR_M, _REACH_M, _REACH_SHARE, _FARTHEST_M = (1.5, 3.5, 7.0), 5.0, 20.0, 0.55, 250.0
# A window's means are shrunk to zero as if by this many reports that say nothing.
FEW_REPORTS = 0.5
# A vehicle's direction is clear after this far, unless it is backing at this speed.
_CLEAR_M, _BACKING_M_S = 5.0, 2.0
_ALL_LANES = 1 << 20


class Window(Record):
    """What a probe hears in one window: first of all lanes for each, and then of its own lane."""

    share: float  # It is near 1 where there are many reports.
    speed: float  # These two are means, times the share.
    acceleration: float


NAMES = tuple(f"{lanes}_{seconds:g}s" for lanes in ("traffic", "lane") for seconds in WINDOWS_S)
WINDOWS = len(NAMES)


class WaveCourse(Record):
    """What a track carries from probe to probe."""

    has_begun: bool
    start_m: float
    passed_forward_m: float  # These are the largest u that it has had in each direction.
    passed_backward_m: float


class Cell(Record):
    """Faded sums of the reports."""

    count: float
    speeds: float
    accelerations: float
    tick: int  # They were last faded at this step.


@kernel
def orient(probes: Records, pace: Pace, courses: Records, is_one_way: bool) -> None:
    """Note each probe's direction, and the largest u that its vehicle has had. A vehicle reads
    only the cells beyond that, and so never hears itself.
    """
    for probe in probes:
        course = courses[probe.track]
        if probe.weight and not course.has_begun:
            course.has_begun, course.start_m = True, probe.earlier_y
            course.passed_forward_m = course.passed_backward_m = -math.inf
        moved = probe.y - course.start_m
        probe.direction = 1.0 if is_one_way else math.copysign(1.0, moved)
        is_backing = probe.direction * probe.y_speed < -_BACKING_M_S
        if not is_one_way and (abs(moved) < _CLEAR_M or is_backing):
            probe.weight = 0.0
        if probe.weight and probe.direction > 0:
            probe.passed_m = course.passed_forward_m = max(course.passed_forward_m, _u(probe, pace))
        elif probe.weight:
            passed_m = max(course.passed_backward_m, _u(probe, pace))
            probe.passed_m = course.passed_backward_m = passed_m


class Cells(NamedTuple):
    keys: Ints  # a hash table
    sums: Records  # of Cell, in the same places
    filled: Ints  # (1,): how many places are taken


class Waves:
    """The cells of one road."""

    names, memory_s = NAMES, MEMORY_S  # No report matters for longer than this.

    @staticmethod
    def prepare(probes: Records, step_s: float, by_track: ArrayStore) -> None:
        """Note in new probes what this medium needs of their tracks' past."""
        orient(probes, Pace.at(step_s), by_track("course", WaveCourse), False)

    def __init__(self, step_s: float) -> None:
        self._pace, self.kept = Pace.at(step_s), self.cells_of(np.zeros(0, int), Cell.zeros(0))
        ages_s = np.arange(round(MEMORY_S / step_s)) * step_s
        self._left_at_age = np.append(np.exp(-ages_s / _FADE_S), 0)

    @staticmethod
    def cells_of(keys: Ints, sums: Records) -> tuple[Any, ...]:
        """The fields of `Cells`."""
        table, places = table_of(keys)
        cells = Cells(table, Cell.zeros(len(table)), np.array([len(keys)]))
        cells.sums[places] = sums
        return tuple(cells)

    def listen(self, reports: Records, probes: Records, ticks: Ints) -> Floats:
        """Pool the reports in their order of arrival, and let each probe read at its tick."""
        heard, done = np.zeros((len(probes), WINDOWS, Window.width())), np.zeros(2, np.int64)
        given = _WaveReports(reports, probes, ticks, self._pace, self._left_at_age)
        while not _listen(given, Cells(*self.kept), Window.of(heard), done):
            keys, sums, _ = self.kept
            oldest = reports[done[0]]["arrival"] - len(self._left_at_age)
            living = (keys != 0) & (sums["tick"] > oldest)
            self.kept = self.cells_of(keys[living], sums[living])
        return heard


class _WaveReports(NamedTuple):
    reports: Records
    probes: Records
    ticks: Ints
    pace: Pace
    left_at_age: Floats


@kernel
def _listen(given: _WaveReports, cells: Cells, heard: Records, done: Ints) -> bool:
    """Go on from the counts of reports and probes that are `done`. False if the cells are full."""
    reports = given.reports
    for p in range(done[1], len(given.probes)):
        while done[0] < len(reports) and reports[done[0]].arrival <= given.ticks[p]:
            if 2 * cells.filled[0] > len(cells.keys):
                return False
            _pool(reports[done[0]], given, cells)
            done[0] += 1
        if given.probes[p].weight:
            _read(given.probes[p], given.ticks[p], given, cells, heard[p])
        done[1] += 1
    return True


@inlined
def _u(probe: Probe, pace: Pace) -> float:
    return probe.direction * probe.y + WAVE_M_S * (probe.tick - 0.5 * pace.line) * pace.step_s


@inlined
def _strips(probe: Probe) -> tuple[tuple[int, float], ...]:
    """All lanes, and the two strips nearest to the probe, each with the probe's share in it."""
    across = probe.direction * probe.x / _STRIP_M
    left = math.floor(across)
    return (_ALL_LANES, 1.0), (left, 1 + left - across), (left + 1, across - left)


@inlined
def _key(direction: float, cell: int, strip: int) -> int:
    return (((cell << 22) + strip + _ALL_LANES) << 2) + (3 if direction > 0 else 1)


@inlined
def _left(given: _WaveReports, age: int) -> float:
    return given.left_at_age[min(max(age, 0), len(given.left_at_age) - 1)]


@inlined
def _pool(report: Probe, given: _WaveReports, cells: Cells) -> None:
    along = math.floor(_u(report, given.pace) / _CELL_M)
    weight = report.weight * _left(given, report.arrival - report.tick)
    for strip, share in _strips(report):
        key = _key(report.direction, along, strip)
        place = place_of(cells.keys, key)
        cells.filled[0] += cells.keys[place] == 0
        cells.keys[place], cell, added = key, cells.sums[place], weight * share
        kept, signed = _left(given, report.arrival - cell.tick), added * report.direction
        cell.count = kept * cell.count + added
        cell.speeds = kept * cell.speeds + signed * report.y_speed
        cell.accelerations = kept * cell.accelerations + signed * report.y_acceleration
        cell.tick = report.arrival


@inlined
def reach_m(speed: float) -> float:
    """How far ahead the last window of a vehicle with this speed ends."""
    centre = _CAR_M + (speed + WAVE_M_S) * WINDOWS_S[-1]
    return min(_FARTHEST_M, centre + _REACH_M + _REACH_SHARE * centre)


@inlined
def nearness(distance: float, speed: float, window: int) -> float:
    """The weight in one window of a report that lies this far ahead in u."""
    centre = _CAR_M + (speed + WAVE_M_S) * WINDOWS_S[window]
    return max(0.0, 1 - ((distance - centre) / (_REACH_M + _REACH_SHARE * centre)) ** 2) ** 2


@inlined
def _read(probe: Probe, tick: int, given: _WaveReports, cells: Cells, windows: Records) -> None:
    u, speed = _u(probe, given.pace), max(probe.direction * probe.y_speed, 0.0)
    first = math.floor(probe.passed_m / _CELL_M) + 1
    for along in range(first, math.floor((u + reach_m(speed)) / _CELL_M) + 1):
        for strip, share in _strips(probe):
            place = place_of(cells.keys, _key(probe.direction, along, strip))
            if cells.keys[place] == 0:
                if strip == _ALL_LANES:
                    break
                continue
            cell, first_window = cells.sums[place], len(WINDOWS_S) * (strip != _ALL_LANES)
            left = share * _left(given, tick - cell.tick)
            for number in range(len(WINDOWS_S)):
                weight = left * nearness((along + 0.5) * _CELL_M - u, speed, number)
                window = windows[first_window + number]
                window.share += weight * cell.count
                window.speed += weight * cell.speeds
                window.acceleration += weight * cell.accelerations
    for window in windows:
        scale = 1 / (window.share + FEW_REPORTS)
        window.share *= scale
        window.speed *= probe.direction * scale
        window.acceleration *= probe.direction * scale
