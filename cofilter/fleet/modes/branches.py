"""A forecast's modes, from the examples that are most like the vehicle.

The examples are weighted so that their mean comes near the regression's forecast, which knows more
than they do. They are clustered, and the clusters are moved the rest of the way.
"""

import math
from typing import NamedTuple

import numpy as np

from cofilter.fleet.core.rows import Rows
from cofilter.fleet.core.settings import FleetSettings
from cofilter.fleet.modes.examples import (
    EAST,
    GAINING,
    KEPT,
    NORTH,
    RESIDUALS,
    SIDEWAYS,
    SPEED,
    X,
    Y,
    anywhere_key,
    band_of,
    state_of,
)
from cofilter.fleet.paths import cells
from cofilter.fleet.paths.passes import Map
from cofilter.predictors.clock import BLOCK_BITS
from cofilter.predictors.clusters import XX, XY, YY, Modes, cluster, on_map
from cofilter.predictors.filtering.memory import ArrayStore
from cofilter.support.compiled import Floats, Ints, Records, allocating_kernel, helper, inlined
from cofilter.support.geometry import gaussian_points
from cofilter.support.indexing import place_of

# Modes are made anew this often, and in between they move with the mean forecast.
_ANEW_S = 0.5
# An example counts less when it differs by these: in m, rad, m/s, and m/s^2 across and along.
_PLACE_M, _TURN, _SPEED_M_S, _SIDEWAYS, _GAINING = 3.0, 0.25, 1.3, 1.0, 1.2
# At most this many from the place count. Those from anywhere together count as this many close
# ones.
_MOST_NEAR, _ANYWHERE = 64, 0.5
# So do points on the ellipse, which are all that a fleet has at first.
_ELLIPSE, _POINTS = 0.06, gaussian_points(12)
# No example's weight is changed by more than e to this power.
_MOST_TILT, _ROUNDS = 1.5, 4
# A mode's covariance starts as this share of the ellipse's, with the weight of this many examples.
# Its examples lie closer together than the next vehicle will, by this factor in variance.
_PRIOR_SHARE, _PRIOR_EXAMPLES, _WIDENED = 0.3, 2.0, 1.5


class _Outputs(NamedTuple):
    motion: Records  # (outputs, 2) of Motion
    headings: Floats
    moves: Floats  # (outputs, horizons, 2), like the next
    spreads: Floats
    lead_s: Floats
    trend_s: float


def stored_modes(rows: Rows, steps: Ints, wanted: Ints) -> dict[str, Floats]:
    """The arrays of modes for these rising rows of whole tracks. `steps` are all rows' in their
    tracks. One mode needs no arrays.
    """
    design = rows.design
    if design.modes == 1:
        return {}
    since = steps[wanted] - design.warmup
    made_at, which = np.unique(
        wanted - since % _steps_between(design) * (since > 0), return_inverse=True
    )
    modes = Modes.zeros(len(made_at), design.modes, len(design.steps))
    due = np.flatnonzero(steps[made_at] >= design.warmup)
    _renew(rows, made_at[due], rows.blocks.keys[rows.blocks.of_row[made_at[due]]], due, modes)
    return _laid_out(rows, modes, which, wanted, rows.positions[wanted], since >= 0)


def live_modes(
    rows: Rows, outputs: Ints, steps: Ints, positions: Floats, kept: ArrayStore, tracks: Ints
) -> dict[str, Floats]:
    """The same for the newest output of each of these live tracks, whose last modes are `kept`."""
    design = rows.design
    shape = design.modes, len(design.steps)
    turn = 1 + np.maximum(steps - design.warmup, -1) // _steps_between(design)
    modes = Modes(
        kept("mode_weights", float, shape[0]),
        kept("mode_offsets", float, *shape, 2),
        kept("mode_spreads", float, *shape, 3),
    )
    is_due = (kept("mode_turn", int)[tracks] != turn) & (turn > 0)
    kept("mode_turn", int)[tracks] = turn
    _renew(rows, outputs[is_due], rows.blocks.keys.repeat(is_due.sum()), tracks[is_due], modes)
    return _laid_out(rows, modes, tracks, outputs, positions, turn > 0)


def _steps_between(design: FleetSettings) -> int:
    return max(1, round(_ANEW_S / design.step_s))


def _renew(rows: Rows, outputs: Ints, blocks: Ints, places: Ints, modes: Modes) -> None:
    if len(outputs):
        design, known = rows.design, rows.examples
        given = _Outputs(
            rows.motion, rows.headings, rows.moves, rows.spreads, design.lead_s, design.trend_s
        )
        examples = Map(known["table"], known["ranges"], known["blocks"], known["values"])
        _make(outputs, blocks, places, given, examples, modes)


def _laid_out(
    rows: Rows, modes: Modes, which: Ints, outputs: Ints, positions: Floats, is_made: np.ndarray
) -> dict[str, Floats]:
    headings = rows.headings[outputs] if rows.design.turns else rows.headings
    made = on_map(modes, which, positions, headings)
    for values in made.values():
        values[~is_made] = np.nan
    return made


