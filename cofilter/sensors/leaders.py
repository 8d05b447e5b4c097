"""Where the vehicles ahead really are, and who they are."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from cofilter.ingest.tracks import ngsim
from cofilter.ingest.tracks.heading import bearings
from cofilter.ingest.tracks.store import TrackStore
from cofilter.sensors.nearest import nearest_ahead
from cofilter.support.indexing import ranges

_COLUMNS = ["x_m", "y_m", "preceding", "space_headway_m"]
_NORTH, _SOUTH = 2, 4
_VEHICLE_0 = -(2**40)
# A headway that changes faster than this, plus a metre, is another vehicle's.
_FASTEST_CLOSING_M_S = 15.0


@dataclass
class Ahead:
    positions: np.ndarray  # (rows, L, coordinates); NaN without one. A straight road has y alone.
    senders: np.ndarray  # (rows, L); 0 without a leader
    named: bool  # whether senders are vehicles' ids, rather than numbers within each track


def as_sender(store: TrackStore, keys: Any) -> Any:
    """Vehicles' keys as senders. There 0 is nobody, so a vehicle 0 that leads gets another."""
    zero_leads = store.manifest.get("zero_leads", False)
    return np.where(keys == 0, _VEHICLE_0 * zero_leads, np.where(keys == -1, 0, keys))


def vehicles_ahead(store: TrackStore, partition: int, count: int) -> Ahead:
    """From the leader's own track if the data hold it, else from the headway. The chain goes on
    only through vehicles whose tracks are there. Data that tell of no leader are searched.
    """
    axes = slice(0 if store.road == "any" else 1, 2)
    tracks = store.tracks_in(partition)
    owner = np.repeat(tracks.index.to_numpy(), tracks["rows"])
    ahead = (_told if tells_of_leaders(store) else _found)(store, partition, max(count, 1))
    if store.road != "any":
        ahead.positions[~store.straight[owner]] = np.nan
    ahead.positions, ahead.senders = ahead.positions[:, :count, axes], ahead.senders[:, :count]
    ahead.senders[np.isnan(ahead.positions[..., -1])] = 0
    return ahead


@lru_cache(maxsize=1)
def tells_of_leaders(store: TrackStore) -> bool:
    parts = (store.read(partition, _COLUMNS) for partition in store.partitions)
    return any(column.any() for rows in parts for column in _road_columns(store, rows)[1:])


def _found(store: TrackStore, partition: int, count: int) -> Ahead:
    positions, tracks = nearest_ahead(store, partition, count)
    keys = store.index.key.to_numpy()[tracks]
    return Ahead(positions, np.where(keys == 0, _VEHICLE_0, keys), named=True)


def _told(store: TrackStore, partition: int, count: int) -> Ahead:
    tracks = store.tracks_in(partition)
    rows = store.read(partition, [*_COLUMNS, "time_s", "direction"])
    owner = np.repeat(tracks.index.to_numpy(), tracks["rows"])
    place, preceding, headway = _road_columns(store, rows)
    heading = _heading(store, tracks, rows, place)
    finder = _finder(store) if "preceding" in rows.column_names else None
    shape = (len(place), count)
    ahead = Ahead(np.full((*shape, 2), np.nan), np.zeros(shape, dtype=np.int64), bool(finder))
    for rank in range(count if finder else 1):
        reckoned = place + heading * np.where(headway > 0, headway, np.nan)[:, None]
        senders = preceding if finder else _senders_by_headway(headway, owner, store.step_s)
        if finder:
            place, preceding, headway = finder.rows_of(owner, preceding, rows["time_s"].to_numpy())
            reckoned = np.where(np.isnan(place), reckoned, place)
        ahead.positions[:, rank], ahead.senders[:, rank] = reckoned, senders
    return ahead


def _road_columns(store: TrackStore, rows: pa.Table) -> list[np.ndarray]:
    x, y, preceding, headway = (
        rows[name].fill_null(-1).to_numpy() if name in rows.column_names else np.full(len(rows), -1)
        for name in _COLUMNS
    )
    return [np.column_stack([x, y]), as_sender(store, preceding), np.maximum(headway, 0)]


