"""The metrics of forecasts with modes. To add one, write a function under `@metric`.

It then appears in the summary, MLflow, the report and the exports.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cofilter.evaluation.metrics import MISS_M
from cofilter.fleet.forecast.regions import LEVEL
from cofilter.forecast import Forecast
from cofilter.support.compiled import Floats, Ints, allocating_kernel, inlined
from cofilter.support.geometry import gaussian_points

# A mixture's region is found at one step of a track in this many, since that takes long. Each mode
# stands in it as a few points.
_REGION_STEPS, _POINTS = 20, gaussian_points(20)
PROBABILITY_BINS = 10


class Scored:
    """Some rows' forecasts at one horizon, beside what really happened."""

    def __init__(
        self, made: Forecast, truth: Floats, rows: Ints, steps: Ints, track_steps: Ints
    ) -> None:
        """`truth` is (all rows, 2), and `steps` are the horizons' up to this one."""
        self._made, self._truth, self._rows, self._steps = made, truth, rows, steps
        self._is_sampled = track_steps[rows] % _REGION_STEPS == 0
        self.weights = made.weights[rows]
        # Each mode's distance from the truth at this horizon, and the nearest mode.
        self.distances = _distances(made.means, truth, rows, steps)
        self.best = self.distances.argmin(axis=1)

    def of_best(self, values: Floats) -> Floats:
        return values[np.arange(len(self.best)), self.best]

    def mean_distances(self) -> Floats:
        """Of the nearest mode, over every step up to the horizon."""
        return _mean_distances(self._made.means, self._truth, self._rows, self._steps, self.best)

    @cached_property
    def densities(self) -> tuple[Floats, Floats]:
        """The log density at the truth; and at sampled rows, whether the region holds that, and
        its area. They are NaN without covariances.
        """
        made = self._made
        if made.covariances is None:
            return np.full(len(self._rows), np.nan), np.full((2, 0), np.nan)
        mixture = made.weights, made.means, made.covariances
        return _densities(mixture, self._truth, self._rows, self._steps, self._is_sampled)


class Metric(NamedTuple):
    values: Callable[[Scored], np.ndarray]  # Their mean is the metric.
    title: str
    style: str
    of_one_mode: str  # the column that gives it for a plain forecast


METRICS: dict[str, Metric] = {}


def metric(
    title: str, style: str, of_one_mode: str
) -> Callable[[Callable[[Scored], np.ndarray]], None]:
    def register(values: Callable[[Scored], np.ndarray]) -> None:
        METRICS[values.__name__] = Metric(values, title, style, of_one_mode)

    return register


@metric("minADE, (m)", ".2f", "ade_m")
def min_ade_m(scored: Scored) -> np.ndarray:
    return scored.mean_distances()


@metric("minFDE, (m)", ".2f", "fde_m")
def min_fde_m(scored: Scored) -> np.ndarray:
    return scored.of_best(scored.distances)


@metric("all miss, by 2 m", ".1%", "miss_rate_2m")
def min_miss_rate_2m(scored: Scored) -> np.ndarray:
    return scored.of_best(scored.distances) > MISS_M


@metric("Brier, minFDE (m)", ".2f", "fde_m")
def brier_min_fde_m(scored: Scored) -> np.ndarray:
    return scored.of_best(scored.distances) + (1 - scored.of_best(scored.weights)) ** 2


@metric("NLL", ".2f", "nll")
def nll(scored: Scored) -> np.ndarray:
    return -scored.densities[0]


@metric("mixture, holds", ".1%", "coverage_90")
def mixture_coverage_90(scored: Scored) -> np.ndarray:
    return scored.densities[1][0]


@metric("mixture, area (m²)", ",.0f", "region_area_m2")
def mixture_area_m2(scored: Scored) -> np.ndarray:
    return scored.densities[1][1]


def mode_sums(
    made: Forecast, truth: Floats, steps: Ints, track_steps: Ints, is_scored: np.ndarray
) -> tuple[Floats, Floats]:
    """Each metric's sum and count, (horizons, METRICS, 2). And at the last horizon, by a mode's
    probability: their number, their summed probability, and how many were the nearest.

    `is_scored` is (horizons, rows).
    """
    sums = np.zeros((len(steps), len(METRICS), 2))
    for h in range(len(steps)):
        scored = Scored(made, truth, np.flatnonzero(is_scored[h]), steps[: h + 1], track_steps)
        for place, one in enumerate(METRICS.values()):
            values = one.values(scored)
            sums[h, place] = values.sum(), len(values)
    bins = np.minimum(scored.weights * PROBABILITY_BINS, PROBABILITY_BINS - 1).astype(int)
    counted = [(bins, None), (bins, scored.weights.ravel()), (scored.of_best(bins), None)]
    return sums, np.array([np.bincount(b.ravel(), w, PROBABILITY_BINS) for b, w in counted])


