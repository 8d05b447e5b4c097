"""Each sensor of a list is cleaned, guarded and identified as a pair with the local one."""

from collections.abc import Callable, Iterable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from cofilter.fleet.core.rows import Rows
from cofilter.fleet.core.settings import FleetSettings
from cofilter.fleet.core.step import LearningStep, SparseStep, Step
from cofilter.fleet.guard.monitor import guard_of
from cofilter.predictors.filtering.arrivals import Channel
from cofilter.support.compiled import Ints
from cofilter.support.storage import Arrays


class _PairSettings(FleetSettings):
    """A pair forecasts nothing, and so has no features."""

    def feature_names(self, along: bool) -> list[list[str]]:
        return [[]]


class _LenientPair(_PairSettings):
    is_lenient = True


@lru_cache(maxsize=64)
def pair_settings(design: FleetSettings, channel: Channel) -> FleetSettings:
    """Each pair waits as long as the whole list does."""
    timing = design.timing
    return (_LenientPair if design.is_lenient else _PairSettings)(
        timing.delay,
        (1,),
        design.step_s,
        warmup=design.warmup,
        max_age_s=timing.max_age * design.step_s,
        road=design.road,
        lag_s=design.lag_s if channel.lag_s is None else channel.lag_s,
        lever_arm_m=channel.lever_arm_m or design.lever_arm_m,
        cautious=design.cautious,
        local_error_m=design.local_error_m,
    )


def pairs_of(rows: Rows) -> list[Rows]:
    """Each has its own arrays, within the memory of the whole."""
    for place, channel in enumerate(() if rows.pairs else rows.design.links.channels):
        given, memory = rows.as_given, rows.memory.under(f"{place}.")
        external = memory.by_row("external", float, given.external.shape[1], rows.axes)
        pair = pair_settings(rows.design, channel), given._replace(external=external)
        rows.pairs.append(Rows(*pair, rows.spans, rows.blocks, memory=memory))
    return rows.pairs


def split_into_pairs(rows: Rows) -> None:
    """A velocity is nothing to compare a position with, so its pair has the local sensor alone."""
    at = rows.places()
    for place, channel in enumerate(rows.design.links.channels):
        sent = np.nan if channel.is_velocity else rows.as_given.by_sensor()[at, :, place]
        pairs_of(rows)[place].as_given.external[at] = sent


def join_pairs(rows: Rows) -> None:
    """Take what each pair has kept. The guard allows what the most trusting pair does."""
    given, by_row, at, out = rows.as_given, rows.memory.by_row, rows.places(), rows.outputs()
    joined = rows.aligned = rows.arrivals = given._replace(
        local=by_row("joined_local", float, rows.axes),
        external=by_row("joined_external", float, *given.external.shape[1:]),
    )
    joined.local[at] = np.median([pair.arrivals.local[at] for pair in rows.pairs], axis=0)
    joined.external[at] = given.external[at]
    for place, channel in enumerate(rows.design.links.channels):
        if not channel.is_velocity:
            joined.by_sensor()[at, :, place] = rows.pairs[place].arrivals.external[at]

    each, guard = np.stack([guard_of(pair).allowances[out] for pair in rows.pairs]), guard_of(rows)
    guard.sensed[out] = guard_of(rows.pairs[0]).sensed[out]
    for name in ("allowed_m", "lasting_m", "reach_m"):
        guard.allowances[name][out] = each[name].max(axis=0)
    for name in ("unaligned_m", "is_withheld"):
        guard.allowances[name][out] = each[name].min(axis=0)
    guard.allowances["distance_m"][out] = np.fmin.reduce(each["distance_m"])


def for_each_pair(step: Step) -> Step:
    if isinstance(step, SparseStep):
        return _SparseForEachPair(step)
    return ForEachPair(step) if isinstance(step, LearningStep) else partial(_each_takes, step)


def _each_takes(step: Callable[[Rows], None], rows: Rows) -> None:
    for pair in rows.pairs:
        step(pair)


def of_pair(arrays: Arrays, place: int) -> Arrays:
    """One pair's part of a step's arrays."""
    prefix = f"{place}."
    return {n.removeprefix(prefix): a for n, a in arrays.items() if n.startswith(prefix)}


class ForEachPair(LearningStep):
    """A step that each pair takes by itself. Its arrays' names begin with the pair's place."""

    is_of_sensors = True

    def __init__(self, step: LearningStep) -> None:
        self.step, self.name = step, step.name

    def kept_per_block(self, name: str) -> Any:
        return self.step.kept_per_block(name.partition(".")[2])

    def empty(self, design: FleetSettings, axes: int) -> Arrays:
        return _joined([self.step.empty(pair, axes) for (pair,) in _with_pairs(design)])

    def learn(self, rows: Rows, sums: Arrays) -> None:
        for place, pair in enumerate(pairs_of(rows)):
            self.step.learn(pair, of_pair(sums, place))

    def solve(self, design: FleetSettings, axes: int, before: Arrays) -> Arrays:
        return _joined(
            [self.step.solve(pair, axes, own) for pair, own in _with_pairs(design, before)]
        )

    def apply(self, rows: Rows, fitted: Arrays) -> None:
        for place, pair in enumerate(rows.pairs):
            self.step.apply(pair, of_pair(fitted, place))


class _SparseForEachPair(ForEachPair, SparseStep):
    step: SparseStep
    is_prompt = True

    def learn(self, rows: Rows, sums: Arrays) -> None:
        each = _each(sums)
        for pair, own in zip(pairs_of(rows), each, strict=True):
            self.step.learn(pair, own)
        sums |= _joined(each)

    def blank(self, design: FleetSettings, axes: int, keys: Ints) -> Arrays:
        return _joined([self.step.blank(pair, axes, keys) for (pair,) in _with_pairs(design)])

    def is_sound(self, design: FleetSettings, axes: int, sums: Arrays) -> bool:
        return all(self.step.is_sound(pair, axes, own) for pair, own in _with_pairs(design, sums))

    def merged(self, parts: Iterable[Arrays]) -> Arrays:
        return self.step.merged(parts)

    def fit(self, design: FleetSettings, axes: int, sums: Arrays, prior: Arrays) -> Arrays:
        each = _with_pairs(design, sums, prior)
        return _joined([self.step.fit(pair, axes, *own) for pair, *own in each])

    def total(self, design: FleetSettings, sums: Arrays, prior: Arrays) -> Arrays:
        return _joined([self.step.total(*own) for own in _with_pairs(design, sums, prior)])

    def continued(self, fitted: Arrays, later: Arrays) -> Arrays:
        return _joined([*map(self.step.continued, _each(fitted), _each(later))])


def _with_pairs(design: FleetSettings, *arrays: Arrays) -> list[tuple[Any, ...]]:
    """Each pair's settings, with its part of each of these."""
    each = enumerate(design.links.channels)
    return [(pair_settings(design, one), *(of_pair(a, n) for a in arrays)) for n, one in each]


def _each(arrays: Arrays) -> list[Arrays]:
    return [of_pair(arrays, n) for n in range(len({name.partition(".")[0] for name in arrays}))]


def _joined(each: list[Arrays]) -> Arrays:
    return {f"{place}.{n}": a for place, arrays in enumerate(each) for n, a in arrays.items()}
