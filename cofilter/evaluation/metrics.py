"""Error sums per track. Every predictor is scored on the same rows: each forecast made after
sample `warmup` or later, whose target lies inside the track.
"""

import math

import numpy as np

from cofilter.support.compiled import Floats, Ints, summing_kernel

MISS_M = 2.0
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
            for step in range(steps[h - 1] + 1, steps[h]) if h else range(0):
                x0, y0 = forecasts[h - 1, 0, first:], forecasts[h - 1, 1, first:]
                true_x, true_y = truth[0, first + step :], truth[1, first + step :]
                share = (step - steps[h - 1]) / (steps[h] - steps[h - 1])
                for i in range(count):
                    dx = np.float32(x0[i] + share * (x[i] - x0[i]) - true_x[i])
                    dy = np.float32(y0[i] + share * (y[i] - y0[i]) - true_y[i])
                    along_path[i] += np.sqrt(dx * dx + dy * dy)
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
