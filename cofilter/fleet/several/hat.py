"""What three or more position sensors reveal of each other: the three-cornered hat.

The true position cancels in the difference of two sensors, so its mean square is the sum of their
error variances. With three sensors there are as many such equations as variances.
"""

import math
from itertools import combinations

import numpy as np

from cofilter.fleet.core.rows import Rows
from cofilter.predictors.filtering.arrivals import Timing
from cofilter.support.compiled import Floats, Ints, Records, kernel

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


def differences(rows: Rows) -> tuple[Floats, Ints]:
    """At the step that settles at each row: each sensor less the local one, (rows, sensors, axes),
    and how many steps old that is. A velocity has none.
    """
    sensors, by_row = 1 + len(rows.pairs), rows.memory.by_row
    return by_row("held", float, sensors, rows.axes), by_row("held_steps", int, sensors)


def compare_pairs(rows: Rows) -> None:
    """Fill the `differences` of the spans' rows."""
    is_velocity = np.array([channel.is_velocity for channel in rows.design.links.channels])
    tracked = rows.pairs[0].memory.by_row("tracked", float, rows.axes)
    sent, timing = rows.arrivals.by_sensor(), rows.design.timing
    _hold(rows.spans, sent, tracked, is_velocity, timing, *differences(rows))


@kernel
def _hold(
    spans: Records,
    sent: Floats,  # (rows, open steps, channels, axes)
    tracked: Floats,
    is_velocity: np.ndarray,
    timing: Timing,
    held: Floats,
    ages: Ints,
) -> None:
    most_steps = round(_HELD_S / timing.step_s)
    for span in spans:
        start = span.first - span.step
        for row in range(span.first, span.stop):
            ages[row, 0] = 1
            for channel in range(sent.shape[2]):
                own = 1 + channel
                is_new = not (is_velocity[channel] or math.isnan(sent[row, 0, channel, 0]))
                age = ages[row - 1, own] + 1 if row > start else most_steps + 1
                ages[row, own] = 0 if is_new else age
                for axis in range(held.shape[2]):
                    value = held[row - 1, own, axis] if age <= most_steps else math.nan
                    if is_new:
                        value = sent[row, 0, channel, axis] - tracked[row - timing.max_age, axis]
                    held[row, own, axis] = value


@kernel
def add_distances(spans: Records, held: Floats, ages: Ints, block_of: Ints, sums: Floats) -> None:
    """`sums` are (blocks, axes, sensors, sensors, 3): the steps of overlap, the count of new
    differences, and their squares.
    """
    for span in spans:
        for row in range(span.first, span.stop):
            for a, b, axis in np.ndindex(held.shape[1], held.shape[1], held.shape[2]):
                if a < b and not math.isnan(held[row, a, 0] + held[row, b, 0]):
                    into = sums[block_of[row], axis, a, b]
                    into[0] += 1
                    if not (ages[row, a] and ages[row, b]):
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


@kernel
def outvote(
    spans: Records,
    held: Floats,
    error_vars: Floats,  # (blocks, sensors): summed over the axes
    block_of: Ints,
    step_s: float,
    mean_squares: Floats,  # (tracks, sensors, sensors)
    sent: Floats,  # (rows, open steps, channels, axes), changed in place
) -> None:
    """Drop the samples of an external sensor that has just come to contradict a better one.

    The sums would show it too, but only after many seconds.
    """
    _, sensors, axes = held.shape
    for span in spans:
        squares = mean_squares[span.track]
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
                    sent[row, :, (a if squares[0, a] > squares[0, b] else b) - 1] = math.nan
