"""From pooled sums to weights, and from weights to forecasts.

The regression learns the correction to a constant-velocity forecast, so a fleet that has seen
nothing forecasts constant velocity. The sums of an axis have shape (H, n + 1, n + 1): for each
horizon, the Gram matrix of [target, feature row].
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cofilter.compiled import kernel
from cofilter.predictors.fleet import features
from cofilter.predictors.fleet.features import DIRECTION, POSITION, SPEED

_PRIOR_ROWS = 10
_HORIZONS_TO_TRUST = 200
_LEAST_SIGNAL_SHARE = 0.05
_FLOOR_FROM_S = 0.95


@dataclass(frozen=True)
class Design:
    """What a fleet regresses on, and how far ahead. The last axis runs along the road."""

    delay: int | None
    horizon_steps: tuple[int, ...]
    step_s: float
    leaders: int = 0
    warmup: int = 20
    ridge: float = 10.0

    @property
    def shape(self) -> tuple[int, int, float]:
        return min(self.warmup, features.WINDOW), self.delay or 0, self.step_s

    @property
    def steps(self) -> np.ndarray:
        return np.array(self.horizon_steps, dtype=np.int64)

    @property
    def lead_s(self) -> np.ndarray:
        return self.steps * self.step_s

    def widths(self, axes: int) -> list[int]:
        shared = features.OWN_END if self.delay is None else features.EXTERNAL_END
        return [shared] * (axes - 1) + [shared + self.leaders * features.PER_LEADER]

    def no_sums(self, axes: int) -> list[np.ndarray]:
        return [np.zeros((len(self.horizon_steps), n + 1, n + 1)) for n in self.widths(axes)]


class Fit(NamedTuple):
    """Weights and error spreads, with any leading axes that the sums had."""

    weights: list[np.ndarray]  # per axis, (..., H, n)
    observed_spread: np.ndarray  # (..., H, m): RMS error against the noisy sample
    true_spread: np.ndarray  # the same, less the sensor's noise


def solve(design: Design, sums: list[np.ndarray]) -> Fit:
    weights, observed, true = zip(*(_solve_axis(design, axis) for axis in sums), strict=True)
    return Fit(list(weights), np.stack(observed, axis=-1), np.stack(true, axis=-1))


def _solve_axis(design: Design, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    first = 1 + features.FIRST_LAG
    gram, cross, rows = sums[..., first:, first:], sums[..., first:, :1], sums[..., 1, 1]
    # Neighbouring rows of a far horizon repeat one error, so they deserve less trust.
    # The first few vehicles deserve even less, until many horizons' worth have been seen.
    doubt = 1 + _HORIZONS_TO_TRUST * design.lead_s / (1 + rows * design.step_s)
    penalty = (design.ridge * np.sqrt(design.steps) * doubt)[..., None, None]
    w = np.linalg.solve(gram + penalty * np.eye(gram.shape[-1]), cross)
    residual = sums[..., 0, 0] - (w * (cross + penalty * w)).sum(axis=(-2, -1))
    prior = (0.4 + design.lead_s) ** 2
    variance = (np.maximum(residual, 0) + _PRIOR_ROWS * prior) / (rows + _PRIOR_ROWS)

    # Motion hardly reaches the third difference, where white noise has 20 times its variance.
    third = np.array([3.0, -3.0, 1.0])
    noise = gram[..., :3, :3] @ third @ third / (20 * np.maximum(rows, 1))
    signal = np.maximum(variance - noise, _LEAST_SIGNAL_SHARE * variance)
    padding = np.zeros((*w.shape[:-2], features.FIRST_LAG))
    return np.concatenate([padding, w[..., 0]], axis=-1), np.sqrt(variance), np.sqrt(signal)


def targets(motion: np.ndarray, lead_s: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """What constant velocity missed."""
    return observed - motion[..., POSITION] - lead_s * motion[..., SPEED]


@kernel
def add_sums(
    rows: Any, motion: Any, y: Any, bounds: Any, slots: Any, steps: Any, warmup: int, dt: float,
    sums: Any,
) -> None:  # fmt: skip
    """Add each row to the block in which its target was observed: sums[slot, horizon].

    A stretch of rows whose targets stay in their blocks is one product for all horizons.
    """
    horizons, n = len(steps), rows.shape[1]
    for track in range(len(bounds) - 1):
        start, end = bounds[track] + warmup, bounds[track + 1]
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
            for h in range(live):
                for i in range(start, stop):
                    ahead = motion[i, POSITION] + steps[h] * dt * motion[i, SPEED]
                    missed[h, i - start] = y[i + steps[h]] - ahead
            stretch = rows[start:stop]
            gram, cross = np.dot(stretch.T, stretch), np.dot(missed, stretch)
            for h in range(live):
                total = sums[slots[start + steps[h]], h]
                for i in range(stop - start):
                    total[0, 0] += missed[h, i] * missed[h, i]
                for a in range(n):
                    total[0, a + 1] += cross[h, a]
                    total[a + 1, 0] += cross[h, a]
                    into, part = total[a + 1, 1:], gram[a]
                    for b in range(n):
                        into[b] += part[b]
            start = stop


@kernel
def apply_weights(
    rows: Any, motion: Any, slots: Any, weights: Any, lead_s: Any, axis: int, out: Any
) -> None:
    """Fill out[series, axis, row] from weights[slot, series]; a series has a lead of its own.

    Seconds ahead, a vehicle whose direction is clear is not forecast to reverse.
    """
    start = 0
    while start < len(rows):
        stop = start + 1
        while stop < min(len(rows), start + 256) and slots[stop] == slots[start]:
            stop += 1
        corrections = np.dot(weights[slots[start]], rows[start:stop].T)
        for series in range(len(lead_s)):
            floored = lead_s[series] >= _FLOOR_FROM_S
            into, part, state = out[series, axis, start:stop], corrections[series], motion[start:]
            for i in range(stop - start):
                moved = lead_s[series] * state[i, SPEED] + part[i]
                reverses = floored and moved * state[i, DIRECTION] < 0
                into[i] = state[i, POSITION] + (0.0 if reverses else moved)
        start = stop
