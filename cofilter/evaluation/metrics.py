"""Error sums per track, and the gains that follow from them with their bootstrap intervals.

Every predictor is scored on the same rows: each forecast made after sample `warmup` or later, whose
target lies inside the track.
"""

import math

import numpy as np

from cofilter.filtering.spans import end_of_block
from cofilter.support.compiled import Floats, Ints, helper, summing_kernel
from cofilter.support.geometry import into_frame

MISS_M, _PIECE = 2.0, 256
SUMS = ("lateral", "longitudinal", "observed", "final", "misses", "path")

_RESAMPLES = 1000
_NUMBERS_AT_ONCE = 2_000_000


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
                lateral = lateral + across
                longitudinal = longitudinal + along
                final = final + distance
                observed += (x[i] - seen_x[i]) ** 2 + (y[i] - seen_y[i]) ** 2
                misses += 1.0 if distance > MISS_M else 0.0
                path += along_path[i]
            if headings.size:  # The split is across and along the vehicle's heading instead.
                east, north, both = headings[0, first:], headings[1, first:], lateral + longitudinal
                lateral = 0.0
                for i in range(count):
                    lateral += (
                        into_frame(x[i] - true_x[i], y[i] - true_y[i], east[i], north[i])[0] ** 2
                    )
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
    x, y, dx, dy = near[0], near[1], near[2], near[3]
    true_x, true_y, total = near[4], near[5], near[6]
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
            stop = end_of_block(situations, start, end)
            for h in range(len(steps)):
                squares = 0.0
                rows = range(np.uint64(start), np.uint64(max(start, min(stop, end - steps[h]))))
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


def gain(errors: np.ndarray, baseline: np.ndarray) -> np.ndarray:
    """The fraction by which the RMSE is lower, from summed squared errors."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return 1 - np.sqrt(errors / baseline)


def gain_interval(errors: np.ndarray, baseline: np.ndarray, seed: int) -> np.ndarray:
    """95% bounds of shape (2, cases), from summed squared errors of shape (units, cases).

    Both predictors get the same resampled units. NaN where there is only one to resample.
    """
    units, random = len(errors), np.random.default_rng(seed)
    gains, at_once = [], max(1, _NUMBERS_AT_ONCE // units)
    for done in range(0, _RESAMPLES, at_once):
        draws = random.integers(units, size=(min(at_once, _RESAMPLES - done), units))
        weights = np.array([np.bincount(draw, minlength=units) for draw in draws], dtype=float)
        gains.append(gain(weights @ errors, weights @ baseline))
    bounds = np.full((2, errors.shape[1]), np.nan)
    enough = np.count_nonzero(baseline, axis=0) > 1
    if enough.any():
        # A resample that lacks a rare case has no gain for it. Those sort last.
        ranked = np.sort(np.concatenate(gains)[:, enough], axis=0)
        places = np.outer([0.025, 0.975], np.count_nonzero(~np.isnan(ranked), axis=0) - 1)
        bounds[:, enough] = np.take_along_axis(ranked, np.rint(places).astype(int), axis=0)
    return bounds
