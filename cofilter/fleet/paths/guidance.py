"""The step that moves each base forecast onto the paths of earlier vehicles, and its features.

Its sums are sparse: an entry for each cell and block in which a vehicle passed. All blocks of a
cell add up to one entry in what a fleet knows, so that grows with the area of road alone.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cofilter.fleet.core.rows import Rows
from cofilter.fleet.core.settings import FleetSettings
from cofilter.fleet.core.step import CellStep
from cofilter.fleet.forecast.features import Group, put, soft
from cofilter.fleet.forecast.motion import acceleration
from cofilter.fleet.paths import passes
from cofilter.fleet.paths.cells import cell_shape, with_table
from cofilter.predictors.clock import BLOCK_BITS, road_of
from cofilter.support.compiled import Floats, Ints, Records, allocating_kernel, kernel
from cofilter.support.geometry import STANDING_M_S
from cofilter.support.storage import Arrays

# Entries are merged once they are this many, and twice what the last merge left.
_FEWEST_TO_MERGE = 256

# The paths' forecasts are given for this many of the longest horizons.
_PATH_COLUMNS = 6


class Paths(CellStep):
    name, values = "paths", "sums"

    def entry_shape(self, horizons: int) -> tuple[int, ...]:
        return cell_shape(horizons)

    def blank(self, design: FleetSettings, axes: int, keys: Ints) -> Arrays:
        return self.empty(design, axes) | {"filled": np.zeros(1, np.int64)}

    def learn(self, rows: Rows, sums: Arrays) -> None:
        stretches = rows.stretches[rows.stretches["horizon"] == len(rows.design.steps) - 1]
        keys, blocks = passes.cells_passed(stretches, _given(rows))
        # A vehicle stays in a cell for several rows, which share an entry.
        is_new = (keys != 0) & (
            (np.diff(keys, prepend=0) != 0) | (np.diff(blocks, prepend=-1) != 0)
        )
        first = _make_room(sums, int(is_new.sum()))
        new = slice(first, sums["filled"][0])
        sums["cells"][new], sums["blocks"][new] = keys[is_new], rows.blocks.keys[blocks[is_new]]
        entries = np.where(keys != 0, first + np.cumsum(is_new) - 1, -1)
        passes.add_passes(stretches, _given(rows), rows.settled["measured"], entries, sums["sums"])

    def merged(self, parts: Iterable[Arrays]) -> Arrays:
        total = None
        for part in parts:
            total = _merged(*filter(None, [total, part]))
        assert total
        return total

    def fit(self, design: FleetSettings, axes: int, sums: Arrays, prior: Arrays) -> Arrays:
        fitted = _merged(prior, sums)
        _accumulate(fitted["cells"], road_of(fitted["blocks"] + 1), fitted["sums"])
        return fitted

    def total(self, design: FleetSettings, sums: Arrays, prior: Arrays) -> Arrays:
        return _merged(prior, sums | {"blocks": (road_of(sums["blocks"]) << BLOCK_BITS) - 1})

    def apply(self, rows: Rows, fitted: Arrays) -> None:
        fitted = with_table(fitted)
        known = passes.Map(fitted["table"], fitted["ranges"], fitted["blocks"], fitted["sums"])
        guided = passes.Guided(rows.base_moves, rows.variances, guidance(rows))
        passes.follow_paths(rows.spans, rows.blocks, _given(rows), known, guided)


def guidance(rows: Rows) -> np.ndarray:
    return rows.memory.by_output("guidance", passes.Guidance)


def _given(rows: Rows) -> passes.Learned:
    design = rows.design
    return passes.Learned(rows.motion, rows.headings, design.steps, design.step_s, design.trend_s)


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


class TurnFeatures(NamedTuple):
    """Of one axis. The paths already hold the turn, so most features count only where none is."""

    unguided_speed: float
    unguided_acceleration: float
    unguided_gentle_acceleration: float
    unguided_slower_trend: float
    unguided_bending: float
    bending: float
    guided: float


class Turning(Group):
    def __init__(self, lead_s: Floats) -> None:
        self._lead_s = lead_s[-_PATH_COLUMNS:]

    def names(self, along: bool) -> list[str]:
        return [
            *TurnFeatures._fields,
            *(f"path_at_{seconds:g}s" for seconds in self._lead_s),
            *(f"thin_path_at_{seconds:g}s" for seconds in self._lead_s),
        ]

    def describe(self, rows: Rows, columns: list[Floats]) -> None:
        design = rows.design
        given = _TurnInputs(
            rows.motion, guidance(rows), rows.base_moves, self._lead_s, design.trend_s
        )
        for axis, into in enumerate(columns):
            _describe(rows.spans, given, axis, into)


class _TurnInputs(NamedTuple):
    motion: Records
    guidance: Records
    base_moves: Floats
    lead_s: Floats
    trend_s: float


@kernel
def _describe(spans: Records, given: _TurnInputs, axis: int, into: Floats) -> None:
    motion, count = given.motion, len(given.lead_s)
    for span in spans:
        for out in range(span.out, span.out + span.stop - span.first):
            across, along, own = motion[out, 0], motion[out, 1], motion[out, axis]
            sideways = acceleration(across, given.trend_s)
            gaining = acceleration(own, given.trend_s)
            turn_rate = sideways / max(along.line_speed, 2 * STANDING_M_S)
            # A turn curves the path back along the heading, and more as the vehicle speeds up.
            ahead = acceleration(along, given.trend_s)
            curving = soft(turn_rate / 0.3) * (sideways if axis else ahead)
            trust = given.guidance[out].trust
            named = TurnFeatures(
                unguided_speed=(1 - trust) * (own.speed - own.line_speed),
                unguided_acceleration=(1 - trust) * gaining,
                unguided_gentle_acceleration=(1 - trust) * soft(gaining),
                unguided_slower_trend=(1 - trust) * own.mean_speed_3s,
                unguided_bending=(1 - trust) * curving,
                bending=curving,
                guided=trust * axis,
            )
            put(into, out, named)
            for h in range(count):
                lead_s = given.lead_s[h]
                path = (given.base_moves[out, h - count, axis] - lead_s * own.speed) / max(
                    lead_s, 1.0
                )
                into[out, len(named) + h] = path
                into[out, len(named) + count + h] = path * (1 - trust)
