"""The reports that are on their way between the vehicles of one road."""

import numpy as np

from cofilter.fleet.design import Design
from cofilter.fleet.memory import Memory
from cofilter.fleet.probes import Pace, Probe, reports_of, take_probes
from cofilter.fleet.rows import Rows
from cofilter.fleet.sensors.screen import Screening, screened
from cofilter.support.compiled import Floats, Ints
from cofilter.support.records import Records


def probes_of(
    design: Design, spans: Records, local: Floats, memory: Memory | None = None
) -> Records:
    """The spans' probes, from their local samples."""
    memory = memory or Memory.for_tracks(len(local), len(spans))
    own = screened(spans, local, Screening(design.step_s), memory, "probed")
    probes = take_probes(spans, own[:, 0], own[:, -1], Pace.at(design.step_s))
    design.traffic_group.prepare(probes, design.step_s, memory.by_track)
    return probes


class Airwaves:
    """A receiver for rows that hold all the road's vehicles, whole or an instant at a time."""

    def __init__(self, design: Design, report_ages: Ints | None = None) -> None:
        self.report_ages = report_ages  # (rows,): the steps that a report takes
        # A live fleet gives its present step here. A vehicle that catches up on missed steps then
        # listens now, and is heard from the next step, in whatever order the vehicles come.
        self.now: int | None = None
        self.on_the_way = Probe.zeros(0)
        self.medium = design.traffic_group.medium(design.step_s)

    def heard(self, rows: Rows) -> Floats:
        probes = probes_of(rows.design, rows.spans, rows.arrivals.local, rows.memory)
        ages = 0 if self.report_ages is None else self.report_ages[probes["row"]]
        return self.exchange(reports_of(probes, ages, rows.design.timing), probes)

    def exchange(self, reports: Records, probes: Records) -> Floats:
        """Send these reports, and give what these probes hear. Both may be in any order."""
        ticks = probes["tick"].copy()
        if not len(probes):
            return self.medium.listen(reports[:0], probes, ticks)
        if self.now is not None:
            ticks[:], reports["arrival"] = self.now, np.maximum(reports["arrival"], self.now + 1)
        if len(self.on_the_way):
            reports = np.concatenate([self.on_the_way, reports])
        reports = reports.take(np.argsort(reports["arrival"], kind="stable"))
        self.on_the_way = reports[np.searchsorted(reports["arrival"], ticks.max(), "right") :]
        order = np.argsort(ticks, kind="stable")
        heard = self.medium.listen(reports, probes.take(order), ticks[order])
        heard[order] = heard.copy()
        return heard
