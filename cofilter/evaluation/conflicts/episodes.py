"""Conflicts and alarms, and which of each has the other."""

from typing import NamedTuple

import numpy as np

from cofilter.evaluation.conflicts.pairing import Flags
from cofilter.support.compiled import Floats, Ints

_FEWEST_STEPS = 3  # An episode has this many flagged steps at least.


class Timeline(NamedTuple):
    """Flags on one line, on which each pair has its own part of time."""

    at: Ints  # rising
    time_s: Floats
    flags: Ints  # their places among the `Flags`


class Episodes(NamedTuple):
    starts: Ints  # on the line, like the next
    ends: Ints
    flags: Ints  # the place of each one's first flag


def on_one_line(recorded: Flags, forecast: Flags, second: int) -> list[Timeline]:
    """A `second` is this many steps."""
    both = Flags._make(map(np.concatenate, zip(recorded, forecast, strict=True)))
    pairs = np.unique((both.first << 32) + both.second, return_inverse=True)[1]
    at = pairs * (both.ticks.max(initial=0) + 3 * second + 2) + both.ticks
    parts = zip(np.split(at, [len(recorded.ticks)]), (recorded, forecast), strict=True)
    return [
        Timeline(own[order := np.argsort(own)], flags.time_s[order], order) for own, flags in parts
    ]


def episodes(line: Timeline, below_s: float, second: int) -> Episodes:
    """Flagged steps are joined across gaps of up to a second."""
    at, flags = line.at[line.time_s < below_s], line.flags[line.time_s < below_s]
    firsts = np.flatnonzero(np.diff(at, prepend=-2 * second) > second)
    lasts = np.append(firsts, len(at))[1:] - 1
    is_long = lasts - firsts + 1 >= _FEWEST_STEPS
    return Episodes(at[firsts[is_long]], at[lasts[is_long]], flags[firsts[is_long]])


def leads(conflicts: Episodes, alarms: Episodes, second: int) -> Floats:
    """The steps by which each conflict's alarm began earlier, or NaN if it was not warned of.

    That alarm began no later, and was on within the second before the conflict.
    """
    last = np.searchsorted(alarms.starts, conflicts.starts, "right") - 1
    starts, ends = (np.append(values, -2 * second)[last] for values in alarms[:2])
    return np.where(ends >= conflicts.starts - second, conflicts.starts - starts, np.nan)


def are_false(alarms: Episodes, unsafe: Timeline, second: int) -> np.ndarray:
    """Whether the recorded pair was safe from a second before each alarm to a second after it."""
    before = np.searchsorted(unsafe.at, alarms.starts - second)
    return before == np.searchsorted(unsafe.at, alarms.ends + second, "right")
