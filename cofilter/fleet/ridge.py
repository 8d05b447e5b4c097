"""The ridge regression that corrects each forecast, for each axis and horizon.

It learns what the base forecast missed, so a fleet that has seen nothing gives the base forecast.
The sums of an axis have shape (horizons, n + 1, n + 1): the Gram matrix of [miss, features].
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cofilter.filtering.spans import end_of_block, outputs
from cofilter.fleet import spreads
from cofilter.fleet.features.group import FIRST_COLUMN
from cofilter.fleet.frame import onto_map
from cofilter.fleet.rows import Rows
from cofilter.fleet.step import Arrays, LearningStep
from cofilter.support.compiled import Floats, Ints, allocating_kernel, helper, inlined, kernel
from cofilter.support.gram import gram_of
from cofilter.support.lanes import load, ones, spread, store
from cofilter.support.records import Records

if TYPE_CHECKING:
    from cofilter.fleet.design import Design

# In the sums, the miss comes first, then the column of ones, and then the regressors.
MISS, ONES, REGRESSORS = 0, 1, slice(1 + FIRST_COLUMN, None)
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
# Lessons shorter than this are gathered before they are multiplied, as a product has a fixed cost.
_LONG_LESSON, _GATHERED = 8, 256
# A vector register holds this many horizons, and this many outputs are corrected together.
_LANES, _AT_ONCE = 8, 64


class Ridge(LearningStep):
    name, uses_features = "ridge", True

    def empty(self, design: "Design", axes: int) -> Arrays:
        horizons = len(design.steps)
        sums = [np.zeros((horizons, n + 1, n + 1)) for n in design.widths(axes)]
        return {f"sums_{axis}": a for axis, a in enumerate(sums)} | spreads.empty(design, axes)

    def learn(self, rows: Rows, sums: Arrays) -> None:
        for axis, features in enumerate(rows.features):
            seen = Seen(features, rows.base_moves, rows.measured_moves, axis)
            _add_lessons(rows.lessons, seen, sums[f"sums_{axis}"])
        spreads.learn(rows, sums)

    def solve(self, design: "Design", axes: int, before: Arrays) -> Arrays:
        sums = [before[f"sums_{axis}"] for axis in range(axes)]
        weights, squares_left = zip(*(self.weights(design, a) for a in sums), strict=True)
        by_axis = {f"weights_{axis}": w for axis, w in enumerate(weights)}
        return by_axis | self.spreads(design, before, sums, np.stack(squares_left, axis=-1))

    def apply(self, rows: Rows, fitted: Arrays) -> None:
        lanes = np.zeros((max(f.shape[1] for f in rows.features) + _AT_ONCE, _LANES))
        moves = _Moves(rows.base_moves, rows.moves, rows.blocks.of_row, lanes)
        for axis, features in enumerate(rows.features):
            weights, before = fitted[f"weights_{axis}"], rows.weights.get(axis)
            # Designs that share their rows mostly differ along the road alone.
            if before is None or axis == rows.axes - 1 or not np.array_equal(weights, before):
                _correct(rows.spans, features, weights, axis, moves)
            rows.weights[axis] = weights
        _place(
            rows.spans, rows.motion, rows.headings, rows.design.lead_s, rows.moves, rows.positions
        )
        spreads.apply(rows, fitted["spreads"], rows.spreads)

    def weights(self, design: "Design", sums: Floats) -> tuple[Floats, Floats]:
        """One axis's weights (..., horizons, n), and the sum of squares that they leave."""
        gram, cross = sums[..., REGRESSORS, REGRESSORS], sums[..., REGRESSORS, MISS]
        penalty = self.penalty(design, gram, sums[..., ONES, ONES])
        system = gram + penalty[..., None] * np.eye(gram.shape[-1])
        found = np.linalg.solve(system, cross[..., None])[..., 0]
        left = sums[..., MISS, MISS] - (found * (cross + penalty * found)).sum(axis=-1)
        padding = np.zeros((*found.shape[:-1], FIRST_COLUMN))
        return np.concatenate([padding, found], axis=-1), np.maximum(left, 0)

    def penalty(self, design: "Design", gram: Floats, count: Floats) -> Floats:
        """One part is scaled by each regressor's variance. The other is not, and so holds back a
        regressor that has been near zero and then wakes up.
        """
        at_first = _FIRST_ROWS + _FIRST_ROWS_PER_STEP * design.steps
        useless_rows = _LASTING_ROWS + at_first / (1 + count * design.step_s / _FIRST_S)
        variance = np.diagonal(gram, axis1=-2, axis2=-1) / np.maximum(count, 1)[..., None]
        scaled = design.ridge / _DEFAULT_RIDGE * useless_rows[..., None] * variance
        return 0.5 * plain_penalty(design, count) + scaled

    def spreads(self, design: "Design", before: Arrays, sums: list[Floats], left: Floats) -> Arrays:
        missed = np.stack([axis[..., MISS, MISS] for axis in sums], axis=-1)
        return {"spreads": spreads.solve(design, before["spreads"], left, missed)}


def plain_penalty(design: "Design", count: Floats) -> Floats:
    """The same for every regressor. Far horizons have fewer independent rows, and get more."""
    doubt = 1 + _HORIZONS_TO_TRUST * design.lead_s / (1 + count * design.step_s)
    return (design.ridge * np.sqrt(design.steps) * doubt)[..., None]


