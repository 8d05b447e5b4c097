"""The rows that a fleet is working on, and all that its steps have made of them."""

from functools import cached_property
from typing import Protocol

import numpy as np

from cofilter.fleet.core import targets
from cofilter.fleet.core.folds import FOLDS
from cofilter.fleet.core.settings import FleetSettings
from cofilter.forecast import Forecast
from cofilter.predictors.clock import Blocks
from cofilter.predictors.filtering.alignment import Alignment
from cofilter.predictors.filtering.arrivals import Arrivals
from cofilter.predictors.filtering.fusion import Estimate, Settled
from cofilter.predictors.filtering.memory import Memory
from cofilter.support.compiled import Floats, Ints, Record, Records
from cofilter.support.indexing import ranges


class Motion(Record):
    """One axis, in m and m/s. The first three fields are on the samples' axes."""

    position: float
    velocity: float
    line_position: float  # The newer half of the line ends here.
    speed: float  # This is `velocity` in the frame, as are all fields below.
    line_speed: float
    recent_speed: float  # This is the slope of the line's newer half.
    mean_speed_3s: float  # These two are less `line_speed`.
    mean_speed_10s: float
    off_centre: float  # These two are less the mean positions over _CENTRE_S and _LANE_S.
    off_lane: float
    direction: float  # It is 1 or -1, and 0 while unclear.


class Receiver(Protocol):
    def heard(self, rows: "Rows") -> Floats:
        """What each of the rows' probes hears of other vehicles' reports."""


class Rows:
    """Whole stored tracks, or one new row of each live vehicle. The steps fill its arrays in the
    order in which they are listed here.
    """

    def __init__(
        self,
        design: FleetSettings,
        arrivals: Arrivals,
        spans: Records,
        blocks: Blocks,
        receiver: Receiver | None = None,
        memory: Memory | None = None,
        strides: Ints = targets.EVERY_FORECAST,
    ) -> None:
        """`strides` thin each track's stretches, which only the regions allow."""
        self.design, self.spans = design, spans
        # A design may use only a part of what is given. That is `fresh` once it has lost its
        # repeats. Later steps register, align and screen it. Each leaves its result in `arrivals`.
        self.as_given = self.usable = self.fresh = arrivals
        self.registered = self.aligned = self.arrivals = arrivals
        self.blocks, self.receiver = blocks, receiver
        self.pairs: list[Rows] = []  # With a list of sensors, the local one with each of them.
        self.axes = axes = arrivals.local.shape[1]
        self.memory = memory = memory or Memory.for_tracks(len(arrivals.local), len(spans))
        by_row, by_output = memory.by_row, memory.by_output

        self.alignment = np.zeros((len(blocks.keys), Alignment.width()))  # that is undone
        self.fold_alignment = np.zeros((len(blocks.keys), FOLDS, Alignment.width()))
        self.is_registered = np.zeros(len(blocks.keys), bool)  # which voids what came before
        self.scatter_m = np.zeros(len(blocks.keys))  # of the vehicles after that, if it is known
        self.is_local_lag = np.zeros(len(blocks.keys), bool)
        self.unsure_alignment = np.zeros_like(self.alignment)  # that may be left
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
        self.examples: dict[str, np.ndarray] = {}  # of earlier vehicles, from which modes are made
        self._waits = targets.Waits(design.waits, design.first_training_step, memory.ring, strides)

    def by_horizon(self, name: str) -> Floats:
        """An array (outputs, horizons, axes). Its outputs are adjacent, for loops to vectorize."""
        return self.memory.by_output(name, float, len(self.design.steps), self.axes, order="F")

    def forecast(self, semi_axes: Floats) -> Forecast:
        """Of all outputs, with these regions. It holds the rows' own arrays."""
        headings = self.headings if self.design.turns else None
        return Forecast(self.design.horizons_s, self.positions, semi_axes, headings)

    def move_to(self, spans: Records) -> None:
        """Turn to the next rows of a live fleet."""
        self.spans, self.weights = spans, {}
        for name in ("stretches", "measured_moves", "drawn_moves"):
            vars(self).pop(name, None)
        for pair in self.pairs:
            pair.move_to(spans)

    def drop_features(self) -> None:
        """They are a third of a long log's memory, and of no use once its forecasts are made."""
        for axis in range(self.axes):
            del self.memory.by_output.arrays[f"features{axis}"]
        self.features, self.columns = [], []

    def places(self) -> Ints:
        """The spans' rows."""
        return ranges(self.spans["first"], self.spans["stop"] - self.spans["first"])

    def outputs(self) -> Ints:
        """The spans' outputs."""
        return ranges(self.spans["out"], self.spans["stop"] - self.spans["first"])

    @cached_property
    def columns(self) -> list[list[Floats]]:
        """Each feature group's part of `features`, by axis."""
        return [
            [features[:, part] for features, part in zip(self.features, parts, strict=True)]
            for parts in self.design.layout(self.axes)
        ]

    @cached_property
    def stretches(self) -> Records:
        return targets.due(self.spans, self.blocks.of_row, self._waits)

    @cached_property
    def measured_moves(self) -> Floats:
        """What the regressions learn to forecast."""
        return self._moves_to(self.settled["measured"])

    @cached_property
    def drawn_moves(self) -> Floats:
        """What the regions learn to hold, since no true position is ever known."""
        return self._moves_to(self.drawn)

    def _moves_to(self, later: np.ndarray) -> Floats:
        return targets.true_moves(self.stretches, later, self.motion, self.headings)
