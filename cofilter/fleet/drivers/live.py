"""The fleet on live streams. This keeps the time, and the design's steps do the rest."""

import copy
import math
import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cofilter.errors import InputError
from cofilter.fleet.cleaning import continuity
from cofilter.fleet.cleaning.registration import second_of
from cofilter.fleet.core.rows import Rows
from cofilter.fleet.core.step import drive
from cofilter.fleet.drivers.buffers import Buffers
from cofilter.fleet.drivers.pools import LivePool
from cofilter.fleet.guard.fallback import fall_back
from cofilter.fleet.guard.monitor import guard_of
from cofilter.fleet.model.design import Design
from cofilter.fleet.model.knowledge import Knowledge
from cofilter.fleet.modes.branches import live_modes
from cofilter.fleet.traffic.exchange import ReportExchange
from cofilter.forecast import Forecast, arrays_of, rows_of_forecast, with_modes
from cofilter.predictors.clock import Blocks
from cofilter.predictors.filtering.arrivals import Messages, file_messages, open_rows
from cofilter.predictors.filtering.spans import Span, single_rows
from cofilter.support.compiled import Floats, Ints, Record, Records, kernel

# A vehicle that has been silent for this long has left. They are looked for once a second.
FORGOTTEN_AFTER_S, _SWEEP_S = 30.0, 1.0
# Vehicles' clocks differ a little, so a sample may be this much older than the newest.
_DISORDER_S = 0.5
# A sample this close to its step is on it, and one this share of a step after the last is early.
_ON_THE_STEP_S, _EARLY = 1e-5, 0.1
# A track's speed is good enough to move a sample with after this many steps.
_STEPS_TO_A_SPEED = 3
# A stamp that is this much later than the last is a leap. It cannot be true if vehicles that would
# have driven this far by then, at over this speed, have not. No feed pauses for a year.
_LEAP_S, _LEAP_M, _MOVING_M_S, _YEAR_S = 1.0, 20.0, 2.0, 3e7
_PLAIN_STATE = ("block", "first_time_s", "latest_time_s", "swept_s")


class Instant(NamedTuple):
    """For n vehicles: the local samples, and the messages measured `delay` steps before them."""

    local: Floats  # (n, axes)
    messages: Messages
    report_ages: Ints  # (n,): the steps that this step's traffic report takes

    def of(self, which: np.ndarray) -> "Instant":
        return Instant(self.local[which], self.messages.of(which), self.report_ages[which])

    def for_protected(self, has_external: bool) -> "Instant":
        messages = self.messages.without_leaders()
        if not has_external:
            messages = messages._replace(external=np.full_like(self.local, np.nan))
        return self._replace(messages=messages)

    def lost(self) -> "Instant":
        external, leaders, senders = self.messages
        messages = Messages(np.nan * external, np.nan * leaders, senders)
        return Instant(np.nan * self.local, messages, self.report_ages)


class Due(Record):
    """How a sample falls on its vehicle's steps."""

    steps: int  # It is this many after the last. It is 0 if early, and 1 if the track is new.
    is_fresh: bool
    off_s: float  # It is this much later than its step.


