"""The arrays in which a fleet works. Each part asks for its own by name, and they start at zero."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np


@dataclass
class ArrayStore:
    """Arrays whose first axis has one length."""

    length: int
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    prefix: str = ""  # of the names, in a view of another store's arrays

    def __call__(
        self, name: str, kind: Any, *shape: int, order: Literal["C", "F"] = "C"
    ) -> np.ndarray:
        """The array of this name. `kind` is float, int or a `Record`."""
        if (name := self.prefix + name) not in self.arrays:
            self.arrays[name] = np.zeros((self.length, *shape), getattr(kind, "dtype", kind), order)
        return self.arrays[name]

    def starting_as(self, name: str, values: np.ndarray) -> np.ndarray:
        """The array of this name, which begins as a copy. A fleet may come to need it midway."""
        if (name := self.prefix + name) not in self.arrays:
            self.arrays[name] = values.copy()
        return self.arrays[name]

    def __contains__(self, name: str) -> bool:
        return self.prefix + name in self.arrays

    def clear(self, place: int) -> None:
        for array in self.arrays.values():
            array[place] = 0

    def double(self) -> None:
        self.length *= 2
        for name, half in self.arrays.items():
            self.arrays[name] = np.zeros_like(half, shape=(self.length, *half.shape[1:]))
            self.arrays[name][: len(half)] = half


@dataclass
class Memory:
    """Stored tracks have an output for each row. A live vehicle has a buffer of its recent rows,
    and a ring of its last `ring` outputs, which are kept until their targets are known.
    """

    by_row: ArrayStore
    by_output: ArrayStore
    by_track: ArrayStore
    ring: int

    @classmethod
    def for_tracks(cls, rows: int, tracks: int) -> "Memory":
        return cls(ArrayStore(rows), ArrayStore(rows), ArrayStore(tracks), rows + 1)

    def under(self, prefix: str) -> "Memory":
        """A view in which names have this prefix. It is void once the arrays have grown."""
        stores = self.by_row, self.by_output, self.by_track
        row, output, track = (ArrayStore(one.length, one.arrays, prefix) for one in stores)
        return Memory(row, output, track, self.ring)
