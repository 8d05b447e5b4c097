"""The metrics of one forecast. To add one, write a function under `@metric`.

It then appears in the summary, each track's scores, MLflow, the report and the exports.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cofilter.evaluation.recorded import Targets
from cofilter.support.compiled import Floats, Ints, summing_kernel
from cofilter.support.geometry import into_frame

MISS_M = 2.0


class Errors(NamedTuple):
    """Of the forecasts that are scored at one horizon, in metres. Each array has one for each."""

    targets: Targets
    on_map: Floats  # (2, forecasts): the forecast less the recorded position
    across: Floats  # These two are the same in the frame of the road, or else of the vehicle.
    along: Floats
    squares: Floats
    distance: Floats
    mean_distance: Floats  # over every step up to the horizon


class Metric(NamedTuple):
    values: Callable[[Errors], np.ndarray]  # Their mean is the metric, or its square.
    title: str
    style: str
    is_root: bool


METRICS: dict[str, Metric] = {}


def metric(
    title: str, style: str = ".3f", *, is_root: bool = False
) -> Callable[[Callable[[Errors], np.ndarray]], None]:
    def register(values: Callable[[Errors], np.ndarray]) -> None:
        METRICS[values.__name__] = Metric(values, title, style, is_root)

    return register


@metric("RMSE (m)", is_root=True)
def rmse_m(errors: Errors) -> np.ndarray:
    return errors.squares


@metric("loss (m²)")
def mse_obs_m2(errors: Errors) -> np.ndarray:
    """The paper's loss is against the local sensor's sample."""
    x, y = errors.on_map - errors.targets.sensor_error
    return x * x + y * y


@metric("lateral (m)", is_root=True)
def rmse_lateral_m(errors: Errors) -> np.ndarray:
    return errors.across**2


@metric("longitudinal (m)", is_root=True)
def rmse_longitudinal_m(errors: Errors) -> np.ndarray:
    return errors.along**2


@metric("ADE (m)")
def ade_m(errors: Errors) -> np.ndarray:
    return errors.mean_distance


@metric("FDE (m)")
def fde_m(errors: Errors) -> np.ndarray:
    return errors.distance


@metric("missed by 2 m", ".1%")
def miss_rate_2m(errors: Errors) -> np.ndarray:
    return errors.distance > MISS_M


def means(sums: Floats, forecasts: np.ndarray) -> dict[str, np.ndarray]:
    """Each metric, from sums of shape (..., METRICS) over this many forecasts."""
    each = zip(METRICS.items(), np.moveaxis(sums, -1, 0) / forecasts, strict=True)
    return {"forecasts": forecasts} | {n: np.sqrt(v) if m.is_root else v for (n, m), v in each}


def errors_of(positions: Floats, truth: Floats, horizons: Sequence[Targets]) -> Iterator[Errors]:
    """At each horizon, from forecasts (horizons, 2, rows) and the recorded positions (2, rows)."""
    path = np.zeros(truth.shape[1])  # each forecast's summed distances so far
    for h, targets in enumerate(horizons):
        before = max(h - 1, 0)
        steps = horizons[before].ahead if h else 0, targets.ahead
        on_map, sizes = np.empty(targets.truth.shape), np.empty((3, len(targets.rows)))
        leg = positions[before], positions[h]
        _follow_leg(leg, truth, targets.rows, steps, path, on_map, sizes)
        x, y = on_map
        across, along = (x, y) if targets.headings is None else into_frame(x, y, *targets.headings)
        yield Errors(targets, on_map, across, along, *sizes)


@summing_kernel
def _follow_leg(
    leg: tuple[Floats, Floats],  # (2, rows) each: the forecasts at two horizons
    truth: Floats,  # (2, rows)
    rows: Ints,  # (forecasts,)
    steps: tuple[int, int],  # of the two horizons
    path: Floats,  # (rows,), added to
    on_map: Floats,  # (2, forecasts), written
    sizes: Floats,  # (3, forecasts), written: the squares, distances and mean distances
) -> None:
    """A forecast's path runs straight from one horizon to the next."""
    (start, end), count = leg, steps[1] - steps[0]
    for i, row in enumerate(rows):
        x, y, target = end[0, row], end[1, row], row + steps[1]
        dx, dy, total = (x - start[0, row]) / count, (y - start[1, row]) / count, 0.0
        for back in range(count):
            then = np.uint64(target - back)
            total += math.sqrt(
                (x - back * dx - truth[0, then]) ** 2 + (y - back * dy - truth[1, then]) ** 2
            )
        path[row] += total
        on_map[0, i], on_map[1, i] = x - truth[0, target], y - truth[1, target]
        square = on_map[0, i] ** 2 + on_map[1, i] ** 2
        sizes[0, i], sizes[1, i], sizes[2, i] = square, math.sqrt(square), path[row] / steps[1]