class LiveFleet:
    def __init__(self, design: Design, prior: Knowledge) -> None:
        self.design, self.axes, self.prior = design, prior.axes, prior
        self.buffers = Buffers(design, prior.axes)
        self.exchange = ReportExchange(design) if design.traffic else None
        self._limits = continuity.Limits.of(design)
        self.pool: LivePool | None = None
        self.block = np.full(1, -1)
        self.first_time_s: float | None = None
        self.latest_time_s, self.swept_s = 0.0, -np.inf
        # The clock stood here before its last leap, and a stamp of about this was just refused.
        self.leapt_from_s = self.refused_s = math.inf
        self.late: dict[Hashable, list[tuple[int, Messages]]] = {}
        self._rows: Rows | None = None
        # It is given nothing but the trusted sensor's samples, so nothing else can touch it.
        self.protected: LiveFleet | None = None
        if design.protected and prior.protected:
            self.protected = LiveFleet(design.protected, prior.protected)

    def state(self) -> dict[str, Any]:
        """All that it needs to go on, as plain values and arrays."""
        self._learn()
        pool, buffers, exchange = self.pool, self.buffers, self.exchange
        state = {name: getattr(self, name) for name in _PLAIN_STATE} | {
            "axes": self.axes,
            "prior": replace(pool.prior if pool else self.prior, protected=None).arrays(),
            "protected": self.protected and self.protected.state(),
            "pool": pool and (pool.sums_by_step, pool.fitted_by_step),
            "slots": (buffers.slots, buffers.free_slots),
            "shelves": [{"length": s.length, "arrays": s.arrays} for s in buffers.shelves],
            "reports": exchange and (exchange.on_the_way, exchange.medium.kept),
            "late": {n: [(age, *sent) for age, sent in own] for n, own in self.late.items()},
        }
        return _copied(state)

    @classmethod
    def restored(cls, design: Design, state: dict[str, Any]) -> "LiveFleet":
        """The inverse of `state`."""
        state = _copied(state)
        fleet = cls(design, Knowledge.from_arrays(design, state["axes"], state["prior"]))
        if design.protected and state.get("protected"):
            fleet.protected = cls.restored(design.protected, state["protected"])
        vars(fleet).update({name: state[name] for name in _PLAIN_STATE})
        if state["pool"]:
            pool = fleet.pool = LivePool.after(design, fleet.prior, fleet.block)
            pool.prior = fleet.prior
            for step, sums in state["pool"][0].items():
                pool.sums_by_step[step] |= sums
            pool.fitted_by_step |= state["pool"][1]
        fleet.buffers.slots, fleet.buffers.free_slots = state["slots"]
        for shelf, stored in zip(fleet.buffers.shelves, state["shelves"], strict=True):
            vars(shelf).update(stored)
        if "number" not in (by_vehicle := fleet.buffers.by_vehicle):  # Format 4 went by slots.
            taken = list(fleet.buffers.slots.values())
            by_vehicle("number", int)[taken] = np.add(taken, 1)
        if fleet.exchange:
            fleet.exchange.on_the_way, fleet.exchange.medium.kept = state["reports"]
        for name, own in state["late"].items():
            fleet.late[name] = [(age, Messages(*sent)) for age, *sent in own]
        return fleet

    @property
    def learned(self) -> Knowledge:
        return replace(
            self._own_knowledge(), protected=self.protected.learned if self.protected else None
        )

    def _own_knowledge(self) -> Knowledge:
        self._learn()
        return self.pool.learned if self.pool else self.prior

    @property
    def rows(self) -> Rows:
        memory = self.buffers.memory
        if self._rows is None or len(self._rows.estimates) != memory.by_row.length:
            blocks = Blocks(self.block, np.zeros(memory.by_row.length, np.int64))
            arrivals, spans = self.buffers.arrivals(), Span.zeros(0)
            self._rows = Rows(self.design, arrivals, spans, blocks, self.exchange, memory)
        return self._rows

    def receive(self, name: Hashable, age: int, messages: Messages) -> None:
        """Keep messages for the vehicle's next step, by which they are `age` steps old."""
        if (
            name in self.buffers.slots
            and self.design.delay is not None
            and age <= self.design.timing.max_age
        ):
            links = self.design.links
            in_time = self._of_links(messages, lambda delay: age <= links.alone(delay).max_age)
            self.late.setdefault(name, []).append((age, in_time))
        if self.protected and self.protected.design.delay is not None:
            self.protected.receive(name, age, messages.without_leaders())

    def _of_links(self, messages: Messages, is_kept: Callable[[int], bool]) -> Messages:
        """Only the messages of the links whose delays pass this test."""
        kept = np.repeat([is_kept(one.delay) for one in self.design.links.channels], self.axes)
        messages = messages._replace(external=np.where(kept, messages.external, np.nan))
        return messages if is_kept(self.design.delay or 0) else messages.without_leaders()

    def _by_delay(self, messages: Messages) -> list[tuple[int, Messages]]:
        """An instant's messages are each as old as their link's delay."""
        delays = {self.design.delay or 0, *(one.delay for one in self.design.channels)}
        if len(delays) == 1:
            return [(delays.pop(), messages)]
        return [(age, self._of_links(messages, age.__eq__)) for age in delays]

    def forget(self, name: Hashable) -> None:
        self.buffers.free(name)
        self.late.pop(name, None)
        if self.protected:
            self.protected.forget(name)

    def tick(self, names: Sequence[Hashable], time_s: float, given: Instant) -> Forecast:
        """Take one sample of each vehicle, and give their forecasts."""
        self._check_stamp(names, time_s, given.local)
        slots = self._take(names, time_s, given)
        made, by_vehicle = self._with_modes(slots), self.buffers.by_vehicle
        if other := self.protected:
            alone = given.for_protected(has_external=other.design.delay is not None)
            protected = other._with_modes(other._take(names, time_s, alone))
            guard = guard_of(self.rows).of(self.buffers.last_outputs(slots))
            spreads = other.design.regions.spreads(other.rows)[other.buffers.last_outputs(slots)]
            fall_back(
                made, protected, spreads, guard, single_rows(slots), by_vehicle, self.design.step_s
            )
        for name, values in arrays_of(made).items():
            by_vehicle(f"given_{name}", float, *values.shape[1:])[slots] = values
        by_vehicle("was_given", bool)[slots] = True
        return made

    def forecast(self, slot: int) -> Forecast:
        """A vehicle's newest."""
        stored = self.buffers.by_vehicle
        if not stored("was_given", bool)[slot]:  # A pickle of an earlier release did not keep it.
            return rows_of_forecast(self._newest(np.array([slot])), 0)
        given = {
            n.removeprefix("given_"): a for n, a in stored.arrays.items() if n.startswith("given_")
        }
        return Forecast(self.design.horizons_s, **{n: a[slot].copy() for n, a in given.items()})

    def _check_stamp(self, names: Sequence[Hashable], time_s: float, local: Floats) -> None:
        """Refuse a stamp from the future, unless the next call bears it out."""
        leap_s, refused_s, self.refused_s = time_s - self.latest_time_s, self.refused_s, math.inf
        if self.first_time_s is None or leap_s < _LEAP_S or 0 <= time_s - refused_s < _LEAP_S:
            return
        known = [i for i, name in enumerate(names) if name in self.buffers.slots]
        slots = np.array([self.buffers.slots[names[i]] for i in known], np.int64)
        off_m = np.linalg.norm(self._newest(slots).positions[:, 0] - local[known], axis=1)
        would_drive_m = np.linalg.norm(self._velocities(slots), axis=1) * leap_s
        is_moving = (
            (would_drive_m > _LEAP_M) & np.isfinite(off_m) & (would_drive_m > _MOVING_M_S * leap_s)
        )
        if leap_s > _YEAR_S or (is_moving.any() and np.median(off_m[is_moving]) < 0.2 * _LEAP_M):
            self.refused_s = time_s + 0.5 * self.design.step_s
            raise InputError(
                f"time_s={time_s:.15g} is {leap_s:g} s after the last, which the positions do not "
                "bear out. Nothing was changed. If the clock has moved on, send the next instant."
            )

    def _take(self, names: Sequence[Hashable], time_s: float, given: Instant) -> Ints:
        """Returns the vehicles' slots."""
        self._keep_time(time_s)
        buffers, step_s = self.buffers, self.design.step_s
        if not all(map(buffers.slots.__contains__, names)):
            self._learn()  # A new vehicle may make the arrays grow.
        slots = np.array([buffers.slot_of(name) for name in names], dtype=np.int64)
        due, off_s = np.empty(len(slots), Due.dtype), buffers.by_vehicle("off_s", float)
        if not _is_on_time(slots, buffers.cursors, time_s, step_s, due, off_s):
            kept = self._catch_up(slots, due, given)
            given = self._moved_onto_steps(slots, due["off_s"], given).of(kept)
            self._step(slots[kept], given, names)
        else:
            self._step(slots, given, names)
        return slots

    def _newest(self, slots: Ints) -> Forecast:
        """Each one's newest, which is unguarded, and NaN during its warm-up."""
        rows, buffers = self.rows, self.buffers
        made = np.empty((2, len(slots), *rows.positions.shape[1:]))
        ring = _Ring(buffers.memory.ring, self.design.warmup, buffers.by_vehicle("off_s", float))
        _gather(slots, buffers.cursors, ring, (rows.positions, rows.semi_axes), rows.motion, made)
        headings = rows.headings[buffers.last_outputs(slots)] if self.design.turns else None
        return Forecast(self.design.horizons_s, made[0], made[1], headings)

    def _with_modes(self, slots: Ints) -> Forecast:
        made, buffers = self._newest(slots), self.buffers
        if self.design.modes == 1:
            return made
        where = buffers.last_outputs(slots), buffers.cursors["step"][slots] - 1
        modes = live_modes(self.rows, *where, made.positions, buffers.memory.by_track, slots)
        return with_modes(made, **modes)

    def _learn(self) -> None:
        if self.pool and len(spans := self.buffers.take_waiting(self.first_time_s or 0.0)):
            self.rows.move_to(spans)
            self.pool.learn(self.rows)

    def _keep_time(self, time_s: float) -> None:
        if self.first_time_s is None:
            self.first_time_s = self.latest_time_s = time_s
        elif time_s == self.latest_time_s:
            return
        block = self.design.clock.keys(np.array([time_s - self.first_time_s]))
        if (
            self.leapt_from_s
            <= time_s
            < min(self.leapt_from_s + _LEAP_S, self.latest_time_s - _DISORDER_S)
        ):
            self._take_back_leap(time_s)
        elif block < self.block and time_s < self.latest_time_s - _DISORDER_S:
            raise InputError(
                f"time_s={time_s:g} is before {self.latest_time_s:g}, which the fleet has "
                "learned from. Send all vehicles' samples in order of time."
            )
        self.leapt_from_s = (
            self.latest_time_s if time_s > self.latest_time_s + _LEAP_S else math.inf
        )
        step_s, first_s = self.design.step_s, self.first_time_s
        before, now = (
            second_of(round((t - first_s) / step_s), step_s) for t in (self.latest_time_s, time_s)
        )
        self.latest_time_s = time_s
        if self.pool and self.design.protected and now > before:
            self._learn()
            self.pool.pass_second()
        if block > self.block:
            self.pool = LivePool.after(self.design, self._own_knowledge(), block)
            self.block[:] = block
        if time_s > self.swept_s + _SWEEP_S:
            self.swept_s, last_s = time_s, self.buffers.cursors["time_s"].tolist()
            for name, slot in list(self.buffers.slots.items()):
                if last_s[slot] < time_s - FORGOTTEN_AFTER_S:
                    self.forget(name)

    def _take_back_leap(self, time_s: float) -> None:
        """The last stamp was wrong, though nothing showed it then. What it dated starts anew."""
        self.block[:], self.swept_s = -1, -math.inf
        self.exchange = self.exchange and ReportExchange(self.design)
        self._learn()
        self._rows = None
        for name, slot in list(self.buffers.slots.items()):
            if self.buffers.cursors["time_s"][slot] > time_s + _DISORDER_S:
                self.forget(name)

    def _catch_up(self, slots: Ints, due: Records, given: Instant) -> np.ndarray:
        """Coast over the steps that were missed. Returns which samples are not early."""
        clocks, step_s, steps = self.buffers.cursors["time_s"], self.design.step_s, due["steps"]
        self.buffers.by_vehicle("trail", continuity.Trail)[slots[due["is_fresh"]]] = 0
        for missed in range(steps.max() - 1, 0, -1):
            clocks[slots[steps > missed]] += step_s
            self._step(slots[steps > missed], given.of(steps > missed).lost(), ())
        clocks[slots] = np.where(
            due["is_fresh"], self.latest_time_s, clocks[slots] + step_s * (steps > 0)
        )
        if not steps.all():
            warnings.warn(
                f"Samples come faster than the fleet's step of {step_s:g} s, and some are left "
                "out. Make the fleet with their step_s.",
                stacklevel=4,
            )
        return steps > 0

    def _moved_onto_steps(self, slots: Ints, off_s: Floats, given: Instant) -> Instant:
        """`_newest` moves the forecast back again."""
        moved, (external, leaders, senders) = off_s[:, None] * self._velocities(slots), given[1]
        ahead = leaders - moved[:, None, -leaders.shape[-1] :]
        both = np.hstack([given.local, external]).reshape(len(slots), -1, self.axes)
        is_position = [True, *(not one.is_velocity for one in self.design.channels)]
        shift = moved[:, None] * np.resize(is_position, both.shape[1])[:, None]
        # A repeated sample is moved as it was the first time, so that it is still a repeat.
        raw, placed = (
            self.buffers.by_vehicle(n, float, *both.shape[1:]) for n in ("raw", "placed")
        )
        is_repeat = (both == raw[slots]).all(axis=-1, keepdims=True) & self.design.cleans
        now, is_lost = np.where(is_repeat, placed[slots], both - shift), np.isnan(both)
        raw[slots] = np.where(is_lost, raw[slots], both)
        placed[slots] = np.where(is_lost, placed[slots], now)
        messages = Messages(now[:, 1:].reshape(external.shape).copy(), ahead, senders)
        return Instant(now[:, 0].copy(), messages, given.report_ages)

    def _velocities(self, slots: Ints) -> Floats:
        velocities = self.rows.motion["velocity"][self.buffers.last_outputs(slots)]
        return np.where(
            self.buffers.cursors["step"][slots, None] > _STEPS_TO_A_SPEED, velocities, 0
        )

    def _step(self, slots: Ints, given: Instant, names: Sequence[Hashable]) -> None:
        """Messages that were received for these names are filed too."""
        buffers, timing, rows = self.buffers, self.design.timing, self.rows
        assert self.pool and self.first_time_s is not None
        verdicts = continuity.judge(
            single_rows(slots), given.local, self._limits, buffers.by_vehicle
        )
        if np.count_nonzero(verdicts):
            self._learn()
            for slot in slots[(verdicts == continuity.BEGINS) | (verdicts == continuity.WAITS)]:
                buffers.begin_track(slot)
            local = np.where((verdicts == continuity.DOUBTED)[:, None], np.nan, given.local)
            has_begun = verdicts != continuity.WAITS
            slots, given = slots[has_begun], given._replace(local=local).of(has_begun)

        spans = buffers.next_rows(slots, self.first_time_s, self._learn)
        open_rows(spans, given.local, rows.as_given)
        for age, messages in self._by_delay(given.messages):
            file_messages(spans, age, timing, messages, rows.as_given)
        for name in self.late.keys() & names if self.late else ():
            own = spans[slots == buffers.slots[name]]
            for age, messages in self.late.pop(name):
                file_messages(own, age, timing, messages, rows.as_given)
        if self.exchange:
            self.exchange.now = round((self.latest_time_s - self.first_time_s) / timing.step_s)
            self.exchange.report_ages = buffers.memory.by_row("report_ages", int)
            self.exchange.report_ages[spans["first"]] = given.report_ages
        rows.move_to(spans)
        drive(self.design.chain, rows, self.pool)


