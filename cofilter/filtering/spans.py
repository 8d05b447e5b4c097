"""How kernels walk over tracks, so that one kernel serves stored tracks and live streams.

A stored track is one span of many rows. A live vehicle is a span of one row at a time, and the
rows before it are still in its buffer.
"""

import numpy as np

from cofilter.support.compiled import Ints, inlined
from cofilter.support.records import Record, Records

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


def whole_tracks(bounds: Ints, first_ticks: Ints | int = 0) -> Records:
    """A span for each of the tracks that lie end to end between these bounds."""
    spans = Span.zeros(len(bounds) - 1)
    spans["first"], spans["stop"], spans["out"] = bounds[:-1], bounds[1:], bounds[:-1]
    spans["tick"], spans["track"] = first_ticks, np.arange(len(spans))
    return spans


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
