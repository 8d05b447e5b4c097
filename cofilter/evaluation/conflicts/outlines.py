"""How large each road user is."""

import numpy as np
import pandas as pd

from cofilter.ingest.tables.schema import loose
from cofilter.ingest.tracks.selection import ROAD_USER
from cofilter.ingest.tracks.store import TrackStore, is_ngsim
from cofilter.support.compiled import Record, Records
from cofilter.support.parquet import plain_frame

# Length and width in metres, where the data give none.
USUAL_M = (4.5, 1.8)
_BY_KIND_M = {"cyclist": (1.8, 0.6), "scooter_rider": (1.2, 0.6)}
_ON_FOOT_M = dict.fromkeys(("pedestrian", "pedestrian_or_cyclist", "static_object"), (0.5, 0.5))
# The columns that hold them. highD's boxes lie along x, so its width is a length.
_COLUMNS = (
    ("lengthm", "widthm"),
    ("length", "width"),
    ("dimensionlength", "dimensionwidth"),
    ("lengthsmoothed", "widthsmoothed"),
    ("width", "height"),
)


class Outline(Record):
    length_m: float
    width_m: float
    behind_m: float  # Its centre lies this far behind its position.
    is_on_foot: float  # Two such have no conflict with each other.


def outlines_in(store: TrackStore, partition: int) -> Records:
    """Of each of the partition's tracks."""
    manifest, tracks = store.manifest, store.tracks_in(partition)
    there = {loose(name): name for name in manifest["columns"]}
    names = next(([*map(there.__getitem__, pair)] for pair in _COLUMNS if {*pair} <= {*there}), [])
    wanted = ["frame", *names, *{ROAD_USER} & {*manifest["columns"]}]
    rows = plain_frame(store.read(partition, wanted))
    by_track = np.repeat(np.arange(len(tracks)), tracks["rows"])
    kinds = pd.Series("", range(len(tracks)))
    if ROAD_USER in rows:
        kinds = rows[ROAD_USER].fillna("").groupby(by_track).agg(lambda own: own.mode()[0])
    sizes = np.array([(_BY_KIND_M | _ON_FOOT_M).get(kind, USUAL_M) for kind in kinds])
    if names:
        given = rows[names].apply(pd.to_numeric, errors="coerce").groupby(by_track).median()
        given *= 1.0 if names[0] == "length_m" else manifest.get("metres_per_unit", 1.0)
        sizes = np.where(given > 0, given, sizes)
    found = Outline.zeros(len(tracks))
    found["length_m"], found["width_m"] = sizes.T
    found["is_on_foot"] = kinds.isin(_ON_FOOT_M)
    # NGSIM gives the middle of a vehicle's front.
    found["behind_m"] = sizes[:, 0] / 2 * (is_ngsim(manifest) or manifest["simulated"])
    return found
