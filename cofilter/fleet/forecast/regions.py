"""The size of each 90% region, from past errors alone.

An error's score is its length in units of each axis's spread. A region's radius is the 90%
quantile of the past scores of the same horizon and kind of state.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtr

from cofilter.fleet.core.rows import Rows
from cofilter.fleet.core.settings import FleetSettings
from cofilter.fleet.core.step import LearningStep
from cofilter.predictors.regions import BINS, LARGEST_SCORE, LEVEL, bin_of
from cofilter.support.compiled import Floats, Ints, Record, Records, kernel
from cofilter.support.storage import Arrays

USUAL_RADIUS = 2.15  # It is that of Gaussian errors on two axes.
# The scores of all kinds start as this many Gaussian ones, and a kind's as this many of those.
_PRIOR_SCORES, _PRIOR_OF_A_KIND = 100, 60
# A manoeuvre is noticed late, so its first seconds pass for calm driving and err by more.
# To hold 9 in 10 of a whole manoeuvre, the part that is noticed must hold more.
_MANOEUVRE_LEVEL = 0.93
# A check counts half after about this many forecasts, if it is free of noise. It may change the
# scores' mean square by these factors at most.
_CHECKS_TO_TRUST, _RATIO_RANGE = 100, (0.3, 3.0)


class Regions(LearningStep):
    name, uses_features = "regions", True
    bins, kept = BINS, 0.8

    def kept_per_block(self, name: str) -> float:
        return self.kept  # Traffic changes faster than the weights do.

    def empty(self, design: FleetSettings, axes: int) -> Arrays:
        return {"scores": np.zeros((len(design.steps), design.kinds, self.bins))}

    def learn(self, rows: Rows, sums: Arrays) -> None:
        made = _Forecasts(rows.moves, rows.spreads, rows.kinds)
        _count_scores(rows.stretches, rows.drawn_moves, made, sums["scores"])

    def solve(self, design: FleetSettings, axes: int, before: Arrays) -> Arrays:
        return {"radii": radii(before["scores"], axes)}

    def apply(self, rows: Rows, fitted: Arrays) -> None:
        made = _Forecasts(rows.moves, self.spreads(rows), rows.kinds)
        _size(rows.spans, rows.blocks.of_row, made, fitted["radii"], rows.semi_axes)

    def spreads(self, rows: Rows) -> Floats:
        """What a radius multiplies."""
        return rows.spreads


class CheckedRegions(Regions):
    """A draw rests on the filter's model of motion, so it errs where the fleet beats that model or
    a vehicle defies it. The measured position does not, and white noise adds a known amount to
    its squared residual. So each radius is scaled to give the scores the mean square that is left.
    """

    kept = 0.65

    def empty(self, design: FleetSettings, axes: int) -> Arrays:
        checks = np.zeros((len(design.steps), design.kinds, ScoreCheck.width()))
        return super().empty(design, axes) | {"checks": checks}

    def learn(self, rows: Rows, sums: Arrays) -> None:
        super().learn(rows, sums)
        made = _Forecasts(rows.moves, rows.spreads, rows.kinds)
        moves = (rows.drawn_moves, rows.measured_moves)
        _check(rows.stretches, moves, rows.settled, made, ScoreCheck.of(sums["checks"]))

    def solve(self, design: FleetSettings, axes: int, before: Arrays) -> Arrays:
        sums = ScoreCheck.of(before["checks"])
        # The difference of two squares is noisy, so the ratio starts at 1 and a rare kind's at that
        # of all kinds, each with a weight that grows with the noise.
        weight = _CHECKS_TO_TRUST * (1 + sums["noise"] / np.maximum(sums["drawn"], 1)) ** 2
        left, drawn = sums["measured"] - sums["noise"], sums["drawn"]
        pooled = (left.sum(-1) + weight.mean(-1)) / (drawn.sum(-1) + weight.mean(-1))
        ratio = np.clip((left + weight * pooled[..., None]) / (drawn + weight), *_RATIO_RANGE)
        levels = np.where(design.sorting.is_manoeuvre(design.turns), _MANOEUVRE_LEVEL, LEVEL)
        edge = LARGEST_SCORE / self.bins
        return {
            "radii": np.ceil(
                radii(before["scores"], axes, levels[:, None]) * ratio**0.5 / edge - 0.5
            )
            * edge
        }


class ScoreCheck(Record):
    """Sums of squared scores, over the forecasts whose target's noise is known."""

    drawn: float
    measured: float
    noise: float  # This is the part of `measured` that the sensors' noise explains.


def radii(counts: Floats, axes: int, levels: Floats | float = LEVEL) -> Floats:
    """From histograms (..., kinds, bins). Without scores, the radius is the Gaussian one."""
    edges = LARGEST_SCORE / counts.shape[-1] * np.arange(1, counts.shape[-1] + 1)
    own = np.cumsum(counts, axis=-1)
    pooled = own.sum(axis=-2, keepdims=True) + _PRIOR_SCORES * chdtr(axes, edges**2)
    below = pooled if counts.shape[-2] == 1 else own + _PRIOR_OF_A_KIND * pooled / pooled[..., -1:]
    return edges[np.abs(below - levels * below[..., -1:]).argmin(axis=-1)]


class _Forecasts(NamedTuple):
    moves: Floats  # (outputs, horizons, axes), like the next
    spreads: Floats
    kinds: Ints  # (outputs,)


@kernel
def _count_scores(stretches: Records, true_moves: Floats, made: _Forecasts, counts: Floats) -> None:
    for stretch in stretches:
        h, into = stretch.horizon, counts[stretch.block, stretch.horizon]
        for i in range(stretch.skipped, stretch.count, stretch.stride):
            out, square = np.uint64(stretch.out + i), 0.0
            for axis in range(len(true_moves)):
                residual = made.moves[out, h, axis] - true_moves[axis, np.uint64(stretch.place + i)]
                square += (residual / made.spreads[out, h, axis]) ** 2
            place = np.uint64(made.kinds[out]), np.uint64(bin_of(square, counts.shape[-1]))
            into[place] += stretch.stride


@kernel
def _check(
    stretches: Records,
    moves: tuple[Floats, Floats],
    settled: Records,
    made: _Forecasts,
    sums: Records,
) -> None:
    for stretch in stretches:
        h, into = stretch.horizon, sums[stretch.block, stretch.horizon]
        for i in range(stretch.skipped, stretch.count, stretch.stride):
            out, place = np.uint64(stretch.out + i), np.uint64(stretch.place + i)
            drawn = measured = noise = 0.0
            for axis in range(settled.shape[1]):
                per_var, move = 1 / made.spreads[out, h, axis] ** 2, made.moves[out, h, axis]
                drawn += per_var * (move - moves[0][axis, place]) ** 2
                measured += per_var * (move - moves[1][axis, place]) ** 2
                noise += per_var * settled[np.uint64(stretch.known_at + i), axis].measured_var
            if drawn < LARGEST_SCORE**2 and not math.isnan(noise):
                total = into[np.uint64(made.kinds[out])]
                total.drawn += drawn
                total.measured += measured
                total.noise += noise


@kernel
def _size(
    spans: Records, block_of: Ints, made: _Forecasts, radii: Floats, semi_axes: Floats
) -> None:
    for span in spans:
        for i in range(span.stop - span.first):
            out, block = span.out + i, block_of[span.first + i]
            for h in range(semi_axes.shape[1]):
                for axis in range(semi_axes.shape[2]):
                    radius = radii[block, h, made.kinds[out]]
                    semi_axes[out, h, axis] = radius * made.spreads[out, h, axis]
