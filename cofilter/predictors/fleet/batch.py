"""The fleet over stored tracks: the sensors' sums, the regression's sums, then forecasts.

Each of the three treats each track alone, so tracks can be divided in any way. Between them, the
sums of all tracks are totalled block by block.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cofilter.predictors import fusion
from cofilter.predictors.base import Batch
from cofilter.predictors.fleet import regions, regression, sensing, traffic
from cofilter.predictors.fleet.clock import before_each_block
from cofilter.predictors.fleet.describing import Axis, Messages, Noises, describe
from cofilter.predictors.fleet.design import Design
from cofilter.predictors.fleet.knowledge import Knowledge, noises_of
from cofilter.predictors.fleet.regression import Fit
from cofilter.predictors.spans import NO_AGES, whole_tracks


@dataclass
class ByBlock:
    """Arrays that add up, each with one entry per block on its first axis."""

    keys: np.ndarray
    arrays: list[np.ndarray] = field(default_factory=list)

    @classmethod
    def zeros(cls, keys: np.ndarray, like: Iterable[np.ndarray]) -> "ByBlock":
        return cls(keys, [np.zeros((len(keys), *array.shape)) for array in like])

    @classmethod
    def total(cls, parts: Iterable["ByBlock"]) -> "ByBlock":
        merged: dict[int, list[np.ndarray]] = {}
        for part in parts:
            for i, key in enumerate(part.keys.tolist()):
                if key not in merged:
                    merged[key] = [np.zeros(a.shape[1:]) for a in part.arrays]
                for into, array in zip(merged[key], part.arrays, strict=True):
                    into += array[i]
        keys = sorted(merged)
        columns = zip(*(merged.pop(key) for key in keys), strict=True)
        return cls(np.array(keys, dtype=np.int64), [np.stack(column) for column in columns])


class Heard(NamedTuple):
    """The traffic that each probe read, and each row's newest probe."""

    by_probe: np.ndarray  # (probes, *traffic.HEARD)
    latest: np.ndarray  # (rows,)


def add_sensing(design: Design, batch: Batch, slots: np.ndarray, sums: np.ndarray) -> None:
    """Into `sums`, of shape (blocks, m, ...). `slots` gives each row's block."""
    spans, hears = whole_tracks(batch.bounds), design.delay is not None
    for axis in range(batch.local.shape[1]):
        screened = np.empty(len(slots)), np.empty(len(slots) * hears)
        own = np.zeros_like(sums[:, axis], order="C")
        states = sensing.no_states(len(spans))
        sensing.observe(batch.axis(axis, hears), screened, spans, design.timing, slots, states, own)
        sums[:, axis] += own


def noise_schedule(design: Design, sums: ByBlock, prior: Knowledge) -> np.ndarray:
    """The sensors' errors as estimated before each block: (blocks, m, fields of Noise)."""
    return noises_of(design, before_each_block(sums.keys, sums.arrays[0]) + prior.sensing)


def probes_of(batch: Batch, first_ticks: np.ndarray, step_s: float) -> np.ndarray:
    """`first_ticks` is the road's step at the start of each track."""
    spans, screened = whole_tracks(batch.bounds), np.empty((2, len(batch.local)))
    for into, axis in zip(screened, (0, -1), strict=True):
        own = np.ascontiguousarray(batch.local[:, axis])
        sensing.screen(own, spans, 0, step_s, 0, sensing.no_states(len(spans)), into)
    states = np.zeros((len(spans), traffic.STATE_SIZE))
    return traffic.take_probes(
        *screened, spans, first_ticks, traffic.period(step_s), step_s, states, False
    )


def newest_probes(probes: np.ndarray, rows: int) -> np.ndarray:
    """Every track begins with a probe, so none reaches back into another track."""
    return np.repeat(
        np.arange(len(probes)), np.diff(probes[:, traffic.ROW], append=rows).astype(int)
    )


