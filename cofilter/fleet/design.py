"""What a fleet hears, which steps it takes, and which features it regresses on."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import ClassVar

import numpy as np

from cofilter.filtering.arrivals import Timing
from cofilter.filtering.gate import Gate
from cofilter.fleet.clock import Clock
from cofilter.fleet.features.disagreement import Disagreement
from cofilter.fleet.features.filter_speed import FilterSpeed
from cofilter.fleet.features.group import FIRST_COLUMN, Group, describe_features
from cofilter.fleet.features.habits import Habits
from cofilter.fleet.features.history import History
from cofilter.fleet.features.leader import Leader
from cofilter.fleet.features.traffic import Traffic, TrafficAround
from cofilter.fleet.features.turning import Turning
from cofilter.fleet.kinds import Sorting, sort_into_kinds
from cofilter.fleet.mending.step import Alignment, without_repeats
from cofilter.fleet.motion import describe_motion, trend_s
from cofilter.fleet.paths.step import Paths
from cofilter.fleet.regions import CheckedRegions, Regions
from cofilter.fleet.ridge import Ridge
from cofilter.fleet.rows import Rows
from cofilter.fleet.sensors.step import Sensors
from cofilter.fleet.step import LearningStep
from cofilter.support.compiled import Floats, Ints

Step = LearningStep | Callable[[Rows], None]
# The features look back over this many steps and seconds at most, as older ones add nothing. A
# line and its newer half need the shortest window.
LONGEST_WINDOW, _WINDOW_S, _SHORTEST_WINDOW = 20, 4.0, 4


@dataclass(frozen=True)
class Design:
    """The settings of `FleetCoFilter`, and what follows from them."""

    delay: int | None
    horizon_steps: tuple[int, ...]
    step_s: float
    leaders: int = 0
    warmup: int = 20
    ridge: float = 10.0
    traffic: bool = False
    max_age_s: float = 0.0
    trust: str = "local"
    road: str = "straight"
    lag_s: float | None = None
    lever_arm_m: tuple[float, ...] | None = None
    cautious: bool = False

    # Saved sums belong to their features, so a saved fleet names the edition of its design.
    edition: ClassVar[int] = 3
    clock: ClassVar[Clock] = Clock()
    leader_group: ClassVar[type[Leader]] = Leader

    @property
    def turns(self) -> bool:
        """Whether forecasts are made in the vehicle's own frame."""
        return self.road == "any"

    @cached_property
    def chain(self) -> tuple[Step, ...]:
        """The steps from arrival to forecast, in order."""
        return (
            *self.mending,
            Sensors(),
            describe_motion,
            *[Paths()] * self.turns,
            sort_into_kinds,
            describe_features,
            Ridge(),
            self.regions,
        )

    @property
    def mending(self) -> tuple[Step, ...]:
        return without_repeats, *[Alignment()] * (self.delay is not None)

    @cached_property
    def groups(self) -> tuple[Group, ...]:
        """A design that hears less has a leading part of these, and so can share the sums."""
        return (
            History(),
            Habits(),
            Disagreement(),
            FilterSpeed(),
            *[Turning(self.lead_s)] * self.turns,
            *self._heard_groups(),
        )

    def _heard_groups(self) -> list[Group]:
        return [*map(self.leader_group, range(self.leaders)), *[self.traffic_group] * self.traffic]

    @cached_property
    def traffic_group(self) -> Traffic:
        return TrafficAround() if self.turns else Traffic()

    @cached_property
    def learners(self) -> tuple[LearningStep, ...]:
        return tuple(step for step in self.chain if isinstance(step, LearningStep))

    @cached_property
    def regions(self) -> Regions:
        return CheckedRegions()

    def learner(self, name: str) -> LearningStep:
        return next(step for step in self.learners if step.name == name)

    @property
    def window(self) -> int:
        return min(
            self.warmup, LONGEST_WINDOW, max(_SHORTEST_WINDOW, round(_WINDOW_S / self.step_s))
        )

    @cached_property
    def sorting(self) -> Sorting:
        return Sorting.of(trend_s(self.window, self.step_s), self.turns)

    @cached_property
    def gate(self) -> Gate:
        return Gate.at(self.step_s)

    @property
    def kinds(self) -> int:
        return self.sorting.kinds

    @property
    def first_lesson(self) -> int:
        """The first step of a track whose forecasts are learned from."""
        return self.window

    @cached_property
    def timing(self) -> Timing:
        return Timing.of(self.delay, self.max_age_s, self.step_s)

    @cached_property
    def steps(self) -> Ints:
        return np.array(self.horizon_steps, dtype=np.int64)

    @cached_property
    def lead_s(self) -> Floats:
        return self.steps.astype(float) * self.step_s

    @cached_property
    def waits(self) -> Ints:
        """For each horizon, the steps from a forecast until its target has settled."""
        return self.steps + self.timing.max_age

    def names(self, along: bool) -> list[str]:
        """The features of an axis. The last axis is the one along the direction of travel."""
        return [name for group in self.groups for name in group.names(along)]

    def layout(self, axes: int) -> list[list[slice]]:
        """For each group, its columns on each axis."""
        return _layout(self, axes)

    def widths(self, axes: int) -> list[int]:
        return [int(part.stop) for part in self.layout(axes)[-1]]


@lru_cache(maxsize=32)
def _layout(design: Design, axes: int) -> list[list[slice]]:
    counts = [[len(g.names(axis == axes - 1)) for axis in range(axes)] for g in design.groups]
    stops = FIRST_COLUMN + np.cumsum(counts, axis=0)
    return [list(map(slice, a, b)) for a, b in zip(stops - counts, stops, strict=True)]
