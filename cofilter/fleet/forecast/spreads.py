"""The shape of each region: how far off a forecast usually is on each axis.

A spread is the filter's own standard deviation, times a factor that is learned for each horizon
and kind of state. No true position is known, so residuals are taken against a draw from the
filter's later belief of where the vehicle was.
"""

import math
from typing import NamedTuple

import numpy as np

from cofilter.fleet.core.rows import Rows
from cofilter.fleet.core.settings import FleetSettings
from cofilter.predictors.filtering.spans import outputs
from cofilter.support.compiled import Floats, Ints, Record, Records, kernel
from cofilter.support.storage import Arrays

# A residual counts as seven standard deviations at most, so that one cannot widen all later
# regions.
_LARGEST_SQUARE = 50.0
# A factor starts at 1, with the weight of this many residuals and more for each step of the
# horizon.
_PRIOR_RESIDUALS, _PRIOR_RESIDUALS_PER_STEP = 50, 5
# However well the regression fits the past, this share of the squared residual is taken to be left.
_LEAST_LEFT = 0.05
# These keep noise-free samples, whose variances are zero, from dividing by zero. In m^2.
_LEAST_VAR, _LEAST_SQUARES = 1e-12, 1e-9
# The draws are fixed, so that a track's are the same live, in a batch and in any partition. Their
# number is prime, so that they keep step with no sensor's rate.
_DRAWS = np.random.RandomState(0).standard_normal((3, 1021))
_DRAWS /= _DRAWS.std(axis=1, keepdims=True)


class Residuals(Record):
    count: float
    squares: float  # Each is in units of its forecast's variance.


class _Beliefs(NamedTuple):
    estimates: Records  # (rows, axes) of Estimate
    settled: Records  # (rows, axes) of Settled
    noises: Records  # (blocks, axes) of Noise
    block_of: Ints
    max_age: int


def state_variances(rows: Rows, noises: Records) -> None:
    """Fill the rows' `variances` and `drawn` from the filter's beliefs."""
    max_age = rows.design.timing.max_age
    beliefs = _Beliefs(rows.estimates, rows.settled, noises, rows.blocks.of_row, max_age)
    _state_variances(rows.spans, beliefs, rows.design.lead_s, rows.variances, rows.drawn)


@kernel
def _state_variances(
    spans: Records, beliefs: _Beliefs, lead_s: Floats, variances: Floats, drawn: Floats
) -> None:
    for span in spans:
        for i in range(span.stop - span.first):
            row, settling = span.first + i, (span.step + i - beliefs.max_age) % _DRAWS.shape[1]
            for axis in range(drawn.shape[1]):
                now, settled = beliefs.estimates[row, axis], beliefs.settled[row, axis]
                draw = _DRAWS[axis % len(_DRAWS), settling]
                drawn[row, axis] = settled.position + math.sqrt(settled.position_var) * draw
                q = beliefs.noises[beliefs.block_of[row], axis].process_noise
                for h in range(len(lead_s)):
                    t = lead_s[h]
                    grown = t * (2 * now.covariance + t * (now.speed_var + t * q * (1 / 3)))
                    variances[span.out + i, h, axis] = max(now.position_var + grown, _LEAST_VAR)


def empty(design: FleetSettings, axes: int) -> Arrays:
    return {"spreads": np.zeros((len(design.steps), design.kinds, axes, Residuals.width()))}


def learn(rows: Rows, sums: Arrays) -> None:
    """These are the base forecast's residuals, since the correction is learned in the same pass."""
    made = (rows.base_moves, rows.variances)
    _add_residuals(
        rows.stretches, rows.drawn_moves, made, rows.kinds, Residuals.of(sums["spreads"])
    )


@kernel
def _add_residuals(
    stretches: Records,
    true_moves: Floats,  # (axes, forecasts)
    made: tuple[Floats, Floats],  # moves and their variances, each (outputs, horizons, axes)
    kinds: Ints,  # (outputs,)
    sums: Records,  # (blocks, horizons, kinds, axes) of Residuals
) -> None:
    for stretch in stretches:
        h, into = stretch.horizon, sums[stretch.block, stretch.horizon]
        for axis in range(len(true_moves)):
            for i in range(stretch.count):
                out = np.uint64(stretch.out + i)
                residual = true_moves[axis, np.uint64(stretch.place + i)] - made[0][out, h, axis]
                total = into[np.uint64(kinds[out]), axis]
                total.count += 1
                total.squares += min(residual * residual / made[1][out, h, axis], _LARGEST_SQUARE)


def solve(design: FleetSettings, sums: Floats, left: Floats, uncorrected: Floats) -> Floats:
    """The factors, (..., horizons, kinds, axes). The correction leaves the squares `left` of the
    base forecast's `uncorrected`. A rare kind leans on all kinds together.
    """
    counts, squares = Residuals.of(sums)["count"], Residuals.of(sums)["squares"]
    prior = (_PRIOR_RESIDUALS + _PRIOR_RESIDUALS_PER_STEP * design.steps)[:, None, None]
    pooled = (squares.sum(-2, keepdims=True) + prior) / (counts.sum(-2, keepdims=True) + prior)
    share = np.clip((left + _LEAST_SQUARES) / (uncorrected + _LEAST_SQUARES), _LEAST_LEFT, 1)
    return np.sqrt((squares + 2 * prior * pooled) / (counts + 2 * prior) * share[..., None, :])


def apply(rows: Rows, factors: Floats, into: Floats) -> None:
    _scale(rows.spans, rows.variances, factors, (rows.blocks.of_row, rows.kinds), into)


@kernel
def _scale(
    spans: Records, variances: Floats, factors: Floats, cells: tuple[Ints, Ints], into: Floats
) -> None:
    (block_of, kinds), (_, horizons, axes) = cells, variances.shape
    for span in spans:
        blocks, first = block_of[span.first : span.stop], np.uint64(span.out)
        for axis, h in np.ndindex(axes, horizons):
            for out in outputs(span):
                into[out, h, axis] = math.sqrt(variances[out, h, axis])
            for out in outputs(span):
                block, kind = np.uint64(blocks[out - first]), np.uint64(kinds[out])
                into[out, h, axis] *= factors[block, h, kind, axis]
