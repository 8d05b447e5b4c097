"""Twice a second, each vehicle takes a probe of its own motion from its local sensor.

With a probe it listens to the other vehicles, and if it is connected, it reports it to them.
"""

import math
from typing import NamedTuple

import numpy as np

from cofilter.filtering.arrivals import Timing
from cofilter.support.compiled import Floats, allocating_kernel, inlined, kernel
from cofilter.support.records import Record, Records

_PERIOD_S = 0.5
# A probe rests on lines through the last second and the one before it.
_LINE_S = 1.0
# A line's samples must have this share of the spread in time that a full second has.
_LEAST_SPREAD = 0.1


class Probe(Record):
    """The middle of the last second, on the first and the last axis: x and y."""

    row: int
    track: int  # No other track of the road has this number while the report counts.
    tick: int  # It was taken at this step of the road.
    arrival: int  # Its report reaches the others at this step.
    weight: float  # It is 1, or 0 where the probe failed for want of samples.
    x: float
    y: float
    x_speed: float
    y_speed: float
    x_acceleration: float
    y_acceleration: float
    earlier_y: float  # This is the middle of the second before.
    # A feature group that hears traffic notes what it needs of these. See `Traffic.prepare`.
    direction: float
    passed_m: float
    east: float
    north: float


class Pace(NamedTuple):
    step_s: float
    every: int  # steps between probes
    line: int  # steps in a line

    @classmethod
    def at(cls, step_s: float) -> "Pace":
        return cls(step_s, max(1, round(_PERIOD_S / step_s)), max(1, round(_LINE_S / step_s)))


def take_probes(spans: Records, x: Floats, y: Floats, pace: Pace) -> Records:
    """In the order of the rows, from local samples that are NaN where lost or wild."""
    return _taken(spans, x, y, pace, Probe.zeros(_count(spans, pace.every)))


def reports_of(probes: Records, ages: np.ndarray | int, timing: Timing) -> Records:
    """The reports that arrive in time. Each takes a step or more, so an instant has no order."""
    kept = np.flatnonzero((probes["weight"] != 0) & (ages <= timing.max_age))
    reports = probes.take(kept)
    reports["arrival"] = (probes["tick"] + np.maximum(ages, max(timing.delay, 1)))[kept]
    return reports


@kernel
def _count(spans: Records, every: int) -> int:
    count = 0
    for span in spans:
        count += len(range(span.first + -span.step % every, span.stop, every))
    return count


@allocating_kernel
def _taken(spans: Records, x: Floats, y: Floats, pace: Pace, probes: Records) -> Records:
    count = 0
    for span in spans:
        for row in range(span.first + -span.step % pace.every, span.stop, pace.every):
            probe, count = probes[count], count + 1
            probe.row, probe.track, probe.tick = row, span.track, span.tick + row - span.first
            if span.step + row - span.first < 2 * pace.line:
                continue
            probe.x, probe.x_speed = _line(x, row, pace)
            probe.y, probe.y_speed = _line(y, row, pace)
            probe.earlier_y, earlier_speed = _line(y, row - pace.line, pace)
            seconds = pace.line * pace.step_s
            probe.x_acceleration = (probe.x_speed - _line(x, row - pace.line, pace)[1]) / seconds
            probe.y_acceleration = (probe.y_speed - earlier_speed) / seconds
            probe.weight = 0.0 if math.isnan(probe.x + probe.y_acceleration) else 1.0
    return probes


@inlined
def _line(z: Floats, last: int, pace: Pace) -> tuple[float, float]:
    """The middle and the slope of a line through the second up to `last`. NaN from too few."""
    n = t = tt = total = moment = 0.0
    for back in range(pace.line + 1):
        if not math.isnan(z[last - back]):
            at = 0.5 * pace.line - back
            n, t, tt = n + 1, t + at, tt + at * at
            total, moment = total + z[last - back], moment + at * z[last - back]
    if n < 2 or n * tt - t * t < _LEAST_SPREAD * (n * pace.line) ** 2 / 12:
        return math.nan, math.nan
    slope = (n * moment - t * total) / (n * tt - t * t)
    return (total - slope * t) / n, slope / pace.step_s
