"""The forecast that is given: the fused one, or the protected one as far as the two are apart.

Aviation calls this solution separation. A solution that leaves a sensor out bounds the harm that
the sensor can do, whatever is wrong with it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cofilter.fleet.forecast.regions import USUAL_RADIUS
from cofilter.fleet.guard.monitor import Allowance, GuardInputs
from cofilter.forecast import Forecast, has_modes
from cofilter.predictors.filtering.memory import ArrayStore
from cofilter.support.compiled import Floats, Record, Records, allocating_kernel, helper, inlined

# The separation's square is taken in units of the allowance. Its excess is that over this for one
# instant, or over the next number for its mean over this long.
_INSTANT, _LASTING, _LASTING_S = 3.0, 1.5, 10.0
# An excess is remembered, up to this size, and fades over this long. Two sensors that were far
# apart may meet by chance.
_MOST_REMEMBERED, _MEMORY_S = 4.0, 30.0
# A drift averages out, and a wrong origin or frame does not. So the separation's mean over this
# long is judged too, against this many allowances for a drift that lasts for the third number.
_BIAS_S, _BIAS_ALLOWED, _DRIFT_S = 45.0, 1.3, 20.0
# One step counts as this many allowances at most. The regions widen at this share of that excess.
_MOST_BIASED, _BIAS_DOUBTED = 1.5, 0.5
# Nothing is held back below the first excess, and all beyond the second.
_HELD_FROM, _HELD_FULLY = 0.6, 1.2
# A sensor that was wholly held back for a share of about the last two minutes is allowed less, by
# up to this part. Its fault may be one that shows only in some places.
_RECORD_S, _FORFEITED = 120.0, 0.7
# From this share on, the regions allow for the protected sensor's whole error.
_DISCREDITED = 0.25
# Further ahead, other vehicles' messages rightly move a forecast by a part of its region.
_REGIONS_APART = 2.0
# The sensors' mean distance is over about this many pairs of samples.
_DISTANCE_PAIRS = 30.0
# The allowance grows by this multiple of how far the protected solution is from its own sensor. It
# is lost once the allowance is this many times the lasting one.
_ASTRAY, _LOST = 1.5, 2.0


class Doubt(Record):
    """What one track carries from step to step."""

    mean_square: float
    peak: float
    seconds: float
    record: float
    mean_distance_m: float


class _Solution(NamedTuple):
    positions: Floats  # (rows, horizons, axes), like the next
    semi_axes: Any


def fall_back(
    fused: Forecast,
    protected: Forecast,
    spreads: Floats,
    given: GuardInputs,
    spans: Records,
    by_track: ArrayStore,
    step_s: float,
    radius: float = 1.0,
) -> Floats:
    """Change `fused` in place, and return the share of each row's forecast that is held back.

    The regions are this `radius` times the semi-axes. The separation is judged by the protected
    forecast's `spreads`, since a run sizes its regions last.
    """
    both = (_Solution(made.positions, made.semi_axes) for made in (fused, protected))
    before = (fused.positions.copy(), np.array(fused.semi_axes)) if has_modes(fused) else None
    kept = by_track("doubt", Doubt), by_track("bias", float, fused.positions.shape[-1])
    held = _fall_back(spans, *both, spreads, given, kept, step_s, radius)
    if fused.headings is not None and protected.headings is not None:
        fused.headings[held > 0.5] = protected.headings[held > 0.5]
    if before:
        move_modes(fused, protected, before, held, radius)
    return held


def move_modes(
    fused: Forecast, protected: Forecast, before: tuple[Floats, Any], held: Floats, radius: float
) -> None:
    """The modes move and widen with the forecast, and are the protected ones where it mostly is.

    `before` holds the fused positions and semi-axes round which they were laid.
    """
    positions, semi_axes = before
    rows = np.flatnonzero((np.abs(fused.semi_axes - semi_axes) > 0).any(axis=(1, 2)))
    if has_modes(protected):
        taken = rows[held[rows] > 0.5]
        positions[taken] = protected.positions[taken]
        semi_axes[taken] = np.asarray(protected.semi_axes)[taken]
        for name in ("weights", "means", "covariances"):
            getattr(fused, name)[taken] = getattr(protected, name)[taken]
    fused.means[rows] += (fused.positions[rows] - positions[rows])[:, None]
    grown = np.maximum(np.asarray(fused.semi_axes)[rows] ** 2 - semi_axes[rows] ** 2, 0).mean(
        axis=-1
    )
    fused.covariances[rows] += (
        (radius / USUAL_RADIUS) ** 2 * grown[:, None, :, None, None] * np.eye(2)
    )


@allocating_kernel
def _fall_back(
    spans: Records,
    fused: _Solution,
    protected: _Solution,
    spreads: Floats,
    given: GuardInputs,
    kept: tuple[Records, Floats],  # each track's `Doubt`, and its mean separation on each axis
    step_s: float,
    radius: float,
) -> Floats:
    """Each track's first horizon is judged step by step, and every horizon then follows that."""
    rows, horizons, axes = fused.positions.shape
    held, unvouched, allowed_var = np.zeros(rows), np.zeros(rows), np.empty(rows)
    for row in range(rows):
        allowed_var[row] = given.allowances[row].allowed_m ** 2
        for axis in range(axes):  # A filter that skips its sensor's samples may be far off.
            astray_m = protected.positions[row, 0, axis] - given.sensed[row, axis]
            allowed_var[row] += (_ASTRAY * astray_m) ** 2
    nearest = _separation(fused.positions, protected.positions, spreads, allowed_var, 0)
    for span in spans:
        doubt, bias = kept[0][span.track], kept[1][span.track]
        for row in range(span.first, span.stop):
            if not math.isnan(nearest[row]):
                allowance = given.allowances[row]
                # What is remembered counts for less while the protected solution is lost.
                counts = min(1.0, (_LOST * allowance.lasting_m) ** 2 / allowed_var[row])
                held[row] = _held(doubt, nearest[row], allowance, counts, step_s)
                both = fused.positions[row, 0], protected.positions[row, 0]
                biased = counts * _bias_excess(bias, both, allowance, doubt, counts * step_s)
                held[row] = max(held[row], _share(biased))
                # A sensor that scatters or is biased by about the allowance, or has a record,
                # cannot be vouched for.
                scatter = (doubt.mean_distance_m / allowance.allowed_m) ** 2
                doubted = _share(max(scatter, biased / _BIAS_DOUBTED))
                unvouched[row] = max(doubted, min(1.0, doubt.record / _DISCREDITED))
    for h in range(horizons):
        squares = _separation(fused.positions, protected.positions, spreads, allowed_var, h)
        for row in range(rows):
            share = max(held[row], _share(squares[row] * (1 / _INSTANT)))
            added_var = max(share, unvouched[row]) * given.allowances[row].reach_m ** 2
            added_var += (1 - share) * given.allowances[row].unaligned_m ** 2
            if added_var > 0 and not math.isnan(nearest[row]):
                _blend(fused, protected, (row, h), share, added_var / radius**2)
    return held


