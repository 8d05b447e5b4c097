"""The ridge regression that corrects each forecast, for each axis and horizon.

It learns the base forecast's residual, so a fleet that has seen nothing gives the base forecast.
The sums of an axis have shape (horizons, n + 1, n + 1): the Gram matrix of [residual, features].
"""

from typing import NamedTuple

import numpy as np

from cofilter.fleet.core.rows import Rows
from cofilter.fleet.core.settings import FIRST_COLUMN, FleetSettings
from cofilter.fleet.core.step import LearningStep
from cofilter.fleet.forecast import spreads
from cofilter.predictors.filtering.spans import outputs
from cofilter.support.compiled import (
    Floats,
    Ints,
    Records,
    allocating_kernel,
    helper,
    kernel,
    summing_kernel,
)
from cofilter.support.geometry import onto_map
from cofilter.support.storage import Arrays

# In the sums, the residual comes first, then the column of ones, and then the regressors.
RESIDUAL, ONES, REGRESSORS = 0, 1, slice(1 + FIRST_COLUMN, None)
# The first vehicles are no fair sample, so the ridge is stronger until the fleet has seen this
# many times a horizon's length.
_HORIZONS_TO_TRUST = 200
# Each weight is also held back as if by rows in which it is of no use: this many for good, and
# at first these more, and more again for each step of the horizon, whose rows repeat one error.
_LASTING_ROWS, _FIRST_ROWS, _FIRST_ROWS_PER_STEP = 30, 1000, 300
# The first rows' hold is halved once this much driving has been seen.
_FIRST_S = 100.0
# Those numbers of rows are for the default ridge, and grow in proportion to it.
_DEFAULT_RIDGE = 10.0
# From about a second ahead, a vehicle whose direction is clear is not forecast to reverse. Nearer
# than that, moving backwards corrects the filter's own error.
_NO_REVERSING_FROM_S = 0.95
# Shorter stretches are gathered before they are multiplied, as a product has a fixed cost.
_LONG_STRETCH, _GATHERED = 8, 256


class Ridge(LearningStep):
    name, uses_features = "ridge", True

    def empty(self, design: FleetSettings, axes: int) -> Arrays:
        horizons = len(design.steps)
        sums = [np.zeros((horizons, n + 1, n + 1)) for n in design.widths(axes)]
        return {f"sums_{axis}": a for axis, a in enumerate(sums)} | spreads.empty(design, axes)

    def learn(self, rows: Rows, sums: Arrays) -> None:
        for axis, features in enumerate(rows.features):
            seen = Seen(features, rows.base_moves, rows.measured_moves, axis)
            _add_training_rows(rows.stretches, seen, sums[f"sums_{axis}"])
        spreads.learn(rows, sums)

    def solve(self, design: FleetSettings, axes: int, before: Arrays) -> Arrays:
        sums = [before[f"sums_{axis}"] for axis in range(axes)]
        weights, squares_left = zip(*(self.weights(design, a) for a in sums), strict=True)
        by_axis = {f"weights_{axis}": w for axis, w in enumerate(weights)}
        return by_axis | self.spreads(design, before, sums, np.stack(squares_left, axis=-1))

    def apply(self, rows: Rows, fitted: Arrays) -> None:
        for axis, features in enumerate(rows.features):
            weights, before = fitted[f"weights_{axis}"], rows.weights.get(axis)
            # Designs that share their rows mostly differ along the road alone.
            if before is None or axis == rows.axes - 1 or not np.array_equal(weights, before):
                moves = rows.base_moves[..., axis], rows.moves[..., axis]
                _correct(rows.spans, rows.blocks.of_row, features, weights, *moves)
            rows.weights[axis] = weights
        _place(
            rows.spans, rows.motion, rows.headings, rows.design.lead_s, rows.moves, rows.positions
        )
        spreads.apply(rows, fitted["spreads"], rows.spreads)

    def weights(self, design: FleetSettings, sums: Floats) -> tuple[Floats, Floats]:
        """One axis's weights (..., horizons, n), and the sum of squares that they leave."""
        gram, cross = sums[..., REGRESSORS, REGRESSORS], sums[..., REGRESSORS, RESIDUAL]
        penalty = self.penalty(design, gram, sums[..., ONES, ONES])
        system = gram + penalty[..., None] * np.eye(gram.shape[-1])
        found = np.linalg.solve(system, cross[..., None])[..., 0]
        left = sums[..., RESIDUAL, RESIDUAL] - (found * (cross + penalty * found)).sum(axis=-1)
        padding = np.zeros((*found.shape[:-1], FIRST_COLUMN))
        return np.concatenate([padding, found], axis=-1), np.maximum(left, 0)

    def penalty(self, design: FleetSettings, gram: Floats, count: Floats) -> Floats:
        """One part is scaled by each regressor's variance. The other is not, and so holds back a
        regressor that has been near zero and then wakes up.
        """
        at_first = _FIRST_ROWS + _FIRST_ROWS_PER_STEP * design.steps
        useless_rows = _LASTING_ROWS + at_first / (1 + count * design.step_s / _FIRST_S)
        variance = np.diagonal(gram, axis1=-2, axis2=-1) / np.maximum(count, 1)[..., None]
        scaled = design.ridge / _DEFAULT_RIDGE * useless_rows[..., None] * variance
        return 0.5 * plain_penalty(design, count) + scaled

    def spreads(
        self, design: FleetSettings, before: Arrays, sums: list[Floats], left: Floats
    ) -> Arrays:
        uncorrected = np.stack([axis[..., RESIDUAL, RESIDUAL] for axis in sums], axis=-1)
        return {"spreads": spreads.solve(design, before["spreads"], left, uncorrected)}


