"""Paths belong to one site and origin. This reads them back, and says whether they fit a scene."""

from dataclasses import replace

import numpy as np

from cofilter.fleet.model.design import Design
from cofilter.fleet.model.knowledge import Knowledge
from cofilter.fleet.paths import cells
from cofilter.predictors.clock import BLOCK_BITS, road_of
from cofilter.support.compiled import Floats
from cofilter.support.geometry import into_frame
from cofilter.support.storage import Arrays

# Driving follows a path if one runs within half a lane of it, and within about 25° of its heading.
_BESIDE_M, _SAME_WAY = 1.5, 0.9
# Of the driving near a site's paths, at least this share follows them. On the site that they were
# learned on, nearly all does.
_NEAR_M, _MOST_FOLLOWING = 30.0, 0.85


def mean_passes(paths: Arrays) -> Arrays:
    """Each cell's mean place, heading and speed."""
    vehicles = paths["sums"][:, 0, 0]
    x, y, x_speed, y_speed = (paths["sums"][:, 0, 1:5] / vehicles[:, None]).T
    middle_x, middle_y, sector_deg = cells.middles(paths["cells"])
    speed = np.hypot(x_speed, y_speed)
    heading = np.where(speed > 1, np.degrees(np.arctan2(x_speed, y_speed)) % 360, sector_deg)
    found = {"road": road_of(paths["blocks"] + 1), "x_m": middle_x + x, "y_m": middle_y + y}
    return found | {"heading_deg": heading, "speed_m_s": speed, "vehicles": vehicles}


def on_roads(design: Design, known: Knowledge, roads: dict[int, int]) -> Knowledge:
    """With only the paths and examples of these roads, each under its new number."""
    for step in known.by_step.keys() & {"paths", "examples"} if design.turns else ():
        entries = known.by_step[step]
        before = road_of(entries["blocks"] + 1)
        kept = np.isin(before, list(roads))
        after = np.array([roads[road] for road in before[kept].tolist()], np.int64)
        moved = {n: a[kept] for n, a in entries.items()} | {"blocks": (after << BLOCK_BITS) - 1}
        known = replace(known, by_step=known.by_step | {step: moved})
    if design.protected and known.protected:
        known = replace(known, protected=on_roads(design.protected, known.protected, roads))
    return known


def is_followed(known: Knowledge, road: int, positions: Floats, headings: Floats) -> bool:
    """Whether this driving, (2, rows) each, keeps to a road's paths. A name is no proof of a site:
    many files have none, and two surveys of one site may differ in their origin.
    """
    from scipy.spatial import KDTree

    passes = mean_passes(known.by_step["paths"])
    own = passes["road"] == road
    places = np.c_[passes["x_m"], passes["y_m"]][own]
    angles = np.radians(passes["heading_deg"][own])
    if not own.any() or not positions.size:
        return False
    distances, nearest = KDTree(places).query(positions.T, k=list(range(1, min(40, own.sum()) + 1)))
    (x, y), (east, north) = (places[nearest] - positions.T[:, None]).T, headings[:, None]
    is_alike = (np.sin(angles[nearest].T) * east + np.cos(angles[nearest].T) * north) > _SAME_WAY
    is_beside = (np.abs(into_frame(x, y, east, north)[0]) < _BESIDE_M) & (
        distances.T < cells.LENGTH_M
    )
    is_near = distances[:, 0] < _NEAR_M
    return bool(
        is_near.any() and (is_alike & is_beside).any(axis=0)[is_near].mean() >= _MOST_FOLLOWING
    )
