"""The fleet's first step. Every later one sees the samples without their repeats, lag and arm."""

from typing import TYPE_CHECKING

import numpy as np

from cofilter.filtering import alignment, fusion
from cofilter.filtering.arrivals import Arrivals
from cofilter.filtering.gate import PATIENCE_S
from cofilter.fleet.mending import misalignment
from cofilter.fleet.mending.repeats import Fixes, Last, Repeats, drop_repeats
from cofilter.fleet.rows import Rows
from cofilter.fleet.sensors.screen import Screening, screened
from cofilter.fleet.step import Arrays, LearningStep
from cofilter.support.compiled import Floats

if TYPE_CHECKING:
    from cofilter.fleet.design import Design

# In m^2. A sensor with this noise counts little unless the other is slow or silent.
_OTHERS_VAR = 2.0


def without_repeats(rows: Rows) -> None:
    given, memory = rows.as_given, rows.memory
    local = memory.by_row("fresh_local", float, rows.axes)
    external = memory.by_row("fresh_external", float, *given.external.shape[1:])
    rows.fresh = rows.arrivals = Arrivals(local, external, given.leaders, given.senders)
    fixes, last = memory.by_track("fixes", Fixes, 2), memory.by_track("last", Last, 2, rows.axes)
    repeats = Repeats(fixes, last, np.empty(rows.axes))
    drop_repeats(rows.spans, given, rows.design.timing, repeats, rows.arrivals)


class Alignment(LearningStep):
    name = "alignment"

    def empty(self, design: "Design", axes: int) -> Arrays:
        return {"windows": misalignment.no_windows(axes)}

    def learn(self, rows: Rows, sums: Arrays) -> None:
        timing, (local, external, *_) = rows.design.timing, rows.fresh
        steps = misalignment.window_steps(timing.step_s)
        both, how = (local, external[:, 0]), Screening(timing.step_s, PATIENCE_S)
        own, other = (
            screened(rows.spans, v, how, rows.memory, f"unaligned{n}") for n, v in enumerate(both)
        )
        streams = misalignment.Streams(own, other, timing.max_age, steps, timing.step_s)
        earlier = rows.memory.by_track("window", float, rows.axes, sums["windows"].shape[-1] // 2)
        misalignment.add_windows(rows.spans, streams, rows.blocks.of_row, earlier, sums["windows"])

    def solve(self, design: "Design", axes: int, before: Arrays) -> Arrays:
        found = misalignment.misalignment(before["windows"], design.lag_s, design.lever_arm_m)
        return {"alignment": found}

    def apply(self, rows: Rows, fitted: Arrays) -> None:
        by_block, memory, timing = fitted["alignment"], rows.memory, rows.design.timing
        arrays, fresh = memory.by_row.arrays, rows.fresh
        rows.alignment = by_block.view(float).reshape(len(by_block), -1)
        if "shifts" not in arrays:
            if not np.count_nonzero(rows.alignment):
                return
            # The next windows need the samples as they came, so the moved ones are kept apart.
            arrays |= {
                "aligned_local": fresh.local.copy(),
                "aligned_external": fresh.external.copy(),
            }
        by_row = memory.by_row("shifts", float, 2, rows.axes)
        shifts = alignment.Shifts(
            by_row,
            memory.by_track("direction", float, 2, rows.axes),
            memory.by_track("in_use", float, alignment.Alignment.width()),
        )
        velocities = _velocities(rows, by_block["lag_s"])
        alignment.find_shifts(
            rows.spans, velocities, by_block, rows.blocks.of_row, timing.step_s, shifts
        )
        rows.arrivals = fresh._replace(
            local=arrays["aligned_local"], external=arrays["aligned_external"]
        )
        alignment.shift_samples(rows.spans, by_row, timing.max_age, fresh, rows.arrivals)


def _velocities(rows: Rows, lag_s: Floats) -> Floats:
    """The sensors' errors are learned after this step, so its filter assumes loose ones.

    A lag is undone mostly with the lagging sensor's own velocity. With the other's, that one's
    drift would enter both streams, and be charged to the wrong sensor.
    """
    design, memory = rows.design, rows.memory
    noises = np.tile(alignment.rough_noises(rows.axes), (len(rows.blocks.keys), 1))
    is_local = alignment.is_local_lag(lag_s)
    noises["external_noise_var"][is_local] = _OTHERS_VAR
    noises["noise_var"][(lag_s != 0) & ~is_local] = _OTHERS_VAR
    results = fusion.Results(
        memory.by_track("rough_filter", fusion.Progress, rows.axes),
        memory.by_row("rough_estimates", fusion.Estimate, rows.axes),
        rows.settled[:0],
    )
    fusion.follow(
        rows.arrivals,
        rows.spans,
        design.timing,
        fusion.Schedule(noises, *rows.blocks, design.gate),
        results,
    )
    return results.estimates["speed"]
