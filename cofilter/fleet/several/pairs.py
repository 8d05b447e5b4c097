"""Each sensor of a list is cleaned, guarded and identified as a pair with the local one."""

from typing import Any

import numpy as np

from cofilter.fleet.cleaning.repeats import without_repeats
from cofilter.fleet.core.rows import Rows
from cofilter.fleet.core.settings import FleetSettings
from cofilter.fleet.core.step import LearningStep
from cofilter.fleet.guard.monitor import compare_sensors, guard_of
from cofilter.predictors.filtering.arrivals import Arrivals, Channel
from cofilter.support.storage import Arrays


class _PairSettings(FleetSettings):
    """A pair forecasts nothing, and so has no features."""

    def feature_names(self, along: bool) -> list[list[str]]:
        return [[]]


def pair_settings(design: FleetSettings, channel: Channel) -> FleetSettings:
    """Each pair waits as long as the whole list does."""
    timing = design.timing
    return _PairSettings(
        timing.delay,
        (1,),
        design.step_s,
        warmup=design.warmup,
        max_age_s=timing.max_age * design.step_s,
        road=design.road,
        lag_s=channel.lag_s,
        lever_arm_m=channel.lever_arm_m,
        cautious=design.cautious,
        local_error_m=design.local_error_m,
        has_simulated_sensors=design.has_simulated_sensors,
    )


def split_into_pairs(rows: Rows) -> None:
    """A velocity is nothing to compare a position with, so its pair has the local sensor alone."""
    given, rows.pairs = rows.as_given, []
    for place, channel in enumerate(rows.design.links.channels):
        external = np.nan * given.external if channel.is_velocity else given.pair(place).external
        arrivals = Arrivals(given.local, external, given.leaders, given.senders)
        rows.pairs.append(
            Rows(pair_settings(rows.design, channel), arrivals, rows.spans, rows.blocks)
        )
        without_repeats(rows.pairs[-1])


def compare_pairs(rows: Rows) -> None:
    for pair in rows.pairs:
        compare_sensors(pair)


def join_pairs(rows: Rows) -> None:
    """Take what each pair has kept. The guard allows what the most trusting pair does."""
    listed, channels = rows.as_given.listed.copy(), rows.design.links.channels
    for place, (channel, pair) in enumerate(zip(channels, rows.pairs, strict=True)):
        if not channel.is_velocity:
            listed[:, :, place] = pair.arrivals.external
    local = np.median([pair.arrivals.local for pair in rows.pairs], axis=0)
    rows.aligned = rows.arrivals = rows.as_given._replace(local=local, listed=listed)

    each, guard = np.stack([guard_of(pair).allowances for pair in rows.pairs]), guard_of(rows)
    guard.sensed[:] = guard_of(rows.pairs[0]).sensed
    for name in ("allowed_m", "lasting_m", "reach_m"):
        guard.allowances[name] = each[name].max(axis=0)
    for name in ("unaligned_m", "is_withheld"):
        guard.allowances[name] = each[name].min(axis=0)
    guard.allowances["distance_m"] = np.fmin.reduce(each["distance_m"])


def of_pair(arrays: Arrays, place: int) -> Arrays:
    """One pair's part of a step's arrays."""
    prefix = f"{place}."
    return {n.removeprefix(prefix): a for n, a in arrays.items() if n.startswith(prefix)}


class ForEachPair(LearningStep):
    """A step that each pair takes by itself. Its arrays' names begin with the pair's place."""

    def __init__(self, step: LearningStep) -> None:
        self.step, self.name = step, step.name

    def kept_per_block(self, name: str) -> Any:
        return self.step.kept_per_block(name.partition(".")[2])

    def empty(self, design: FleetSettings, axes: int) -> Arrays:
        each = [self.step.empty(pair_settings(design, one), axes) for one in design.links.channels]
        return _joined(each)

    def learn(self, rows: Rows, sums: Arrays) -> None:
        for place, pair in enumerate(rows.pairs):
            self.step.learn(pair, of_pair(sums, place))

    def solve(self, design: FleetSettings, axes: int, before: Arrays) -> Arrays:
        each = enumerate(pair_settings(design, channel) for channel in design.links.channels)
        return _joined([self.step.solve(pair, axes, of_pair(before, n)) for n, pair in each])

    def apply(self, rows: Rows, fitted: Arrays) -> None:
        for place, pair in enumerate(rows.pairs):
            self.step.apply(pair, of_pair(fitted, place))


def _joined(each: list[Arrays]) -> Arrays:
    return {f"{place}.{n}": a for place, arrays in enumerate(each) for n, a in arrays.items()}