class Described:
    """The features of some tracks, and all that follows from them."""

    def __init__(
        self,
        design: Design,
        batch: Batch,
        slots: np.ndarray,
        noises: np.ndarray,  # (blocks, m, fields of Noise)
        heard: Heard | None = None,
    ) -> None:
        self.design, self.batch, self.slots, self._noises = design, batch, slots, noises
        (count, axes), spans = batch.local.shape, whole_tracks(batch.bounds)
        shape = (count, design.leaders)
        messages = Messages(
            NO_AGES if batch.ages is None else batch.ages,
            np.full(shape, np.nan) if batch.leaders is None else batch.leaders,
            np.zeros(shape, np.int64) if batch.senders is None else batch.senders,
            NO_AGES.reshape(0, 1) if batch.leader_ages is None else batch.leader_ages,
        )
        in_force = Noises(
            np.ascontiguousarray(noises.swapaxes(0, 1)), np.arange(len(noises)), slots
        )
        self.axes = [
            Axis.blank(n, design.leaders, count, count, len(spans)) for n in design.widths(axes)
        ]
        for number in range(axes):
            samples = batch.axis(number, design.delay is not None)
            describe(design, number, samples, messages, in_force, spans, self.axes)
        if design.traffic:
            assert heard is not None
            along = self.axes[-1]
            traffic.describe_traffic(
                heard.by_probe, np.arange(count), heard.latest, along.motion,
                design.first_traffic_column, along.rows,
            )  # fmt: skip

    @cached_property
    def kinds(self) -> np.ndarray:
        if not self.design.fused:
            return np.zeros(len(self.slots), dtype=np.int64)
        across = self.axes[0].motion[: None if self.axes[1:] else 0]
        return regions.kinds_of(across, self.axes[-1].motion)

    @cached_property
    def variances(self) -> np.ndarray:
        """Of the filter's own forecasts: (H, m, rows)."""
        out = np.ones((len(self.design.horizon_steps), len(self.axes), len(self.slots)))
        for number, axis in enumerate(self.axes if self.design.fused else ()):
            process_noise = self._noises[:, number, 0][self.slots]
            regions.filter_variances(axis.estimates, process_noise, self.design.lead_s, number, out)
        return out

    @cached_property
    def scales(self) -> np.ndarray:
        return np.sqrt(self.variances)

    def estimate(self, row: int) -> np.ndarray:
        """One of `fusion`'s estimates, on all axes: (m, rows)."""
        return np.stack([axis.estimates[row] for axis in self.axes])

    @cached_property
    def drawn(self) -> np.ndarray:
        """What errors are taken against: (m, rows)."""
        bounds = self.batch.bounds
        return np.stack([regions.drawn(a.estimates, bounds, n) for n, a in enumerate(self.axes)])

    def add_sums(self, sums: ByBlock) -> None:
        """To the regression's sums of each axis, and then the spreads'."""
        design = self.design
        when = (
            self.batch.bounds,
            self.slots,
            design.steps,
            design.target_age,
            design.warmup,
            design.step_s,
        )
        for number, axis in enumerate(self.axes):
            targets = axis.estimates[fusion.MEASURED]
            regression.add_sums(axis.rows, axis.motion, targets, *when, sums.arrays[number])
            if design.fused:
                regions.add_spreads(
                    axis.motion, self.drawn[number], self.variances, number, self.kinds, *when,
                    sums.arrays[-1],
                )  # fmt: skip

    def forecasts(self, weights: list[np.ndarray]) -> np.ndarray:
        """Shape (fits, H, m, rows), from `stack_weights`. NaN during each track's warm-up."""
        horizons = len(self.design.horizon_steps)
        lead_s = np.tile(self.design.lead_s, weights[0].shape[1] // horizons)
        out = np.empty((len(lead_s), len(self.axes), len(self.slots)))
        for number, axis in enumerate(self.axes):
            regression.apply_weights(
                axis.rows, axis.motion, self.slots, weights[number], lead_s, number, out
            )
        out[..., np.flatnonzero(self.batch.steps() < self.design.warmup)] = np.nan
        return out.reshape(len(lead_s) // horizons, horizons, *out.shape[1:])

    def spreads(self, table: np.ndarray) -> np.ndarray:
        """Shape (H, m, rows), from a table of shape (blocks, H, kinds, m)."""
        return regions.spreads_of(self.scales, np.ascontiguousarray(table), self.slots, self.kinds)

    def count_scores(self, forecasts: np.ndarray, spreads: np.ndarray, counts: np.ndarray) -> None:
        """Each under the block in which it became known."""
        design = self.design
        regions.count_scores(
            forecasts, self.drawn, spreads, self.batch.bounds, self.slots, self.kinds, design.steps,
            design.steps + design.target_age, design.warmup, counts,
        )  # fmt: skip


def no_sums(design: Design, keys: np.ndarray, axes: int) -> ByBlock:
    empty = Knowledge.empty(design, axes)
    return ByBlock.zeros(keys, [*empty.sums, empty.spreads])


def schedule(design: Design, sums: ByBlock, prior: Knowledge) -> tuple[Fit, list[np.ndarray]]:
    """The fit in force during each block. Also the final sums of all roads together.

    `sums` may come from a wider design with the same delay.
    """
    known = [*prior.sums, prior.spreads]
    own = [a[..., : p.shape[-2], : p.shape[-1]] for a, p in zip(sums.arrays, known, strict=True)]
    *running, spreads = (
        before_each_block(sums.keys, a) + p for a, p in zip(own, known, strict=True)
    )
    final = [a.sum(axis=0) + p for a, p in zip(own, known, strict=True)]
    return regression.solve(design, running, spreads), final


def stack_weights(widest: Design, fits: Sequence[Fit]) -> list[np.ndarray]:
    """Per axis, (blocks, fits * H, n): several designs then cost one product."""
    return [
        np.concatenate(
            [
                np.pad(w, ((0, 0), (0, 0), (0, width - w.shape[-1])))
                for w in (fit.weights[axis] for fit in fits)
            ],
            axis=1,
        )
        for axis, width in enumerate(widest.widths(len(fits[0].weights)))
    ]


def calibrate(keys: np.ndarray, counts: np.ndarray, prior: Knowledge) -> np.ndarray:
    """The regions' radius in each block, (blocks, H, kinds), from the scores of earlier blocks."""
    keep = regions.KEEP_PER_BLOCK
    ones = np.ones((len(keys), 1, 1, 1))
    faded = 1 - (1 - keep) * before_each_block(keys, ones, keep)  # keep ** (blocks so far)
    past = before_each_block(keys, counts, keep) + faded * prior.scores
    return regions.radii(past, len(prior.sums))


class Outcome(NamedTuple):
    positions: np.ndarray  # (H, m, rows), like the next
    semi_axes: np.ndarray
    learned: Knowledge
    described: Described


def run(
    design: Design, batch: Batch, prior: Knowledge, report_ages: np.ndarray | None = None
) -> Outcome:
    """All steps at once. A row's report arrives after `report_ages`, or else after the delay."""
    assert batch.time_s is not None
    keys, slots = np.unique(design.clock.keys(batch.time_s), return_inverse=True)
    sensed = ByBlock.zeros(keys, [prior.sensing])
    if design.fused:
        add_sensing(design, batch, slots, sensed.arrays[0])
    heard = _heard(design, batch, report_ages) if design.traffic else None
    described = Described(design, batch, slots, noise_schedule(design, sensed, prior), heard)
    sums = no_sums(design, keys, len(prior.sums))
    described.add_sums(sums)
    fit, (*final, spreads) = schedule(design, sums, prior)
    positions = described.forecasts(fit.weights)[0]
    counts = np.zeros((len(keys), *prior.scores.shape))
    described.count_scores(positions, described.spreads(fit.observed_spread), counts)
    semi_axes = described.spreads(calibrate(keys, counts, prior)[..., None] * fit.true_spread)
    semi_axes[np.isnan(positions)] = np.nan
    learned = Knowledge(
        final,
        prior.scores + counts.sum(axis=0),
        prior.sensing + sensed.arrays[0].sum(axis=0),
        spreads,
    )
    return Outcome(positions, semi_axes, learned, described)


def _heard(design: Design, batch: Batch, report_ages: np.ndarray | None) -> Heard:
    assert batch.time_s is not None
    starts_s = np.append(batch.time_s, 0)[batch.bounds[:-1]]
    probes = probes_of(batch, np.rint(starts_s / design.step_s).astype(np.int64), design.step_s)
    rows = probes[:, traffic.ROW].astype(np.int64)
    ages = 0 * rows if report_ages is None else report_ages[rows]
    heard = traffic.hear(traffic.reports_of(probes, ages, design.timing), probes, design.step_s)
    return Heard(heard, newest_probes(probes, len(batch.local)))