def _copied(state: dict[str, Any]) -> dict[str, Any]:
    """It shares nothing with a fleet that goes on, but for the names, which may be any objects."""
    return copy.deepcopy(state, {id(name): name for name in state["slots"][0]})


@kernel
def _is_on_time(
    slots: Ints, cursors: Records, time_s: float, step_s: float, due: Records, off_s: Floats
) -> bool:
    """Fill `due` and `off_s`. If each sample is on its vehicle's next step, move the clocks."""
    is_on_time = True
    for i, slot in enumerate(slots):
        elapsed_s, own = time_s - cursors[slot].time_s, due[i]
        is_gap = elapsed_s > continuity.LONGEST_GAP_S + 1.5 * step_s
        own.is_fresh = cursors[slot].step == 0 or is_gap
        own.steps = 0 if elapsed_s < _EARLY * step_s else max(round(elapsed_s / step_s), 1)
        own.off_s = elapsed_s - own.steps * step_s
        if own.is_fresh:
            own.steps = 1
        if own.is_fresh or abs(own.off_s) < _ON_THE_STEP_S:
            own.off_s = 0.0
        off_s[slot] = own.off_s
        is_on_time &= own.steps == 1 and own.off_s == 0 and not own.is_fresh
    for slot in slots[: len(slots) * is_on_time]:
        cursors[slot].time_s += step_s
    return is_on_time


class _Ring(NamedTuple):
    length: int
    warmup: int
    off_s: Floats  # (slots,): how much later than its step each one's last sample was


@kernel
def _gather(
    slots: Ints,
    cursors: Records,
    ring: _Ring,
    made: tuple[Floats, Floats],  # positions and semi-axes, each (outputs, horizons, axes)
    motion: Records,
    into: Floats,  # (2, slots, horizons, axes)
) -> None:
    for i, slot in enumerate(slots):
        step = cursors[slot].step
        out = slot * ring.length + (step - 1) % ring.length
        for h, axis in np.ndindex(into.shape[2:]):
            moved = ring.off_s[slot] * motion[out, axis].velocity
            into[0, i, h, axis] = made[0][out, h, axis] + moved if step > ring.warmup else np.nan
            into[1, i, h, axis] = made[1][out, h, axis] if step > ring.warmup else np.nan
