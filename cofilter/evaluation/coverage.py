"""How often the regions hold the recorded position, and how large they are.

A fleet's radii are known only once every partition is scored. So each error's length, in units of
its region's shape, is counted in a histogram, which is cut at the radius afterwards.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cofilter.evaluation.engines.base import Made, Radii
from cofilter.evaluation.recorded import SITUATIONS, Recorded
from cofilter.fleet.forecast.regions import BINS, LARGEST_SCORE, LEVEL, bin_of
from cofilter.forecast import rows_last
from cofilter.support.compiled import Floats, Ints, Record, Records, inlined, summing_kernel
from cofilter.support.geometry import into_frame
from cofilter.support.indexing import without_zeros

# Regions that come with their size are counted as this multiple of a shape. It is a bin's edge.
_GIVEN_RADIUS = 2.0
_GAUSSIAN_SQUARE = -2 * np.log(1 - LEVEL)


class _RegionSums(Record):
    """Sums over the forecasts of one histogram, in units of its radius."""

    count: float
    area: float
    across: float
    along: float
    squares: float  # of the scores


class Coverage(NamedTuple):
    """Sums over the scored forecasts."""

    inside: Floats  # (situations, horizons)
    sizes: Floats  # (4, horizons): of the area, each semi-axis, and the negative log-likelihood


class Tally:
    """The regions of one variant in one partition.

    Few cells meet every situation, so each pair of the two gets a histogram when it is first seen.
    """

    def __init__(self, made: Made, steps: Ints, warmup: int) -> None:
        self._steps, self._warmup = steps, warmup
        self._cells = np.zeros(1, np.int64) if made.cells is None else made.cells
        most, self._pairs = len(self._cells) * len(SITUATIONS), np.zeros(0, np.int64)
        self._place_of_pair = np.full(most, -1)
        self._counts = np.zeros((most, len(steps), BINS), np.int32)
        self._sizes, self._log_areas = _RegionSums.zeros(most, len(steps)), np.zeros(len(steps))

    def add(self, made: Made, positions: Floats, recorded: Recorded) -> None:
        """`positions` are the forecast's, with their rows last."""
        semi_axes, headings = made.forecast.semi_axes, made.forecast.headings
        assert semi_axes is not None
        shapes, pairs = rows_last(semi_axes), recorded.situations
        turned = np.zeros((2, 0)) if headings is None else rows_last(headings)
        if made.cell_of_row is None:
            shapes = np.abs(shapes) / _GIVEN_RADIUS
        else:
            pairs = pairs + len(SITUATIONS) * made.cell_of_row
        new = np.flatnonzero(
            np.bincount(pairs, minlength=len(self._counts)) * (self._place_of_pair < 0)
        )
        self._place_of_pair[new] = len(self._pairs) + np.arange(len(new))
        self._pairs = np.append(self._pairs, new)
        given = _Given(positions, shapes, turned, recorded.truth, self._place_of_pair[pairs])
        into = self._counts, self._sizes, self._log_areas
        _count(given, made.part.bounds, self._steps, self._warmup, into)

    def arrays(self) -> dict[str, np.ndarray]:
        cells, situations = np.divmod(self._pairs, len(SITUATIONS))
        places, counts = without_zeros(self._counts[: len(cells)])
        found = {"cells": self._cells[cells], "situations": situations, "places": places}
        sizes = {"sizes": self._sizes[: len(cells)], "log_areas": self._log_areas}
        return found | {"counts": counts} | sizes


def coverage(tallies: Iterable[dict[str, np.ndarray]], radii: Radii | None) -> Coverage:
    inside, sizes = [], []
    for tally in tallies:
        own = tally["sizes"]
        radius = np.full(own.shape, _GIVEN_RADIUS)
        if radii:
            radius = radii.by_horizon[np.searchsorted(radii.cells, tally["cells"])]
        inside.append(_inside(tally, radius))
        variance = radius**2 / _GAUSSIAN_SQUARE
        nll = own["count"] * np.log(2 * np.pi * variance) + 0.5 * own["squares"] / variance
        each = np.pi * radius**2 * own["area"], radius * own["across"], radius * own["along"], nll
        sizes.append(np.sum(each, axis=1))
        sizes[-1][-1] += tally["log_areas"]
    return Coverage(np.sum(inside, axis=0), np.sum(sizes, axis=0))


def _inside(tally: dict[str, np.ndarray], radius: Floats) -> Floats:
    """Each histogram's bins are adjacent, so its part within a radius is a range of places."""
    places, firsts = tally["places"], BINS * np.arange(radius.size).reshape(radius.shape)
    bins = np.clip(np.ceil(radius * (BINS / LARGEST_SCORE) - 0.5), 0, BINS)
    ends = np.searchsorted(places, np.array([firsts, firsts + bins], places.dtype))
    before, within = np.append(0, np.cumsum(tally["counts"]))[ends]
    return np.eye(len(SITUATIONS))[:, tally["situations"]] @ (within - before)


class _Given(NamedTuple):
    positions: Floats  # (horizons, 2, rows), like the next
    shapes: Floats
    headings: Floats  # (2, rows), or (2, 0)
    truth: Floats  # (2, rows)
    histograms: Ints  # (rows,)


@summing_kernel
def _count(
    given: _Given, bounds: Ints, steps: Ints, warmup: int, into: tuple[np.ndarray, Records, Floats]
) -> None:
    (counts, sizes, log_areas), squares = into, np.empty(len(given.histograms))
    for track, h in np.ndindex(len(bounds) - 1, len(steps)):
        first, stop = bounds[track] + warmup, bounds[track + 1] - steps[h]
        _find_scores(given, h, first, steps[h], squares[: max(0, stop - first)])
        across, along = given.shapes[h, 0, first:], given.shapes[h, 1, first:]
        histograms, product = given.histograms[first:], 1.0
        for i in range(stop - first):
            own, area = np.uint64(histograms[i]), across[i] * along[i]
            counts[own, h, np.uint64(bin_of(squares[i], BINS))] += 1
            total, product = sizes[own, h], product * area
            total.count, total.area = total.count + 1, total.area + area
            total.across, total.along = total.across + across[i], total.along + along[i]
            total.squares += squares[i]
            if (
                not 1e-100 < product < 1e100
            ):  # A logarithm for each row would take most of the time.
                log_areas[h], product = log_areas[h] + np.log(product), 1.0
        log_areas[h] += np.log(product)


@inlined
def _find_scores(given: _Given, h: int, first: int, ahead: int, squares: Floats) -> None:
    """This loop is apart from the counting, so that the compiler can vectorize it."""
    x, y = given.positions[h, 0, first:], given.positions[h, 1, first:]
    true_x, true_y = given.truth[0, first + ahead :], given.truth[1, first + ahead :]
    across, along = given.shapes[h, 0, first:], given.shapes[h, 1, first:]
    for i in range(len(squares)):
        a, b = x[i] - true_x[i], y[i] - true_y[i]
        if given.headings.size:
            a, b = into_frame(a, b, given.headings[0, first + i], given.headings[1, first + i])
        squares[i] = (a / across[i]) ** 2 + (b / along[i]) ** 2
