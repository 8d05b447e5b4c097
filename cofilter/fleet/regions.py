"""The size of each 90% region, from past errors alone.

An error's score is its length in units of each axis's spread. A region's radius is the 90%
quantile of the past scores of the same horizon and kind of state.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import chdtr

from cofilter.fleet.rows import Rows
from cofilter.fleet.step import Arrays, LearningStep
from cofilter.support.compiled import Floats, Ints, inlined, kernel
from cofilter.support.records import Records

if TYPE_CHECKING:
    from cofilter.fleet.design import Design

LEVEL = 0.9
# Scores are counted in this many bins up to this size. A Gaussian's radius is about 2.
BINS, LARGEST_SCORE = 100, 8.0
# The scores of all kinds start as this many Gaussian ones, and a kind's as this many of those.
_PRIOR_SCORES, _PRIOR_OF_A_KIND = 100, 60


class Regions(LearningStep):
    name, uses_features = "regions", True
    kept_per_block = 0.8  # Traffic changes faster than the weights do.
    bins = BINS

    def empty(self, design: "Design", axes: int) -> Arrays:
        return {"scores": np.zeros((len(design.steps), design.kinds, self.bins))}

    def learn(self, rows: Rows, sums: Arrays) -> None:
        made = _Made(rows.moves, rows.spreads, rows.kinds)
        _count_scores(rows.lessons, rows.drawn_moves, made, sums["scores"])

    def solve(self, design: "Design", axes: int, before: Arrays) -> Arrays:
        return {"radii": radii(before["scores"], axes)}

    def apply(self, rows: Rows, fitted: Arrays) -> None:
        made = _Made(rows.moves, self.spreads(rows), rows.kinds)
        _size(rows.spans, rows.blocks.of_row, made, fitted["radii"], rows.semi_axes)

    def spreads(self, rows: Rows) -> Floats:
        """What a radius multiplies."""
        return rows.spreads


def radii(counts: Floats, axes: int) -> Floats:
    """From histograms (..., kinds, bins). Without scores, the radius is the Gaussian one."""
    edges = LARGEST_SCORE / counts.shape[-1] * np.arange(1, counts.shape[-1] + 1)
    own = np.cumsum(counts, axis=-1)
    pooled = own.sum(axis=-2, keepdims=True) + _PRIOR_SCORES * chdtr(axes, edges**2)
    below = pooled if counts.shape[-2] == 1 else own + _PRIOR_OF_A_KIND * pooled / pooled[..., -1:]
    return edges[np.abs(below - LEVEL * below[..., -1:]).argmin(axis=-1)]


class _Made(NamedTuple):
    moves: Floats  # (outputs, horizons, axes), like the next
    spreads: Floats
    kinds: Ints  # (outputs,)


@inlined
def bin_of(square: float, bins: int) -> int:
    """The bin of the score with this square. The last also takes all larger ones, and NaN."""
    score = math.sqrt(square) * (bins / LARGEST_SCORE)
    return int(score if score < bins - 1.0 else bins - 1.0)


@kernel
def _count_scores(lessons: Records, true_moves: Floats, made: _Made, counts: Floats) -> None:
    for lesson in lessons:
        h, into = lesson.horizon, counts[lesson.block, lesson.horizon]
        for i in range(lesson.count):
            out, square = np.uint64(lesson.out + i), 0.0
            for axis in range(len(true_moves)):
                miss = made.moves[out, h, axis] - true_moves[axis, np.uint64(lesson.place + i)]
                square += (miss / made.spreads[out, h, axis]) ** 2
            into[np.uint64(made.kinds[out]), np.uint64(bin_of(square, counts.shape[-1]))] += 1


@kernel
def _size(spans: Records, block_of: Ints, made: _Made, radii: Floats, semi_axes: Floats) -> None:
    for span in spans:
        for i in range(span.stop - span.first):
            out, block = span.out + i, block_of[span.first + i]
            for h in range(semi_axes.shape[1]):
                for axis in range(semi_axes.shape[2]):
                    radius = radii[block, h, made.kinds[out]]
                    semi_axes[out, h, axis] = radius * made.spreads[out, h, axis]
