"""The memory of a live fleet: one slot of fixed size for each vehicle, in arrays that all share."""

import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from cofilter.filtering.arrivals import Arrivals
from cofilter.filtering.spans import HISTORY, Span
from cofilter.fleet.design import Design
from cofilter.fleet.memory import Memory, Shelf
from cofilter.support.compiled import Floats, Ints, kernel
from cofilter.support.records import Record, Records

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


class Messages(NamedTuple):
    """For each of n vehicles, what was measured at one step. NaN is not there."""

    external: Floats  # (n, axes)
    leaders: Floats  # (n, leaders, coordinates)
    senders: Ints  # (n, leaders)

    def of(self, which: np.ndarray) -> "Messages":
        return Messages(*(values[which] for values in self))


class Buffers:
    def __init__(self, design: Design, axes: int) -> None:
        self._design, self._axes = design, axes
        self.kept = max(HISTORY, int(design.steps[-1])) + design.timing.max_age
        self.length, ring = self.kept + _SPARE_ROWS, int(design.waits[-1]) + _SPARE_OUTPUTS
        self.memory = Memory(Shelf(self.length), Shelf(ring), Shelf(1), ring)
        # What is here outlasts the tracks of a vehicle, and is cleared only for the next one.
        self.by_vehicle = Shelf(1)
        self.slots: dict[Hashable, int] = {}
        self._free = [0]
        self._waiting, self._count = Span.zeros(0), 0

    @property
    def cursors(self) -> Records:
        return self.by_vehicle("cursor", Cursor)

    def arrivals(self) -> Arrivals:
        design, by_row = self._design, self.memory.by_row
        steps, coordinates = design.timing.open_steps, 1 + design.turns
        return Arrivals(
            by_row("local", float, self._axes),
            by_row("external", float, steps, self._axes),
            by_row("leaders", float, steps, design.leaders, coordinates),
            by_row("senders", int, steps, design.leaders),
        )

    def slot_of(self, name: Hashable) -> int:
        """A new vehicle gets one that has taken no step."""
        if name not in self.slots:
            if not self._free:
                self._double()
            slot = self.slots[name] = self._free.pop()
            self.by_vehicle.clear(slot)
        return self.slots[name]

    def begin_track(self, slot: int) -> None:
        self.memory.by_track.clear(slot)
        self.cursors["step"][slot] = self.cursors["filled"][slot] = 0

    def free(self, name: Hashable) -> None:
        if name in self.slots:
            self._free.append(self.slots.pop(name))

    def last_outputs(self, slots: Ints) -> Ints:
        return slots * self.memory.ring + (self.cursors["step"][slots] - 1) % self.memory.ring

    def next_rows(self, slots: Ints, first_time_s: float, learn: Callable[[], None]) -> Records:
        """Take a step with each of these vehicles, and give the spans of their new rows.

        `learn` is called before rows are overwritten that wait to be learned from.
        """
        cursors = self.cursors
        sizes = _Sizes(self.length, self.memory.ring, first_time_s, self._design.step_s)
        if self._count + len(slots) > len(self._waiting):
            learn()
            self._waiting = Span.zeros(_SPARE_OUTPUTS * max(len(cursors), len(slots)))
        spans = self._waiting[self._count : self._count + len(slots)]
        while not _advance(slots, cursors, sizes, spans):
            learn()
            spans, full = (
                self._waiting[: len(slots)],
                slots[cursors["filled"][slots] == self.length],
            )
            for array in self.memory.by_row.arrays.values() if len(full) else ():
                by_slot = array.reshape(len(cursors), self.length, *array.shape[1:])
                by_slot[full, : self.kept] = by_slot[full, -self.kept :]
            cursors["filled"][full] = self.kept
        self._count += len(slots)
        return spans

    def take_waiting(self) -> Records:
        """The spans that have yet to be learned from, in order."""
        spans, self._count = self._waiting[: self._count], 0
        self.cursors["waiting"][spans["track"]] = 0
        return spans

    def _double(self) -> None:
        slots = self.by_vehicle.length
        self._free = list(reversed(range(slots, 2 * slots)))
        memory = self.memory
        for shelf in (memory.by_row, memory.by_output, memory.by_track, self.by_vehicle):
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


@kernel
def open_rows(spans: Records, local: Floats, arrivals: Arrivals) -> None:
    """Write the local samples, and carry over the messages whose steps have not yet settled."""
    last = arrivals.external.shape[1] - 1
    for i, span in enumerate(spans):
        row = span.first
        for axis in range(local.shape[1]):
            arrivals.local[row, axis] = local[i, axis]
        for place in range(last + 1):
            is_carried = place < last and span.step > 0
            for axis in range(local.shape[1]):
                carried = arrivals.external[row - 1, place + 1, axis] if is_carried else math.nan
                arrivals.external[row, place, axis] = carried
            for rank, axis in np.ndindex(arrivals.leaders.shape[2:]):
                ahead = arrivals.leaders[row - 1, place + 1, rank, axis] if is_carried else math.nan
                sender = arrivals.senders[row - 1, place + 1, rank] if is_carried else 0
                arrivals.leaders[row, place, rank, axis] = ahead
                arrivals.senders[row, place, rank] = sender


@kernel
def file_messages(spans: Records, place: int, messages: Messages, arrivals: Arrivals) -> None:
    """Put messages that have just arrived at this place of the spans' rows, beside any before."""
    for i, span in enumerate(spans):
        for axis in range(messages.external.shape[1]):
            if not math.isnan(messages.external[i, axis]):
                arrivals.external[span.first, place, axis] = messages.external[i, axis]
        for rank, axis in np.ndindex(messages.leaders.shape[1:]):
            if not math.isnan(messages.leaders[i, rank, axis]):
                arrivals.leaders[span.first, place, rank, axis] = messages.leaders[i, rank, axis]
                arrivals.senders[span.first, place, rank] = messages.senders[i, rank]
