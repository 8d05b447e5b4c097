"""How kernels walk over tracks, so that one kernel serves stored tracks and live streams.

A stored track is one span of many rows. A live vehicle is a span of one row at a time, and the
rows before it are still in its buffer.

Every filter takes late messages by one loop. It keeps its state at the newest step that has
settled, and for each new row goes through the later steps again, with what has arrived by now.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from cofilter.predictors.filtering.arrivals import Timing
from cofilter.support.compiled import Ints, Record, Records, inlined

# No kernel looks back over more steps than this, which bounds a live vehicle's memory.
HISTORY = 300


class Span(Record):
    """Consecutive rows of one track."""

    first: int  # The span holds the rows first to stop - 1.
    stop: int
    step: int  # This is the track's step at the first row.
    tick: int  # This is the road's step at the first row.
    out: int  # The first row's features and forecasts go into this output.
    track: int  # Arrays with an entry for each track keep this one's state here.
    vehicle: int  # Vehicles are numbered in the order in which they first appear.
    is_again: int  # This is 1 if the vehicle has had a track before.


def whole_tracks(
    bounds: Ints, first_ticks: Ints | int = 0, vehicles: Ints | None = None
) -> Records:
    """A span for each of the tracks that lie end to end between these bounds.

    A vehicle's tracks are adjacent. By default each track is a vehicle.
    """
    spans = Span.zeros(len(bounds) - 1)
    spans["first"], spans["stop"], spans["out"] = bounds[:-1], bounds[1:], bounds[:-1]
    spans["tick"], spans["track"] = first_ticks, np.arange(len(spans))
    spans["vehicle"] = spans["track"] if vehicles is None else vehicles
    spans["is_again"] = np.diff(spans["vehicle"], prepend=-1) == 0
    return spans


def single_rows(tracks: Ints) -> Records:
    """A span for each of these tracks, of which row i belongs to the i-th."""
    spans = _one_row_each(len(tracks)).copy()
    spans["track"] = tracks
    return spans


@lru_cache(maxsize=8)
def _one_row_each(count: int) -> Records:
    return whole_tracks(np.arange(count + 1))


@inlined
def end_of_block(block_of: Ints, first: int, stop: int) -> int:
    """The first row after `first` that lies in another block of time, or else `stop`."""
    row = first + 1
    while row < stop and block_of[row] == block_of[first]:
        row += 1
    return row


@inlined
def outputs(span: Span) -> range:
    """Unsigned, because the check for negative indices keeps a loop from being vectorized."""
    return range(np.uint64(span.out), np.uint64(span.out + span.stop - span.first))


class Visit(NamedTuple):
    """One step of a track, as it is known at the row `now`."""

    row: int
    now: int
    has_messages: bool  # If so, they are at [known_at, place] of the arrivals.
    known_at: np.uint64
    place: np.uint64


@inlined
def _unchanged(kept: Any, given: Any) -> Any:
    return kept


def replay_loop(advance: Any, branch: Any = _unchanged) -> Any:
    """Make the loop of one filter from its inlined functions.

    ``advance(state, visit, given)`` returns the state after one more step. A state that lies in an
    array is copied by ``branch(kept, given)``, for the steps that have not settled.
    """

    @inlined
    def replay(
        kept: Any, given: Any, rows: tuple[int, int, int], timing: Timing, again: int
    ) -> Any:
        """`rows` are the track's first, and the first and the end of those to work on. Before
        them, `again` settled steps are filtered once more. Returns the state that has settled.
        """
        start, first, stop = rows
        for now in range(first, stop):
            settling, state = now - timing.max_age, kept
            for row in range(max(start, settling - again), now + 1):
                if row == max(start, settling + 1):
                    state = branch(kept, given)
                known_at = min(now, row + timing.max_age)
                where = np.uint64(known_at), np.uint64(row + timing.max_age - known_at)
                state = advance(state, Visit(row, now, row <= now - timing.delay, *where), given)
                if row == settling:
                    kept = state
            again = 0
        return kept

    return replay
