"""The regression's features, in groups. Those of a vehicle's own sensors are here.

Every feature is relative to the vehicle's own position, so that all vehicles can share weights.
On a straight road it is also odd in the direction of travel, so that both carriageways can.
The scales inside `soft` and `fade` only say where a feature levels off. The regression mixes
several, so none has to be right.
"""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from cofilter.fleet.core.rows import Rows
from cofilter.fleet.forecast.motion import Lookback, turn_columns
from cofilter.support.compiled import Floats, Ints, Record, Records, inlined, kernel

# Older steps enter as means over ranges, which costs no accuracy and halves the weights to learn.
_HISTORY_EDGES = np.array([1, 2, 3, 4, 5, 7, 9, 12, 16, 21])
_HISTORY_SHARES = 1 / np.diff(_HISTORY_EDGES)
# Running sums start anew after this many rows, so that they stay small and exact.
_RESTART_ROWS = 256

# These are ranges of steps before the one that settles now.
_DISAGREEMENT_EDGES = np.array([0, 1, 2, 3, 4, 6, 8, 11, 15, 20])
_DISAGREEMENT_SHARES, _RING = 1 / np.diff(_DISAGREEMENT_EDGES), 31


class Group:
    def names(self, along: bool) -> list[str]:
        """Its columns on the axis along the direction of travel, or on another."""
        raise NotImplementedError

    def describe(self, rows: Rows, columns: list[Floats]) -> None:
        """Fill the spans' outputs in each axis's (outputs, names) array."""
        raise NotImplementedError


def steps_back(edges: Ints) -> list[str]:
    """Names for the ranges of steps between these edges."""
    return [f"{a}" if b == a + 1 else f"{a}_to_{b - 1}" for a, b in pairwise(edges)]


@inlined
def soft(x: float) -> float:
    """Like tanh, at a tenth of the cost."""
    return x / math.sqrt(1 + x * x)


@inlined
def fade(x: float) -> float:
    """Like exp(-x) for x >= 0."""
    root = 1 / (1 + 0.25 * x)
    return (root * root) * (root * root)


@inlined
def put(columns: Floats, out: int, named: Any) -> None:
    """Write a named tuple of features into one output."""
    for place in range(len(named)):
        columns[out, place] = named[place]


class History(Group):
    """How far the vehicle's last positions lie off the straight line that the filter now holds."""

    def names(self, along: bool) -> list[str]:
        return [f"moved_since_{steps}" for steps in steps_back(_HISTORY_EDGES)]

    def describe(self, rows: Rows, columns: list[Floats]) -> None:
        window = Lookback(rows.design.window, rows.design.step_s, rows.design.line_steps)
        running = np.zeros(window.steps + _RESTART_ROWS + 1)
        for axis, into in enumerate(columns):
            _describe_history(rows.spans, rows.estimates, axis, window, running, into)
        turn_columns(rows, columns)


@kernel
def _describe_history(
    spans: Records, estimates: Records, axis: int, window: Lookback, running: Floats, into: Floats
) -> None:
    """A range's sum is the difference of two `running` sums, which are taken around `origin`."""
    past = estimates[:, axis]
    for span in spans:
        first = span.first + max(0, window.steps - span.step)
        for row in range(first, span.stop):
            at = window.steps + (row - first) % _RESTART_ROWS
            if at == window.steps:
                origin = past[row].position
                for k in range(at):
                    running[k + 1] = running[k] + past[row - at + k].position - origin
            now, stride = past[row].position - origin, past[row].speed * window.step_s
            running[at + 1], out = running[at] + now, np.uint64(span.out + row - span.first)
            for column in range(len(_HISTORY_EDGES) - 1):
                newest = min(_HISTORY_EDGES[column], window.steps + 1)
                stop = min(_HISTORY_EDGES[column + 1], window.steps + 1)
                then = running[np.uint64(at + 1 - newest)] - running[np.uint64(at + 1 - stop)]
                total = (stop - newest) * (now - 0.5 * (newest + stop - 1) * stride) - then
                into[out, column] = total * _HISTORY_SHARES[column]


class MeanApart(Record):
    count: float
    mean: float


class _Running(Record):
    count: float
    total: float


class _ResidualInputs(NamedTuple):
    samples: Floats  # (rows,): of the step that settles at each row
    positions: Floats  # (rows,): the filter's, at each step
    max_age: int
    window: int


class Disagreement(Group):
    """How far the settled samples lie from where the filter had put the vehicle at their steps.

    Each is taken around its mean so far. A lost sample differs by that mean.
    """

    def names(self, along: bool) -> list[str]:
        return [
            *(f"measured_apart_{steps}" for steps in steps_back(_DISAGREEMENT_EDGES)),
            "mean_apart",
        ]

    def samples(self, rows: Rows) -> Floats:
        return rows.settled["measured"]

    def describe(self, rows: Rows, columns: list[Floats]) -> None:
        design, samples, positions = rows.design, self.samples(rows), rows.estimates["position"]
        for axis, into in enumerate(columns):
            given = _ResidualInputs(
                samples[:, axis], positions[:, axis], design.timing.max_age, design.window
            )
            means = rows.memory.by_track(f"apart{axis}", MeanApart)
            _describe_residuals(rows.spans, given, means, _Running.zeros(_RING + 1), into)
        turn_columns(rows, columns)


