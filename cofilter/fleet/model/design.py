"""What a fleet hears, which steps it takes, and which features it regresses on."""

import math
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from cofilter.fleet.cleaning.misalignment import Aligning
from cofilter.fleet.cleaning.registration import Registering
from cofilter.fleet.cleaning.repeats import without_repeats
from cofilter.fleet.core.rows import Rows
from cofilter.fleet.core.settings import FleetSettings
from cofilter.fleet.core.step import LearningStep, Step
from cofilter.fleet.forecast.features import Disagreement, DrivingStyle, FilterSpeed, Group, History
from cofilter.fleet.forecast.manoeuvres import sort_into_kinds
from cofilter.fleet.forecast.motion import describe_motion
from cofilter.fleet.forecast.regions import CheckedRegions, Regions
from cofilter.fleet.forecast.ridge import Ridge
from cofilter.fleet.guard.monitor import Monitor, compare_sensors
from cofilter.fleet.identification.step import Sensors
from cofilter.fleet.modes.examples import Examples, choose_examples
from cofilter.fleet.paths.guidance import Paths, Turning
from cofilter.fleet.several.hat import compare_pairs
from cofilter.fleet.several.pairs import for_each_pair, join_pairs, split_into_pairs
from cofilter.fleet.several.step import ListedSensors
from cofilter.fleet.traffic.exchange import Traffic, medium_of
from cofilter.fleet.traffic.leader import Leader
from cofilter.predictors.clock import BlockClock
from cofilter.predictors.filtering.arrivals import Arrivals
from cofilter.support.compiled import Floats, Records, kernel


@dataclass(frozen=True)
class Design(FleetSettings):
    """A fleet's settings, with the steps and the features that follow from them."""

    # Saved sums belong to their features, so a saved fleet names the edition of its design.
    edition: ClassVar[int] = 3
    clock: ClassVar[BlockClock] = BlockClock()
    leader_group: ClassVar[type[Leader]] = Leader

    @cached_property
    def chain(self) -> tuple[Step, ...]:
        """The steps from arrival to forecast, in order."""
        steps: list[Step] = [without_repeats] if self.cleans else []
        steps += [Registering()] if self.protected and self.trust == "local" else []
        steps += [Aligning(), compare_sensors, Monitor()] if self.protected else []
        if self.protected and self.is_listed:
            steps = [split_into_pairs, *map(for_each_pair, steps), join_pairs, compare_pairs]
            steps.append(ListedSensors())
        else:
            steps.append(Sensors())
        steps.append(describe_motion)
        if self.modes > 1:
            steps += [choose_examples, Examples()]
        if self.turns:
            steps.append(Paths())
        return (*steps, sort_into_kinds, self.describe_features, Ridge(), self.regions)

    @cached_property
    def protected(self) -> "Design | None":
        """The solution that the guard falls back on, which has only the trusted sensor."""
        if self.delay is None or not self.cleans:
            return None
        alone = replace(self, leaders=0, traffic=False)
        if self.trust == "external":
            return ExternalOnlyDesign(**{f.name: getattr(alone, f.name) for f in fields(alone)})
        return replace(alone, delay=None, max_age_s=0.0, channels=())

    def describe_features(self, rows: Rows) -> None:
        for group, columns in zip(self.groups, rows.columns, strict=True):
            group.describe(rows, columns)

    @cached_property
    def groups(self) -> tuple[Group, ...]:
        """A design that hears less has a leading part of these, and so can share the sums."""
        own: list[Group] = [History(), DrivingStyle(), Disagreement(), FilterSpeed()]
        if self.turns:
            own.append(Turning(self.lead_s))
        return (*own, *self._heard_groups())

    def _heard_groups(self) -> list[Group]:
        leaders: list[Group] = [self.leader_group(rank) for rank in range(self.leaders)]
        return [*leaders, Traffic(medium_of(self).names)] if self.traffic else leaders

    def feature_names(self, along: bool) -> list[list[str]]:
        return [group.names(along) for group in self.groups]

    @cached_property
    def learners(self) -> tuple[LearningStep, ...]:
        return tuple(step for step in self.chain if isinstance(step, LearningStep))

    @cached_property
    def rounds(self) -> list[list[LearningStep]]:
        """The learners, in groups that can learn in one pass over the rows."""
        found: list[list[LearningStep]] = []
        for step in self.learners:
            found += [] if found and found[-1][-1].is_aside else [[]]
            found[-1].append(step)
        return found

    @cached_property
    def regions(self) -> Regions:
        return CheckedRegions()

    def learner(self, name: str) -> LearningStep:
        return next(step for step in self.learners if step.name == name)

    def as_stored(self) -> dict[str, Any]:
        return {"edition": self.edition, **asdict(self)}

    def names(self, along: bool) -> list[str]:
        """The features of an axis. The last axis is the one along the direction of travel."""
        return [name for group in self.groups for name in group.names(along)]


class ExternalOnlyDesign(Design):
    """It uses the local sensor only until a track's first external sample has arrived."""

    protected = None

    @cached_property
    def chain(self) -> tuple[Step, ...]:
        return _without_local, *super().chain


def _without_local(rows: Rows) -> None:
    given, local = rows.as_given, rows.memory.by_row("first_local", float, rows.axes)
    _keep_until_heard(rows.spans, given, rows.memory.by_track("was_heard", bool), local)
    rows.usable = given._replace(local=local)


@kernel
def _keep_until_heard(
    spans: Records, given: Arrivals, was_heard: np.ndarray, local: Floats
) -> None:
    for span in spans:
        for row in range(span.first, span.stop):
            for axis in range(local.shape[1]):
                is_first = span.step + row == span.first
                local[row, axis] = (
                    given.local[row, axis] if is_first or not was_heard[span.track] else math.nan
                )
            for place in range(given.external.shape[1]):
                was_heard[span.track] |= not math.isnan(given.external[row, place, 0])
