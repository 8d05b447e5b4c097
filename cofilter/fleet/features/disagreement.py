"""How far the settled samples lie from where the filter had put the vehicle at their steps."""

import math
from typing import NamedTuple

import numpy as np

from cofilter.fleet.features.group import Group, steps_back
from cofilter.fleet.heading import turn_columns
from cofilter.fleet.rows import Rows
from cofilter.support.compiled import Floats, kernel
from cofilter.support.records import Record, Records

# These are ranges of steps before the one that settles now.
_EDGES = np.array([0, 1, 2, 3, 4, 6, 8, 11, 15, 20])
_PER_STEP, _RING = 1 / np.diff(_EDGES), 31


class MeanApart(Record):
    count: float
    mean: float


class _Running(Record):
    count: float
    total: float


class _Inputs(NamedTuple):
    samples: Floats  # (rows,): of the step that settles at each row
    positions: Floats  # (rows,): the filter's, at each step
    max_age: int
    window: int


class Disagreement(Group):
    """Each is taken around its mean so far. A lost sample disagrees by that mean."""

    def names(self, along: bool) -> list[str]:
        return [*(f"measured_apart_{steps}" for steps in steps_back(_EDGES)), "mean_apart"]

    def samples(self, rows: Rows) -> Floats:
        return rows.settled["measured"]

    def describe(self, rows: Rows, columns: list[Floats]) -> None:
        design, samples, positions = rows.design, self.samples(rows), rows.estimates["position"]
        for axis, into in enumerate(columns):
            given = _Inputs(
                samples[:, axis], positions[:, axis], design.timing.max_age, design.window
            )
            means = rows.memory.by_track(f"apart{axis}", MeanApart)
            _describe(rows.spans, given, means, _Running.zeros(_RING + 1), into)
        turn_columns(rows, columns)


@kernel
def _describe(
    spans: Records, given: _Inputs, means: Records, running: Records, into: Floats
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
            out, mean, newer = (
                np.uint64(span.out + row - span.first),
                so_far.mean,
                total - count * so_far.mean,
            )
            for column in range(len(_EDGES) - 1):
                then = running[(row - min(_EDGES[column + 1], window)) & _RING]
                older = then.total - then.count * mean
                into[out, column], newer = (newer - older) * _PER_STEP[column], older
            into[out, -1] = mean
