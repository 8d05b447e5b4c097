"""From pooled sums to weights, and from weights to forecasts.

The regression learns the correction to a constant-velocity forecast, so a fleet that has seen
nothing forecasts constant velocity. The sums of an axis have shape (H, n + 1, n + 1): for each
horizon, the Gram matrix of [target, feature row].
"""

from typing import NamedTuple

import numpy as np

from cofilter.predictors.fleet import features, regions
from cofilter.predictors.fleet.design import Design
from cofilter.predictors.fleet.features import DIRECTION, POSITION, SPEED
from cofilter.support.compiled import Floats, Ints, kernel
from cofilter.support.gram import gram_of

_PRIOR_ROWS = 10
_HORIZONS_TO_TRUST = 200
_LEAST_SIGNAL_SHARE = 0.05
_FLOOR_FROM_S = 0.95
_FIRST = 1 + features.FIRST_LAG
# With a filter, each weight is also held back as by this many rows in which it is of no use:
# always, at first, and at first for each step of the horizon. The last two fade over 100 s.
_LASTING_ROWS, _FIRST_ROWS, _FIRST_ROWS_PER_STEP, _FADING_S = 30, 1000, 300, 100


class Fit(NamedTuple):
    """Weights and error spreads, with any leading axes that the sums had."""

    weights: list[np.ndarray]  # per axis, (..., H, n)
    observed_spread: np.ndarray  # (..., H, kinds, m): the unit of past errors' scores
    true_spread: np.ndarray  # the same: the unit of the region. It differs only without a filter


def solve(design: Design, sums: list[np.ndarray], spread_sums: np.ndarray) -> Fit:
    weights, residuals = zip(*(_solve_axis(design, axis) for axis in sums), strict=True)
    if design.fused:
        # The spreads are of the filter's errors, a share of which the correction removes.
        left = [
            (r + 1e-9) / (axis[..., 0, 0] + 1e-9) for r, axis in zip(residuals, sums, strict=True)
        ]
        factors = regions.factors(spread_sums, design.steps)
        spread = np.sqrt(factors * np.clip(np.stack(left, axis=-1), 0.05, 1)[..., None, :])
        return Fit(list(weights), spread, spread)
    pairs = (_sample_spreads(design, *axis) for axis in zip(sums, residuals, strict=True))
    observed, true = (np.stack(s, axis=-1)[..., None, :] for s in zip(*pairs, strict=True))
    return Fit(list(weights), observed, true)


