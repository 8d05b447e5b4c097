"""A sample that repeats the one before it exactly is no news.

A logger may write one fix many times, and a sensor may freeze. Then the repeats are dropped. But a
receiver also holds its fix while the vehicle stands, and those repeats are kept. The guard's
allowance goes by a sensor's own word alone: it stands if it was slow when it began to repeat.
"""

import math
from typing import NamedTuple

import numpy as np

from cofilter.fleet.core.rows import Rows
from cofilter.predictors.filtering.arrivals import Arrivals, Timing
from cofilter.support.compiled import Floats, Record, Records, inlined, kernel

# A sensor's velocity is smoothed over this long, and its interval over this many fixes.
_SMOOTHING_S, _INTERVAL_FIXES = 0.5, 5.0
# A new fix is overdue after this many usual intervals. Before a second fix, the interval is 1 s.
_OVERDUE, _FIRST_INTERVAL_S = 1.5, 1.0
# A vehicle that was slower than this may have stopped. One that was faster is believed to stand
# only after the longest gap that the fleet coasts over.
_MAY_STOP_M_S, _LONGEST_DOUBT_S = 3.0, 3.0
# A fused solution does not believe that if the other sensor has since moved by more than any noise.
_MOVED_M = 5.0
_LOCAL, _EXTERNAL = range(2)
# A sample is dropped, kept for the filter alone, or kept for the guard too.
_DROPPED, _PRESUMED, _BELIEVED = range(3)


class FixHistory(Record):
    """One sensor of one track."""

    count: float
    age_s: float  # The last new fix is this old.
    interval_s: float
    speed: float
    is_frozen: bool


class Last(Record):
    """One axis of that sensor."""

    value: float
    velocity: float
    others_value: float  # The other sensor stood here when this value was new.


class Repeats(NamedTuple):
    fixes: Records  # (tracks, 2) of FixHistory
    last: Records  # (tracks, 2, axes) of Last
    # The external sensor is judged as its steps settle. For the newer steps this holds a copy.
    newest: Floats  # (axes,)
    believed: Floats  # (rows, 2, axes): each sensor's settling samples, on its own word


@kernel
def drop_repeats(
    spans: Records, given: Arrivals, timing: Timing, repeats: Repeats, into: Arrivals
) -> None:
    """Copy both sensors' samples, with NaN for the repeats that say nothing."""
    axes, newest = given.local.shape[1], repeats.newest
    for span in spans:
        fixes, last = repeats.fixes[span.track], repeats.last[span.track]
        for row in range(span.first, span.stop):
            own = _judged(given.local[row], _LOCAL, fixes, last, timing.step_s)
            other = _judged(given.external[row, 0], _EXTERNAL, fixes, last, timing.step_s)
            for axis in range(axes):
                value, sent = given.local[row, axis], given.external[row, 0, axis]
                into.local[row, axis] = math.nan if own == _DROPPED else value
                repeats.believed[row, _LOCAL, axis] = value if own == _BELIEVED else math.nan
                repeats.believed[row, _EXTERNAL, axis] = sent if other == _BELIEVED else math.nan
            for place in range(given.external.shape[1]):
                sample = given.external[row, place]
                if place == 0:
                    is_kept = other != _DROPPED
                    for axis in range(axes):
                        newest[axis] = last[_EXTERNAL, axis].value
                elif not math.isnan(sample[0]):
                    is_kept = False
                    for axis in range(axes):
                        is_kept |= sample[axis] != newest[axis]
                        newest[axis] = sample[axis]
                for axis in range(axes):
                    into.external[row, place, axis] = sample[axis] if is_kept else math.nan


@inlined
def _judged(sample: Floats, sensor: int, fixes: Records, last: Records, step_s: float) -> int:
    own, other, is_repeat = fixes[sensor], fixes[1 - sensor], True
    own.age_s += step_s
    if math.isnan(sample[0]):
        return _BELIEVED
    for axis in range(len(sample)):
        is_repeat &= sample[axis] == last[sensor, axis].value
    if is_repeat and own.count:
        moved = 0.0
        for axis in range(len(sample)):
            moved = math.hypot(
                moved, last[1 - sensor, axis].value - last[sensor, axis].others_value
            )
        own.is_frozen |= moved > _MOVED_M
        interval_s = own.interval_s if own.count > 1 else _FIRST_INTERVAL_S
        if own.age_s <= _OVERDUE * interval_s:
            return _DROPPED
        if own.speed < _MAY_STOP_M_S:
            return _BELIEVED
        may_stand = own.age_s > _LONGEST_DOUBT_S and not own.is_frozen
        return _PRESUMED if may_stand else _DROPPED

    share, squares = min(1.0, max(own.age_s / _SMOOTHING_S, 1 / max(own.count, 1))), 0.0
    for axis in range(len(sample)):
        mine = last[sensor, axis]
        if own.count:
            mine.velocity += share * ((sample[axis] - mine.value) / own.age_s - mine.velocity)
        squares += mine.velocity**2
        mine.value = sample[axis]
        mine.others_value = last[1 - sensor, axis].value if other.count else math.nan
    if own.count:
        # One long silence says little of the usual interval.
        news_s = own.age_s if own.count == 1 else min(own.age_s, 3 * own.interval_s)
        own.interval_s += (news_s - own.interval_s) / min(own.count, _INTERVAL_FIXES)
    own.count, own.age_s, own.speed, own.is_frozen = own.count + 1, 0.0, math.sqrt(squares), False
    return _BELIEVED


def believed_samples(rows: Rows) -> Floats:
    return rows.memory.by_row("believed", float, 2, rows.axes)


def without_repeats(rows: Rows) -> None:
    given, memory = rows.usable, rows.memory
    local = memory.by_row("fresh_local", float, rows.axes)
    external = memory.by_row("fresh_external", float, *given.external.shape[1:])
    rows.fresh = rows.registered = rows.aligned = rows.arrivals = Arrivals(
        local, external, given.leaders, given.senders
    )
    fixes = memory.by_track("fixes", FixHistory, 2)
    last = memory.by_track("last", Last, 2, rows.axes)
    repeats = Repeats(fixes, last, np.empty(rows.axes), believed_samples(rows))
    drop_repeats(rows.spans, given, rows.design.timing, repeats, rows.arrivals)
