"""How much faster the traffic ahead is, from what the vehicle's last probe heard."""

from typing import NamedTuple, Protocol

from cofilter.fleet import neighbours, waves
from cofilter.fleet.features.group import Group, put
from cofilter.fleet.heading import Heading
from cofilter.fleet.memory import Shelf
from cofilter.fleet.probes import Pace
from cofilter.fleet.rows import Rows
from cofilter.support.compiled import Floats, Ints, kernel
from cofilter.support.records import Records


class Medium(Protocol):
    """What the reports of one road are pooled in."""

    def listen(self, reports: Records, probes: Records, ticks: Ints) -> Floats:
        """Take reports by their arrival, and give what each probe hears at its tick."""


class Ahead(NamedTuple):
    """Of one window. Each is shrunk to zero where reports are few."""

    faster: float
    accelerating: float
    much_faster: float


class Traffic(Group):
    """On a straight road."""

    windows: tuple[str, ...] = waves.NAMES
    memory_s = waves.MEMORY_S  # No report matters for longer than this.

    def names(self, along: bool) -> list[str]:
        return [f"{window}_{name}" for window in self.windows for name in Ahead._fields if along]

    def medium(self, step_s: float) -> Medium:
        return waves.Waves(step_s)

    def prepare(self, probes: Records, step_s: float, by_track: Shelf) -> None:
        """Note in new probes what the medium needs of their tracks' past."""
        waves.orient(probes, Pace.at(step_s), by_track("course", waves.Course), False)

    def describe(self, rows: Rows, columns: list[Floats]) -> None:
        assert rows.receiver
        heard = waves.Window.of(rows.receiver.heard(rows))
        newest = rows.memory.by_track("heard", waves.Window, heard.shape[1])
        every = Pace.at(rows.design.step_s).every
        _describe(rows.spans, (heard, newest), every, rows.motion, columns[-1])


class TrafficAround(Traffic):
    """On any road."""

    windows = neighbours.NAMES
    memory_s = 5 * neighbours.MEMORY_S  # Slow data are remembered for two steps.

    def medium(self, step_s: float) -> Medium:
        return neighbours.Neighbours(step_s)

    def prepare(self, probes: Records, step_s: float, by_track: Shelf) -> None:
        neighbours.orient(probes, by_track("probed_heading", Heading))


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
                named = Ahead(0.5 * faster, window.acceleration, faster / (1 + 0.5 * abs(faster)))
                put(into[:, len(named) * number :], span.out + i, named)