@allocating_kernel
def _make(
    outputs: Ints, blocks: Ints, places: Ints, given: _Outputs, known: Map, into: Modes
) -> None:
    horizons, state = len(given.lead_s), np.empty(RESIDUALS)
    found, weights = np.empty(18 * KEPT, np.int64), np.empty(18 * KEPT + len(_POINTS))
    futures = np.empty((len(weights), horizons, 2))
    for i, out in enumerate(outputs):
        state_of(given.motion, given.headings, out, given.trend_s, state)
        count = _gather(state, out, blocks[i], given, known, found, weights)
        for h, axis in np.ndindex(horizons, 2):
            steady = given.lead_s[h] * given.motion[out, axis].speed - given.moves[out, h, axis]
            for n in range(count):
                futures[n, h, axis] = steady + known.totals[found[n], RESIDUALS + 2 * h + axis]
            for n in range(len(_POINTS)):
                futures[count + n, h, axis] = _POINTS[n, axis] * given.spreads[out, h, axis]
        weights[count : count + len(_POINTS)] = _ELLIPSE / len(_POINTS)
        count += len(_POINTS)
        _tilt(futures[:count, -1], weights[:count], given.spreads[out, -1])
        modes = Modes(into.weights[places[i]], into.offsets[places[i]], into.spreads[places[i]])
        effective = cluster(futures[:count], weights[:count], _ROUNDS, modes)
        _settle(modes, effective, given.spreads[out])


@helper
def _gather(
    state: Floats, out: int, block: int, given: _Outputs, known: Map, found: Ints, weights: Floats
) -> int:
    """Fill in the places and the weights of the examples that count, and return their number."""
    count = 0
    if len(given.headings) and given.motion[out, 1].direction:
        seen = cells.pass_of(given.motion, given.headings, out, given.trend_s)
        for corner in range(16):
            for entry in _entries(known, cells.key_of(*cells.around(seen, corner)[0]), block):
                other = known.totals[entry]
                apart = ((other[X] - state[X]) ** 2 + (other[Y] - state[Y]) ** 2) / _PLACE_M**2
                apart += (
                    (other[EAST] - state[EAST]) ** 2 + (other[NORTH] - state[NORTH]) ** 2
                ) / _TURN**2
                found[count], weights[count] = entry, _likeness(apart + _motion_apart(state, other))
                count += 1
    if count > _MOST_NEAR:
        least, every, count = -np.partition(-weights[:count], _MOST_NEAR)[_MOST_NEAR], count, 0
        for n in range(every):
            if weights[n] > least:
                found[count], weights[count], count = found[n], weights[n], count + 1
    near = count
    for is_above in range(2):
        for entry in _entries(
            known, anywhere_key(state, cells.side(band_of(state), is_above)[0]), block
        ):
            found[count] = entry
            weights[count] = _likeness(0.25 * _motion_apart(state, known.totals[entry]))
            count += 1
    weights[near:count] *= _ANYWHERE / (weights[near:count].sum() + 1e-300)
    return count


@inlined
def _entries(known: Map, key: int, block: int) -> range:
    """A cell's newest examples from earlier blocks of the same road."""
    place = place_of(known.table, key)
    first, stop = known.ranges[place, 0], known.ranges[place, 1]
    stop = cells.last_before(known.blocks, first, stop, block) + 1
    first = (
        cells.last_before(known.blocks, first, stop, (block >> BLOCK_BITS << BLOCK_BITS) - 1) + 1
    )
    return range(max(first, stop - KEPT), stop)


@inlined
def _motion_apart(state: Floats, other: Floats) -> float:
    apart = ((other[SPEED] - state[SPEED]) / _SPEED_M_S) ** 2
    apart += ((other[SIDEWAYS] - state[SIDEWAYS]) / _SIDEWAYS) ** 2
    return apart + ((other[GAINING] - state[GAINING]) / _GAINING) ** 2


@inlined
def _likeness(apart: float) -> float:
    """It falls like a bell at first, and never reaches zero."""
    return 1 / (1 + apart / 8) ** 4


@helper
def _tilt(ends: Floats, weights: Floats, spreads: Floats) -> None:
    """Weight by exp(t x), which moves a Gaussian's mean by its covariance times t."""
    total = x = y = xx = xy = yy = 0.0
    for n, weight in enumerate(weights):
        a, b = ends[n, 0], ends[n, 1]
        total, x, y = total + weight, x + weight * a, y + weight * b
        xx, xy, yy = xx + weight * a * a, xy + weight * a * b, yy + weight * b * b
    x, y = x / total, y / total
    xx, yy = xx / total - x * x + 0.1 * spreads[0] ** 2, yy / total - y * y + 0.1 * spreads[1] ** 2
    xy = xy / total - x * y
    across, along = (xy * y - yy * x) / (xx * yy - xy * xy), (xy * x - xx * y) / (xx * yy - xy * xy)
    for n in range(len(weights)):
        power = across * (ends[n, 0] - x) + along * (ends[n, 1] - y)
        weights[n] *= math.exp(min(max(power, -_MOST_TILT), _MOST_TILT))


@inlined
def _settle(modes: Modes, effective: Floats, spreads: Floats) -> None:
    """Give each mode its covariance, and move the mixture's mean onto the forecast. The vaguer a
    mode is, the further it moves.
    """
    for h in range(len(spreads)):
        for axis, place in enumerate((XX, YY)):
            off = vague = 0.0
            for k, weight in enumerate(modes.weights):
                share = effective[k] / (effective[k] + _PRIOR_EXAMPLES)
                prior = (1 - share) * _PRIOR_SHARE * spreads[h, axis] ** 2
                modes.spreads[k, h, place] = share * _WIDENED * modes.spreads[k, h, place] + prior
                modes.spreads[k, h, XY] *= share * _WIDENED if axis else 1.0
                off += weight * modes.offsets[k, h, axis]
                vague += weight * modes.spreads[k, h, place]
            for k in range(len(effective)):
                moved = off * modes.spreads[k, h, place] / vague
                modes.offsets[k, h, axis] -= moved
                modes.spreads[k, h, place] += moved * moved
