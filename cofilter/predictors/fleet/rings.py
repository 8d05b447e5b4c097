"""A live fleet's last forecasts: filed as they are made, and scored once their targets settle.

Each vehicle has a ring of outputs. These kernels do for one instant what `regions` does for tracks.
"""

import math

import numpy as np

from cofilter.predictors import fusion
from cofilter.predictors.fleet.features import POSITION, SPEED
from cofilter.predictors.fleet.regions import LARGEST_SCORE, LARGEST_SQUARE, draw
from cofilter.predictors.spans import FIRST, OUT, STATE, STEP
from cofilter.support.compiled import Floats, Ints, kernel

# What is filed of each forecast.
AT, SPREAD, VARIANCE = range(3)


@kernel
def file_forecasts(
    made: Floats,  # (2, H, m, vehicles): positions, and the filter's variances
    kinds: Ints,  # (vehicles,)
    spans: Ints,  # (vehicles, 5)
    warmup: int,
    observed_spread: Floats,  # (H, kinds, m), like the next
    region: Floats,
    filed: Floats,  # (outputs, H, m, 3): position, spread and variance
    filed_kinds: Ints,  # (outputs,)
    latest: Floats,  # (slots, 2, H, m)
) -> None:
    for vehicle in range(len(spans)):
        span, kind = spans[vehicle], kinds[vehicle]
        out, slot, shown = span[OUT], span[STATE], 1.0 if span[STEP] >= warmup else math.nan
        filed_kinds[out] = kind
        for h in range(made.shape[1]):
            for axis in range(made.shape[2]):
                position, variance = made[0, h, axis, vehicle], made[1, h, axis, vehicle]
                scale = math.sqrt(variance)
                filed[out, h, axis, AT] = position
                filed[out, h, axis, SPREAD] = scale * observed_spread[h, kind, axis]
                filed[out, h, axis, VARIANCE] = variance
                latest[slot, 0, h, axis] = shown * position
                latest[slot, 1, h, axis] = shown * scale * region[h, kind, axis]


@kernel
def origins_of(
    spans: Ints,  # (vehicles, 5)
    waits: Ints,  # (H,): the steps from a forecast until its target has settled
    warmup: int,
    ring: int,
) -> Ints:
    """The output that forecast each vehicle's newly settled row, or -1: (H, vehicles)."""
    origins = np.empty((len(waits), len(spans)), np.int64)
    for h in range(len(waits)):
        for vehicle in range(len(spans)):
            step = spans[vehicle, STEP] - waits[h]
            origins[h, vehicle] = (
                spans[vehicle, STATE] * ring + step % ring if step >= warmup else -1
            )
    return origins


@kernel
def add_errors(
    estimates: Floats,  # (ESTIMATES, rows)
    motion: Floats,  # (MOTION, outputs)
    axis: int,
    spans: Ints,  # (vehicles, 5)
    age: int,  # the steps after which a row settles
    origins: Ints,  # (H, vehicles)
    lead_s: Floats,  # (H,)
    filed: Floats,  # (outputs, H, m, 3)
    filed_kinds: Ints,  # (outputs,)
    squares: Floats,  # (H, vehicles): of the errors in units of their spread
    sums: Floats,  # (H, kinds, m, 2), or empty without a filter
) -> None:
    for vehicle in range(len(spans)):
        row, step = spans[vehicle, FIRST] - age, spans[vehicle, STEP] - age
        drawn = draw(estimates[fusion.SETTLED, row], estimates[fusion.SETTLED_VAR, row], step, axis)
        for h in range(len(lead_s)):
            out = origins[h, vehicle]
            if out < 0:
                continue
            squares[h, vehicle] += (
                (filed[out, h, axis, AT] - drawn) / filed[out, h, axis, SPREAD]
            ) ** 2
            if len(sums):
                miss = drawn - motion[POSITION, out] - lead_s[h] * motion[SPEED, out]
                square = min(miss * miss / filed[out, h, axis, VARIANCE], LARGEST_SQUARE)
                sums[h, filed_kinds[out], axis, 0] += 1
                sums[h, filed_kinds[out], axis, 1] += square


@kernel
def add_scores(
    squares: Floats,  # (H, vehicles)
    origins: Ints,  # (H, vehicles)
    filed_kinds: Ints,  # (outputs,)
    counts: Floats,  # (H, kinds, bins)
) -> None:
    bins = counts.shape[-1]
    for h in range(len(origins)):
        for vehicle in range(origins.shape[1]):
            if origins[h, vehicle] >= 0:
                score = math.sqrt(squares[h, vehicle]) * (bins / LARGEST_SCORE)
                counts[
                    h,
                    filed_kinds[origins[h, vehicle]],
                    int(score if score < bins - 1.0 else bins - 1.0),
                ] += 1
