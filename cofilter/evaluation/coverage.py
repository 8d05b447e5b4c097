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
from cofilter.support.compiled import Floats, Ints, inlined, summing_kernel
from cofilter.support.geometry import into_frame

# Regions that come with their size are counted as this multiple of a shape. It is a bin's edge.
_GIVEN_RADIUS = 2.0
# Each cell sums the area, both semi-axes, the count, the area's logarithm and the squared score.
_SIZES = 6
_GAUSSIAN_SQUARE = -2 * np.log(1 - LEVEL)


class Coverage(NamedTuple):
    """Sums over the scored forecasts."""

    inside: Floats  # (situations, horizons)
    sizes: Floats  # (4, horizons): of the area, each semi-axis, and the negative log-likelihood


class Tally:
    """The regions of one variant in one partition."""

    def __init__(self, made: Made, steps: Ints, warmup: int) -> None:
        self._steps, self._warmup = steps, warmup
        self._cells = np.zeros(1, np.int64) if made.cells is None else made.cells
        self._counts = np.zeros((len(self._cells), len(steps), len(SITUATIONS), BINS), np.int32)
        self._sizes = np.zeros((len(self._cells), len(steps), _SIZES))

    def add(self, made: Made, positions: Floats, recorded: Recorded) -> None:
        """`positions` are the forecast's, with their rows last."""
        semi_axes = made.forecast.semi_axes
        headings = made.forecast.headings
        cells = made.cell_of_row
        assert semi_axes is not None
        shapes = rows_last(semi_axes)
        turned = np.zeros((2, 0)) if headings is None else rows_last(headings)
        if cells is None:
            shapes, cells = np.abs(shapes) / _GIVEN_RADIUS, np.zeros_like(recorded.frames)
        given = _Given(positions, shapes, turned, recorded.truth, recorded.situations, cells)
        _count(given, made.part.bounds, self._steps, self._warmup, self._counts, self._sizes)

    def arrays(self) -> dict[str, np.ndarray]:
        filled = np.flatnonzero(self._counts)
        counts = self._counts.ravel()[filled]
        return {"cells": self._cells, "filled": filled, "counts": counts, "sizes": self._sizes}


def coverage(tallies: Iterable[dict[str, np.ndarray]], radii: Radii | None) -> Coverage:
    inside, sizes = [], []
    for tally in tallies:
        cells, horizons, _ = tally["sizes"].shape
        radius = np.full((cells, horizons), _GIVEN_RADIUS)
        if radii:
            radius = radii.by_horizon[np.searchsorted(radii.cells, tally["cells"])]
        shape = (cells, horizons, len(SITUATIONS), BINS)
        cell, h, situation, score = np.unravel_index(tally["filled"], shape)
        within = tally["counts"] * ((score + 0.5) * LARGEST_SCORE / BINS < radius[cell, h])
        found = np.bincount(situation * horizons + h, within, len(SITUATIONS) * horizons)
        inside.append(found.reshape(-1, horizons))
        units = np.stack([np.pi * radius**2, radius, radius], axis=-1)
        count, logs, squares = np.moveaxis(tally["sizes"][..., 3:], -1, 0)
        variance = radius**2 / _GAUSSIAN_SQUARE
        nll = count * np.log(2 * np.pi * variance) + logs + 0.5 * squares / variance
        sizes.append(np.dstack([units * tally["sizes"][..., :3], nll]).sum(axis=0).T)
    return Coverage(np.sum(inside, axis=0), np.sum(sizes, axis=0))


class _Given(NamedTuple):
    positions: Floats  # (horizons, 2, rows), like the next
    shapes: Floats
    headings: Floats  # (2, rows), or (2, 0)
    truth: Floats  # (2, rows)
    situations: Ints  # (rows,), like the next
    cells: Ints


@summing_kernel
def _count(
    given: _Given, bounds: Ints, steps: Ints, warmup: int, counts: np.ndarray, sizes: Floats
) -> None:
    cells, situations, scores = given.cells, given.situations, np.empty(len(given.cells))
    for track in range(len(bounds) - 1):
        first, end = bounds[track] + warmup, bounds[track + 1]
        for h in range(len(steps)):
            _find_scores(given, h, first, steps[h], scores[: max(0, end - steps[h] - first)])
            across, along = given.shapes[h, 0], given.shapes[h, 1]
            area = across_sum = along_sum = count = logs = squares = 0.0
            stop = np.uint64(max(first, end - steps[h]))
            for row in range(np.uint64(first), stop):
                cell, after = np.uint64(cells[row]), row + np.uint64(1)
                square = scores[row - np.uint64(first)]
                score = np.uint64(bin_of(square, BINS))
                counts[cell, h, np.uint64(situations[row]), score] += 1
                area += across[row] * along[row]
                across_sum, along_sum = across_sum + across[row], along_sum + along[row]
                count, logs, squares = (
                    count + 1,
                    logs + np.log(across[row] * along[row]),
                    squares + square,
                )
                if after == stop or cells[after] != cells[row]:
                    for place, total in enumerate(
                        (area, across_sum, along_sum, count, logs, squares)
                    ):
                        sizes[cell, h, place] += total
                    area = across_sum = along_sum = count = logs = squares = 0.0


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
