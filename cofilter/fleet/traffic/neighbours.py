"""The traffic around a vehicle on any road, from other vehicles' recent reports.

Reports are chained by square of the map, newest first, so a probe reads only those nearby.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from cofilter.fleet.forecast.motion import Heading
from cofilter.fleet.traffic import waves
from cofilter.fleet.traffic.probes import Probe
from cofilter.fleet.traffic.waves import Window
from cofilter.predictors.filtering.memory import ArrayStore
from cofilter.support.compiled import Floats, Ints, Records, allocating_kernel, inlined, kernel
from cofilter.support.geometry import STANDING_M_S, offset_on_arc
from cofilter.support.indexing import place_of, table_of

# A report counts for this long, and fades over it.
MEMORY_S = 4.0
_SQUARE_M, _FARTHEST_M = 40.0, 150.0
# These are half the widths of a lane and of a carriageway, where their weights end.
_LANE_M, _CARRIAGEWAY_M = 2.8, 12.0
# Two vehicles go the same way if the cosine between their headings is above this. They cross if
# its size is below the next.
_SAME_WAY, _CROSSING = 0.5, 0.7
# Vehicles this near show what a signal does: those beside, and those that cross ahead.
_BESIDE_M, _JUNCTION_M = 20.0, 30.0
NAMES = (*waves.NAMES, "beside", "crossing")
_BESIDE, _CROSSES = len(waves.NAMES), len(waves.NAMES) + 1


@kernel
def orient(probes: Records, held: Records) -> None:
    """Give each probe its vehicle's heading, which is kept while it stands."""
    for probe in probes:
        own, speed = held[probe.track], math.hypot(probe.x_speed, probe.y_speed)
        if probe.weight and speed > 1.5 * STANDING_M_S:
            own.east, own.north = probe.x_speed / speed, probe.y_speed / speed
        probe.east, probe.north = own.east, own.north
        probe.weight *= own.east != 0 or own.north != 0


class Neighbours:
    """The recent reports of one road."""

    names, memory_s = NAMES, 5 * MEMORY_S  # Slow data are remembered for two steps.

    @staticmethod
    def prepare(probes: Records, step_s: float, by_track: ArrayStore) -> None:
        orient(probes, by_track("probed_heading", Heading))

    def __init__(self, step_s: float) -> None:
        self._step_s, self.kept = step_s, Probe.zeros(0)
        self._memory = max(2, round(MEMORY_S / step_s))

    def listen(self, reports: Records, probes: Records, ticks: Ints) -> Floats:
        heard = np.zeros((len(probes), len(NAMES), Window.width()))
        if len(probes):
            arrived = reports[: np.searchsorted(reports["arrival"], ticks[-1], "right")]
            known = np.concatenate([self.kept, arrived]) if len(arrived) else self.kept
            squares = _key(*(np.floor(known[axis] / _SQUARE_M).astype(np.int64) for axis in "xy"))
            given = _NearbyReports(known, squares, probes, ticks, self._step_s, self._memory)
            _listen(given, table_of(np.unique(squares))[0], Window.of(heard))
            self.kept = known[np.searchsorted(known["arrival"], ticks[-1] - self._memory) :]
        return heard


class _NearbyReports(NamedTuple):
    reports: Records  # by arrival
    squares: Ints
    probes: Records
    ticks: Ints
    step_s: float
    memory: int  # in steps


@register_jitable
def _key(column: Any, row: Any) -> Any:
    return (column << 32) + (row << 1) + 1


@allocating_kernel
def _listen(given: _NearbyReports, table: Ints, heard: Records) -> None:
    reports, filed = given.reports, 0
    newest, older = np.full(len(table), -1), np.empty(len(reports), np.int64)
    for p, probe in enumerate(given.probes):
        tick = given.ticks[p]
        while filed < len(reports) and reports[filed].arrival <= tick:
            place = place_of(table, given.squares[filed])
            older[filed], newest[place], filed = newest[place], filed, filed + 1
        if not probe.weight:
            continue
        speed = max(probe.x_speed * probe.east + probe.y_speed * probe.north, 0.0)
        # All that matters lies in a circle from just behind the vehicle to its last window.
        reach = min(_FARTHEST_M, waves.reach_m(speed))
        ahead, radius = 0.5 * (reach - _BESIDE_M), 0.5 * (reach + _BESIDE_M)
        x, y = probe.x + ahead * probe.east, probe.y + ahead * probe.north
        for column in _squares_around(x, radius):
            for row in _squares_around(y, radius):
                r = newest[place_of(table, _key(column, row))]
                while r >= 0 and tick - reports[r].arrival < given.memory:
                    other, age = reports[r], tick - reports[r].arrival
                    is_inside = (other.x - x) ** 2 + (other.y - y) ** 2 < radius**2
                    if is_inside and other.track != probe.track:
                        age_s = (tick - other.tick) * given.step_s
                        _hear(probe, speed, other, age_s, 1 - age / given.memory, heard[p])
                    r = older[r]
        for window in heard[p]:
            scale = 1 / (window.share + waves.FEW_REPORTS)
            window.share, window.speed = scale * window.share, scale * window.speed
            window.acceleration *= scale


@inlined
def _squares_around(middle: float, radius: float) -> range:
    first, last = (middle - radius) / _SQUARE_M, (middle + radius) / _SQUARE_M
    return range(math.floor(first), math.floor(last) + 1)


@inlined
def _hear(
    probe: Probe, speed: float, other: Probe, age_s: float, weight: float, windows: Records
) -> None:
    x, y = other.x - probe.x, other.y - probe.y
    alike = probe.east * other.east + probe.north * other.north
    if abs(alike) < _CROSSING:
        off = (x - _JUNCTION_M * probe.east) ** 2 + (y - _JUNCTION_M * probe.north) ** 2
        _add(windows[_CROSSES], other, weight * max(0.0, 1 - off / _JUNCTION_M**2))
    if alike < _SAME_WAY:
        return
    aside, ahead = offset_on_arc(x, y, probe.east + other.east, probe.north + other.north)
    weight *= max(0.0, 1 - (aside / _CARRIAGEWAY_M) ** 2)
    _add(windows[_BESIDE], other, weight * max(0.0, 1 - (ahead / _BESIDE_M) ** 2) ** 2)
    # The sender's state has since moved upstream with the waves.
    distance = ahead - waves.WAVE_M_S * age_s
    if weight and ahead > 0 and distance > 0:
        in_lane = max(0.0, 1 - (aside / _LANE_M) ** 2)
        for number in range(len(waves.WINDOWS_S)):
            near = weight * waves.nearness(distance, speed, number)
            _add(windows[number], other, near)
            _add(windows[len(waves.WINDOWS_S) + number], other, near * in_lane)


@inlined
def _add(window: Window, other: Probe, weight: float) -> None:
    window.share += weight
    window.speed += weight * (other.x_speed * other.east + other.y_speed * other.north)
    acceleration = other.x_acceleration * other.east + other.y_acceleration * other.north
    window.acceleration += weight * acceleration
