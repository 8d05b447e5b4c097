"""Sums over the two streams from which each sensor's error follows, whatever the vehicle does.

A second difference is z[k] - 2 z[k - lag] + z[k - 2 lag]. With Y the local sensor's and E
the external one's, the motion cancels in Y - E. Its square averages to both errors' shares
together, and its product with Y to the local sensor's alone.
"""

import math
from typing import NamedTuple

import numpy as np

from cofilter.predictors.filtering.spans import end_of_block
from cofilter.support.compiled import Floats, Ints, Record, Records, inlined, summing_kernel

# In steps. They reach as far as a drift does, and include multiples of slower sensors' intervals.
DIFFERENCE_LAGS = (1, 2, 3, 4, 5, 6, 10, 20, 30, 50, 80, 120)
# The disagreement's changes over these lags tell a slow drift from a constant offset.
SHIFT_LAGS = (30, 60, 120, 200, 300)
# A change of alignment that moves a sample by this much, at a usual speed, would pass for a drift.
# It has been eased in after about this many steps.
_NEW_SHIFT_M, _USUAL_M_S, _EASING_STEPS = 0.3, 15.0, 20


class SecondDifferences(Record):
    """Sums at one lag. The first four are over the steps at which both sensors have one."""

    pairs: float
    apart_squares: float  # (Y - E)^2
    local_apart: float  # Y (Y - E)
    local_paired_squares: float  # Y^2
    locals: float
    local_squares: float
    externals: float
    external_squares: float


class FirstDifferences(Record):
    """Sums of the disagreement's change over one lag. A last entry is of the disagreement."""

    pairs: float
    apart_squares: float


class Moments(NamedTuple):
    """All the sums, with any leading axes."""

    differences: Records  # (..., DIFFERENCE_LAGS) of SecondDifferences
    shifts: Records  # (..., SHIFT_LAGS + 1) of FirstDifferences
    tracks: Floats  # (...): how many tracks have had both samples at one step

    @classmethod
    def of(cls, sums: dict[str, Floats]) -> "Moments":
        return cls(
            SecondDifferences.of(sums["bends"]), FirstDifferences.of(sums["shifts"]), sums["tracks"]
        )


def no_moments(axes: int) -> dict[str, Floats]:
    """The first axis keeps apart what was seen before and after a lag or lever arm was undone.
    Such a fault looks like a drift, and would be mistaken for one long after it is mended.
    """
    return {
        # Saved fleets hold the second differences under this key.
        "bends": np.zeros((2, axes, len(DIFFERENCE_LAGS), SecondDifferences.width())),
        "shifts": np.zeros((2, axes, len(SHIFT_LAGS) + 1, FirstDifferences.width())),
        "tracks": np.zeros((2, axes)),
    }


class Pairing(Record):
    """What one axis of a track carries from call to call."""

    was_paired: bool
    is_aligned: bool
    shift_m: float  # This is about how far the alignment moves a sample.
    since_step: int  # No term reaches back beyond this step, by which that had last changed.


class ScreenedStreams(NamedTuple):
    """The screened samples."""

    local: Floats  # (rows, axes)
    external: (
        Floats  # (rows, axes): of the step that settles at each row; (0, axes) if there is none
    )
    max_age: int
    shifts_m: Floats  # (blocks, folds): about how far the external samples have been moved


def usual_shifts_m(alignment: Floats) -> Floats:
    """How far these lags and lever arms move a sample."""
    return np.abs(alignment[..., 0]) * _USUAL_M_S + np.hypot(alignment[..., 1], alignment[..., 2])


_Axis = tuple[Floats, Floats, int]  # both sensors on one axis, and `max_age`


@summing_kernel
def add_moments(
    spans: Records, streams: ScreenedStreams, block_of: Ints, pairings: Records, sums: Moments
) -> None:
    """Add each term to its vehicle's fold, and the block in which its last sample became known."""
    for span in spans:
        for axis in range(pairings.shape[1]):
            y, e, age = streams.local[:, axis], streams.external[:, axis], streams.max_age
            first, start, own = span.first, span.first - span.step, pairings[span.track, axis]
            while first < span.stop:
                stop, block = end_of_block(block_of, first, span.stop), block_of[first]
                fold = span.vehicle % sums.tracks.shape[1]
                _follow_alignment(own, streams.shifts_m[block, fold], first - start)
                where = block, fold, int(own.is_aligned), axis
                settled = start + own.since_step + age
                for place, lag in enumerate(DIFFERENCE_LAGS):
                    into = sums.differences[where][place]
                    count, squares = _squared_differences(
                        y, max(first, settled - age + 2 * lag), stop, lag
                    )
                    into.locals += count
                    into.local_squares += squares
                    if len(e):
                        _add_pairs((y, e, age), max(first, settled + 2 * lag), stop, lag, into)
                for row in range(max(first, settled), stop if len(e) else 0):
                    if _add_shifts((y, e, age), row, settled, sums.shifts[where]):
                        sums.tracks[where] += not own.was_paired
                        own.was_paired = True
                first = stop


@inlined
def _follow_alignment(own: Pairing, shift_m: float, step: int) -> None:
    if own.is_aligned != (shift_m > 0) or abs(shift_m - own.shift_m) > _NEW_SHIFT_M:
        own.was_paired &= own.is_aligned == (shift_m > 0)
        own.is_aligned = shift_m > 0
        own.shift_m = shift_m
        own.since_step = step + _EASING_STEPS * (step > 0)


@inlined
def _second_difference(z: Floats, row: int, lag: int) -> float:
    return z[np.uint64(row)] - 2 * z[np.uint64(row - lag)] + z[np.uint64(row - 2 * lag)]


@inlined
def _squared_differences(z: Floats, first: int, stop: int, lag: int) -> tuple[float, float]:
    count = squares = 0.0
    for row in range(first, stop):
        difference = _second_difference(z, row, lag)
        count += 0.0 if math.isnan(difference) else 1.0
        squares += 0.0 if math.isnan(difference) else difference * difference
    return count, squares


@inlined
def _add_pairs(streams: _Axis, first: int, stop: int, lag: int, into: SecondDifferences) -> None:
    y, e, age = streams
    count = aparts = products = squares = heard = heard_squares = 0.0
    for row in range(first, stop):
        difference, other = _second_difference(y, row - age, lag), _second_difference(e, row, lag)
        apart, is_lost = difference - other, math.isnan(difference - other)
        heard += 0.0 if math.isnan(other) else 1.0
        heard_squares += 0.0 if math.isnan(other) else other * other
        count += 0.0 if is_lost else 1.0
        aparts += 0.0 if is_lost else apart * apart
        products += 0.0 if is_lost else difference * apart
        squares += 0.0 if is_lost else difference * difference
    into.externals += heard
    into.external_squares += heard_squares
    into.pairs += count
    into.apart_squares += aparts
    into.local_apart += products
    into.local_paired_squares += squares


@inlined
def _add_shifts(streams: _Axis, row: int, first_settled: int, into: Records) -> bool:
    """Returns whether both sensors have a sample of the step that settles at this row."""
    y, e, age = streams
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
