"""A fleet with a list of external sensors. It runs over whole tracks, and not live."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

from cofilter.fleet.cleaning.misalignment import Aligning
from cofilter.fleet.core.step import Step
from cofilter.fleet.forecast.motion import describe_motion
from cofilter.fleet.guard.monitor import Monitor
from cofilter.fleet.model.design import Design
from cofilter.fleet.model.knowledge import Knowledge
from cofilter.fleet.several.pairs import (
    ForEachPair,
    compare_pairs,
    join_pairs,
    of_pair,
    split_into_pairs,
)
from cofilter.fleet.several.step import ListedSensors
from cofilter.predictors.filtering.arrivals import Channel, Links


@dataclass(frozen=True)
class ListedDesign(Design):
    """From the filter's estimates on, it is the plain design."""

    channels: tuple[Channel, ...] = ()

    @classmethod
    def of(cls, plain: Design, channels: tuple[Channel, ...]) -> "ListedDesign":
        return cls(**_plain_settings(plain), channels=channels)

    @cached_property
    def plain(self) -> Design:
        return Design(**_plain_settings(self))

    @cached_property
    def links(self) -> Links:
        return self.plain.links._replace(channels=self.channels)

    @cached_property
    def protected(self) -> Design | None:
        return self.plain.protected

    @cached_property
    def chain(self) -> tuple[Step, ...]:
        shared = super().chain
        guarded = ForEachPair(Aligning()), compare_pairs, ForEachPair(Monitor()), join_pairs
        return split_into_pairs, *guarded, ListedSensors(), *shared[shared.index(describe_motion) :]

    def starting_from(self, plain: Knowledge) -> Knowledge:
        """It keeps what a plain fleet knows of the traffic, and learns its own sensors anew."""
        own = {
            s.name: s.empty(self, plain.axes) for s in self.learners if isinstance(s, ForEachPair)
        }
        return replace(plain, by_step=plain.by_step | own)

    def as_pair(self, known: Knowledge, place: int) -> Knowledge:
        """What a plain fleet with one of these sensors would know."""
        steps = (step for step in self.learners if isinstance(step, ForEachPair))
        own = {step.name: of_pair(known.of(step), place) for step in steps}
        return replace(known, by_step=known.by_step | own)


def _plain_settings(design: Design) -> dict[str, Any]:
    return {field.name: getattr(design, field.name) for field in fields(Design)}
