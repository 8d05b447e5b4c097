"""How kernels walk over tracks, so that one kernel serves stored tracks and live streams.

A span is a stretch of rows of one track. Stored tracks are one span each. A live stream is a span
of one row at a time, behind which its buffer holds the rows before.
"""

import math
from typing import NamedTuple

import numpy as np

from cofilter.support.compiled import Ints, kernel

# Columns: the rows first..stop-1, the track's step at the first, the row of the output that the
# first fills, and the row of `states` that carries the track's recursions from call to call.
FIRST, STOP, STEP, OUT, STATE = range(5)
# The most rows that a kernel looks back over.
HISTORY = 300
NO_AGES = np.zeros(0, dtype=np.int64)


class Timing(NamedTuple):
    """A message is used from `delay` steps after it was measured, or from when it arrives if that
    is later. After `max_age` steps its row is settled, and nothing more comes for it.
    """

    delay: int
    max_age: int
    step_s: float


def whole_tracks(bounds: Ints) -> Ints:
    first, count = bounds[:-1], len(bounds) - 1
    columns = (first, bounds[1:], np.zeros(count), first, np.arange(count))
    return np.column_stack(columns).astype(np.int64)


@kernel
def single_rows(rows: Ints, steps: Ints, outputs: Ints, states: Ints) -> Ints:
    """A span for each entry of these (n,) arrays."""
    return np.column_stack((rows, rows + 1, steps, outputs, states))


def oldest_age(delay: int | None, max_age_s: float, step_s: float) -> int:
    """In steps. Without messages, a row is settled at once."""
    return 0 if delay is None else max(delay, math.floor(max_age_s / step_s + 1e-9))