def _solve_axis(design: Design, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights, and the sum of squares that they leave."""
    gram, cross, rows = sums[..., _FIRST:, _FIRST:], sums[..., _FIRST:, 0], sums[..., 1, 1]
    # Neighbouring rows of a far horizon repeat one error, so they deserve less trust.
    # The first few vehicles deserve even less, until many horizons' worth have been seen.
    doubt = 1 + _HORIZONS_TO_TRUST * design.lead_s / (1 + rows * design.step_s)
    penalty = (design.ridge * np.sqrt(design.steps) * doubt)[..., None] * np.ones(gram.shape[-1])
    if design.fused:
        at_first = _FIRST_ROWS + _FIRST_ROWS_PER_STEP * design.steps
        worth = _LASTING_ROWS + at_first / (1 + rows * design.step_s / _FADING_S)
        variance = np.diagonal(gram, axis1=-2, axis2=-1) / np.maximum(rows, 1)[..., None]
        penalty = 0.5 * penalty + design.ridge / 10 * worth[..., None] * variance
    w = np.linalg.solve(gram + penalty[..., None] * np.eye(gram.shape[-1]), cross[..., None])[
        ..., 0
    ]
    residual = sums[..., 0, 0] - (w * (cross + penalty * w)).sum(axis=-1)
    padding = np.zeros((*w.shape[:-1], features.FIRST_LAG))
    return np.concatenate([padding, w], axis=-1), np.maximum(residual, 0)


def _sample_spreads(
    design: Design, sums: np.ndarray, residual: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Without a filter: the RMS error against the local samples, and the same less their noise."""
    rows, lags = sums[..., 1, 1], sums[..., _FIRST : _FIRST + 3, _FIRST : _FIRST + 3]
    variance = (residual + _PRIOR_ROWS * (0.4 + design.lead_s) ** 2) / (rows + _PRIOR_ROWS)
    # Motion hardly reaches the third difference, where white noise has 20 times its variance.
    third = np.array([3.0, -3.0, 1.0])
    noise = lags @ third @ third / (20 * np.maximum(rows, 1))
    return np.sqrt(variance), np.sqrt(np.maximum(variance - noise, _LEAST_SIGNAL_SHARE * variance))


@kernel
def add_sums(
    rows: Floats,  # (rows, n)
    motion: Floats,  # (MOTION, rows)
    targets: Floats,  # (rows,)
    bounds: Ints,  # (tracks + 1,)
    slots: Ints,  # (rows,)
    steps: Ints,  # (H,)
    age: int,  # the steps after which a target is known
    warmup: int,
    step_s: float,
    sums: Floats,  # (blocks, H, n + 1, n + 1)
) -> None:
    """Add each row to the block in which its target became known.

    A stretch of rows whose targets stay in their blocks is one product for all horizons.
    """
    slots, dt = slots[age:], step_s
    horizons, n = len(steps), rows.shape[1]
    for track in range(len(bounds) - 1):
        start, end = bounds[track] + warmup, bounds[track + 1] - age
        while start + steps[0] < end:
            stop, live = end, 0
            while live < horizons and start + steps[live] < end:
                target = start + steps[live]
                while target < min(end, stop + steps[live]):
                    if slots[target] != slots[start + steps[live]]:
                        break
                    target += 1
                stop, live = target - steps[live], live + 1

            missed = np.empty((live, stop - start))
            position, speed = motion[POSITION, start:], motion[SPEED, start:]
            for h in range(live):
                seen, lead_s = targets[start + steps[h] :], steps[h] * dt
                for i in range(stop - start):
                    missed[h, i] = seen[i] - (position[i] + lead_s * speed[i])
            stretch = rows[start:stop]
            gram, cross = gram_of(stretch), np.dot(missed, stretch)
            for h in range(live):
                total = sums[slots[start + steps[h]], h]
                total[0, 0] += np.dot(missed[h], missed[h])
                for a in range(n):
                    total[0, a + 1] += cross[h, a]
                    total[a + 1, 0] += cross[h, a]
                    into, part = total[a + 1, 1:], gram[a]
                    for b in range(n):
                        into[b] += part[b]
            start = stop


def missed(motion: Floats, lead_s: Floats, observed: Floats) -> Floats:
    """What constant velocity missed."""
    return observed - motion[POSITION] - lead_s * motion[SPEED]


@kernel
def add_rows(
    rows: Floats,  # (outputs, n)
    motion: Floats,  # (MOTION, outputs)
    targets: Floats,  # (vehicles,)
    origins: Ints,  # (H, vehicles): the output that forecast each target, or -1
    lead_s: Floats,  # (H,)
    sums: Floats,  # (H, n + 1, n + 1)
) -> None:
    """`add_sums` for the targets of one instant."""
    joined = np.empty((len(targets), rows.shape[1] + 1))
    for h in range(len(lead_s)):
        count = 0
        for vehicle in range(len(targets)):
            at = origins[h, vehicle]
            if at >= 0:
                joined[count, 0] = (
                    targets[vehicle] - motion[POSITION, at] - lead_s[h] * motion[SPEED, at]
                )
                for column in range(rows.shape[1]):
                    joined[count, column + 1] = rows[at, column]
                count += 1
        if count:
            into, gram = sums[h].reshape(-1), gram_of(joined[:count]).reshape(-1)
            for place in range(len(into)):
                into[place] += gram[place]


@kernel
def apply_weights(
    rows: Floats,  # (rows, n)
    motion: Floats,  # (MOTION, rows)
    slots: Ints,  # (rows,)
    weights: Floats,  # (blocks, series, n)
    lead_s: Floats,  # (series,)
    axis: int,
    out: Floats,  # (series, m, rows)
) -> None:
    """Seconds ahead, a vehicle whose direction is clear is not forecast to reverse."""
    start = 0
    while start < len(rows):
        stop = start + 1
        while stop < min(len(rows), start + 256) and slots[stop] == slots[start]:
            stop += 1
        corrections = np.dot(weights[slots[start]], rows[start:stop].T)
        position, speed = motion[POSITION, start:], motion[SPEED, start:]
        direction = motion[DIRECTION, start:]
        for series in range(len(lead_s)):
            floored = lead_s[series] >= _FLOOR_FROM_S
            into, part = out[series, axis, start:stop], corrections[series]
            for i in range(stop - start):
                moved = lead_s[series] * speed[i] + part[i]
                reverses = floored and moved * direction[i] < 0
                into[i] = position[i] + (0.0 if reverses else moved)
        start = stop
