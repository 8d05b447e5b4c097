"""The cells in which passes are pooled: by place, by heading and by speed.

A cell is long and narrow, and lies along the middle of its sector of headings, so that it tells
lanes apart. It holds the sums of a small regression, of constant velocity's residual on the
place, velocity and acceleration. All are on the map's axes, so that a heading's noise cancels.
"""

import math
from typing import NamedTuple

import numpy as np

from cofilter.fleet.forecast.motion import acceleration
from cofilter.support.compiled import Floats, Ints, Records, inlined
from cofilter.support.geometry import into_frame, onto_map
from cofilter.support.indexing import table_of

SECTORS = 12
LENGTH_M, WIDTH_M = 8.0, 2.0
# Speed bands are even in the root of the speed, as a crawl and a halt differ more than two paces.
BAND_ROOT_M_S = 1.2
BANDS = 8
# The regressors are a one, and the two coordinates of the place, velocity and acceleration.
REGRESSORS = 7
# A key holds a cell's numbers along and across in this many bits each. That reaches 130,000 km
# from the origin.
_BITS = 27
_MASK = (1 << _BITS) - 1
_ANGLES = 2 * np.pi * (np.arange(SECTORS) + 0.5) / SECTORS
EAST, NORTH = np.sin(_ANGLES), np.cos(_ANGLES)


class Pass(NamedTuple):
    """A vehicle at one step, on the map."""

    x: float
    y: float
    x_speed: float
    y_speed: float
    x_acceleration: float
    y_acceleration: float
    sector: float  # These two are in units of cells, whose middles lie at whole numbers.
    band: float
    speed: float


def cell_shape(horizons: int) -> tuple[int, int]:
    """A cell's rows are the regressors. Its columns are those again, then the residuals' x and y
    for each horizon. A last row holds the residuals' squares and, in the first columns, their
    products.
    """
    return REGRESSORS + 2, REGRESSORS + 2 * horizons


@inlined
def pass_of(motion: Records, headings: Floats, out: int, trend_s: float) -> Pass:
    across, along = motion[out, 0], motion[out, 1]
    sideways, ahead = acceleration(across, trend_s), acceleration(along, trend_s)
    x_acceleration, y_acceleration = onto_map(sideways, ahead, headings[out, 0], headings[out, 1])
    angle, speed = math.atan2(headings[out, 0], headings[out, 1]), max(along.recent_speed, 0.0)
    return Pass(
        across.position,
        along.position,
        across.velocity,
        along.velocity,
        x_acceleration,
        y_acceleration,
        (angle / (2 * math.pi) * SECTORS - 0.5) % SECTORS,
        min(math.sqrt(speed) / BAND_ROOT_M_S, BANDS - 1.0),
        speed,
    )


@inlined
def on_grid(seen: Pass, sector: int) -> tuple[float, float]:
    """Its place along and across a sector's grid, in units of cells."""
    across, along = into_frame(seen.x, seen.y, EAST[sector], NORTH[sector])
    return along / LENGTH_M, across / WIDTH_M


@inlined
def from_middle(seen: Pass, sector: int, along: int, across: int) -> tuple[float, float]:
    """Its place on the map, less the middle of this cell."""
    exact = on_grid(seen, sector)
    ahead, aside = (exact[0] - along) * LENGTH_M, (exact[1] - across) * WIDTH_M
    return onto_map(aside, ahead, EAST[sector], NORTH[sector])


@inlined
def key_of(sector: int, band: int, along: int, across: int) -> int:
    """It is never 0."""
    return (((1 + sector * BANDS + band) << _BITS | along & _MASK) << _BITS) | across & _MASK


@inlined
def nearest(seen: Pass) -> tuple[int, int, int, int]:
    """The sector, band, and places along and across of the cell that it lies in."""
    sector = round(seen.sector) % SECTORS
    along, across = on_grid(seen, sector)
    return sector, round(seen.band), round(along), round(across)


@inlined
def nearest_key(seen: Pass) -> int:
    return key_of(*nearest(seen))


@inlined
def around(seen: Pass, corner: int) -> tuple[tuple[int, int, int, int], float]:
    """One of the sixteen cells around a vehicle, and its weight by nearness."""
    sector, by_sector = side(seen.sector, corner & 1)
    band, by_band = side(seen.band, corner >> 1 & 1)
    exact = on_grid(seen, sector % SECTORS)
    along, by_along = side(exact[0], corner >> 2 & 1)
    across, by_across = side(exact[1], corner >> 3 & 1)
    return (sector % SECTORS, band, along, across), by_sector * by_band * by_along * by_across


@inlined
def side(exact: float, is_above: int) -> tuple[int, float]:
    """The whole number below or above, and its weight in an interpolation."""
    below = math.floor(exact)
    return (below + 1, exact - below) if is_above else (below, 1 - (exact - below))


@inlined
def last_before(keys: Ints, first: int, stop: int, key: int) -> int:
    """The last place in this sorted range with a smaller key, or else `first - 1`."""
    while first < stop:
        middle = (first + stop) >> 1
        first, stop = (middle + 1, stop) if keys[middle] < key else (first, middle)
    return first - 1


def with_table(fitted: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Entries that are sorted by their "cells" get a hash "table" of those, and their "ranges"."""
    if "table" not in fitted:
        distinct, firsts = np.unique(fitted["cells"], return_index=True)
        fitted["table"], places = table_of(distinct)
        fitted["ranges"] = np.zeros((len(fitted["table"]), 2), np.int64)
        fitted["ranges"][places] = np.c_[firsts, np.append(firsts, len(fitted["cells"]))[1:]]
    return fitted


def middles(keys: Ints) -> tuple[Floats, Floats, Floats]:
    """Each cell's x and y on the map, and its sector's heading in degrees."""
    sector, half = ((keys >> 2 * _BITS) - 1) // BANDS, 1 << _BITS - 1
    along, across = ((((keys >> shift) + half) & _MASK) - half for shift in (_BITS, 0))
    x, y = onto_map(across * WIDTH_M, along * LENGTH_M, EAST[sector], NORTH[sector])
    return x, y, np.degrees(_ANGLES[sector])
