"""Traffic reports on their way between vehicles, and the features of what a vehicle hears."""

from typing import NamedTuple

import numpy as np

from cofilter.fleet.core.rows import Rows
from cofilter.fleet.core.settings import FleetSettings
from cofilter.fleet.forecast.features import Group, put
from cofilter.fleet.traffic import waves
from cofilter.fleet.traffic.neighbours import Neighbours
from cofilter.fleet.traffic.probes import Pace, Probe, reports_of, take_probes
from cofilter.fleet.traffic.waves import Waves
from cofilter.predictors.filtering.memory import Memory
from cofilter.predictors.filtering.outliers import Screening, screened
from cofilter.support.compiled import Floats, Ints, Records, kernel


def medium_of(design: FleetSettings) -> type[Waves] | type[Neighbours]:
    """What the reports of one road are pooled in."""
    return Neighbours if design.turns else Waves


def probes_of(
    design: FleetSettings, spans: Records, local: Floats, memory: Memory | None = None
) -> Records:
    """The spans' probes, from their local samples."""
    memory = memory or Memory.for_tracks(len(local), len(spans))
    own = screened(spans, local, Screening(design.step_s), memory, "probed")
    probes = take_probes(spans, own[:, 0], own[:, -1], Pace.at(design.step_s))
    medium_of(design).prepare(probes, design.step_s, memory.by_track)
    return probes


class ReportExchange:
    """A receiver for rows that hold all the road's vehicles, whole or an instant at a time."""

    def __init__(self, design: FleetSettings, report_ages: Ints | None = None) -> None:
        self.report_ages = report_ages  # (rows,): the steps that a report takes
        # A live fleet gives its present step here. A vehicle that catches up on missed steps then
        # listens now, and is heard from the next step, in whatever order the vehicles come.
        self.now: int | None = None
        self.on_the_way = Probe.zeros(0)
        self.medium = medium_of(design)(design.step_s)

    def heard(self, rows: Rows) -> Floats:
        probes = probes_of(rows.design, rows.spans, rows.arrivals.local, rows.memory)
        ages = 0 if self.report_ages is None else self.report_ages.ravel()[probes["row"]]
        return self.exchange(
            reports_of(probes, ages, rows.design.links.alone(rows.design.delay)), probes
        )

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


class WindowFeatures(NamedTuple):
    """Of one window. Each is shrunk to zero where reports are few."""

    faster: float
    accelerating: float
    much_faster: float


class Traffic(Group):
    """How much faster the traffic ahead is, from what the vehicle's last probe heard."""

    def __init__(self, windows: tuple[str, ...]) -> None:
        self.windows = windows

    def names(self, along: bool) -> list[str]:
        return [
            f"{window}_{name}"
            for window in self.windows
            for name in WindowFeatures._fields
            if along
        ]

    def describe(self, rows: Rows, columns: list[Floats]) -> None:
        assert rows.receiver
        heard = waves.Window.of(rows.receiver.heard(rows))
        newest = rows.memory.by_track("heard", waves.Window, heard.shape[1])
        every = Pace.at(rows.design.step_s).every
        _describe(rows.spans, (heard, newest), every, rows.motion, columns[-1])


@kernel
def _describe(
    spans: Records, windows: tuple[Records, Records], every: int, motion: Records, into: Floats
) -> None:
    """`windows` are those of each probe in the spans, and those of each track's newest probe."""
    heard, probe = windows[0], 0
    for span in spans:
        newest = windows[1][span.track]
        for i in range(span.stop - span.first):
            if (span.step + i) % every == 0:
                for number in range(len(newest)):
                    newest[number] = heard[probe, number]
                probe += 1
            for number, window in enumerate(newest):
                faster = window.speed - window.share * motion[span.out + i, -1].speed
                named = WindowFeatures(
                    0.5 * faster, window.acceleration, faster / (1 + 0.5 * abs(faster))
                )
                put(into[:, len(named) * number :], span.out + i, named)
