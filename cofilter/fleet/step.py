"""What a step of the fleet is, and how one that learns keeps its sums."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from cofilter.fleet.clock import before_each_block
from cofilter.support.compiled import Ints

if TYPE_CHECKING:
    from cofilter.fleet.design import Design
    from cofilter.fleet.knowledge import Knowledge
    from cofilter.fleet.rows import Rows

Arrays = dict[str, np.ndarray]


class LearningStep:
    """A step that adds what it sees to sums, and acts on what it solved from earlier blocks.

    A subclass gives `empty`, `learn`, `solve` and `apply`. The other methods handle arrays that
    have an entry for each block of time, and the blocks' "keys". Sums add up in any order, so the
    rows can be divided in any way.
    """

    name = ""
    uses_features = False  # If not, designs that differ only in their features share its fit.
    needs_every_track = False  # If not, a sample of a busy road's tracks teaches it as well.
    kept_per_block = 1.0  # Below 1, old sums fade.

    def empty(self, design: "Design", axes: int) -> Arrays:
        """The sums of nothing."""
        raise NotImplementedError

    def learn(self, rows: "Rows", sums: Arrays) -> None:
        """Add what became known at each row to the sums of that row's block."""
        raise NotImplementedError

    def solve(self, design: "Design", axes: int, before: Arrays) -> Arrays:
        """From the sums before each block, what is in force during it."""
        raise NotImplementedError

    def apply(self, rows: "Rows", fitted: Arrays) -> None:
        raise NotImplementedError

    def is_sound(self, design: "Design", known: "Knowledge") -> bool:
        """Whether sums from a file are such as this step makes."""
        sums, empty = known.of(self), self.empty(design, known.axes)
        return all(
            sums[n].shape == a.shape and np.isfinite(sums[n]).all() for n, a in empty.items()
        )

    def blank(self, design: "Design", axes: int, keys: Ints) -> Arrays:
        empty = self.empty(design, axes)
        return {"keys": keys} | {n: np.zeros((len(keys), *a.shape)) for n, a in empty.items()}

    def merged(self, parts: Iterable[Arrays]) -> Arrays:
        by_key: dict[int, Arrays] = {}
        for part in parts:
            names = part.keys() - {"keys"}
            for block, key in enumerate(part["keys"].tolist()):
                so_far = by_key.get(key, dict.fromkeys(names, 0.0))
                by_key[key] = {name: so_far[name] + part[name][block] for name in names}
        keys = sorted(by_key)
        stacked = {name: np.stack([by_key[key].pop(name) for key in keys]) for name in names}
        return {"keys": np.array(keys, np.int64)} | stacked

    def fit(self, design: "Design", sums: Arrays, known: "Knowledge") -> Arrays:
        """What is in force during each block, for a fleet that started from `known`."""
        prior = known.of(self)
        before = {
            name: before_each_block(sums["keys"], amounts, prior[name], self.kept_per_block)
            for name, amounts in _cropped(sums, prior).items()
        }
        return {"keys": sums["keys"]} | self.solve(design, known.axes, before)

    def total(self, sums: Arrays, prior: Arrays) -> Arrays:
        """The prior and the blocks of all roads together."""
        return {name: prior[name] + a.sum(axis=0) for name, a in _cropped(sums, prior).items()}

    def during(self, fitted: Arrays, keys: Ints) -> Arrays:
        """What is in force in these blocks."""
        places = np.searchsorted(fitted["keys"], keys)
        return {name: array[places] for name, array in fitted.items()}


def _cropped(sums: Arrays, prior: Arrays) -> Arrays:
    """The sums may be a wider design's, of which this design's are the leading part."""
    return {name: sums[name][:, *map(slice, array.shape)] for name, array in prior.items()}
