"""Writing passes into cells, and reading from the cells around a vehicle where it will go."""

from typing import NamedTuple

import numpy as np

from cofilter.fleet.paths import cells
from cofilter.fleet.paths.cells import BANDS, REGRESSORS, Pass
from cofilter.predictors.clock import BLOCK_BITS, Blocks
from cofilter.support.compiled import Floats, Ints, Record, Records, allocating_kernel, inlined
from cofilter.support.geometry import into_frame
from cofilter.support.indexing import place_of

# A pass weighs the share of a cell that it covers, so a cell counts vehicles rather than rows. A
# vehicle at rest counts as if it crept at this speed.
_CREEP_M_S = 0.5
# Each slope is held at zero as if by one vehicle this far off: in m, m/s and m/s^2.
_PLACE_M, _SPEED_M_S, _ACCELERATION_M_S2 = 3.0, 0.5, 0.5
_DOUBTS = np.repeat([_PLACE_M, _SPEED_M_S, _ACCELERATION_M_S2], 2) ** 2
# A forecast counts half where this many vehicles' worth of passes lie around.
_HALF_TRUSTED = 0.05
# The variance starts as the filter's, with the weight of this many vehicles.
_PRIOR_VEHICLES = 0.3
_SQUARES, _PRODUCTS = REGRESSORS, REGRESSORS + 1


class Learned(NamedTuple):
    """What both kernels read of the rows."""

    motion: Records  # (outputs, 2) of Motion
    headings: Floats  # (outputs, 2)
    steps: Ints  # (horizons,)
    step_s: float
    trend_s: float  # The line's newer half is this much more recent than the line.


class Map(NamedTuple):
    """The running totals of each cell, with an entry for each block that added to it."""

    table: Ints  # a hash table of the cells' keys
    ranges: Ints  # (places, 2): each one's first entry, and the end of its entries
    blocks: Ints  # (entries,): the key of the block after which the total holds
    totals: Floats  # (entries, *cell_shape)


class Guidance(Record):
    trust: float  # It is 0 where no vehicle has passed, and near 1 where many have.


@allocating_kernel
def cells_passed(stretches: Records, given: Learned) -> tuple[Ints, Ints]:
    """For each forecast of these stretches: its cell's key, or 0 without one, and its block."""
    count = 0
    for stretch in stretches:
        count += stretch.count
    keys, blocks, done = np.zeros(count, np.int64), np.empty(count, np.int64), 0
    for stretch in stretches:
        for out in range(stretch.out, stretch.out + stretch.count):
            if given.motion[out, 1].direction:
                seen = cells.pass_of(given.motion, given.headings, out, given.trend_s)
                keys[done] = cells.nearest_key(seen)
            blocks[done], done = stretch.block, done + 1
    return keys, blocks


@allocating_kernel
def add_passes(
    stretches: Records, given: Learned, measured: Floats, entries: Ints, sums: Floats
) -> None:
    """The stretches are of the longest horizon. `entries` says where each forecast is added."""
    values, done = np.empty(sums.shape[2]), 0
    for stretch in stretches:
        for i in range(stretch.count):
            entry, done = entries[done], done + 1
            if entry < 0:
                continue
            seen = cells.pass_of(given.motion, given.headings, stretch.out + i, given.trend_s)
            sector, _, along, across = cells.nearest(seen)
            values[0] = 1.0
            values[1], values[2] = cells.from_middle(seen, sector, along, across)
            for place in range(2, 6):
                values[1 + place] = seen[place]
            weight = min(1.0, (seen.speed + _CREEP_M_S) * given.step_s / cells.LENGTH_M)
            total = sums[entry]
            for h, steps in enumerate(given.steps):
                row, lead_s = stretch.known_at + i - given.steps[-1] + steps, steps * given.step_s
                x = values[REGRESSORS + 2 * h] = measured[row, 0] - seen.x - lead_s * seen.x_speed
                y = measured[row, 1] - seen.y - lead_s * seen.y_speed
                values[REGRESSORS + 2 * h + 1] = y
                total[_SQUARES, REGRESSORS + 2 * h] += weight * x * x
                total[_SQUARES, REGRESSORS + 2 * h + 1] += weight * y * y
                total[_PRODUCTS, REGRESSORS + 2 * h] += weight * x * y
            for a in range(REGRESSORS):
                for b in range(len(values)):
                    total[a, b] += weight * values[a] * values[b]


class Guided(NamedTuple):
    """What `follow_paths` fills. The first two come with those of constant velocity."""

    moves: Floats  # (outputs, horizons, 2), like the next
    variances: Floats
    guidance: Records  # (outputs,) of Guidance


