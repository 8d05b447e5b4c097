"""Who drives ahead of whom, from recorded positions alone, as a vehicle's radar would find it."""

import math
from typing import NamedTuple

import numpy as np

from cofilter.ingest.tracks.heading import bearings
from cofilter.ingest.tracks.store import TrackStore
from cofilter.support.compiled import Floats, Ints, allocating_kernel, inlined
from cofilter.support.geometry import offset_on_arc
from cofilter.support.indexing import ranges

# A radar sees this far. The search looks through squares of the map of this size.
_FARTHEST_M = 100.0
# A vehicle is in the same path within half a lane. Anything nearer than 2 m is its own echo.
_PATH_M, _NEAREST_M = 1.8, 2.0
# The cosine between the headings must be above this, which no oncoming or crossing vehicle's is.
_SAME_WAY = 0.6
# Vehicles are looked for this often. In between, each keeps those that it found.
_SEARCH_S = 0.5


class Company(NamedTuple):
    """The tracks that share a road and a time with a partition's, laid end to end."""

    positions: Floats  # (2, rows), like the next
    headings: Floats
    ticks: Ints  # (rows,), like the next two. Different recordings share none.
    left: Ints  # the rows from each to the end of its track
    track: Ints  # its row in the store's index


def nearest_ahead(store: TrackStore, partition: int, count: int) -> tuple[Floats, Ints]:
    """Positions (rows, count, 2), NaN without a leader; and their rows in the index, or -1."""
    company, own_rows = company_of(store, partition)
    every = max(1, round(_SEARCH_S / store.step_s))
    searched = np.flatnonzero(company.ticks % every == 0)
    columns, rows = np.floor(company.positions[:, searched] / _FARTHEST_M).astype(np.int64)
    order = np.lexsort((rows, columns, company.ticks[searched]))
    found = np.full((own_rows, count), -1)
    _search(company, searched[order], (columns[order] << 32) + rows[order], every, found)
    positions = np.where(found[..., None] < 0, np.nan, company.positions.T[found])
    return positions, np.where(found < 0, -1, company.track[found])


def company_of(store: TrackStore, partition: int) -> tuple[Company, int]:
    """The partition's own rows come first, and their number is given too."""
    index = store.index
    recording = store.recordings
    opened_s = index.start_s.groupby(recording).transform("min")
    first = np.rint((index.start_s - opened_s) / store.step_s).astype(np.int64)
    end, is_own = first + index["rows"], index.partition == partition
    matters = (end > first.where(is_own).groupby(recording).transform("min")) & (
        first < end.where(is_own).groupby(recording).transform("max")
    )
    numbers = sorted(set(index.partition[matters]), key=lambda number: number != partition)
    parts = [index[matters & (index.partition == number)] for number in numbers]
    positions = np.hstack(
        [
            store.positions(number)[:, ranges(tracks.offset, tracks["rows"].to_numpy())]
            for number, tracks in zip(numbers, parts, strict=True)
        ]
    )
    chosen = np.concatenate([tracks.index for tracks in parts])
    lengths, every = index["rows"].to_numpy()[chosen], max(1, round(_SEARCH_S / store.step_s))
    ticks = ranges((first + (recording.to_numpy() * every << 32)).to_numpy()[chosen], lengths)
    positions, bounds = np.ascontiguousarray(positions), np.cumsum([0, *lengths])
    left = np.repeat(lengths, lengths) - ranges(0, lengths)
    company = Company(positions, bearings(positions, bounds), ticks, left, chosen.repeat(lengths))
    return company, int(index["rows"][is_own].sum())


@allocating_kernel
def _search(company: Company, searched: Ints, squares: Ints, every: int, found: Ints) -> None:
    """`searched` are rows by their tick, and then by their `squares`."""
    ticks, first = company.ticks[searched], 0
    distances, nearest = np.empty(found.shape[1] + 1), np.empty(found.shape[1] + 1, np.int64)
    while first < len(searched):
        stop = np.searchsorted(ticks, ticks[first], side="right")
        for own in range(first, stop):
            row, distances[:], nearest[:] = searched[own], math.inf, -1
            if row >= len(found):
                continue
            for column in (-1, 0, 1):
                middle = squares[own] + (column << 32)
                low = np.searchsorted(squares[first:stop], middle - 1)
                high = np.searchsorted(squares[first:stop], middle + 2)
                for other in searched[first + low : first + high]:
                    _insert(_distance_ahead(company, row, other), other, distances, nearest)
            for rank in range(found.shape[1]):
                if nearest[rank] >= 0:
                    for k in range(min(every, company.left[row], company.left[nearest[rank]])):
                        found[row + k, rank] = nearest[rank] + k
        first = stop


@inlined
def _distance_ahead(company: Company, row: int, other: int) -> float:
    """It is infinite unless the other is ahead in the same path. One that has not yet moved is
    taken to face the same way.
    """
    (x, y), (east, north) = (company.positions[0], company.positions[1]), company.headings[:, row]
    its_east, its_north = company.headings[0, other], company.headings[1, other]
    is_facing = east * its_east + north * its_north > _SAME_WAY or not (its_east or its_north)
    if not (is_facing and (east or north)):
        return math.inf
    moved = x[other] - x[row], y[other] - y[row]
    aside, ahead = offset_on_arc(*moved, east + its_east, north + its_north)
    return ahead if abs(aside) < _PATH_M and _NEAREST_M < ahead < _FARTHEST_M else math.inf


@inlined
def _insert(distance: float, row: int, distances: Floats, rows: Ints) -> None:
    """Keep the nearest in order. The last place takes what falls out."""
    place = len(rows) - 1
    while place and distance < distances[place - 1]:
        distances[place], rows[place] = distances[place - 1], rows[place - 1]
        place -= 1
    distances[place], rows[place] = distance, row
