"""Where an external sensor stands, and which vehicles it sees."""

import numpy as np
import pandas as pd

from cofilter.experiment import Sensing, Sensor
from cofilter.ingest.tracks.degrees import Projection
from cofilter.ingest.tracks.store import TrackStore
from cofilter.sensors.nearest import Company, company_of
from cofilter.support.compiled import Floats, Ints, allocating_kernel, inlined
from cofilter.support.geometry import into_frame

# A unit stands on a grid of this size, or of a tenth of its range if that is more. One that only
# other vehicles blind is placed as if it had the second number for its range.
_GRID_M, _NEARBY_M = 5.0, 30.0
# This little weight settles a tie, in favour of nearer rows and of those that are seen already.
_TIE = 1e-3
# Each vehicle blocks the view like a car of half this width and length.
_HALF_SIZE_M = (0.9, 2.25)


def placed(sensing: Sensing, store: TrackStore) -> Sensing:
    """With a place at each site for each sensor whose view is limited.

    Those with a stated place come first. Each other one goes where it sees most of the rows that no
    earlier one sees, unless it has a place already from which it sees any.
    """
    units = {one.name: one for one in sensing.externals if one.has_limited_view}
    if not units:
        return sensing
    cell_m = max(1.0, min(one.range_m or _NEARBY_M for one in units.values()) / 15)
    for site, (cells, rows) in _traffic(TrackStore(store.folder), cell_m).items():
        for unit in sorted(units.values(), key=lambda one: one.stated_place is None):
            reach_m, place = unit.range_m or _NEARBY_M, unit.places_m.get(site)
            if unit.stated_place:
                place = _in_metres(unit.stated_place, store)
            elif place is None or np.hypot(*(cells - place).T).min() > reach_m:
                place = _best_place(cells, rows, reach_m)
            rows[np.hypot(*(cells - place).T) <= reach_m] *= _TIE
            units[unit.name] = unit.changed(places_m=unit.places_m | {site: place})
    return sensing.changed(externals=tuple(units.get(one.name, one) for one in sensing.externals))


def _in_metres(place: tuple[float, float], store: TrackStore) -> tuple[float, float]:
    x, y = np.array(place) * store.manifest.get("metres_per_unit", 1.0)
    if centre := store.manifest.get("projection"):
        x, y = Projection(*centre).metres(lat=np.r_[place[1]], lon=np.r_[place[0]])[0]
    return float(x), float(y)


def as_in_file(place: Floats, store: TrackStore) -> list[float]:
    """x and y in the file's own unit. In degrees, x is the longitude."""
    if centre := store.manifest.get("projection"):
        return [round(v.item(), 7) for v in Projection(*centre).degrees(place[None])[::-1]]
    return (place / store.manifest.get("metres_per_unit", 1.0)).round(2).tolist()


def _traffic(store: TrackStore, cell_m: float) -> dict[str, tuple[Floats, Floats]]:
    """By site, the middles of the squares in which vehicles were, and the rows in each."""
    counts = []
    for partition in store.partitions:
        tracks, (x, y) = store.tracks_in(partition), store.positions(partition) // cell_m
        site = pd.Categorical(tracks.site).repeat(tracks["rows"].to_numpy())
        counts.append(
            pd.DataFrame({"site": site, "x": x, "y": y}).groupby(["site", "x", "y"]).size()
        )
    rows = pd.concat(counts).groupby(level=[0, 1, 2]).sum().reset_index(name="rows")
    return {
        str(site): ((own[["x", "y"]].to_numpy() + 0.5) * cell_m, own["rows"].to_numpy() * 1.0)
        for site, own in rows.groupby("site")
    }


def _best_place(cells: Floats, rows: Floats, reach_m: float) -> tuple[float, float]:
    """Each square votes with its rows for the points of the grid that would see it."""
    grid_m, squares = max(_GRID_M, reach_m / 10), cells @ [1, 1j]
    steps = np.arange(-(most := np.ceil(reach_m / grid_m)), most + 1)
    points = grid_m * (np.round(squares / grid_m)[:, None] + (steps[:, None] + 1j * steps).ravel())
    apart = np.abs(points - squares[:, None]) / reach_m
    distinct, which = np.unique(points[sees := apart <= max(1, apart.min())], return_inverse=True)
    best = distinct[np.bincount(which, (rows[:, None] * (1 - _TIE * apart**2))[sees]).argmax()]
    return float(best.real), float(best.imag)


def in_view(sensor: Sensor, store: TrackStore, partition: int) -> np.ndarray:
    """For each of a partition's rows, whether the sensor sees the vehicle."""
    store, tracks = TrackStore(store.folder), store.tracks_in(partition)
    if not sensor.has_limited_view:
        return np.ones(tracks["rows"].sum(), bool)
    sites, numbers = np.unique(store.index.site, return_inverse=True)
    places = np.array([sensor.places_m[site] for site in sites])[numbers]
    if not sensor.occlusion:
        own = places[tracks.index].repeat(tracks["rows"], axis=0)
        return np.hypot(*(store.positions(partition) - own.T)) <= sensor.range_m
    company, own_rows = company_of(store, partition)
    company = company._replace(positions=company.positions - places[company.track].T)
    distances = np.hypot(*company.positions)
    near = np.flatnonzero(distances <= (sensor.range_m or np.inf) + _HALF_SIZE_M[1])
    is_seen = distances[:own_rows] <= (sensor.range_m or np.inf)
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
