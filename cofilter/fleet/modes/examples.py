"""The step that keeps examples: a vehicle's state at one instant, and where it then went.

Each is filed twice: in a cell of the map, and in a cell that knows only how the vehicle moved. A
cell keeps its newest few, so the memory grows with the area of road alone.
"""

import math
from collections.abc import Iterable

import numpy as np

from cofilter.fleet.core.rows import Rows
from cofilter.fleet.core.settings import FleetSettings
from cofilter.fleet.core.step import CellStep
from cofilter.fleet.forecast.motion import acceleration
from cofilter.fleet.paths import cells
from cofilter.predictors.clock import BLOCK_BITS, road_of
from cofilter.support.compiled import Floats, Ints, Records, allocating_kernel, inlined, kernel
from cofilter.support.geometry import into_frame
from cofilter.support.storage import Arrays

KEPT = 32
# The columns of an example. Its residuals from constant velocity follow, across and along its
# heading for each horizon. Within a block, examples count as newer by their lot.
LOT, X, Y, EAST, NORTH, SPEED, SIDEWAYS, GAINING, RESIDUALS = range(9)
# A vehicle gives an example about this often in distance, and at least this often in time. A fast
# one gives one for each cell that it passes, since more would be all alike.
_EVERY_M, _EVERY_S, _LEAST_APART_S = 2.5, 2.0, 0.3
# Beyond this acceleration, in m/s^2, a vehicle turns, brakes or speeds up.
_CLEAR_M_S2 = 0.6


class Examples(CellStep):
    name, values, is_aside = "examples", "values", True

    def entry_shape(self, horizons: int) -> tuple[int, ...]:
        return (RESIDUALS + 2 * horizons,)

    def learn(self, rows: Rows, sums: Arrays) -> None:
        design, is_example = rows.design, rows.memory.by_output("is_example", bool)
        stretches = rows.stretches[rows.stretches["horizon"] == len(design.steps) - 1]
        given = rows.motion, rows.headings, rows.drawn, is_example
        keys, blocks, values = _examples(
            stretches, given, design.steps, design.step_s, design.trend_s
        )
        new = {
            "cells": keys.ravel(),
            "blocks": rows.blocks.keys[blocks].repeat(2),
            "values": values.repeat(2, axis=0),
        }
        sums |= _newest(sums, new)

    def compact(self, arrays: Arrays) -> Arrays:
        """Map coordinates would take all the digits, so places are kept from one of them."""
        origin = np.zeros(arrays["values"].shape[1])
        origin[[X, Y]] = arrays["values"][:1, [X, Y]].sum(axis=0)
        return super().compact(arrays | {"values": arrays["values"] - origin}) | {"origin": origin}

    def merged(self, parts: Iterable[Arrays]) -> Arrays:
        return _newest(*parts)

    def fit(self, design: FleetSettings, axes: int, sums: Arrays, prior: Arrays) -> Arrays:
        return _newest(prior, sums)

    def total(self, design: FleetSettings, sums: Arrays, prior: Arrays) -> Arrays:
        """All come to lie before their road's first block, with their order as their lots."""
        every = _newest(prior, sums)
        every["values"][:, LOT] = np.arange(len(every["cells"]))
        return _newest(every | {"blocks": (road_of(every["blocks"] + 1) << BLOCK_BITS) - 1})

    def apply(self, rows: Rows, fitted: Arrays) -> None:
        rows.examples = cells.with_table(fitted)


def choose_examples(rows: Rows) -> None:
    _choose(rows.spans, rows.motion, rows.design.step_s, rows.memory.by_output("is_example", bool))


@kernel
def _choose(spans: Records, motion: Records, step_s: float, is_example: np.ndarray) -> None:
    for span in spans:
        for i in range(span.stop - span.first):
            seconds = min(_EVERY_M / (abs(motion[span.out + i, 1].line_speed) + 1e-9), _EVERY_S)
            is_example[span.out + i] = (span.step + i) % max(
                round(max(seconds, _LEAST_APART_S) / step_s), 1
            ) == 0


def _newest(*parts: Arrays) -> Arrays:
    """By cell, block and lot, and of each cell in each block only the last few."""
    joined = {n: np.concatenate([part[n] for part in parts]) for n in ("cells", "blocks", "values")}
    order = np.lexsort((joined["values"][:, LOT], joined["blocks"], joined["cells"]))
    keys, blocks = joined["cells"][order], joined["blocks"][order]
    is_kept = keys != 0
    is_kept[:-KEPT] &= (keys[:-KEPT] != keys[KEPT:]) | (blocks[:-KEPT] != blocks[KEPT:])
    return {name: values[order[is_kept]] for name, values in joined.items()}


@inlined
def state_of(motion: Records, headings: Floats, out: int, trend_s: float, into: Floats) -> None:
    """Fill the columns before the residuals. A straight road's heading is its last axis."""
    across, along = motion[out, 0], motion[out, 1]
    into[X], into[Y], into[SPEED] = across.position, along.position, along.recent_speed
    into[EAST], into[NORTH] = (headings[out, 0], headings[out, 1]) if len(headings) else (0.0, 1.0)
    into[SIDEWAYS], into[GAINING] = acceleration(across, trend_s), acceleration(along, trend_s)
    into[LOT] = (7.3 * into[X] + 3.1 * into[Y]) % 1


@inlined
def anywhere_key(state: Floats, band: int) -> int:
    """It is negative, and so no cell of the map has it."""
    key = 2 * band + (state[SPEED] < -1)
    for column in (SIDEWAYS, GAINING):
        key = 3 * key + (state[column] > -_CLEAR_M_S2) + (state[column] > _CLEAR_M_S2)
    return -1 - key


@inlined
def band_of(state: Floats) -> float:
    return min(math.sqrt(abs(state[SPEED])) / cells.BAND_ROOT_M_S, cells.BANDS - 1.0)


@allocating_kernel
def _examples(
    stretches: Records,
    given: tuple[Records, Floats, Floats, np.ndarray],
    steps: Ints,
    step_s: float,
    trend_s: float,
) -> tuple[Ints, Ints, Floats]:
    """From the longest horizon's stretches: each example's two cells, block and values."""
    (motion, headings, later, is_example), count = given, 0
    for stretch in stretches:
        count += is_example[stretch.out : stretch.out + stretch.count].sum()
    keys, blocks = np.zeros((count, 2), np.int64), np.empty(count, np.int64)
    values, done = np.empty((count, RESIDUALS + 2 * len(steps))), 0
    for stretch in stretches:
        for out in range(stretch.out, stretch.out + stretch.count):
            if not is_example[out]:
                continue
            own = values[done]
            state_of(motion, headings, out, trend_s, own)
            for h, ahead in enumerate(steps):
                row = stretch.known_at + out - stretch.out - steps[-1] + ahead
                moved = into_frame(
                    later[row, 0] - own[X], later[row, 1] - own[Y], own[EAST], own[NORTH]
                )
                for axis in range(2):
                    own[RESIDUALS + 2 * h + axis] = (
                        moved[axis] - ahead * step_s * motion[out, axis].speed
                    )
            if np.isfinite(own.sum()):
                keys[done, 0] = anywhere_key(own, round(band_of(own)))
                if len(headings) and motion[out, 1].direction:
                    keys[done, 1] = cells.nearest_key(cells.pass_of(motion, headings, out, trend_s))
            blocks[done], done = stretch.block, done + 1
    return keys, blocks, values
