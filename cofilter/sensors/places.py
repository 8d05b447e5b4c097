"""Where an external sensor stands, and which vehicles it sees."""

from functools import lru_cache

import numpy as np
import pandas as pd

from cofilter.ingest.tracks.degrees import Projection
from cofilter.ingest.tracks.store import TrackStore
from cofilter.sensors.nearest import Company, company_of
from cofilter.settings import External
from cofilter.support.compiled import Floats, Ints, allocating_kernel, inlined
from cofilter.support.geometry import into_frame

# Vehicles are counted in squares of this size, and a place's count is that of the squares around
# it, weighted by a bell of this width. The busiest of this many squares are compared.
_SQUARE_M, _AROUND_M, _CANDIDATES = 5.0, 15.0, 2000
# Each vehicle blocks the view like a car of half this width and length.
_HALF_SIZE_M = (0.9, 2.25)


def place_of(sensor: External, store: TrackStore, site: str) -> Floats:
    """On the file's axes, in metres."""
    if sensor.x is None or sensor.y is None:
        return _busiest_points(TrackStore(store.folder))[site]
    if centre := store.manifest.get("projection"):
        return Projection(*centre).metres(np.array([sensor.y]), np.array([sensor.x]))[0]
    return np.array([sensor.x, sensor.y]) * store.manifest.get("metres_per_unit", 1.0)


def as_in_file(place: Floats, store: TrackStore) -> list[float]:
    """x and y in the file's own unit. In degrees, x is the longitude."""
    if centre := store.manifest.get("projection"):
        return [round(v.item(), 7) for v in Projection(*centre).degrees(place[None])[::-1]]
    return (place / store.manifest.get("metres_per_unit", 1.0)).round(2).tolist()


@lru_cache(maxsize=1)
def _busiest_points(store: TrackStore) -> dict[str, Floats]:
    """By site, the place that most vehicles pass. A queue counts no more than flowing traffic."""
    passes = []
    for partition in store.partitions:
        tracks = store.tracks_in(partition)
        column, row = np.floor(store.positions(partition) / _SQUARE_M)
        visits = pd.DataFrame({"track": tracks.index.repeat(tracks["rows"]), "x": column, "y": row})
        visits = visits.drop_duplicates()
        passes.append(
            visits.assign(site=tracks.site[visits.track].to_numpy())
            .groupby(["site", "x", "y"])
            .size()
        )
    found = {}
    for site, counts in pd.concat(passes).groupby(level=[0, 1, 2]).sum().groupby(level=0):
        counts = counts.nlargest(_CANDIDATES)
        squares = (np.array(counts.index.droplevel(0).tolist()) + 0.5) * _SQUARE_M
        apart = np.linalg.norm(squares[:, None] - squares, axis=-1)
        found[str(site)] = squares[(np.exp(-0.5 * (apart / _AROUND_M) ** 2) @ counts).argmax()]
    return found


def in_view(sensor: External, store: TrackStore, partition: int) -> np.ndarray:
    """For each of a partition's rows, whether the sensor sees the vehicle."""
    store, tracks = TrackStore(store.folder), store.tracks_in(partition)
    if not (sensor.range or sensor.occlusion):
        return np.ones(tracks["rows"].sum(), bool)
    sites, numbers = np.unique(store.index.site, return_inverse=True)
    places = np.array([place_of(sensor, store, site) for site in sites])[numbers]
    if not sensor.occlusion:
        own = places[tracks.index].repeat(tracks["rows"], axis=0)
        return np.hypot(*(store.positions(partition) - own.T)) <= sensor.range
    company, own_rows = company_of(store, partition)
    company = company._replace(positions=company.positions - places[company.track].T)
    distances = np.hypot(*company.positions)
    near = np.flatnonzero(distances <= (sensor.range or np.inf) + _HALF_SIZE_M[1])
    is_seen = distances[:own_rows] <= (sensor.range or np.inf)
    _hide(company, near[np.argsort(company.ticks[near], kind="stable")], is_seen)
    return is_seen


@allocating_kernel
def _hide(company: Company, near: Ints, is_seen: np.ndarray) -> None:
    """`near` are rows in the order of their ticks. The sensor stands at the origin."""
    ticks, first = company.ticks[near], 0
    while first < len(near):
        stop = np.searchsorted(ticks, ticks[first], side="right")
        for row in near[first:stop]:
            for other in near[first:stop]:
                if row < len(is_seen) and is_seen[row] and other != row:
                    is_seen[row] = not _blocks(company, other, row)
        first = stop


@inlined
def _blocks(company: Company, other: int, row: int) -> bool:
    """Whether the line of sight crosses the other's outline. A sensor looks over one below it."""
    (x, y), (east, north) = company.positions[:, other], company.headings[:, other]
    north = north if east or north else 1.0
    start = into_frame(-x, -y, east, north)
    way = into_frame(company.positions[0, row], company.positions[1, row], east, north)
    enters, leaves = -np.inf, np.inf
    for axis in range(2):
        half = _HALF_SIZE_M[axis]
        one, two = (-half - start[axis]) / way[axis], (half - start[axis]) / way[axis]
        enters, leaves = max(enters, min(one, two)), min(leaves, max(one, two))
    return 0 < enters < min(leaves, 1.0)
