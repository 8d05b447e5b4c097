"""Which forecasts have their targets by now, and how far each vehicle really moved.

Everything that the fleet learns from its forecasts comes through here, so this is the one place
that decides when a target is known.
"""

from typing import NamedTuple

import numpy as np

from cofilter.predictors.filtering.spans import end_of_block
from cofilter.support.compiled import Floats, Ints, Record, Records, allocating_kernel, kernel
from cofilter.support.geometry import into_frame

EVERY_FORECAST = np.zeros(0, np.int64)


class TrainingRows(Record):
    """Consecutive forecasts of one track and horizon, whose targets become known in one block."""

    out: int  # This is the output of the first forecast.
    known_at: int  # The first target settles at this row.
    count: int
    horizon: int
    block: int
    stride: int  # Only one in this many is counted, and stands for the others.
    skipped: int  # The first that is counted comes after this many.
    place: int  # In an array of all stretches' forecasts, this one's begin here.


class Waits(NamedTuple):
    steps: Ints  # (horizons,): from a forecast until its target has settled
    first_step: int  # A track's forecasts count from this step.
    ring: int  # A track's outputs wrap round after this many.
    strides: Ints = EVERY_FORECAST  # (tracks,)


def due(spans: Records, block_of: Ints, waits: Waits) -> Records:
    """The stretches whose targets settle in these spans, with those of like forecasts adjacent."""
    stretches = np.empty(4 * len(waits.steps) * len(spans), TrainingRows.dtype)
    while (count := _list_due(spans, block_of, waits, stretches)) > len(stretches):
        stretches = np.empty(count, TrainingRows.dtype)
    return stretches[:count]


@kernel
def _list_due(spans: Records, block_of: Ints, waits: Waits, stretches: Records) -> int:
    """Fill as many stretches as there is room for, and return how many there are."""
    count = place = 0
    for span in spans:
        start, end = span.first - span.step, span.stop - waits.steps[0]
        stride = waits.strides[span.track] if len(waits.strides) else 1
        origin = max(start + waits.first_step, span.first - waits.steps[-1])
        while origin < end:
            # The stretch ends with the ring, or where any horizon's target enters or leaves a block
            # or the span.
            stop = min(end, origin + waits.ring - (origin - start) % waits.ring)
            for wait in waits.steps:
                if origin + wait < span.first:
                    stop = min(stop, span.first - wait)
                elif origin + wait < span.stop:
                    stop = end_of_block(block_of, origin + wait, min(span.stop, stop + wait)) - wait
            for horizon, wait in enumerate(waits.steps):
                if span.first <= origin + wait < span.stop:
                    if count < len(stretches):
                        stretch, zero = stretches[count], span.out - span.step % waits.ring
                        stretch.out = zero + (origin - start) % waits.ring
                        stretch.known_at, stretch.block = origin + wait, block_of[origin + wait]
                        stretch.count = stop - origin
                        stretch.horizon = horizon
                        stretch.place = place
                        stretch.stride, stretch.skipped = stride, (start - origin) % stride
                    count, place = count + 1, place + stop - origin
            origin = stop
    return count


@allocating_kernel
def true_moves(
    stretches: Records,
    targets: Floats,  # (rows, axes): of the step that settles at each row
    motion: Records,  # (outputs, axes) of Motion
    headings: Floats,  # (outputs, 2), or (0, 2) on a straight road
) -> Floats:
    """From each forecast's start to its target, in its frame: (axes, forecasts)."""
    total = stretches[-1].place + stretches[-1].count if len(stretches) else 0
    moves = np.empty((targets.shape[1], total))
    for stretch in stretches:
        for axis in range(len(moves)):
            into, seen = moves[axis, stretch.place :], targets[stretch.known_at :, axis]
            made = motion[stretch.out :, axis]
            for i in range(stretch.skipped, stretch.count, stretch.stride):
                into[i] = seen[i] - made[i].position
        for i in range(stretch.skipped, stretch.count if len(headings) else 0, stretch.stride):
            at = stretch.place + i
            moves[0, at], moves[1, at] = into_frame(
                moves[0, at],
                moves[1, at],
                headings[stretch.out + i, 0],
                headings[stretch.out + i, 1],
            )
    return moves
