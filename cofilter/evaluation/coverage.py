"""How often the regions hold the recorded position, and how large they are.

A fleet's radii are known only once every partition is scored. So each error's length, in units of
its region's shape, is counted in a histogram, which is cut at the radius afterwards.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from cofilter.evaluation.engines.base import Made, Radii
from cofilter.evaluation.metrics import Errors
from cofilter.evaluation.recorded import SITUATIONS
from cofilter.predictors.regions import BINS, LARGEST_SCORE, LEVEL, bin_of
from cofilter.support.compiled import Floats, Ints, Record, Records, kernel
from cofilter.support.geometry import into_frame
from cofilter.support.indexing import without_zeros

# Regions that come with their size are counted as this multiple of a shape. It is a bin's edge.
_GIVEN_RADIUS = 2.0
_GAUSSIAN_SQUARE = -2 * np.log(1 - LEVEL)


class _RegionSums(Record):
    """Sums over the forecasts of one histogram, in units of its radius."""

    count: float
    area: float
    log_area: float
    across: float
    along: float
    squares: float  # of the scores


def _nll(sums: Records, radius: Floats) -> Floats:
    """That of the Gaussian whose 90% region it is."""
    variance = radius**2 / _GAUSSIAN_SQUARE
    spread = sums["count"] * np.log(2 * np.pi * variance) + sums["log_area"]
    return spread + 0.5 * sums["squares"] / variance


# Each gives the metric's sum over the forecasts of a histogram.
REGION_METRICS: dict[str, Callable[[Records, Floats], Floats]] = {
    "region_area_m2": lambda sums, radius: np.pi * radius**2 * sums["area"],
    "region_lateral_m": lambda sums, radius: radius * sums["across"],
    "region_longitudinal_m": lambda sums, radius: radius * sums["along"],
    "nll": _nll,
}


class Histograms(NamedTuple):
    """Of one variant in one partition: one for each pair of a cell and a situation that met."""

    cells: Ints  # (pairs,), like the next
    situations: Ints
    sums: Records  # (pairs, horizons)
    places: Ints  # of the bins that are not empty, among all (pairs, horizons, bins)
    counts: Ints


class Coverage(NamedTuple):
    """Sums over the scored forecasts."""

    inside: Floats  # (situations, horizons)
    sums: dict[str, Floats]  # (horizons,) for each of REGION_METRICS

    @classmethod
    def unknown(cls, horizons: int) -> "Coverage":
        missing = np.full((len(SITUATIONS), horizons), np.nan)
        return cls(missing, dict.fromkeys(REGION_METRICS, missing[0]))


class RegionCounter:
    """Few cells meet every situation, so each pair gets its histogram when it is first seen."""

    def __init__(self, made: Made) -> None:
        self._cells = np.zeros(1, np.int64) if made.cells is None else made.cells
        most, horizons = len(self._cells) * len(SITUATIONS), len(made.forecast.horizons_s)
        self._place_of_pair, self._met = np.full(most, -1), 0
        self._counts = np.zeros((most, horizons, BINS), np.int32)
        self._sums = _RegionSums.zeros(most, horizons)

    def add(self, made: Made, h: int, errors: Errors) -> None:
        forecast, targets, cells = made.forecast, errors.targets, made.cell_of_row
        assert forecast.semi_axes is not None
        shapes = np.ascontiguousarray(forecast.semi_axes[:, h].T)
        if cells is None:
            shapes, cells = np.abs(shapes) / _GIVEN_RADIUS, np.zeros(shapes.shape[1], np.int64)
        places = np.empty_like(targets.rows)
        pairs = targets.rows, cells, targets.situation
        self._met = _place(*pairs, self._place_of_pair, self._met, places)
        headings = np.zeros((0, 2)) if forecast.headings is None else forecast.headings
        regions = shapes, np.ascontiguousarray(headings)
        _count(errors.on_map, targets.rows, regions, places, h, self._counts, self._sums)

    def histograms(self) -> Histograms:
        pairs = np.argsort(self._place_of_pair)[len(self._place_of_pair) - self._met :]
        cells, situations = np.divmod(pairs, len(SITUATIONS))
        counted = without_zeros(self._counts[: len(cells)])
        return Histograms(self._cells[cells], situations, self._sums[: len(cells)], *counted)


def coverage(parts: Iterable[Histograms], radii: Radii | None) -> Coverage:
    inside, sums = [], []
    for part in parts:
        radius = np.full(part.sums.shape, _GIVEN_RADIUS)
        if radii:
            radius = radii.by_horizon[np.searchsorted(radii.cells, part.cells)]
        inside.append(_inside(part, radius))
        sums.append([one(part.sums, radius).sum(axis=0) for one in REGION_METRICS.values()])
    return Coverage(np.sum(inside, 0), dict(zip(REGION_METRICS, np.sum(sums, 0), strict=True)))


def _inside(part: Histograms, radius: Floats) -> Floats:
    """Each histogram's bins are adjacent, so its part within a radius is a range of places."""
    firsts = BINS * np.arange(radius.size).reshape(radius.shape)
    bins = np.clip(np.ceil(radius * (BINS / LARGEST_SCORE) - 0.5), 0, BINS)
    ends = np.searchsorted(part.places, np.array([firsts, firsts + bins], part.places.dtype))
    before, within = np.append(0, np.cumsum(part.counts))[ends]
    return np.eye(len(SITUATIONS))[:, part.situations] @ (within - before)


@kernel
def _place(
    rows: Ints,  # (forecasts,)
    cell_of_row: Ints,
    situations: Ints,  # (forecasts,)
    place_of_pair: Ints,  # -1 for a pair that is not yet met, and written when it is
    met: int,
    places: Ints,  # (forecasts,), written
) -> int:
    """Find each forecast's histogram. Returns how many pairs have now been met."""
    for i, row in enumerate(rows):
        pair = cell_of_row[row] * len(SITUATIONS) + situations[i]
        if place_of_pair[pair] < 0:
            place_of_pair[pair], met = met, met + 1
        places[i] = place_of_pair[pair]
    return met


@kernel
def _count(
    errors: Floats,  # (2, forecasts)
    rows: Ints,  # (forecasts,)
    regions: tuple[Floats, Floats],  # the shapes (2, rows), and the headings (rows, 2) or none
    histograms: Ints,  # (forecasts,)
    h: int,
    counts: np.ndarray,  # (histograms, horizons, bins), added to
    sums: Records,  # (histograms, horizons), added to
) -> None:
    (shapes, headings), product = regions, 1.0
    for i, row in enumerate(rows):
        a, b, across, along = errors[0, i], errors[1, i], shapes[0, row], shapes[1, row]
        if len(headings):
            a, b = into_frame(a, b, headings[row, 0], headings[row, 1])
        square, own = (a / across) ** 2 + (b / along) ** 2, np.uint64(histograms[i])
        counts[own, h, np.uint64(bin_of(square, BINS))] += 1
        total, product = sums[own, h], product * across * along
        total.count, total.area = total.count + 1, total.area + across * along
        total.across, total.along = total.across + across, total.along + along
        total.squares += square
        # A logarithm for each row would take most of the time, and only their total counts.
        if not 1e-100 < product < 1e100 or i == len(rows) - 1:
            total.log_area, product = total.log_area + np.log(product), 1.0
