"""What three or more position sensors reveal of each other: the three-cornered hat.

The true position cancels in the difference of two sensors, so its mean square is the sum of their
error variances. With three sensors there are as many such equations as variances.
"""

import math
from itertools import combinations

import numpy as np

from cofilter.fleet.core.rows import Rows
from cofilter.support.compiled import Floats, Ints, Records, allocating_kernel, kernel

# A sensor's difference from the local one is held for this long, so that sensors whose samples
# fall on different steps can be compared.
_HELD_S = 1.1
# A slow error is about new after this long, and no equation fits better than this share.
_SLOW_S, _MISFIT = 20.0, 0.1
# What a pair says of its external sensor may be off by these shares of that, and of their sum.
_DOUBT, _DOUBT_OF_SUM = 0.5, 0.05
# Two external sensors contradict each other if their mean square distance over this long is this
# many times what their errors explain, and this much more, in m^2.
_RECENT_S, _CONTRADICTION, _LEAST_CONTRADICTION = 1.5, 3.0, 0.1
# The one that has lain further from the local sensor over this long is then left out.
_RECORD_S = 30.0
_TINY = 1e-9


def differences(rows: Rows) -> tuple[Floats, np.ndarray]:
    """At the step that settles at each row: each sensor less the local one, (rows, sensors, axes),
    and whether that is from a new sample. A velocity has none.
    """
    is_velocity = np.array([channel.is_velocity for channel in rows.design.links.channels])
    tracked, timing = rows.pairs[0].memory.by_row.arrays["tracked"], rows.design.timing
    new = rows.arrivals.listed[:, 0] - np.roll(tracked, timing.max_age, axis=0)[:, None]
    new[:, is_velocity] = np.nan
    held = np.concatenate([np.zeros_like(new[:, :1]), new], axis=1)
    is_new = ~np.isnan(held[..., 0])
    is_new[:, 0] = False
    _hold(rows.spans, round(_HELD_S / timing.step_s), held)
    return held, is_new


@kernel
def _hold(spans: Records, most_steps: int, values: Floats) -> None:
    for span in spans:
        for sensor in range(values.shape[1]):
            silent = most_steps
            for row in range(span.first, span.stop):
                silent = silent + 1 if math.isnan(values[row, sensor, 0]) else 0
                for axis in range(values.shape[2] if 0 < silent <= most_steps else 0):
                    values[row, sensor, axis] = values[row - 1, sensor, axis]


@kernel
def add_distances(held: Floats, is_new: np.ndarray, block_of: Ints, sums: Floats) -> None:
    """`sums` are (blocks, axes, sensors, sensors, 3): the steps of overlap, the count of new
    differences, and their squares.
    """
    for row, a, b in np.ndindex(len(held), held.shape[1], held.shape[1]):
        if a < b and not math.isnan(held[row, a, 0] + held[row, b, 0]):
            for axis in range(held.shape[2]):
                into = sums[block_of[row], axis, a, b]
                into[0] += 1
                if is_new[row, a] or is_new[row, b]:
                    into[1] += 1
                    into[2] += (held[row, a, axis] - held[row, b, axis]) ** 2


def slow_variances(sums: Floats, white: Floats, by_pairs: Floats, step_s: float) -> Floats:
    """Each sensor's drift and offset together, (..., sensors), as the pairs and the hat have it.

    It is a weighted least-squares fit, which stays with the pairs where the hat has little to say.
    """
    total = by_pairs + by_pairs[..., :1]
    doubt = _DOUBT * by_pairs + _DOUBT_OF_SUM * total
    doubt[..., 0] = _DOUBT * np.where(sums[..., 0, :, 1] > 0, total, np.inf).min(axis=-1)
    weights = 1 / (np.nan_to_num(doubt, posinf=0) ** 2 + _TINY)
    normal, cross = weights[..., None] * np.eye(white.shape[-1]), weights * by_pairs
    for a, b in combinations(range(white.shape[-1]), 2):
        steps, count, squares = np.moveaxis(sums[..., a, b, :], -1, 0)
        mean, row = squares / np.maximum(count, 1), np.isin(range(white.shape[-1]), (a, b))
        independent = steps * step_s / _SLOW_S
        weight = independent / (mean**2 * (2 + _MISFIT**2 * independent) + _TINY)
        normal = normal + weight[..., None, None] * np.outer(row, row)
        cross = cross + (weight * (mean - white[..., a] - white[..., b]))[..., None] * row
    solved = np.maximum(np.linalg.solve(normal, cross[..., None])[..., 0], 0)
    have_met = sums[..., 1:, 1:, 1].sum(axis=-1).any(axis=-1, keepdims=True)
    return np.where(have_met, solved, by_pairs)


@allocating_kernel
def outvoted(
    spans: Records,
    held: Floats,
    error_vars: Floats,  # (blocks, sensors): summed over the axes
    block_of: Ints,
    step_s: float,
) -> np.ndarray:
    """(rows, sensors): which external sensor has just come to contradict a better one.

    The sums would show it too, but only after many seconds.
    """
    rows, sensors, axes = held.shape
    is_out = np.zeros((rows, sensors), np.bool_)
    for span in spans:
        squares = np.zeros((sensors, sensors))
        for row in range(span.first, span.stop):
            for a, b in np.ndindex(sensors, sensors):
                square = 0.0
                for axis in range(axes):
                    square += (held[row, a, axis] - held[row, b, axis]) ** 2
                if a >= b or math.isnan(square):
                    continue
                squares[a, b] += (square - squares[a, b]) * min(
                    1.0, step_s / (_RECENT_S if a else _RECORD_S)
                )
                explained = error_vars[block_of[row], a] + error_vars[block_of[row], b]
                if a and squares[a, b] > _CONTRADICTION * explained + _LEAST_CONTRADICTION:
                    is_out[row, a if squares[0, a] > squares[0, b] else b] = True
    return is_out