def plain_penalty(design: FleetSettings, count: Floats) -> Floats:
    """The same for every regressor. Far horizons have fewer independent rows, and get more."""
    doubt = 1 + _HORIZONS_TO_TRUST * design.lead_s / (1 + count * design.step_s)
    return (design.ridge * np.sqrt(design.steps) * doubt)[..., None]


class Seen(NamedTuple):
    features: Floats  # (outputs, n)
    base_moves: Floats  # (outputs, horizons, axes)
    true_moves: Floats  # (axes, forecasts)
    axis: int


@allocating_kernel
def _add_training_rows(stretches: Records, seen: Seen, sums: Floats) -> None:
    """Add [residual, features]' [residual, features] to sums[block, horizon], for each forecast."""
    features, base_moves, true_moves, axis = seen
    horizons, width = sums.shape[1], sums.shape[2]
    gathered = np.empty((horizons, min(_GATHERED, len(stretches) * _LONG_STRETCH), width))
    filled, blocks = np.zeros(horizons, np.int64), np.zeros(horizons, np.int64)
    gram, gram_out = np.empty((0, 0)), -1
    for stretch in stretches:
        h, own = stretch.horizon, features[stretch.out : stretch.out + stretch.count]
        true, base = true_moves[axis, stretch.place :], base_moves[stretch.out :, h, axis]
        if stretch.count < _LONG_STRETCH:
            if blocks[h] != stretch.block or filled[h] + stretch.count > gathered.shape[1]:
                _add_gram(gathered[h, : filled[h]], sums[blocks[h], h])
                filled[h], blocks[h] = 0, stretch.block
            for i in range(stretch.count):
                at = np.uint64(filled[h] + i)
                gathered[h, at, RESIDUAL] = true[i] - base[i]
                for column in range(width - 1):
                    gathered[h, at, 1 + column] = own[i, column]
            filled[h] += stretch.count
            continue
        if gram_out != stretch.out:  # The horizons of the same forecasts share their product.
            gram, gram_out = np.dot(own.T, own), stretch.out
        total, uncorrected = sums[stretch.block, h], np.empty(stretch.count)
        for i in range(stretch.count):
            uncorrected[i] = true[i] - base[i]
            total[RESIDUAL, RESIDUAL] += uncorrected[i] ** 2
        cross = np.dot(uncorrected, own)
        for a in range(width - 1):
            total[RESIDUAL, 1 + a] += cross[a]
            total[1 + a, RESIDUAL] += cross[a]
            into, part = total[1 + a, 1:], gram[a]
            for b in range(width - 1):
                into[b] += part[b]
    for h in range(horizons):
        _add_gram(gathered[h, : filled[h]], sums[blocks[h], h])


@helper
def _add_gram(rows: Floats, total: Floats) -> None:
    if len(rows):
        into, gram = total.reshape(-1), np.dot(rows.T, rows).reshape(-1)
        for place in range(len(into)):
            into[place] += gram[place]


@summing_kernel
def _correct(
    spans: Records,
    block_of: Ints,
    features: Floats,  # (outputs, at least n): a narrower design uses the first columns
    weights: Floats,  # (blocks, horizons, n)
    base: Floats,  # (outputs, horizons), like the next
    corrected: Floats,
) -> None:
    for span in spans:
        for i in range(span.stop - span.first):
            out, block = np.uint64(span.out + i), np.uint64(block_of[span.first + i])
            for h in range(weights.shape[1]):
                total = base[out, h]
                for column in range(weights.shape[2]):
                    total += features[out, column] * weights[block, h, column]
                corrected[out, h] = total


@kernel
def _place(
    spans: Records,
    motion: Records,
    headings: Floats,
    lead_s: Floats,
    moves: Floats,  # (outputs, horizons, axes), like the next
    positions: Floats,
) -> None:
    along = moves.shape[2] - 1
    for span in spans:
        for h in range(len(lead_s)):
            if lead_s[h] >= _NO_REVERSING_FROM_S:
                for out in outputs(span):
                    if moves[out, h, along] * motion[out, along].direction < 0:
                        moves[out, h, along] = 0.0
            if len(headings):
                for out in outputs(span):
                    x, y = onto_map(
                        moves[out, h, 0], moves[out, h, 1], headings[out, 0], headings[out, 1]
                    )
                    positions[out, h, 0] = motion[out, 0].position + x
                    positions[out, h, 1] = motion[out, 1].position + y
                continue
            for axis in range(moves.shape[2]):
                for out in outputs(span):
                    positions[out, h, axis] = motion[out, axis].position + moves[out, h, axis]
