"""Samples laid out by the step at which they are known. Only this module applies a delay.

Row k of `Arrivals` holds nothing that arrives after step k. So whatever reads rows up to k, and
none after it, cannot see the future.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cofilter.errors import InputError
from cofilter.support.compiled import Floats, Ints, Records, kernel
from cofilter.support.indexing import ranges

# This is the age, in steps, of a message that does not arrive.
NEVER = 2**40
# Each open step is filtered again at every step, and each live vehicle keeps room for them all.
MOST_OPEN_STEPS = 1000
# A time this close to a whole number of steps counts as that number.
_ROUNDING_STEPS = 1e-9


class Timing(NamedTuple):
    """A message is used from `delay` steps after it was measured, or from when it arrives if that
    is later. After `max_age` steps its step has settled, and nothing more is taken for it.
    """

    delay: int
    max_age: int
    step_s: float

    @classmethod
    def of(cls, delay: int | None, max_age_s: float, step_s: float) -> "Timing":
        """Without a delay there are no messages, and a step settles at once."""
        if delay is None:
            return cls(0, 0, step_s)
        max_age = max(delay, math.floor(max_age_s / step_s + _ROUNDING_STEPS))
        if max_age > delay + MOST_OPEN_STEPS:
            raise InputError(
                f"Messages can be awaited for {MOST_OPEN_STEPS:,} steps beyond the delay, and "
                f"{max_age_s:g} s is {max_age:,} steps. Lower max_age_s, or lengthen the step."
            )
        return cls(delay, max_age, step_s)

    @property
    def open_steps(self) -> int:
        """The number of steps for which a message can be arriving at one time."""
        return self.max_age - self.delay + 1


class Channel(NamedTuple):
    """One external sensor, as a receiver hears it."""

    name: str
    place: int  # among the sensors of `Measured.external`
    delay: int
    is_velocity: bool = False
    lag_s: float | None = None  # These two are found from the streams, unless they are stated.
    lever_arm_m: tuple[float, ...] | None = None


class Links(NamedTuple):
    """What one receiver hears."""

    delay: int | None  # of other vehicles. None is the local sensor alone.
    max_age_s: float
    step_s: float
    channels: tuple[Channel, ...] = ()

    @property
    def is_pair(self) -> bool:
        """Whether it has one external position at most, for which there is a quicker filter."""
        return len(self.channels) < 2 and not any(one.is_velocity for one in self.channels)

    @property
    def timing(self) -> Timing:
        """It spans all the links."""
        delays = [self.delay, *(channel.delay for channel in self.channels)]
        each = [Timing.of(delay, self.max_age_s, self.step_s) for delay in delays]
        return Timing(min(t.delay for t in each), max(t.max_age for t in each), self.step_s)

    def alone(self, delay: int | None) -> Timing:
        """Of one link with this delay."""
        return Timing.of(delay, self.max_age_s, self.step_s)


class Arrivals(NamedTuple):
    """What a vehicle has at each step. NaN is lost, or still on its way.

    Entry [k, j] of a message is the one measured at step k - max_age + j, if it is there by
    step k. So j = 0 is the step that settles now, and the last j is `delay` steps old.
    """

    local: Floats  # (rows, axes)
    external: Floats  # (rows, open steps, sensors * axes): the sensors lie side by side
    leaders: Floats  # (rows, open steps, leaders, coordinates)
    senders: Ints  # (rows, open steps, leaders)

    def axis(self, axis: int) -> "Arrivals":
        """The sensors on one axis alone."""
        own = slice(axis % self.local.shape[1], None, self.local.shape[1])
        return self._replace(
            local=self.local[:, own].copy(), external=self.external[..., own].copy()
        )

    def by_sensor(self) -> Floats:
        """A view of `external` as (rows, open steps, sensors, axes)."""
        axes = self.local.shape[1]
        return self.external.reshape(*self.external.shape[:2], self.external.shape[2] // axes, axes)


@dataclass(frozen=True)
class Measured:
    """Tracks laid end to end, before delivery. This is the input of every predictor.

    Row k was measured at step k, and NaN is lost. An age is the number of steps that a message
    takes. Without ages, each takes the delay.
    """

    bounds: Ints  # (tracks + 1,): track i owns the rows bounds[i] to bounds[i + 1] - 1
    local: Floats  # (rows, axes)
    external: Floats  # (rows, sensors * axes): the sensors lie side by side
    leaders: Floats | None = None  # (rows, leaders, coordinates)
    senders: Ints | None = None  # (rows, leaders)
    ages: Ints | None = None  # (rows, sensors), or (rows,) for one
    leader_ages: Ints | None = None  # (rows, leaders)
    report_ages: Ints | None = None  # (rows, 1): of the vehicle's own traffic reports

    def by_row(self) -> dict[str, Any]:
        """Those of the arrays with an entry for each row that it has."""
        return {n: v for n, v in vars(self).items() if n != "bounds" and v is not None}

    def take(self, rows: Ints | slice, lengths: Ints) -> "Measured":
        """These rows, as tracks of these lengths."""
        taken = {name: values[rows] for name, values in self.by_row().items()}
        return Measured(np.append(0, np.cumsum(lengths)), **taken)

    def split(self, rows: np.ndarray) -> list[np.ndarray]:
        return np.split(rows, self.bounds[1:-1])

    def steps(self) -> Ints:
        """Each row's step within its own track."""
        return ranges(0, np.diff(self.bounds))

    def delivered(self, timing: Timing | None) -> Arrivals:
        """Without a timing, the receiver has the local sensor alone."""
        rows, steps = len(self.local), timing.open_steps if timing else 1

        def as_known(values: np.ndarray, ages: Ints | None, missing: float) -> np.ndarray:
            known = np.full((rows, steps, *values.shape[1:]), missing, values.dtype)
            ages = np.zeros((0, 0), np.int64) if ages is None else ages.reshape(values.shape[:2])
            if timing:
                _deliver(*map(np.ascontiguousarray, (values, ages)), self.bounds, timing, known)
            return known

        sensors = 1 if self.ages is None or self.ages.ndim == 1 else self.ages.shape[1]
        width = self.external.shape[1]
        external = as_known(
            self.external.reshape(rows, sensors, width // sensors), self.ages, np.nan
        )
        external = external.reshape(rows, steps, width)
        leaders, senders = np.zeros((rows, steps, 0, 1)), np.zeros((rows, steps, 0), np.int64)
        if timing and self.leaders is not None and self.senders is not None:
            leaders = as_known(self.leaders, self.leader_ages, np.nan)
            senders = as_known(self.senders[..., None], self.leader_ages, 0)[..., 0]
        return Arrivals(np.ascontiguousarray(self.local), external, leaders, senders)

    def over(self, links: Links) -> Arrivals:
        """What a receiver with these links has. Each link keeps to its own delay and age."""
        (rows, axes), timing = self.local.shape, links.timing
        if links.delay is None:
            return Measured(self.bounds, self.local, self.local).delivered(None)

        def due(ages: Ints | None, places: list[int], delays: list[int]) -> Ints | None:
            each = [links.alone(delay) for delay in delays]
            if ages is None and set(each) <= {timing}:
                return None
            ages = (
                np.zeros((rows, len(places)), np.int64) if ages is None else np.c_[ages][:, places]
            )
            too_old = ages > [own.max_age for own in each]
            return np.where(too_old, NEVER, np.maximum(ages, np.array(delays, np.int64)))

        places = [channel.place for channel in links.channels]
        ranks = [] if self.leaders is None else list(range(self.leaders.shape[1]))
        heard = replace(
            self,
            external=self.external[:, [axes * place + n for place in places for n in range(axes)]],
            ages=due(self.ages, places, [channel.delay for channel in links.channels]),
            leader_ages=due(self.leader_ages, ranks, [links.delay] * len(ranks)),
        )
        return heard.delivered(timing)

    def arriving_each(self, channels: Sequence[Channel]) -> Floats:
        """What arrives at each row from each of these, at its own delay: (rows, channels, axes)."""
        sensors = Measured(self.bounds, self.local, self.external, ages=self.ages)
        each = [sensors.over(Links(one.delay, 0.0, 1.0, (one,))).external for one in channels]
        return np.hstack([np.zeros((len(self.local), 0, self.local.shape[1])), *each])

    def arriving(self, delay: int | None) -> Floats:
        """The external sample that a predictor with one fixed delay is given at each row."""
        sensors = Measured(self.bounds, self.local, self.external, ages=self.ages)
        timing = None if delay is None else Timing(delay, delay, 1.0)
        return sensors.delivered(timing).external[:, 0]


def first_position(sent: Floats, channels: Sequence[Channel]) -> Floats:
    """From samples (..., channels, axes), the position of the first channel that has one."""
    first = np.full((*sent.shape[:-2], sent.shape[-1]), np.nan)
    for place, channel in enumerate(channels):
        if not channel.is_velocity:
            first = np.where(np.isnan(first), sent[..., place, :], first)
    return first


def report_steps(step_s: float) -> int:
    """The steps between a vehicle's traffic reports, which it makes twice a second."""
    return max(1, round(0.5 / step_s))


def report_arrivals(ticks: Ints, ages: Ints | int, timing: Timing) -> Ints:
    """The steps at which traffic reports arrive, or NEVER.

    Each takes a step or more, so that the order of the vehicles in an instant does not matter.
    """
    return np.where(ages <= timing.max_age, ticks + np.maximum(ages, max(timing.delay, 1)), NEVER)


def steps_to_arrive(latency_s: np.ndarray, step_s: float) -> Ints:
    """Each message's age at the first step by which it is there. NaN never arrives."""
    if (latency_s < 0).any():
        raise InputError("A latency is negative. A message cannot arrive before it is measured.")
    return np.fmin(np.ceil(latency_s / step_s - _ROUNDING_STEPS), NEVER).astype(np.int64)


@kernel
def _deliver(
    values: np.ndarray,  # (rows, senders, numbers)
    ages: Ints,  # (rows, senders), or empty
    bounds: Ints,  # (tracks + 1,)
    timing: Timing,
    known: np.ndarray,  # (rows, open steps, senders, numbers)
) -> None:
    for track in range(len(bounds) - 1):
        for sent in range(bounds[track], bounds[track + 1]):
            last = min(sent + timing.max_age, bounds[track + 1] - 1)
            for sender in range(values.shape[1]):
                age = ages[sent, sender] if len(ages) else 0
                for now in range(sent + max(timing.delay, age), last + 1):
                    place = sent + timing.max_age - now
                    for number in range(values.shape[2]):
                        known[now, place, sender, number] = values[sent, sender, number]


class Messages(NamedTuple):
    """For each of n vehicles, what was measured at one step. NaN is not there."""

    external: Floats  # (n, sensors * axes)
    leaders: Floats  # (n, leaders, coordinates)
    senders: Ints  # (n, leaders)

    def of(self, which: np.ndarray) -> "Messages":
        return Messages(*(values[which] for values in self))

    def without_leaders(self) -> "Messages":
        return Messages(self.external, self.leaders[:, :0], self.senders[:, :0])


@kernel
def open_rows(spans: Records, local: Floats, arrivals: Arrivals) -> None:
    """Begin a live feed's new rows: the local samples, and the messages that have not settled."""
    last = arrivals.external.shape[1] - 1
    for i, span in enumerate(spans):
        row = span.first
        for axis in range(local.shape[1]):
            arrivals.local[row, axis] = local[i, axis]
        for place in range(last + 1):
            is_carried = place < last and span.step > 0
            for axis in range(arrivals.external.shape[2]):
                carried = arrivals.external[row - 1, place + 1, axis] if is_carried else math.nan
                arrivals.external[row, place, axis] = carried
            for rank, axis in np.ndindex(arrivals.leaders.shape[2:]):
                ahead = arrivals.leaders[row - 1, place + 1, rank, axis] if is_carried else math.nan
                sender = arrivals.senders[row - 1, place + 1, rank] if is_carried else 0
                arrivals.leaders[row, place, rank, axis] = ahead
                arrivals.senders[row, place, rank] = sender


@kernel
def file_messages(
    spans: Records, age: int, timing: Timing, messages: Messages, arrivals: Arrivals
) -> None:
    """Put messages that have just arrived, `age` steps old, into the spans' rows of a live feed."""
    place = timing.max_age - age
    for i, span in enumerate(spans):
        for axis in range(messages.external.shape[1]):
            if not math.isnan(messages.external[i, axis]):
                arrivals.external[span.first, place, axis] = messages.external[i, axis]
        for rank, axis in np.ndindex(messages.leaders.shape[1:]):
            if not math.isnan(messages.leaders[i, rank, axis]):
                arrivals.leaders[span.first, place, rank, axis] = messages.leaders[i, rank, axis]
                arrivals.senders[span.first, place, rank] = messages.senders[i, rank]