@kernel
def _describe_residuals(
    spans: Records, given: _ResidualInputs, means: Records, running: Records, into: Floats
) -> None:
    """A range's sum is the difference of two `running` sums, which lie in a ring."""
    window = given.window
    for span in spans:
        so_far, start = means[span.track], span.first - span.step
        count = total = 0.0
        for row in range(span.first - window, span.stop):
            apart, is_settled = math.nan, row - given.max_age >= start
            if is_settled:
                apart = given.samples[row] - given.positions[row - given.max_age]
            if not math.isnan(apart):
                count, total = count + 1, total + apart
                if row >= span.first:
                    so_far.count += 1
                    so_far.mean += (apart - so_far.mean) / so_far.count
            running[row & _RING].count, running[row & _RING].total = count, total
            if row < span.first:
                continue
            out = np.uint64(span.out + row - span.first)
            mean = so_far.mean
            newer = total - count * so_far.mean
            for column in range(len(_DISAGREEMENT_EDGES) - 1):
                then = running[(row - min(_DISAGREEMENT_EDGES[column + 1], window)) & _RING]
                older = then.total - then.count * mean
                into[out, column], newer = (newer - older) * _DISAGREEMENT_SHARES[column], older
            into[out, -1] = mean


class Speeds(NamedTuple):
    filter_speed: float
    filter_speed_less_line: float


class FilterSpeed(Group):
    """The filter's own speed, so that the regression can trust it more or less."""

    def names(self, along: bool) -> list[str]:
        return list(Speeds._fields)

    def describe(self, rows: Rows, columns: list[Floats]) -> None:
        for axis, into in enumerate(columns):
            _describe_speeds(rows.spans, rows.motion, axis, into)


@kernel
def _describe_speeds(spans: Records, motions: Records, axis: int, into: Floats) -> None:
    for span in spans:
        for out in range(span.out, span.out + span.stop - span.first):
            motion = motions[out, axis]
            put(into, out, Speeds(motion.speed, motion.speed - motion.line_speed))


class Along(NamedTuple):
    """Slow traffic behaves differently. The trend is the newer speed less the older, in m/s."""

    mean_speed_3s: float
    mean_speed_10s: float
    rolling: float
    flowing: float
    trend_when_slow: float
    trend: float
    trend_when_fast: float
    moving: float


class Across(NamedTuple):
    """A small drift from the lane's centre is undone, and a large one goes on."""

    mean_speed_3s: float
    mean_speed_10s: float
    off_centre: float
    slightly_off_centre: float
    well_off_centre: float
    sideways: float
    sideways_when_off_centre: float
    off_usual_lane: float


class DrivingStyle(Group):
    """What drivers do that no straight line holds: they stop and go, and they keep their lane."""

    def names(self, along: bool) -> list[str]:
        return list((Along if along else Across)._fields)

    def describe(self, rows: Rows, columns: list[Floats]) -> None:
        for axis, into in enumerate(columns[:-1]):
            _describe_across(rows.spans, rows.motion, axis, into)
        describe_along(rows.spans, rows.motion, columns[-1])


@kernel
def describe_along(spans: Records, motions: Records, into: Floats) -> None:
    for span in spans:
        for out in range(span.out, span.out + span.stop - span.first):
            motion = motions[out, -1]
            speed, trend = motion.recent_speed, 2 * (motion.recent_speed - motion.line_speed)
            named = Along(
                mean_speed_3s=motion.mean_speed_3s,
                mean_speed_10s=motion.mean_speed_10s,
                rolling=soft(speed / 2),
                flowing=3 * soft(speed / 8),
                trend_when_slow=trend * fade(abs(speed) / 3),
                trend=soft(trend),
                trend_when_fast=trend * soft(abs(speed) / 10),
                moving=soft(motion.line_speed / 0.5),
            )
            put(into, out, named)


@kernel
def _describe_across(spans: Records, motions: Records, axis: int, into: Floats) -> None:
    for span in spans:
        for out in range(span.out, span.out + span.stop - span.first):
            motion = motions[out, axis]
            named = Across(
                mean_speed_3s=motion.mean_speed_3s,
                mean_speed_10s=motion.mean_speed_10s,
                off_centre=3 * soft(motion.off_centre / 3),
                slightly_off_centre=soft(motion.off_centre / 0.5),
                well_off_centre=2 * soft(motion.off_centre / 2),
                sideways=soft(motion.line_speed / 0.3),
                sideways_when_off_centre=motion.line_speed * soft(abs(motion.off_centre) / 1.5),
                off_usual_lane=soft(motion.off_lane),
            )
            put(into, out, named)
