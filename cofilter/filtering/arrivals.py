"""Samples laid out by the step at which they are known. Only this module applies a delay.

Row k of `Arrivals` holds nothing that arrives after step k. So whatever reads rows up to k, and
none after it, cannot see the future.
"""

import math
from typing import NamedTuple

import numpy as np

from cofilter.errors import InputError
from cofilter.support.compiled import Floats, Ints, kernel

# This is the age, in steps, of a message that does not arrive.
NEVER = 2**40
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
        return cls(delay, max(delay, math.floor(max_age_s / step_s + _ROUNDING_STEPS)), step_s)

    @property
    def open_steps(self) -> int:
        """The number of steps for which a message can be arriving at one time."""
        return self.max_age - self.delay + 1


class Arrivals(NamedTuple):
    """What a vehicle has at each step. NaN is lost, or still on its way.

    Entry [k, j] of a message is the one measured at step k - max_age + j, if it is there by
    step k. So j = 0 is the step that settles now, and the last j is `delay` steps old.
    """

    local: Floats  # (rows, axes)
    external: Floats  # (rows, open steps, axes)
    leaders: Floats  # (rows, open steps, leaders, coordinates)
    senders: Ints  # (rows, open steps, leaders)

    def axis(self, axis: int) -> "Arrivals":
        """The two sensors on one axis alone."""
        local, external = (np.ascontiguousarray(v[..., axis, None]) for v in self[:2])
        return self._replace(local=local, external=external)


class Measured(NamedTuple):
    """Tracks laid end to end, before delivery. Row k was measured at step k, and NaN is lost.

    An age is the number of steps that a message takes. Without ages, each takes the delay.
    """

    bounds: Ints  # (tracks + 1,)
    local: Floats  # (rows, axes)
    external: Floats | None = None  # (rows, axes)
    leaders: Floats | None = None  # (rows, leaders, coordinates)
    senders: Ints | None = None  # (rows, leaders)
    ages: Ints | None = None  # (rows,)
    leader_ages: Ints | None = None  # (rows, leaders)

    def delivered(self, timing: Timing) -> Arrivals:
        rows, steps = len(self.local), timing.open_steps

        def as_known(values: np.ndarray, ages: Ints | None, missing: float) -> np.ndarray:
            known = np.full((rows, steps, *values.shape[1:]), missing, values.dtype)
            ages = np.zeros(values.shape[:2], np.int64) if ages is None else ages
            _deliver(np.ascontiguousarray(values), ages, self.bounds, timing, known)
            return known

        external = np.full((rows, steps, self.local.shape[1]), np.nan)
        if self.external is not None:
            ages = None if self.ages is None else self.ages.reshape(rows, 1).copy()
            external = as_known(self.external[:, None], ages, np.nan)[:, :, 0]
        leaders, senders = np.zeros((rows, steps, 0, 1)), np.zeros((rows, steps, 0), np.int64)
        if self.leaders is not None and self.senders is not None:
            leaders = as_known(self.leaders, self.leader_ages, np.nan)
            senders = as_known(self.senders[..., None], self.leader_ages, 0)[..., 0]
        return Arrivals(np.ascontiguousarray(self.local), external, leaders, senders)


def steps_to_arrive(latency_s: np.ndarray, step_s: float) -> Ints:
    """Each message's age at the first step by which it is there. NaN never arrives."""
    if (latency_s < 0).any():
        raise InputError("A latency is negative. A message cannot arrive before it is measured.")
    return np.fmin(np.ceil(latency_s / step_s - _ROUNDING_STEPS), NEVER).astype(np.int64)


@kernel
def _deliver(
    values: np.ndarray,  # (rows, senders, numbers)
    ages: Ints,  # (rows, senders)
    bounds: Ints,  # (tracks + 1,)
    timing: Timing,
    known: np.ndarray,  # (rows, open steps, senders, numbers)
) -> None:
    for track in range(len(bounds) - 1):
        for sent in range(bounds[track], bounds[track + 1]):
            last = min(sent + timing.max_age, bounds[track + 1] - 1)
            for sender in range(values.shape[1]):
                for now in range(sent + max(timing.delay, ages[sent, sender]), last + 1):
                    place = sent + timing.max_age - now
                    for number in range(values.shape[2]):
                        known[now, place, sender, number] = values[sent, sender, number]
