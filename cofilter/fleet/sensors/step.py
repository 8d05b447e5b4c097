"""The fleet's first step: learn the sensors' errors, and filter with them."""

from typing import TYPE_CHECKING

import numpy as np

from cofilter.filtering import fusion
from cofilter.fleet import spreads
from cofilter.fleet.rows import Rows
from cofilter.fleet.sensors.identification import identify
from cofilter.fleet.sensors.moments import Moments, Streams, add_moments, no_moments
from cofilter.fleet.sensors.process_noise import USUAL_ACROSS, USUAL_ALONG
from cofilter.fleet.sensors.screen import screened
from cofilter.fleet.step import Arrays, LearningStep

if TYPE_CHECKING:
    from cofilter.fleet.design import Design


class Sensors(LearningStep):
    name = "sensors"

    def empty(self, design: "Design", axes: int) -> Arrays:
        return no_moments(axes)

    def learn(self, rows: Rows, sums: Arrays) -> None:
        design, moments = rows.design, Moments.of(sums)
        for axis in range(rows.axes):
            own, other = rows.arrivals.local[:, axis], rows.arrivals.external[:, 0, axis]
            local = screened(rows.spans, own, design.step_s, rows.memory, f"screened_local{axis}")
            external, name = local[:0], f"screened_external{axis}"
            if design.delay is not None:
                external = screened(rows.spans, other, design.step_s, rows.memory, name)
            streams = Streams(local, external, design.timing.max_age, axis)
            were_paired = rows.memory.by_track(f"were_paired{axis}", int)
            add_moments(rows.spans, streams, rows.blocks.of_row, were_paired, moments)

    def solve(self, design: "Design", axes: int, before: Arrays) -> Arrays:
        usual = np.array([USUAL_ACROSS] * (axes - 1) + [USUAL_ALONG])
        offset_is_local = design.trust == "external" and design.delay is not None
        if design.turns:  # Neither axis of the map is special, so both are judged together.
            before = {name: sums.sum(axis=1, keepdims=True) for name, sums in before.items()}
            usual = usual.mean(keepdims=True)
        noises = identify(Moments.of(before), design.step_s, usual, offset_is_local)
        return {"noises": noises.repeat(axes // len(usual), axis=1)}

    def apply(self, rows: Rows, fitted: Arrays) -> None:
        progress = rows.memory.by_track("filter", fusion.Progress, rows.axes)
        schedule = fusion.Schedule(fitted["noises"], *rows.blocks, rows.design.slack_m)
        results = fusion.Results(progress, rows.estimates, rows.settled)
        fusion.follow(rows.arrivals, rows.spans, rows.design.timing, schedule, results)
        spreads.state_doubts(rows, fitted["noises"])