@allocating_kernel
def _distances(means: Floats, truth: Floats, rows: Ints, steps: Ints) -> Floats:
    found, h = np.empty((len(rows), means.shape[1])), len(steps) - 1
    for i, k in np.ndindex(found.shape):
        x, y = truth[rows[i] + steps[h], 0], truth[rows[i] + steps[h], 1]
        found[i, k] = math.sqrt(
            (means[rows[i], k, h, 0] - x) ** 2 + (means[rows[i], k, h, 1] - y) ** 2
        )
    return found


@allocating_kernel
def _mean_distances(means: Floats, truth: Floats, rows: Ints, steps: Ints, best: Ints) -> Floats:
    """A mode's path runs straight from one horizon to the next."""
    found = np.zeros(len(rows))
    for i, row in enumerate(rows):
        total, k = 0.0, best[i]
        for h in range(len(steps)):
            x, y, before = means[row, k, h, 0], means[row, k, h, 1], max(h - 1, 0)
            count = max(steps[h] - steps[before], 1)
            dx, dy = (x - means[row, k, before, 0]) / count, (y - means[row, k, before, 1]) / count
            for back in range(count):
                then = np.uint64(row + steps[h] - back)
                total += math.sqrt(
                    (x - back * dx - truth[then, 0]) ** 2 + (y - back * dy - truth[then, 1]) ** 2
                )
        found[i] = total / steps[-1]
    return found


@allocating_kernel
def _densities(
    mixture: tuple[Floats, Floats, Floats],
    truth: Floats,
    rows: Ints,
    steps: Ints,
    is_sampled: np.ndarray,
) -> tuple[Floats, Floats]:
    """The smallest region that holds a share of the mixture is where its density is highest."""
    (weights, means, covariances), h = mixture, len(steps) - 1
    logs, regions, done = np.empty(len(rows)), np.empty((2, is_sampled.sum())), 0
    modes = np.empty((weights.shape[1], 6))  # the mean, the covariance's Cholesky factor, the peak
    levels = np.empty(len(modes) * len(_POINTS))
    for i, row in enumerate(rows):
        for k in range(len(modes)):
            a = math.sqrt(covariances[row, k, h, 0, 0])
            b = covariances[row, k, h, 0, 1] / a
            c = math.sqrt(max(covariances[row, k, h, 1, 1] - b * b, 1e-18))
            peak = weights[row, k] / (2 * math.pi * a * c)
            for place, value in enumerate(
                (means[row, k, h, 0], means[row, k, h, 1], a, b, c, peak)
            ):
                modes[k, place] = value
        density, least = _density(modes, truth[row + steps[h], 0], truth[row + steps[h], 1])
        logs[i] = math.log(density) - least
        if not is_sampled[i]:
            continue
        for k, n in np.ndindex(len(modes), len(_POINTS)):
            x, y = _POINTS[n, 0], _POINTS[n, 1]
            density, least = _density(
                modes,
                modes[k, 0] + modes[k, 2] * x,
                modes[k, 1] + modes[k, 3] * x + modes[k, 4] * y,
            )
            levels[k * len(_POINTS) + n] = density * math.exp(-least)
        mass = area = above = 0.0
        for place in np.argsort(-levels):
            share = weights[row, place // len(_POINTS)] / len(_POINTS)
            area += min(max(LEVEL - mass, 0.0), share) / levels[place] if share else 0.0
            above += share * (levels[place] > math.exp(logs[i]))
            mass += share
        regions[0, done], regions[1, done], done = above < LEVEL + 1e-9, area, done + 1
    return logs, regions


@inlined
def _density(modes: Floats, x: float, y: float) -> tuple[float, float]:
    """It is the first number times exp(-second), which cannot underflow far from every mode."""
    total, least = 0.0, math.inf
    for k in range(len(modes)):
        u = (x - modes[k, 0]) / modes[k, 2]
        half = 0.5 * (u * u + ((y - modes[k, 1] - modes[k, 3] * u) / modes[k, 4]) ** 2)
        if half < least and modes[k, 5]:
            total, least = total * math.exp(half - least) + modes[k, 5], half
        elif half < least + 20 and modes[k, 5]:
            total += modes[k, 5] * math.exp(least - half)
    return total, least
