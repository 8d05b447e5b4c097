"""The fleet on live streams: all vehicles of an instant at once, in constant memory for each."""

import copy
import warnings
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cofilter.errors import InputError
from cofilter.predictors import fusion
from cofilter.predictors.fleet import (
    continuity,
    features,
    regions,
    regression,
    rings,
    sensing,
    traffic,
)
from cofilter.predictors.fleet.describing import Messages, Noises, describe
from cofilter.predictors.fleet.design import Design
from cofilter.predictors.fleet.format1 import Origin, Vehicle, restore_live  # noqa: F401  Pickles.
from cofilter.predictors.fleet.garage import Garage
from cofilter.predictors.fleet.knowledge import Knowledge, noises_of
from cofilter.predictors.spans import NO_AGES, single_rows

FORGOTTEN_AFTER_S = 30.0
_ON_THE_STEP_S = 1e-5
# Vehicles' clocks differ a little, so a sample may be this much older than the newest.
_DISORDER_S = 0.5


class Arrivals(NamedTuple):
    """For n vehicles: y[k], and the messages measured at step k - delay."""

    local: np.ndarray  # (n, m)
    external: np.ndarray  # (n, m)
    leaders: np.ndarray  # (n, L)
    senders: np.ndarray  # (n, L)
    report_ages: np.ndarray  # (n,): the steps that this step's report takes, if there is one

    def of(self, which: np.ndarray) -> "Arrivals":
        return Arrivals(*(values[which] for values in self))


