"""Sums over the two streams from which each sensor's error follows, whatever the vehicle does.

A bend is a second difference, z[k] - 2 z[k - lag] + z[k - 2 lag]. With Y the local sensor's and E
the external one's, the motion cancels in Y - E. Its square averages to both errors' shares
together, and its product with Y to the local sensor's alone.
"""

import math
from typing import NamedTuple

import numpy as np

from cofilter.filtering.spans import end_of_block
from cofilter.support.compiled import Floats, Ints, inlined, summing_kernel
from cofilter.support.records import Record, Records

# In steps. They reach as far as a drift does, and include multiples of slower sensors' intervals.
BEND_LAGS = (1, 2, 3, 4, 5, 6, 10, 20, 30, 50, 80, 120)
# The disagreement's changes over these lags tell a slow drift from a constant offset.
SHIFT_LAGS = (30, 60, 120, 200, 300)


class Bends(Record):
    """Sums at one lag. The first four are over the steps at which both sensors have a bend."""

    pairs: float
    apart_squares: float  # (Y - E)^2
    local_apart: float  # Y (Y - E)
    local_paired_squares: float  # Y^2
    locals: float
    local_squares: float
    externals: float
    external_squares: float


class Shifts(Record):
    """Sums of the disagreement's change over one lag. A last entry is of the disagreement."""

    pairs: float
    apart_squares: float


class Moments(NamedTuple):
    """All the sums, with any leading axes."""

    bends: Records  # (..., BEND_LAGS) of Bends
    shifts: Records  # (..., SHIFT_LAGS + 1) of Shifts
    tracks: Floats  # (...): how many tracks have had both samples at one step

    @classmethod
    def of(cls, sums: dict[str, Floats]) -> "Moments":
        return cls(Bends.of(sums["bends"]), Shifts.of(sums["shifts"]), sums["tracks"])


def no_moments(axes: int) -> dict[str, Floats]:
    return {
        "bends": np.zeros((axes, len(BEND_LAGS), Bends.width())),
        "shifts": np.zeros((axes, len(SHIFT_LAGS) + 1, Shifts.width())),
        "tracks": np.zeros(axes),
    }


class Streams(NamedTuple):
    """The screened samples of one axis."""

    local: Floats  # (rows,)
    external: Floats  # (rows,): of the step that settles at each row; (0,) without that sensor
    max_age: int
    axis: int


@summing_kernel
def add_moments(
    spans: Records, streams: Streams, block_of: Ints, were_paired: Ints, sums: Moments
) -> None:
    """Add each term to the block in which its last sample became known."""
    y, e, age, axis = streams
    for span in spans:
        first, start = span.first, span.first - span.step
        while first < span.stop:
            stop, block = end_of_block(block_of, first, span.stop), block_of[first]
            for place, lag in enumerate(BEND_LAGS):
                into = sums.bends[block, axis, place]
                count, squares = _squared_bends(y, max(first, start + 2 * lag), stop, lag)
                into.locals, into.local_squares = into.locals + count, into.local_squares + squares
                settled = max(first, start + 2 * lag + age)
                if len(e) and settled < stop:
                    count, squares = _squared_bends(e, settled, stop, lag)
                    into.externals += count
                    into.external_squares += squares
                    _add_pairs(streams, settled, stop, lag, into)
            for row in range(max(first, start + age), stop if len(e) else 0):
                if _add_shifts(streams, row, start + age, sums.shifts[block, axis]):
                    sums.tracks[block, axis] += 1 - were_paired[span.track]
                    were_paired[span.track] = 1
            first = stop


@inlined
def _bend(z: Floats, row: int, lag: int) -> float:
    return z[np.uint64(row)] - 2 * z[np.uint64(row - lag)] + z[np.uint64(row - 2 * lag)]


@inlined
def _squared_bends(z: Floats, first: int, stop: int, lag: int) -> tuple[float, float]:
    count = squares = 0.0
    for row in range(first, stop):
        bend = _bend(z, row, lag)
        count += 0.0 if math.isnan(bend) else 1.0
        squares += 0.0 if math.isnan(bend) else bend * bend
    return count, squares


@inlined
def _add_pairs(streams: Streams, first: int, stop: int, lag: int, into: Bends) -> None:
    count = aparts = products = squares = 0.0
    for row in range(first, stop):
        bend = _bend(streams.local, row - streams.max_age, lag)
        apart = bend - _bend(streams.external, row, lag)
        is_lost = math.isnan(apart)
        count += 0.0 if is_lost else 1.0
        aparts += 0.0 if is_lost else apart * apart
        products += 0.0 if is_lost else bend * apart
        squares += 0.0 if is_lost else bend * bend
    into.pairs += count
    into.apart_squares += aparts
    into.local_apart += products
    into.local_paired_squares += squares


@inlined
def _add_shifts(streams: Streams, row: int, first_settled: int, into: Records) -> bool:
    """Returns whether both sensors have a sample of the step that settles at this row."""
    y, e, age, _ = streams
    apart = e[row] - y[row - age]
    if math.isnan(apart):
        return False
    into[-1].pairs += 1
    into[-1].apart_squares += apart * apart
    for place, lag in enumerate(SHIFT_LAGS):
        shift = (
            apart - e[row - lag] + y[row - lag - age] if row - lag >= first_settled else math.nan
        )
        if not math.isnan(shift):
            into[place].pairs += 1
            into[place].apart_squares += shift * shift
    return True


def mean(sums: Records, total: str, count: str = "pairs") -> Floats:
    return sums[total] / np.maximum(sums[count], 1)