class Seen(NamedTuple):
    features: Floats  # (outputs, n)
    base_moves: Floats  # (outputs, horizons, axes)
    true_moves: Floats  # (axes, forecasts)
    axis: int


@allocating_kernel
def _add_lessons(lessons: Records, seen: Seen, sums: Floats) -> None:
    """Add [miss, features]' [miss, features] to sums[block, horizon], for each forecast."""
    features, base_moves, true_moves, axis = seen
    horizons, width = sums.shape[1], sums.shape[2]
    gathered = np.empty((horizons, min(_GATHERED, len(lessons) * _LONG_LESSON), width))
    filled, blocks = np.zeros(horizons, np.int64), np.zeros(horizons, np.int64)
    gram, gram_out = np.empty((0, 0)), -1
    for lesson in lessons:
        h, own = lesson.horizon, features[lesson.out : lesson.out + lesson.count]
        true, base = true_moves[axis, lesson.place :], base_moves[lesson.out :, h, axis]
        if lesson.count < _LONG_LESSON:
            if blocks[h] != lesson.block or filled[h] + lesson.count > gathered.shape[1]:
                _add_gram(gathered[h, : filled[h]], sums[blocks[h], h])
                filled[h], blocks[h] = 0, lesson.block
            for i in range(lesson.count):
                gathered[h, filled[h], MISS] = true[i] - base[i]
                for column in range(width - 1):
                    gathered[h, filled[h], 1 + column] = own[i, column]
                filled[h] += 1
            continue
        if gram_out != lesson.out:  # The horizons of the same forecasts share their product.
            gram, gram_out = gram_of(own), lesson.out
        total, missed = sums[lesson.block, h], np.empty(lesson.count)
        for i in range(lesson.count):
            missed[i] = true[i] - base[i]
            total[MISS, MISS] += missed[i] ** 2
        cross = np.dot(missed, own)
        for a in range(width - 1):
            total[MISS, 1 + a] += cross[a]
            total[1 + a, MISS] += cross[a]
            into, part = total[1 + a, 1:], gram[a]
            for b in range(width - 1):
                into[b] += part[b]
    for h in range(horizons):
        _add_gram(gathered[h, : filled[h]], sums[blocks[h], h])


@helper
def _add_gram(rows: Floats, total: Floats) -> None:
    if len(rows):
        into, gram = total.reshape(-1), gram_of(rows).reshape(-1)
        for place in range(len(into)):
            into[place] += gram[place]


class _Moves(NamedTuple):
    base: Floats  # (outputs, horizons, axes)
    corrected: Floats
    block_of: Ints  # (rows,)
    lanes: Floats  # (n + _AT_ONCE, _LANES): room to work in


@kernel
def _correct(spans: Records, features: Floats, weights: Floats, axis: int, moves: _Moves) -> None:
    """Weights (blocks, horizons, n) may be a narrower design's, and then use the first columns."""
    (_, horizons, n), lanes = weights.shape, moves.lanes
    for first_h in range(0, horizons, _LANES):
        some, block = range(first_h, min(horizons, first_h + _LANES)), -1
        for span in spans:
            first = span.first
            while first < span.stop:
                stop = end_of_block(moves.block_of, first, min(span.stop, first + _AT_ONCE))
                if block != moves.block_of[first]:
                    block = moves.block_of[first]
                    for h in some:
                        for column in range(n):
                            lanes[column, h - first_h] = weights[block, h, column]
                out = span.out + first - span.first
                _multiply(features[out : out + stop - first], lanes, n)
                for h in some:
                    for i in range(np.uint64(stop - first)):
                        at = np.uint64(out) + i, h, axis
                        found = lanes[np.uint64(n) + i, np.uint64(h - first_h)]
                        moves.corrected[at] = moves.base[at] + found
                first = stop


@inlined
def _multiply(features: Floats, lanes: Floats, n: int) -> None:
    """Put the corrections after the n rows of weights. BLAS is slow at so few columns."""
    last = len(features) - 1
    for first in range(0, len(features), 4):  # Four sums keep the processor busy.
        p, q = features[first], features[min(first + 1, last)]
        r, s = features[min(first + 2, last)], features[min(first + 3, last)]
        a = b = c = d = ones(_LANES) - ones(_LANES)
        for column in range(FIRST_COLUMN, n):
            weights, at = load(lanes, column, a), np.uint64(column)
            a, b = a + spread(p[at], a) * weights, b + spread(q[at], a) * weights
            c, d = c + spread(r[at], a) * weights, d + spread(s[at], a) * weights
        store(lanes, n + first, a)
        store(lanes, n + first + 1, b)
        store(lanes, n + first + 2, c)
        store(lanes, n + first + 3, d)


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
                    x, y = onto_map(moves[out, h, 0], moves[out, h, 1], headings, out)
                    positions[out, h, 0] = motion[out, 0].position + x
                    positions[out, h, 1] = motion[out, 1].position + y
                continue
            for axis in range(moves.shape[2]):
                for out in outputs(span):
                    positions[out, h, axis] = motion[out, axis].position + moves[out, h, axis]