@allocating_kernel
def follow_paths(spans: Records, blocks: Blocks, given: Learned, known: Map, into: Guided) -> None:
    """A forecast reads the totals of earlier blocks of its road."""
    local, work = np.empty(known.totals.shape[1:]), np.empty((2, known.totals.shape[2]))
    flat = local.reshape(-1), known.totals.reshape(len(known.totals), local.size)
    for span in spans:
        for i in range(span.stop - span.first):
            out = span.out + i
            into.guidance[out].trust = 0.0
            if given.motion[out, 1].direction:
                seen = cells.pass_of(given.motion, given.headings, out, given.trend_s)
                if _gather(seen, blocks.keys[blocks.of_row[span.first + i]], known, local, flat):
                    _regress(seen, local, work[0], work[1])
                    _guide(local, given, out, into)


@inlined
def _gather(
    seen: Pass, block: int, known: Map, local: Floats, flats: tuple[Floats, Floats]
) -> bool:
    """Sum the sixteen cells around a vehicle, each weighted by its nearness, with their places
    taken from the vehicle's own. Returns whether there was any.
    """
    (flat, totals), is_known = flats, False
    for corner in range(16):
        (sector, band, along, across), weight = cells.around(seen, corner)
        place = place_of(known.table, cells.key_of(sector, min(band, BANDS - 1), along, across))
        first, stop = known.ranges[place, 0], known.ranges[place, 1]
        entry = cells.last_before(known.blocks, first, stop, block)
        if entry < first or (known.blocks[entry] + 1) >> BLOCK_BITS != block >> BLOCK_BITS:
            continue
        if not is_known:
            flat[:], is_known = 0.0, True
        total = known.totals[entry]
        source = totals[entry]
        for a in range(len(flat)):
            flat[a] += weight * source[a]
        # With p a place in the cell and d the vehicle's, these turn sums of p into sums of p - d.
        offsets = cells.from_middle(seen, sector, along, across)
        for axis in range(2):
            shift = weight * offsets[axis]
            for b in range(local.shape[1]):
                local[1 + axis, b] -= shift * total[0, b]
            for a in range(REGRESSORS):
                local[a, 1 + axis] -= shift * total[a, 0]
            for other in range(2):
                local[1 + axis, 1 + other] += shift * offsets[other] * total[0, 0]
    return is_known and local[0, 0] > 1e-9


@inlined
def _regress(seen: Pass, local: Floats, own: Floats, forecast: Floats) -> None:
    """Gaussian elimination of the regressors. It leaves the residuals' residual squares in their
    rows, and in row 0, the forecast residual at the vehicle's own values.
    """
    for a, value in enumerate((1.0, 0.0, 0.0, seen[2], seen[3], seen[4], seen[5])):
        own[a] = value
    forecast[:], count = 0.0, local[0, 0]
    for a in range(1, REGRESSORS):
        local[a, a] += _DOUBTS[a - 1] * _PRIOR_VEHICLES
    for a in range(REGRESSORS):
        inverse = 1 / local[a, a]
        for b in range(REGRESSORS, local.shape[1], 2):
            x, y = local[a, b], local[a, b + 1]
            local[_SQUARES, b] -= inverse * x * x
            local[_SQUARES, b + 1] -= inverse * y * y
            local[_PRODUCTS, b] -= inverse * x * y
            forecast[b] += own[a] * inverse * x
            forecast[b + 1] += own[a] * inverse * y
        for later in range(a + 1, REGRESSORS):
            factor = local[a, later] * inverse
            own[later] -= factor * own[a]
            for b in range(later, local.shape[1]):
                local[later, b] -= factor * local[a, b]
    for b in range(REGRESSORS, local.shape[1]):
        local[0, b] = forecast[b]
    local[0, 0] = count


@inlined
def _guide(local: Floats, given: Learned, out: int, into: Guided) -> None:
    count, east, north = local[0, 0], given.headings[out, 0], given.headings[out, 1]
    trust = into.guidance[out].trust = count / (count + _HALF_TRUSTED)
    for h in range(len(given.steps)):
        b = REGRESSORS + 2 * h
        residual = into_frame(
            local[0, b], local[0, b + 1], given.headings[out, 0], given.headings[out, 1]
        )
        xx, yy, xy = local[_SQUARES, b], local[_SQUARES, b + 1], local[_PRODUCTS, b]
        along = east * east * xx + 2 * east * north * xy + north * north * yy
        for axis, squares in enumerate((xx + yy - along, along)):
            into.moves[out, h, axis] += trust * residual[axis]
            prior = _PRIOR_VEHICLES * into.variances[out, h, axis]
            into.variances[out, h, axis] = (max(squares, 0.0) + prior) / (count + _PRIOR_VEHICLES)
