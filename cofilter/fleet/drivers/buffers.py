"""The memory of a live fleet: one slot of fixed size for each vehicle, in arrays that all share."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from cofilter.fleet.model.design import Design
from cofilter.predictors.filtering.arrivals import Arrivals
from cofilter.predictors.filtering.memory import ArrayStore, Memory
from cofilter.predictors.filtering.spans import HISTORY, Span
from cofilter.support.compiled import Ints, Record, Records, kernel

# A buffer has this many rows to spare, so that it slides back only now and then.
_SPARE_ROWS = 64
# A ring has this many outputs to spare, so that as many steps can be learned from at once.
_SPARE_OUTPUTS = 16


class Cursor(Record):
    """Where a vehicle stands."""

    step: int  # It has taken this many steps.
    filled: int  # Its buffer holds this many rows.
    time_s: float  # Its last step was at this time.
    waiting: int  # This many of its steps have yet to be learned from.


class Buffers:
    def __init__(self, design: Design, axes: int) -> None:
        self._design, self._axes = design, axes
        self.kept = max(HISTORY, int(design.steps[-1])) + design.timing.max_age
        self.length, ring = self.kept + _SPARE_ROWS, int(design.waits[-1]) + _SPARE_OUTPUTS
        self.memory = Memory(ArrayStore(self.length), ArrayStore(ring), ArrayStore(1), ring)
        # What is here outlasts the tracks of a vehicle, and is cleared only for the next one.
        self.by_vehicle = ArrayStore(1)
        self.slots: dict[Hashable, int] = {}
        self.free_slots = [0]

    @property
    def shelves(self) -> tuple[ArrayStore, ...]:
        return self.memory.by_row, self.memory.by_output, self.memory.by_track, self.by_vehicle

    @property
    def cursors(self) -> Records:
        return self.by_vehicle("cursor", Cursor)

    def arrivals(self) -> Arrivals:
        design, by_row = self._design, self.memory.by_row
        steps, coordinates = design.timing.open_steps, 1 + design.turns
        return Arrivals(
            by_row("local", float, self._axes),
            by_row("external", float, steps, design.external_width(self._axes)),
            by_row("leaders", float, steps, design.leaders, coordinates),
            by_row("senders", int, steps, design.leaders),
        )

    def slot_of(self, name: Hashable) -> int:
        """A new vehicle gets one that has taken no step."""
        if name not in self.slots:
            if not self.free_slots:
                self._double()
            slot = self.slots[name] = self.free_slots.pop()
            number = self.by_vehicle("number", int).max()
            self.by_vehicle.clear(slot)
            self.by_vehicle("number", int)[slot] = number + 1
        return self.slots[name]

    def begin_track(self, slot: int) -> None:
        self.memory.by_track.clear(slot)
        self.by_vehicle("tracks", int)[slot] += self.cursors["step"][slot] > 0
        self.cursors["step"][slot] = self.cursors["filled"][slot] = 0

    def free(self, name: Hashable) -> None:
        if name in self.slots:
            self.free_slots.append(self.slots.pop(name))

    def last_outputs(self, slots: Ints) -> Ints:
        return slots * self.memory.ring + (self.cursors["step"][slots] - 1) % self.memory.ring

    def next_rows(self, slots: Ints, first_time_s: float, learn: Callable[[], None]) -> Records:
        """Take a step with each of these vehicles, and give the spans of their new rows.

        `learn` is called before rows are overwritten that wait to be learned from.
        """
        cursors = self.cursors
        sizes = _Sizes(self.length, self.memory.ring, first_time_s, self._design.step_s)
        spans = np.empty(len(slots), Span.dtype)
        while not _advance(slots, cursors, sizes, spans):
            learn()
            full = slots[cursors["filled"][slots] == self.length]
            for array in self.memory.by_row.arrays.values() if len(full) else ():
                by_slot = array.reshape(len(cursors), self.length, *array.shape[1:])
                by_slot[full, : self.kept] = by_slot[full, -self.kept :]
            cursors["filled"][full] = self.kept
        return self._named(spans)

    def take_waiting(self, first_time_s: float) -> Records:
        """For each vehicle, one span of the rows that have yet to be learned from."""
        slots = np.flatnonzero(self.cursors["waiting"])
        cursors, spans, ring = self.cursors[slots], Span.zeros(len(slots)), self.memory.ring
        spans["stop"], spans["track"] = slots * self.length + cursors["filled"], slots
        spans["first"] = spans["stop"] - cursors["waiting"]
        spans["step"] = cursors["step"] - cursors["waiting"]
        spans["out"] = slots * ring + spans["step"] % ring
        self.cursors["waiting"] = 0
        newest = np.rint((cursors["time_s"] - first_time_s) / self._design.step_s)
        spans["tick"] = newest - cursors["waiting"] + 1
        return self._named(spans)

    def _named(self, spans: Records) -> Records:
        spans["vehicle"] = self.by_vehicle("number", int)[spans["track"]] - 1
        spans["is_again"] = self.by_vehicle("tracks", int)[spans["track"]] > 0
        return spans

    def _double(self) -> None:
        slots = self.by_vehicle.length
        self.free_slots = list(reversed(range(slots, 2 * slots)))
        for shelf in self.shelves:
            shelf.double()


class _Sizes(NamedTuple):
    buffer: int
    ring: int
    first_time_s: float
    step_s: float


@kernel
def _advance(slots: Ints, cursors: Records, sizes: _Sizes, spans: Records) -> bool:
    """Returns False, and changes nothing, if a buffer or a ring is full."""
    for slot in slots:
        if cursors[slot].filled == sizes.buffer or cursors[slot].waiting == _SPARE_OUTPUTS:
            return False
    for i, slot in enumerate(slots):
        cursor, span = cursors[slot], spans[i]
        span.first = slot * sizes.buffer + cursor.filled
        span.stop, span.step, span.track = span.first + 1, cursor.step, slot
        span.out = slot * sizes.ring + cursor.step % sizes.ring
        span.tick = round((cursor.time_s - sizes.first_time_s) / sizes.step_s)
        cursor.step, cursor.filled = cursor.step + 1, cursor.filled + 1
        cursor.waiting += 1
    return True
