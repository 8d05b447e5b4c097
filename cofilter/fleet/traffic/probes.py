"""Twice a second, each vehicle takes a probe of its own motion from its local sensor.

With a probe it listens to the other vehicles, and if it is connected, it reports it to them.
"""

import math
from typing import NamedTuple

import numpy as np

from cofilter.predictors.filtering.arrivals import NEVER, Timing, report_arrivals, report_steps
from cofilter.support.compiled import Floats, Record, Records, allocating_kernel, inlined
from cofilter.support.geometry import fit_line, value_at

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
    # The medium that pools the reports notes what it needs of these, in its `prepare`.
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
        return cls(step_s, report_steps(step_s), max(1, round(_LINE_S / step_s)))


def take_probes(spans: Records, x: Floats, y: Floats, pace: Pace) -> Records:
    """In the order of the rows, from local samples that are NaN where lost or outliers."""
    most = ((spans["stop"] - spans["first"]) // pace.every + 1).sum()
    return _taken(spans, x, y, pace, Probe.zeros(most))


def reports_of(probes: Records, ages: np.ndarray | int, timing: Timing) -> Records:
    """The reports that arrive in time."""
    arrivals = report_arrivals(probes["tick"], ages, timing)
    kept = np.flatnonzero((probes["weight"] != 0) & (arrivals != NEVER))
    reports = probes.take(kept)
    reports["arrival"] = arrivals[kept]
    return reports


@allocating_kernel
def _taken(spans: Records, x: Floats, y: Floats, pace: Pace, probes: Records) -> Records:
    count = 0
    for span in spans:
        for row in range(span.first + -span.step % pace.every, span.stop, pace.every):
            probe, count = probes[count], count + 1
            probe.row, probe.track, probe.tick = row, span.track, span.tick + row - span.first
            if span.step + row - span.first < 2 * pace.line:
                continue
            probe.x, probe.x_speed = _middle(x, row, pace)
            probe.y, probe.y_speed = _middle(y, row, pace)
            probe.earlier_y, earlier_speed = _middle(y, row - pace.line, pace)
            seconds = pace.line * pace.step_s
            probe.x_acceleration = (probe.x_speed - _middle(x, row - pace.line, pace)[1]) / seconds
            probe.y_acceleration = (probe.y_speed - earlier_speed) / seconds
            probe.weight = 0.0 if math.isnan(probe.x + probe.y_acceleration) else 1.0
    return probes[:count]


@inlined
def _middle(z: Floats, last: int, pace: Pace) -> tuple[float, float]:
    """The position and speed in the middle of the second up to `last`. NaN from too few samples."""
    line = fit_line(z, last, 0, pace.line)
    if line.samples < 2 or line.age_variance < _LEAST_SPREAD * pace.line**2 / 12:
        return math.nan, math.nan
    return value_at(line, 0.5 * pace.line), line.slope / pace.step_s
