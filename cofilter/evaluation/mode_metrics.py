"""The metrics of forecasts with modes. To add one, write a function under `@metric`.

It then appears in the summary, MLflow, the report and the exports.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cofilter.evaluation.metrics import MISS_M
from cofilter.forecast import Forecast, rows_of_forecast
from cofilter.predictors.regions import LEVEL
from cofilter.support.compiled import Floats, Ints, allocating_kernel, inlined
from cofilter.support.geometry import gaussian_points

# A mixture's region takes long to find. Each mode stands in it as a few points.
_POINTS = gaussian_points(20)
_PIECE_ROWS = 256  # So many rows' points fit in the processor's cache.
PROBABILITY_BINS = 10


class Scored:
    """Some rows' forecasts at one horizon, beside what really happened."""

    def __init__(
        self, made: Forecast, truth: Floats, rows: Ints, steps: Ints, is_sampled: np.ndarray
    ) -> None:
        """The forecasts were made at these `rows` of `truth`, which is (all rows, 2). `steps` are
        the horizons' up to this one. A region is found only where a row `is_sampled`.
        """
        self._made, self._truth, self._rows, self._steps = made, truth, rows, steps
        self._is_sampled, self.weights = is_sampled, made.weights
        # Each mode's distance from the truth at this horizon, and the nearest mode.
        apart = made.means[:, :, len(steps) - 1] - truth[rows + steps[-1], None]
        self.distances = np.sqrt(np.vecdot(apart, apart))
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
        logs, sampled = _densities(mixture, self._truth, self._rows, self._steps, self._is_sampled)
        rows = sampled, made.weights[self._is_sampled], logs[self._is_sampled]
        pieces = (np.array_split(each, len(sampled) // _PIECE_ROWS + 1) for each in rows)
        return logs, np.hstack(list(map(_regions, *pieces)))


class ModeMetric(NamedTuple):
    values: Callable[[Scored], np.ndarray]  # Their mean is the metric.
    title: str
    style: str
    of_one_mode: str  # the column that gives it for a plain forecast


MODE_METRICS: dict[str, ModeMetric] = {}


def metric(
    title: str, style: str, of_one_mode: str
) -> Callable[[Callable[[Scored], np.ndarray]], None]:
    def register(values: Callable[[Scored], np.ndarray]) -> None:
        MODE_METRICS[values.__name__] = ModeMetric(values, title, style, of_one_mode)

    return register


@metric("minADE (m)", ".2f", "ade_m")
def min_ade_m(scored: Scored) -> np.ndarray:
    return scored.mean_distances()


@metric("minFDE (m)", ".2f", "fde_m")
def min_fde_m(scored: Scored) -> np.ndarray:
    return scored.of_best(scored.distances)


@metric("miss rate, over 2 m", ".1%", "miss_rate_2m")
def min_miss_rate_2m(scored: Scored) -> np.ndarray:
    return scored.of_best(scored.distances) > MISS_M


@metric("Brier-minFDE (m)", ".2f", "fde_m")
def brier_min_fde_m(scored: Scored) -> np.ndarray:
    return scored.of_best(scored.distances) + (1 - scored.of_best(scored.weights)) ** 2


@metric("NLL", ".2f", "nll")
def nll(scored: Scored) -> np.ndarray:
    return -scored.densities[0]


@metric("mixture, coverage", ".1%", "coverage_90")
def mixture_coverage_90(scored: Scored) -> np.ndarray:
    return scored.densities[1][0]


@metric("mixture, area (m²)", ",.0f", "region_area_m2")
def mixture_area_m2(scored: Scored) -> np.ndarray:
    return scored.densities[1][1]


class ModeSums(NamedTuple):
    """They add up over any division of the forecasts."""

    sums: Floats  # (horizons, MODE_METRICS), like the next
    counts: Floats
    # At the last horizon, for each bin of probability: its modes, their summed probability, and
    # how many of them were the nearest.
    modes: np.ndarray
    stated: np.ndarray
    nearest: np.ndarray


def mode_sums(
    made: Forecast, truth: Floats, rows: Ints, steps: Ints, left: Ints, is_sampled: np.ndarray
) -> ModeSums:
    """As for `Scored`, with the steps that are `left` of each forecast's track."""
    sums, counts = np.zeros((2, len(steps), len(MODE_METRICS)))
    for h in range(len(steps)):
        has_target = left >= steps[h]
        own = rows_of_forecast(made, has_target)
        scored = Scored(own, truth, rows[has_target], steps[: h + 1], is_sampled[has_target])
        for place, one in enumerate(MODE_METRICS.values()):
            values = one.values(scored)
            sums[h, place], counts[h, place] = values.sum(), len(values)
    bins = np.minimum(scored.weights * PROBABILITY_BINS, PROBABILITY_BINS - 1).astype(int)
    counted = [(bins, None), (bins, scored.weights.ravel()), (scored.of_best(bins), None)]
    return ModeSums(
        sums, counts, *(np.bincount(b.ravel(), w, PROBABILITY_BINS) for b, w in counted)
    )


@allocating_kernel
def _mean_distances(means: Floats, truth: Floats, rows: Ints, steps: Ints, best: Ints) -> Floats:
    """A mode's path runs straight from one horizon to the next."""
    found = np.zeros(len(rows))
    for i, row in enumerate(rows):
        total, k = 0.0, best[i]
        for h in range(len(steps)):
            x, y, before = means[i, k, h, 0], means[i, k, h, 1], max(h - 1, 0)
            count = max(steps[h] - steps[before], 1)
            dx, dy = (x - means[i, k, before, 0]) / count, (y - means[i, k, before, 1]) / count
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
    """The log density at the truth, and the sampled rows' modes. A mode is six numbers: its mean,
    its covariance's Cholesky factor, and its peak.
    """
    (weights, means, covariances), h = mixture, len(steps) - 1
    logs, done = np.empty(len(rows)), 0
    sampled = np.empty((is_sampled.sum() + 1, weights.shape[1], 6))
    for i, row in enumerate(rows):
        modes = sampled[done]
        for k in range(len(modes)):
            a = math.sqrt(covariances[i, k, h, 0, 0])
            b = covariances[i, k, h, 0, 1] / a
            c = math.sqrt(max(covariances[i, k, h, 1, 1] - b * b, 1e-18))
            peak = weights[i, k] / (2 * math.pi * a * c)
            mode = means[i, k, h, 0], means[i, k, h, 1], a, b, c, peak
            # A mode without weight need not have a usable covariance.
            for place, value in enumerate(mode if peak > 0 else (0.0, 0.0, 1.0, 0.0, 1.0, 0.0)):
                modes[k, place] = value
        density, least = _density(modes, truth[row + steps[h], 0], truth[row + steps[h], 1])
        logs[i], done = math.log(density) - least, done + is_sampled[i]
    return logs, sampled[:done]


def _regions(modes: Floats, weights: Floats, logs: Floats) -> Floats:
    """Whether each row's region holds the truth, and its area. The smallest region that holds a
    share of the mixture is where its density is highest.
    """
    peaks = modes[:, None, :, 5].astype(np.float32)
    levels = (peaks @ np.exp(_exponents(modes)))[:, 0]
    order = np.argsort(-levels)
    levels = np.take_along_axis(levels, order, 1)
    shares = np.take_along_axis(weights / len(_POINTS), order // len(_POINTS), 1)
    above = np.vecdot(shares, levels > np.exp(logs)[:, None])
    inside = np.clip(LEVEL + shares - shares.cumsum(axis=1), 0, shares)
    return np.array([above < LEVEL + 1e-9, (inside / levels).sum(axis=1)])


@allocating_kernel
def _exponents(modes: Floats) -> np.ndarray:
    """Of each mode's density at all modes' points, (rows, modes, points). NumPy takes their
    exponentials many at a time, which is quickest in single precision and short of underflow.
    """
    count = modes.shape[1] * len(_POINTS)
    found = np.empty((len(modes), modes.shape[1], count), np.float32)
    xs, ys = np.empty(count), np.empty(count)
    for i in range(len(modes)):
        for k, n in np.ndindex(modes.shape[1], len(_POINTS)):
            u, v, place = _POINTS[n, 0], _POINTS[n, 1], k * len(_POINTS) + n
            xs[place] = modes[i, k, 0] + modes[i, k, 2] * u
            ys[place] = modes[i, k, 1] + modes[i, k, 3] * u + modes[i, k, 4] * v
        for k in range(modes.shape[1]):
            x, y, b = modes[i, k, 0], modes[i, k, 1], modes[i, k, 3]
            per_a, per_c = 1 / modes[i, k, 2], 1 / modes[i, k, 4]
            for place in range(count):
                u = (xs[place] - x) * per_a
                v = (ys[place] - y - b * u) * per_c
                found[i, k, place] = max(-0.5 * (u * u + v * v), -50.0)
    return found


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
