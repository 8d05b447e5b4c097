"""The step that moves each base forecast onto the paths of earlier vehicles.

Its sums are sparse: an entry for each cell and block in which a vehicle passed. All blocks of a
cell add up to one entry in what a fleet knows, so that grows with the area of road alone.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from cofilter.fleet.clock import BLOCK_BITS, road_of
from cofilter.fleet.motion import trend_s
from cofilter.fleet.paths import passes
from cofilter.fleet.paths.cells import cell_shape
from cofilter.fleet.rows import Rows
from cofilter.fleet.step import Arrays, LearningStep
from cofilter.support.compiled import Floats, Ints, allocating_kernel
from cofilter.support.hashing import table_of

if TYPE_CHECKING:
    from cofilter.fleet.design import Design
    from cofilter.fleet.knowledge import Knowledge

# Entries are merged once they are this many, and twice what the last merge left.
_FEWEST_TO_MERGE = 256


class Paths(LearningStep):
    name, needs_every_track = "paths", True

    def empty(self, design: "Design", axes: int) -> Arrays:
        """`blocks` holds, for each cell, the key just before its road's first block."""
        none = np.zeros(0, np.int64)
        return {
            "cells": none,
            "blocks": none,
            "sums": np.zeros((0, *cell_shape(len(design.steps)))),
        }

    def is_sound(self, design: "Design", known: "Knowledge") -> bool:
        own, shape = known.of(self), cell_shape(len(design.steps))
        is_whole = (
            own["sums"].shape == (*own["cells"].shape, *shape) == (*own["blocks"].shape, *shape)
        )
        return is_whole and own["cells"].dtype == np.int64 and bool(np.isfinite(own["sums"]).all())

    def blank(self, design: "Design", axes: int, keys: Ints) -> Arrays:
        return self.empty(design, axes) | {"filled": np.zeros(1, np.int64)}

    def learn(self, rows: Rows, sums: Arrays) -> None:
        lessons = rows.lessons[rows.lessons["horizon"] == len(rows.design.steps) - 1]
        keys, blocks = passes.cells_passed(lessons, _given(rows))
        # A vehicle stays in a cell for several rows, which share an entry.
        is_new = (keys != 0) & (
            (np.diff(keys, prepend=0) != 0) | (np.diff(blocks, prepend=-1) != 0)
        )
        first = _make_room(sums, int(is_new.sum()))
        new = slice(first, sums["filled"][0])
        sums["cells"][new], sums["blocks"][new] = keys[is_new], rows.blocks.keys[blocks[is_new]]
        entries = np.where(keys != 0, first + np.cumsum(is_new) - 1, -1)
        passes.add_passes(lessons, _given(rows), rows.settled["measured"], entries, sums["sums"])

    def merged(self, parts: Iterable[Arrays]) -> Arrays:
        total = None
        for part in parts:
            total = _merged(*filter(None, [total, part]))
        assert total
        return total

    def fit(self, design: "Design", sums: Arrays, known: "Knowledge") -> Arrays:
        fitted = _merged(known.of(self), sums)
        _accumulate(fitted["cells"], road_of(fitted["blocks"] + 1), fitted["sums"])
        return fitted

    def total(self, sums: Arrays, prior: Arrays) -> Arrays:
        return _merged(prior, sums | {"blocks": (road_of(sums["blocks"]) << BLOCK_BITS) - 1})

    def during(self, fitted: Arrays, keys: Ints) -> Arrays:
        return fitted

    def apply(self, rows: Rows, fitted: Arrays) -> None:
        if "table" not in fitted:
            cells, firsts = np.unique(fitted["cells"], return_index=True)
            fitted["table"], places = table_of(cells)
            fitted["ranges"] = np.zeros((len(fitted["table"]), 2), np.int64)
            fitted["ranges"][places] = np.c_[firsts, np.append(firsts, len(fitted["cells"]))[1:]]
        known = passes.Map(fitted["table"], fitted["ranges"], fitted["blocks"], fitted["sums"])
        guided = passes.Guided(rows.base_moves, rows.variances, guidance(rows))
        passes.follow_paths(rows.spans, rows.blocks, _given(rows), known, guided)


def guidance(rows: Rows) -> np.ndarray:
    return rows.memory.by_output("guidance", passes.Guidance)


def _given(rows: Rows) -> passes.Learned:
    design = rows.design
    seconds = trend_s(design.window, design.step_s)
    return passes.Learned(rows.motion, rows.headings, design.steps, design.step_s, seconds)


def _make_room(sums: Arrays, count: int) -> int:
    """Add this many empty entries, and return the first."""
    if sums["filled"][0] + count > len(sums["cells"]):
        kept = _merged(sums)
        sums["filled"][0] = len(kept["cells"])
        room = max(len(kept["cells"]), count, _FEWEST_TO_MERGE)
        sums |= {
            n: np.concatenate([a, np.zeros((room, *a.shape[1:]), a.dtype)]) for n, a in kept.items()
        }
    sums["filled"] += count
    return int(sums["filled"][0]) - count


def _merged(*parts: Arrays) -> Arrays:
    """One entry for each cell and block, in that order."""
    cells, blocks = (np.concatenate([part[name] for part in parts]) for name in ("cells", "blocks"))
    order = np.lexsort((blocks, cells))[np.count_nonzero(cells == 0) :]
    is_first = (np.diff(cells[order], prepend=0) != 0) | (np.diff(blocks[order], prepend=0) != 0)
    entries = np.full(len(cells), -1)
    entries[order] = np.cumsum(is_first) - 1
    sums = np.zeros((is_first.sum(), *parts[0]["sums"].shape[1:]))
    for part in parts:
        _add(part["sums"], entries[: len(part["cells"])], sums)
        entries = entries[len(part["cells"]) :]
    return {"cells": cells[order[is_first]], "blocks": blocks[order[is_first]], "sums": sums}


@allocating_kernel
def _add(amounts: Floats, entries: Ints, sums: Floats) -> None:
    for i in range(len(entries)):
        if entries[i] >= 0:
            into, part = sums[entries[i]].reshape(-1), amounts[i].reshape(-1)
            for place in range(len(into)):
                into[place] += part[place]


@allocating_kernel
def _accumulate(cells: Ints, roads: Ints, sums: Floats) -> None:
    for i in range(1, len(cells)):
        if cells[i] == cells[i - 1] and roads[i] == roads[i - 1]:
            into, before = sums[i].reshape(-1), sums[i - 1].reshape(-1)
            for place in range(len(into)):
                into[place] += before[place]
