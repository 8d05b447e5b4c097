"""The rows that a fleet is working on, and all that its steps have made of them."""

from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np

from cofilter.filtering.alignment import Alignment
from cofilter.filtering.arrivals import Arrivals
from cofilter.filtering.fusion import Estimate, Settled
from cofilter.fleet import lessons
from cofilter.fleet.clock import Blocks
from cofilter.fleet.memory import Memory
from cofilter.fleet.motion import Motion
from cofilter.support import ragged
from cofilter.support.compiled import Floats, Ints
from cofilter.support.records import Records

if TYPE_CHECKING:
    from cofilter.fleet.design import Design


class Receiver(Protocol):
    def heard(self, rows: "Rows") -> Floats:
        """What each of the rows' probes hears of other vehicles' reports."""


class Rows:
    """Whole stored tracks, or one new row of each live vehicle. The steps fill its arrays in the
    order in which they are listed here.
    """

    def __init__(
        self,
        design: "Design",
        arrivals: Arrivals,
        spans: Records,
        blocks: Blocks,
        receiver: Receiver | None = None,
        memory: Memory | None = None,
        strides: Ints = lessons.EVERY_FORECAST,
    ) -> None:
        """`strides` thin each track's lessons, which only the regions allow."""
        self.design, self.spans = design, spans
        # The first step drops repeats, which leaves `fresh`. The next one aligns those.
        self.as_given = self.fresh = self.arrivals = arrivals
        self.blocks, self.receiver = blocks, receiver
        self.axes = axes = arrivals.local.shape[1]
        self.memory = memory = memory or Memory.for_tracks(len(arrivals.local), len(spans))
        by_row, by_output = memory.by_row, memory.by_output

        self.alignment = np.zeros((len(blocks.keys), Alignment.width()))  # that is undone
        self.estimates = by_row("estimates", Estimate, axes)
        self.settled = by_row("settled", Settled, axes)
        self.drawn = by_row("drawn", float, axes)  # a draw from each settled belief
        self.variances = self.by_horizon("variances")  # of the uncorrected forecasts
        self.motion = by_output("motion", Motion, axes)
        self.headings = by_output("headings", float, 2)[: None if design.turns else 0]
        self.base_moves = self.by_horizon("base_moves")  # before the correction
        self.kinds = by_output("kinds", int)  # of state, by which regions are sized
        self.features = [
            by_output(f"features{axis}", float, width)
            for axis, width in enumerate(design.widths(axes))
        ]
        for features in self.features:
            features[:, 0] = 1
        self.moves = self.by_horizon("moves")  # the forecasts, in the frame
        self.positions = self.by_horizon("positions")  # and on the samples' axes
        self.spreads = self.by_horizon("spreads")
        self.semi_axes = self.by_horizon("semi_axes")
        self.weights: dict[int, Floats] = {}  # by axis: those that `moves` were corrected with
        self._waits = lessons.Waits(design.waits, design.first_lesson, memory.ring, strides)

    def by_horizon(self, name: str) -> Floats:
        """An array (outputs, horizons, axes). Its outputs are adjacent, for loops to vectorize."""
        return self.memory.by_output(name, float, len(self.design.steps), self.axes, order="F")

    def move_to(self, spans: Records) -> None:
        """Turn to the next rows of a live fleet."""
        self.spans, self.weights = spans, {}
        for name in ("lessons", "measured_moves", "drawn_moves"):
            vars(self).pop(name, None)

    def outputs(self) -> Ints:
        """The spans' outputs."""
        return ragged.spans(self.spans["out"], self.spans["stop"] - self.spans["first"])

    @cached_property
    def columns(self) -> list[list[Floats]]:
        """Each feature group's part of `features`, by axis."""
        return [
            [features[:, part] for features, part in zip(self.features, parts, strict=True)]
            for parts in self.design.layout(self.axes)
        ]

    @cached_property
    def lessons(self) -> Records:
        return lessons.due(self.spans, self.blocks.of_row, self._waits)

    @cached_property
    def measured_moves(self) -> Floats:
        """What the regressions learn to forecast."""
        return self._moves_to(self.settled["measured"])

    @cached_property
    def drawn_moves(self) -> Floats:
        """What the regions learn to hold, since no true position is ever known."""
        return self._moves_to(self.drawn)

    def _moves_to(self, targets: np.ndarray) -> Floats:
        return lessons.true_moves(self.lessons, targets, self.motion, self.headings)
