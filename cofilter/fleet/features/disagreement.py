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


class MeanApart(Record):
    count: float
    mean: float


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
            _describe(rows.spans, given, rows.memory.by_track(f"apart{axis}", MeanApart), into)
        turn_columns(rows, columns)


@kernel
def _describe(spans: Records, given: _Inputs, means: Records, into: Floats) -> None:
    samples, positions, max_age, window = given
    for span in spans:
        so_far = means[span.track]
        for i in range(span.stop - span.first):
            row, settled_steps = span.first + i, span.step + i - max_age + 1
            if settled_steps > 0 and not math.isnan(samples[row]):
                so_far.count += 1
                apart = samples[row] - positions[row - max_age]
                so_far.mean += (apart - so_far.mean) / so_far.count
            mean, reach = so_far.mean, min(window, settled_steps)
            for column in range(len(_EDGES) - 1):
                first, stop, total = _EDGES[column], _EDGES[column + 1], 0.0
                for back in range(first, stop):
                    if back < reach:
                        then = positions[np.uint64(row - max_age - back)]
                        apart = samples[np.uint64(row - back)] - then - mean
                        total += 0.0 if math.isnan(apart) else apart
                into[span.out + i, column] = total * (1 / (stop - first))
            into[span.out + i, -1] = mean