@helper
def _separation(
    fused: Floats, protected: Floats, spreads: Floats, allowed_var: Floats, h: int
) -> Floats:
    """The two forecasts' squared distance at one horizon, in units of what is allowed there."""
    apart, allowed = np.zeros(len(fused)), allowed_var.copy()
    reach = _REGIONS_APART * USUAL_RADIUS
    for axis in range(fused.shape[2]):
        for row in range(len(fused)):
            apart[row] += (fused[row, h, axis] - protected[row, h, axis]) ** 2
            allowed[row] += (reach * spreads[row, h, axis]) ** 2 if h else 0.0
    for row in range(len(fused)):
        apart[row] /= allowed[row]
    return apart


@inlined
def _held(doubt: Doubt, square: float, allowance: Allowance, counts: float, step_s: float) -> float:
    square = min(square, _INSTANT * _MOST_REMEMBERED)
    doubt.mean_square += (square - doubt.mean_square) * min(1.0, step_s / _LASTING_S)
    doubt.peak = max(square / _INSTANT, doubt.peak * (1 - min(1.0, step_s / _MEMORY_S)))
    if not math.isnan(allowance.distance_m):
        news_m = min(allowance.distance_m, 2 * allowance.allowed_m) - doubt.mean_distance_m
        doubt.mean_distance_m += news_m / _DISTANCE_PAIRS
    excess = max(square / _INSTANT, counts * max(doubt.peak, doubt.mean_square / _LASTING))
    doubt.seconds = min(doubt.seconds + step_s, _RECORD_S)
    outright = 1.0 if allowance.is_withheld else _share(excess)
    doubt.record += (outright - doubt.record) * min(1.0, step_s / max(doubt.seconds, _MEMORY_S))
    return max(outright, _share(excess / (1 - _FORFEITED * doubt.record) ** 2))


@inlined
def _bias_excess(
    bias: Floats, both: tuple[Floats, Floats], allowance: Allowance, doubt: Doubt, step_s: float
) -> float:
    """Add this step's separation to its mean, and give that mean's excess."""
    (fused, protected), apart, square = both, 0.0, 0.0
    for axis in range(len(bias)):
        apart += (fused[axis] - protected[axis]) ** 2
    shrunk = min(1.0, _MOST_BIASED * allowance.lasting_m / math.sqrt(apart + 1e-18))
    weight = min(1.0, step_s / min(doubt.seconds, _BIAS_S))
    for axis in range(len(bias)):
        bias[axis] += weight * (shrunk * (fused[axis] - protected[axis]) - bias[axis])
        square += bias[axis] ** 2
    left_of_drift = _DRIFT_S / (_DRIFT_S + min(0.5 * doubt.seconds, _BIAS_S))
    return square / ((_BIAS_ALLOWED * allowance.lasting_m) ** 2 * left_of_drift)


@inlined
def _share(excess: float) -> float:
    return min(max((excess - _HELD_FROM) * (1 / (_HELD_FULLY - _HELD_FROM)), 0.0), 1.0)


@inlined
def _blend(
    fused: _Solution, protected: _Solution, at: tuple[int, int], share: float, added_var: float
) -> None:
    for axis in range(fused.positions.shape[2]):
        where = at[0], at[1], axis
        apart = fused.positions[where] - protected.positions[where]
        fused.positions[where] = protected.positions[where] + (1 - share) * apart
        own, other = fused.semi_axes[where] ** 2, protected.semi_axes[where] ** 2
        fused.semi_axes[where] = math.sqrt((1 - share) * own + share * other + added_var)
