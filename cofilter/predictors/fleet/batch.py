"""The fleet over stored tracks: sums per block, a running total, then forecasts.

The first and last steps treat each track alone, so tracks can be divided in any way.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cofilter.predictors.base import Batch
from cofilter.predictors.fleet import features, regions, regression
from cofilter.predictors.fleet.clock import before_each_block, block_keys
from cofilter.predictors.fleet.regression import Design, Fit


@dataclass
class Knowledge:
    """All that a fleet has learned."""

    sums: list[np.ndarray]  # per axis
    scores: np.ndarray  # (H, bins)

    @classmethod
    def empty(cls, design: Design, axes: int) -> "Knowledge":
        return cls(design.no_sums(axes), np.zeros((len(design.horizon_steps), regions.BINS)))


@dataclass
class ByBlock:
    """Arrays that add up, each with one entry per block on its first axis."""

    keys: np.ndarray
    arrays: list[np.ndarray] = field(default_factory=list)

    @classmethod
    def total(cls, parts: Iterable["ByBlock"]) -> "ByBlock":
        merged: dict[int, list[np.ndarray]] = {}
        for part in parts:
            for i, key in enumerate(part.keys.tolist()):
                so_far = merged.setdefault(key, [np.zeros(a.shape[1:]) for a in part.arrays])
                for into, array in zip(so_far, part.arrays, strict=True):
                    into += array[i]
        keys = sorted(merged)
        columns = zip(*(merged.pop(key) for key in keys), strict=True)
        return cls(np.array(keys, dtype=np.int64), [np.stack(column) for column in columns])


class Schedule(NamedTuple):
    """The fit in force during each block."""

    keys: np.ndarray
    fit: Fit


def row_keys(batch: Batch) -> np.ndarray:
    assert batch.time_s is not None
    return block_keys(batch.time_s, 0 if batch.road is None else batch.road)


def described(design: Design, batch: Batch) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Feature rows and smoothed motion, for one axis after another."""
    count, axes = batch.local.shape
    ahead, senders = batch.leaders, batch.senders
    if ahead is None or senders is None:
        ahead, senders = np.zeros((count, 0)), np.zeros((count, 0), dtype=np.int64)
    for axis, width in enumerate(design.widths(axes)):
        y = np.ascontiguousarray(batch.local[:, axis])
        e = y if design.delay is None else np.ascontiguousarray(batch.external[:, axis])
        rows, motion = np.empty((count, width)), np.empty((count, 4))
        features.describe_tracks(
            y, e, ahead, senders, batch.bounds, design.shape, axis == axes - 1,
            features.new_state(design.leaders), rows, motion,
        )  # fmt: skip
        yield rows, motion


def no_block_sums(design: Design, keys: np.ndarray, axes: int) -> ByBlock:
    return ByBlock(keys, [np.zeros((len(keys), *axis.shape)) for axis in design.no_sums(axes)])


def add_block_sums(design: Design, batch: Batch, slots: np.ndarray, sums: ByBlock) -> None:
    """`slots` gives each row's place in `sums.keys`."""
    for axis, (rows, motion) in enumerate(described(design, batch)):
        y = np.ascontiguousarray(batch.local[:, axis])
        regression.add_sums(
            rows, motion, y, batch.bounds, slots, design.steps, design.warmup, design.step_s,
            sums.arrays[axis],
        )  # fmt: skip


def schedule(design: Design, sums: ByBlock, prior: Knowledge) -> tuple[Schedule, list[np.ndarray]]:
    """Solve on the running total. Also returns the final sums of all roads together.

    `sums` may come from a wider design with the same delay.
    """
    sizes = [axis.shape[-1] for axis in prior.sums]
    own = [axis[..., :n, :n] for axis, n in zip(sums.arrays, sizes, strict=True)]
    running = [before_each_block(sums.keys, a) + p for a, p in zip(own, prior.sums, strict=True)]
    final = [a.sum(axis=0) + p for a, p in zip(own, prior.sums, strict=True)]
    return Schedule(sums.keys, regression.solve(design, running)), final


def stack_weights(widest: Design, fits: Sequence[Fit], blocks: np.ndarray) -> list[np.ndarray]:
    """Per axis, (blocks, fits * H, n): several designs then cost one product."""
    return [
        np.concatenate(
            [
                np.pad(w, ((0, 0), (0, 0), (0, width - w.shape[-1])))
                for w in (fit.weights[axis][blocks] for fit in fits)
            ],
            axis=1,
        )
        for axis, width in enumerate(widest.widths(len(fits[0].weights)))
    ]


def forecast(
    design: Design, batch: Batch, slots: np.ndarray, weights: list[np.ndarray]
) -> np.ndarray:
    """Shape (fits, H, m, rows), from `stack_weights`. NaN during each track's warm-up."""
    count, axes = batch.local.shape
    horizons = len(design.horizon_steps)
    lead_s = np.tile(design.lead_s, weights[0].shape[1] // horizons)
    out = np.empty((len(lead_s), axes, count))
    for axis, (rows, motion) in enumerate(described(design, batch)):
        regression.apply_weights(rows, motion, slots, weights[axis], lead_s, axis, out)
    out[..., np.flatnonzero(batch.steps() < design.warmup)] = np.nan
    return out.reshape(len(lead_s) // horizons, horizons, axes, count)


def calibrate(keys: np.ndarray, counts: np.ndarray, prior: Knowledge) -> np.ndarray:
    """The regions' radius in each block, (blocks, H), from the scores of earlier blocks."""
    keep = regions.KEEP_PER_BLOCK
    ones = np.ones((len(keys), 1, 1))
    faded = 1 - (1 - keep) * before_each_block(keys, ones, keep)  # keep ** (blocks so far)
    past = before_each_block(keys, counts, keep) + faded * prior.scores
    return regions.radii(past, len(prior.sums))


def run(design: Design, batch: Batch, prior: Knowledge) -> tuple[np.ndarray, np.ndarray, Knowledge]:
    """All steps at once: forecasts and semi-axes, both (H, m, rows), and what was learned."""
    keys, slots = np.unique(row_keys(batch), return_inverse=True)
    sums = no_block_sums(design, keys, batch.local.shape[1])
    add_block_sums(design, batch, slots, sums)
    (_, fit), final = schedule(design, sums, prior)
    positions = forecast(design, batch, slots, fit.weights)[0]
    counts = np.zeros((len(keys), *prior.scores.shape))
    regions.count_scores(
        positions, np.ascontiguousarray(batch.local.T), fit.observed_spread, batch.bounds, slots,
        design.steps, design.warmup, True, counts,
    )  # fmt: skip
    semi_axes = (calibrate(keys, counts, prior)[..., None] * fit.true_spread)[slots]
    semi_axes = np.where(np.isnan(positions), np.nan, semi_axes.transpose(1, 2, 0))
    return positions, semi_axes, Knowledge(final, prior.scores + counts.sum(axis=0))
