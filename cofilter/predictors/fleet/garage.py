"""The memory of a live fleet: one slot of fixed size for each vehicle, in arrays that all share."""

from collections.abc import Hashable, Iterator

import numpy as np

from cofilter.predictors.fleet import continuity, sensing, traffic
from cofilter.predictors.fleet.describing import Axis
from cofilter.predictors.fleet.design import Design
from cofilter.predictors.spans import HISTORY

_SLIDE_ROOM = 64


class Garage:
    """A slot has a buffer of `length` rows of samples, and a ring of its `ring` last forecasts."""

    def __init__(self, design: Design, axes: int) -> None:
        self.kept = HISTORY + design.timing.max_age
        self.length = self.kept + _SLIDE_ROOM
        self.ring = design.horizon_steps[-1] + design.target_age + 1
        self.slots: dict[Hashable, int] = {}
        self._free = [0]
        rows, leaders, each = self.length, design.leaders, (len(design.horizon_steps), axes)

        self.samples = np.zeros((axes, 4, rows))  # local and external, and the two screened
        self.leaders, self.senders = np.zeros((rows, leaders)), np.zeros((rows, leaders), np.int64)
        self.axes = [Axis.blank(n, leaders, rows, self.ring, 1) for n in design.widths(axes)]
        self.filed = np.zeros((self.ring, *each, 3))  # see `rings`
        self.kinds = np.zeros(self.ring, dtype=np.int64)

        self.step = np.zeros(1, dtype=np.int64)  # how many it has taken
        self.row = np.zeros(1, dtype=np.int64)  # of its next sample
        self.time_s = np.zeros(1)  # of its last step
        self.latest = np.zeros((1, 2, *each))  # its forecast and semi-axes
        self.heard = np.zeros((1, *traffic.HEARD))
        self.continuity = continuity.no_states(1, axes)
        self.screens = np.zeros((axes, 1, sensing.STATE_SIZE))
        self.probers = np.zeros((1, traffic.STATE_SIZE))

    def slot_of(self, name: Hashable) -> int:
        """A new vehicle gets one that has taken no step."""
        if name not in self.slots:
            if not self._free:
                self._grow()
            slot = self.slots[name] = self._free.pop()
            self.continuity[slot] = 0
            self.clear(slot)
        return self.slots[name]

    def clear(self, slot: int) -> None:
        first = slot * self.length
        self.step[slot], self.row[slot] = 0, first + self.kept
        self.samples[..., first : first + self.length] = np.nan
        self.leaders[first : first + self.length] = self.latest[slot] = np.nan
        self.screens[:, slot] = self.probers[slot] = 0
        for axis in self.axes:
            axis.own[slot] = axis.trackers[:, slot] = 0

    def free(self, name: Hashable) -> None:
        if name in self.slots:
            self._free.append(self.slots.pop(name))

    def advance(self, slots: np.ndarray) -> None:
        self.step[slots] += 1
        self.row[slots] += 1
        for slot in slots[self.row[slots] % self.length == 0].tolist():
            first, stop = slot * self.length, (slot + 1) * self.length
            for buffer in self._buffers():
                buffer[..., first : first + self.kept] = buffer[..., stop - self.kept : stop]
            self.samples[..., first + self.kept : stop] = np.nan
            self.leaders[first + self.kept : stop] = np.nan
            self.row[slot] = first + self.kept

    def _buffers(self) -> Iterator[np.ndarray]:
        yield from (self.samples, self.leaders.T, self.senders.T)
        yield from (axis.estimates for axis in self.axes)

    def _grow(self) -> None:
        def doubled(array: np.ndarray, axis: int) -> np.ndarray:
            return np.concatenate([array, np.zeros_like(array)], axis=axis)

        self._free = list(range(2 * len(self.step) - 1, len(self.step) - 1, -1))
        for name, array in list(vars(self).items()):
            if isinstance(array, np.ndarray):
                setattr(self, name, doubled(array, {"samples": 2, "screens": 1}.get(name, 0)))
        by_slot = {"estimates": 1, "motion": 1, "trackers": 1}
        self.axes = [
            Axis(*(doubled(array, by_slot.get(name, 0)) for name, array in axis._asdict().items()))
            for axis in self.axes
        ]
