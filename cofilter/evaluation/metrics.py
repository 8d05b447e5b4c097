"""Error sums per track. Every predictor is scored on the same rows: each forecast made after
sample `warmup` or later, whose target lies inside the track.
"""

import math

import numpy as np

from cofilter.support.compiled import Floats, Ints, helper, summing_kernel

MISS_M, _PIECE = 2.0, 256
SUMS = ("lateral", "longitudinal", "observed", "final", "misses", "path")


@summing_kernel
def error_sums(
    forecasts: Floats,  # (H, 2, rows)
    recorded: tuple[Floats, Floats, Floats],  # the truth, the local samples and the headings
    bounds: Ints,  # (tracks + 1,)
    steps: Ints,  # (H,)
    warmup: int,
    by_step: Floats,  # (steps of a track,)
) -> Floats:
    """Shape (tracks, horizons, SUMS). Adds the one-step loss to by_step[step of the target].

    A forecast's path runs straight from one horizon to the next.
    """
    truth, local, headings = recorded
    sums = np.zeros((len(bounds) - 1, len(steps), len(SUMS)))
    for track in range(len(bounds) - 1):
        first, end = bounds[track] + warmup, bounds[track + 1]
        along_path = np.zeros(max(0, end - first))
        for h in range(len(steps)):
            count, at = end - first - steps[h], first + steps[h]
            if count <= 0:
                break
            x, y = forecasts[h, 0, first:], forecasts[h, 1, first:]
            if h:
                ends = forecasts[h - 1, 0, first:], forecasts[h - 1, 1, first:], x, y
                later = truth[0, first + steps[h - 1] :], truth[1, first + steps[h - 1] :]
                _add_path(ends, later, steps[h] - steps[h - 1], along_path[:count])
            true_x, true_y = truth[0, at:], truth[1, at:]
            seen_x, seen_y = local[0, at:], local[1, at:]
            lateral = longitudinal = observed = final = misses = path = 0.0
            for i in range(count):
                across, along = (x[i] - true_x[i]) ** 2, (y[i] - true_y[i]) ** 2
                distance = math.sqrt(across + along)
                along_path[i] += distance
                lateral, longitudinal, final = (
                    lateral + across,
                    longitudinal + along,
                    final + distance,
                )
                observed += (x[i] - seen_x[i]) ** 2 + (y[i] - seen_y[i]) ** 2
                misses += 1.0 if distance > MISS_M else 0.0
                path += along_path[i]
            if headings.size:  # The split is across and along the vehicle's heading instead.
                east, north, both = headings[0, first:], headings[1, first:], lateral + longitudinal
                lateral = 0.0
                for i in range(count):
                    lateral += (north[i] * (x[i] - true_x[i]) - east[i] * (y[i] - true_y[i])) ** 2
                longitudinal = max(both - lateral, 0.0)
            out = sums[track, h]
            out[0], out[1], out[2] = lateral, longitudinal, observed
            out[3], out[4], out[5] = final, misses, path / steps[h]
            for i in range(min(count, len(by_step) - warmup - 1) if h == 0 else 0):
                by_step[warmup + 1 + i] += (x[i] - seen_x[i]) ** 2 + (y[i] - seen_y[i]) ** 2
    return sums


@helper
def _add_path(
    ends: tuple[Floats, ...],  # x and y of the forecasts at two horizons
    truth: tuple[Floats, Floats],  # from the first horizon's target on
    steps: int,  # between the horizons
    into: Floats,
) -> None:
    """Add the distances at the steps between two horizons. There are many, so they are taken in
    single precision, and around a near point to keep that exact.
    """
    near = np.empty((7, _PIECE + steps), np.float32)
    x, y, dx, dy, true_x, true_y, total = (
        near[0],
        near[1],
        near[2],
        near[3],
        near[4],
        near[5],
        near[6],
    )
    for first in range(0, len(into), _PIECE):
        count = min(_PIECE, len(into) - first)
        for axis, (start, change, true) in enumerate(((x, dx, true_x), (y, dy, true_y))):
            one, other, own = ends[axis][first:], ends[2 + axis][first:], truth[axis][first:]
            for i in range(count):
                start[i], change[i], total[i] = one[i] - own[0], other[i] - one[i], 0
            for i in range(count + steps):
                true[i] = own[i] - own[0]
        for step in range(1, steps):
            share, then_x, then_y = np.float32(step / steps), true_x[step:], true_y[step:]
            for i in range(count):
                a, b = x[i] - then_x[i] + share * dx[i], y[i] - then_y[i] + share * dy[i]
                total[i] += np.sqrt(a * a + b * b)
        sums = into[first:]
        for i in range(count):
            sums[i] += total[i]


@summing_kernel
def situation_sums(
    forecasts: Floats,  # (H, 2, rows)
    truth: Floats,  # (2, rows)
    situations: Ints,  # (rows,)
    count: int,  # of situations
    bounds: Ints,  # (tracks + 1,)
    steps: Ints,  # (H,)
    warmup: int,
) -> Floats:
    """The number of forecasts and their squared errors: (tracks, situations, H, 2)."""
    sums = np.zeros((len(bounds) - 1, count, len(steps), 2))
    for track in range(len(bounds) - 1):
        start, end = bounds[track] + warmup, bounds[track + 1]
        while start < end:
            stop = start + 1
            while stop < end and situations[stop] == situations[start]:
                stop += 1
            for h in range(len(steps)):
                squares, rows = (
                    0.0,
                    range(np.uint64(start), np.uint64(max(start, min(stop, end - steps[h])))),
                )
                for i in rows:
                    target = i + np.uint64(steps[h])
                    squares += (forecasts[h, 0, i] - truth[0, target]) ** 2
                    squares += (forecasts[h, 1, i] - truth[1, target]) ** 2
                sums[track, situations[start], h, 0] += max(0, min(stop, end - steps[h]) - start)
                sums[track, situations[start], h, 1] += squares
            start = stop
    return sums


def forecast_counts(lengths: np.ndarray, steps: np.ndarray, warmup: int) -> np.ndarray:
    return np.maximum(lengths[:, None] - warmup - steps, 0)


def metrics(sums: np.ndarray, forecasts: np.ndarray) -> dict[str, np.ndarray]:
    """From rows of SUMS, of one track each or pooled."""
    mean = dict(zip(SUMS, sums.T / forecasts, strict=True))
    return {
        "forecasts": forecasts,
        "rmse_m": np.sqrt(mean["lateral"] + mean["longitudinal"]),
        "mse_obs_m2": mean["observed"],
        "rmse_lateral_m": np.sqrt(mean["lateral"]),
        "rmse_longitudinal_m": np.sqrt(mean["longitudinal"]),
        "ade_m": mean["path"],
        "fde_m": mean["final"],
        "miss_rate_2m": mean["misses"],
    }