def _heading(
    store: TrackStore, tracks: pd.DataFrame, rows: pa.Table, place: np.ndarray
) -> np.ndarray:
    """Unit vectors from the track so far. NaN while unclear, or off a straight road."""
    if store.road == "any":
        found = bearings(place.T.copy(), np.append(tracks.offset, len(place))).T
        return np.where(found.any(axis=1, keepdims=True), found, np.nan)
    y = place[:, 1]
    moved = y - np.repeat(y[tracks.offset], tracks["rows"])
    heading = np.where(np.abs(moved) > 2, np.sign(moved), np.nan)
    if "direction" in rows.column_names and pa.types.is_integer(rows["direction"].type):
        told = rows["direction"].fill_null(0).to_numpy()
        heading = np.select([told == _NORTH, told == _SOUTH, told > 0], [1, -1, np.nan], heading)
    one_way = tracks.site.isin([*ngsim.FREEWAYS, ngsim.SIMULATED]).to_numpy()
    return np.outer(np.where(np.repeat(one_way, tracks["rows"]), 1.0, heading), [0, 1])


def _senders_by_headway(headway: np.ndarray, owner: np.ndarray, step_s: float) -> np.ndarray:
    changes = np.abs(np.diff(headway, prepend=0)) > 1 + _FASTEST_CLOSING_M_S * step_s
    so_far = np.cumsum(changes)
    return 1 + so_far - so_far[np.searchsorted(owner, owner)]


class _Finder:
    """Finds the row of a vehicle at an instant, in whichever partition it lies."""

    def __init__(self, store: TrackStore) -> None:
        self._store = store
        index = store.index
        index = index.assign(
            road=store.recordings,
            key=as_sender(store, index.key),
            end_s=index.start_s + (index["rows"] - 1) * store.step_s,
        )
        self._road = index.road.to_numpy()
        index = index.sort_values(["road", "key", "start_s"])
        clashes = index.start_s <= index.groupby(["road", "key"]).end_s.shift()
        shared = clashes.groupby([index.road, index.key]).transform("any")
        self._tracks = index[~shared]  # An id that two vehicles hold at once names neither.

    def rows_of(
        self, owner: np.ndarray, wanted: np.ndarray, time_s: np.ndarray
    ) -> list[np.ndarray]:
        """The road columns of vehicle `wanted` at `time_s`. The position is NaN if it is absent."""
        found = [np.full((len(owner), 2), np.nan), np.zeros_like(wanted), np.zeros(len(owner))]
        starts = np.flatnonzero(
            (np.diff(owner, prepend=-1) != 0) | (np.diff(wanted, prepend=0) != 0)
        )
        spells = pd.DataFrame(
            {
                "road": self._road[owner[starts]],
                "key": wanted[starts],
                "first": starts,
                "length": np.diff(starts, append=len(owner)),
            }
        )
        pairs = spells[spells.key != 0].merge(self._tracks, on=["road", "key"])
        pairs = pairs[time_s[pairs["first"]] < pairs.end_s + self._store.step_s]
        for partition, part in pairs.groupby("partition"):
            lengths = part.length.to_numpy()
            pair = np.repeat(np.arange(len(part)), lengths)
            mine = ranges(part["first"], lengths)
            steps = np.rint((time_s[mine] - part.start_s.to_numpy()[pair]) / self._store.step_s)
            inside = (steps >= 0) & (steps < part["rows"].to_numpy()[pair])
            mine, theirs = mine[inside], (part.offset.to_numpy()[pair] + steps)[inside].astype(int)
            rows = self._store.read(partition, [*_COLUMNS, "time_s"])
            apart_s = np.abs(rows["time_s"].to_numpy()[theirs] - time_s[mine])
            same_instant = apart_s < 0.2 * self._store.step_s
            for into, column in zip(found, _road_columns(self._store, rows), strict=True):
                into[mine[same_instant]] = column[theirs[same_instant]]
        return found


_finder = lru_cache(maxsize=1)(_Finder)