class LiveFleet:
    def __init__(self, design: Design, prior: Knowledge) -> None:
        self.design, self.axes = design, len(prior.sums)
        self.learned = copy.deepcopy(prior)
        self.garage = Garage(design, self.axes)
        self.first_time_s: float | None = None
        self.latest_time_s = 0.0
        self.block = -1
        self.fit = regression.solve(design, prior.sums, prior.spreads)
        self.radius = regions.radii(prior.scores, self.axes)
        self.noises = np.zeros((self.axes, 1, len(fusion.Noise._fields)))
        self._swept_s = -np.inf
        self._late: dict[Hashable, list[tuple[int, Arrivals]]] = {}
        self._cells, self._filled = traffic.no_cells(), 0
        self._on_the_way = np.zeros((0, traffic.REPORT))
        self._fading = traffic.fading(design.step_s) if design.traffic else np.zeros(0)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        if "garage" in stored:
            vars(self).update(stored)
        else:
            old = stored["learned"]
            prior = Knowledge.from_format_1(stored["design"], old.sums, old.scores)
            LiveFleet.__init__(self, stored["design"], prior)
            restore_live(self, stored)

    def receive(self, name: Hashable, age: int, messages: Arrivals) -> None:
        """Keep messages for the vehicle's next step, by which they are `age` steps old."""
        if name in self.garage.slots and age <= self.design.timing.max_age:
            self._late.setdefault(name, []).append((age, messages))

    def forget(self, name: Hashable) -> None:
        self.garage.free(name)
        self._late.pop(name, None)

    def tick(self, names: Sequence[Hashable], time_s: float, given: Arrivals) -> np.ndarray:
        """Returns the vehicles' slots."""
        self._keep_time(time_s)
        garage, dt = self.garage, self.design.step_s
        slots = np.array([garage.slot_of(name) for name in names], dtype=np.int64)
        elapsed_s = time_s - garage.time_s[slots]
        fresh = (garage.step[slots] == 0) | (elapsed_s > continuity.LONGEST_GAP_S + 1.5 * dt)
        garage.continuity[slots[fresh]] = 0
        steps = np.where(fresh, 1, np.maximum(np.rint(elapsed_s / dt), 1))
        early = ~fresh & (elapsed_s < 0.1 * dt)
        if any_early := early.any():
            warnings.warn(
                f"Samples come faster than the fleet's step of {dt:g} s, and some are left out. "
                "Make the fleet with their step_s.",
                stacklevel=4,
            )
        steps[early] = 0
        for missed in range(int(steps.max()) - 1, 0, -1):
            silent = slots[steps > missed]
            garage.time_s[silent] += dt
            lost = [np.full_like(values[: len(silent)], np.nan) for values in given[:3]]
            self._step(silent, Arrivals(*lost, *(v[: len(silent)] for v in given[3:])), {})

        garage.time_s[slots] = np.where(fresh, time_s, garage.time_s[slots] + dt * ~early)
        # A sample that is off the step is moved onto it, and its forecast back again.
        off_s = time_s - garage.time_s[slots]
        off_s[np.abs(off_s) < _ON_THE_STEP_S] = 0
        if is_off := off_s.any():
            moved = off_s[:, None] * self._speeds(slots)
            given = given._replace(
                local=given.local - moved,
                external=given.external - moved,
                leaders=given.leaders - moved[:, -1:],
            )
        late = (
            {garage.slots[n]: self._late.pop(n) for n in names if n in self._late}
            if self._late
            else {}
        )
        if any_early:
            self._step(slots[~early], given.of(~early), late)
        else:
            self._step(slots, given, late)
        if is_off:
            newest = garage.filed[self._outputs(slots, 1), ..., rings.AT]
            moved = (off_s[:, None] * self._speeds(slots))[:, None]
            garage.latest[slots, 0] = newest + moved + 0 * garage.latest[slots, 0]  # NaN stays
        return slots

    def _outputs(self, slots: np.ndarray, back: int = 0) -> np.ndarray:
        """Where in the rings the step lies that is `back` before the next."""
        return slots * self.garage.ring + (self.garage.step[slots] - back) % self.garage.ring

    def _speeds(self, slots: np.ndarray) -> np.ndarray:
        garage, design = self.garage, self.design
        if design.fused:
            speeds = [axis.estimates[fusion.V, garage.row[slots] - 1] for axis in garage.axes]
        else:
            speeds = [axis.motion[features.SPEED, self._outputs(slots, 1)] for axis in garage.axes]
        return np.where(garage.step[slots, None] > 3, np.transpose(speeds), 0)

    def _keep_time(self, time_s: float) -> None:
        first = time_s if self.first_time_s is None else self.first_time_s
        design, learned = self.design, self.learned
        is_new = self.first_time_s is None or time_s != self.latest_time_s
        block = int(design.clock.keys(np.array(time_s - first))) if is_new else self.block
        if block < self.block and time_s < self.latest_time_s - _DISORDER_S:
            raise InputError(
                f"time_s={time_s:g} is before {self.latest_time_s:g}, which the fleet has "
                "learned from. Send all vehicles' samples in order of time."
            )
        self.first_time_s, self.latest_time_s = first, time_s
        if block > self.block:
            self.fit = regression.solve(design, learned.sums, learned.spreads)
            self.radius = regions.radii(learned.scores, self.axes)
            if design.fused:
                self.noises[:, 0] = noises_of(design, learned.sensing)
            learned.scores *= regions.KEEP_PER_BLOCK
            self.block = block
        if time_s > self._swept_s + 1:
            self._swept_s, last_s = time_s, self.garage.time_s.tolist()
            for name, slot in list(self.garage.slots.items()):
                if last_s[slot] < time_s - FORGOTTEN_AFTER_S:
                    self.forget(name)

    def _step(
        self, slots: np.ndarray, given: Arrivals, late: dict[int, list[tuple[int, Arrivals]]]
    ) -> None:
        design, garage, timing = self.design, self.garage, self.design.timing
        spans = single_rows(np.arange(len(slots)), slots, slots, slots)
        verdicts = continuity.judge(
            np.ascontiguousarray(given.local), spans, design.step_s, garage.continuity
        )
        if verdicts.any():
            for slot in slots[(verdicts == continuity.BEGINS) | (verdicts == continuity.WAITS)]:
                garage.clear(slot)
            doubted = (verdicts == continuity.DOUBTED)[:, None]
            given = given._replace(local=np.where(doubted, np.nan, given.local))
            slots, given = (
                slots[verdicts != continuity.WAITS],
                given.of(verdicts != continuity.WAITS),
            )
        if not len(slots):
            return

        rows, step, outputs = garage.row[slots], garage.step[slots], self._outputs(slots)
        garage.samples[:, 0, rows] = given.local.T
        self._file(rows - timing.delay, given)
        for slot, waiting in late.items():
            for age, message in waiting:
                self._file(garage.row[[slot]] - age, message)

        spans = single_rows(rows, step, outputs, slots)
        messages = Messages(NO_AGES, garage.leaders, garage.senders, NO_AGES.reshape(0, 1))
        noises = Noises(self.noises, np.array([self.block]), NO_AGES)
        for number, samples in enumerate(garage.samples):
            own, other, screened = samples[0], samples[1], samples[2:]
            if design.fused:
                into = screened[0], screened[1][: 0 if design.delay is None else None]
                sums = self.learned.sensing[number : number + 1]
                sensing.observe(
                    (own, other), into, spans, timing, NO_AGES, garage.screens[number], sums
                )
            describe(design, number, (own, other), messages, noises, spans, garage.axes)
        if design.traffic:
            self._hear_traffic(spans, given.report_ages)
        self._forecast(spans, rows, outputs)
        self._learn(spans, rows)
        garage.advance(slots)

    def _file(self, rows: np.ndarray, given: Arrivals) -> None:
        """Put messages in the rows at which they were measured, beside any that came before."""
        garage, heard, led = self.garage, ~np.isnan(given.external), ~np.isnan(given.leaders)
        garage.samples[:, 1, rows] = np.where(heard.T, given.external.T, garage.samples[:, 1, rows])
        if led.size:
            garage.leaders[rows] = np.where(led, given.leaders, garage.leaders[rows])
            garage.senders[rows] = np.where(led, given.senders, garage.senders[rows])

    def _hear_traffic(self, spans: np.ndarray, report_ages: np.ndarray) -> None:
        design, garage, dt = self.design, self.garage, self.design.step_s
        every, (outputs, slots) = traffic.period(dt), spans[:, -2:].T.copy()
        if len(due := np.flatnonzero(garage.step[slots] % every == 0)):
            ticks = np.rint((garage.time_s[slots[due]] - self.first_time_s) / dt).astype(np.int64)
            own = garage.samples[0, 2], garage.samples[-1, 2]
            probes = traffic.take_probes(*own, spans[due], ticks, every, dt, garage.probers, False)
            reports = np.vstack(
                [self._on_the_way, traffic.reports_of(probes, report_ages[due], design.timing)]
            )
            reports = reports[np.argsort(reports[:, traffic.ARRIVAL], kind="stable")]
            order, heard = np.argsort(ticks, kind="stable"), np.zeros((len(due), *traffic.HEARD))
            self._cells, self._filled = traffic.listen(
                self._cells, self._filled, reports, probes[order], dt, self._fading, heard
            )
            garage.heard[slots[due[order]]] = heard
            self._on_the_way = reports[reports[:, traffic.ARRIVAL] > ticks.max()]
        along = garage.axes[-1]
        traffic.describe_traffic(
            garage.heard, outputs, slots, along.motion, design.first_traffic_column, along.rows
        )

    def _forecast(self, spans: np.ndarray, rows: np.ndarray, outputs: np.ndarray) -> None:
        design, garage, lead_s = self.design, self.garage, self.design.lead_s
        block = kinds = np.zeros(len(spans), dtype=np.int64)
        made = np.ones((2, len(lead_s), self.axes, len(spans)))
        motions = [axis.motion.take(outputs, axis=1) for axis in garage.axes]
        for number, (axis, motion) in enumerate(zip(garage.axes, motions, strict=True)):
            weights, own = self.fit.weights[number][None], axis.rows.take(outputs, axis=0)
            regression.apply_weights(own, motion, block, weights, lead_s, number, made[0])
            if design.fused:
                process_noise = self.noises[number, :, 0].repeat(len(spans))
                estimates = axis.estimates.take(rows, axis=1)
                regions.filter_variances(estimates, process_noise, lead_s, number, made[1])
        if design.fused:
            kinds = regions.kinds_of(motions[0][: None if motions[1:] else 0], motions[-1])
        region = self.radius[..., None] * self.fit.true_spread
        rings.file_forecasts(
            made, kinds, spans, design.warmup, self.fit.observed_spread, region, garage.filed,
            garage.kinds, garage.latest,
        )  # fmt: skip

    def _learn(self, spans: np.ndarray, rows: np.ndarray) -> None:
        """From the forecasts whose target is the row that has just settled."""
        design, garage, learned = self.design, self.garage, self.learned
        age, lead_s = design.target_age, design.lead_s
        origins = rings.origins_of(spans, design.steps + age, design.warmup, garage.ring)
        squares, spreads = np.zeros(origins.shape), learned.spreads[: None if design.fused else 0]
        for number, axis in enumerate(garage.axes):
            targets = axis.estimates[fusion.MEASURED].take(rows - age)
            regression.add_rows(
                axis.rows, axis.motion, targets, origins, lead_s, learned.sums[number]
            )
            rings.add_errors(
                axis.estimates, axis.motion, number, spans, age, origins, lead_s, garage.filed,
                garage.kinds, squares, spreads,
            )  # fmt: skip
        rings.add_scores(squares, origins, garage.kinds, learned.scores)
