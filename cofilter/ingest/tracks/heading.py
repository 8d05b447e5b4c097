"""The direction of travel of each row and each recording, and the tracks as seen along that."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from cofilter.ingest.tracks import ngsim
from cofilter.ingest.tracks.store import TrackStore
from cofilter.support.compiled import Floats, Ints, allocating_kernel
from cofilter.support.indexing import ranges
from cofilter.support.progress import counted
from cofilter.support.storage import read_arrays, write_arrays
from cofilter.support.threads import in_order

_STRIDE_S, _SHORTEST_M, _MOST_STRIDES = 2.0, 2.0, 40
# A recording has one direction if this share of its driving lies within this angle of it.
_MOST_OF_IT, _WITHIN_DEGREES = 0.8, 12.0
# A road is not straight if more than these shares of the driving lie beyond these angles. Lane
# changes on a congested freeway reach a third of either.
_TURNING_DEGREES, _MOST_TURNING, _BENDING_DEGREES, _MOST_BENDING = 20.0, 0.02, 4.0, 0.15
_SWAP = np.array([[0.0, 1.0], [1.0, 0.0]])

# A heading is that of the last stretch of this length, which a survey's noise hardly turns.
_STRETCH_M = 2.0


@dataclass(frozen=True)
class AlongRoads(TrackStore):
    """A store whose `x_m` runs across the road and `y_m` along it, most traffic going forward.

    Where the road is "any", the positions stay on the file's axes.
    """

    headings: Path  # what `find_headings` wrote

    @property
    def turns(self) -> np.ndarray:
        return _headings(self.headings)["turns"]

    @property
    def straight(self) -> np.ndarray:
        return _headings(self.headings)["straight"]

    @property
    def road(self) -> str:
        return str(_headings(self.headings).get("road", "straight"))

    def read(self, number: int, columns: Sequence[str] | None = None) -> pa.Table:
        tracks = self.tracks_in(number)
        turns = self.turns[tracks.index]
        if (
            self.road == "any"
            or (turns == np.eye(2)).all()
            or (columns is not None and "y_m" not in columns)
        ):
            return super().read(number, columns)
        rows = super().read(number, columns and list(dict.fromkeys([*columns, "x_m"])))
        given = np.stack([rows["x_m"].to_numpy(), rows["y_m"].to_numpy()])
        turned = dict(zip(("x_m", "y_m"), self.turned(tracks, given, back=False), strict=True))
        # NGSIM's compass codes are of the file's axes.
        return pa.table({n: turned.get(n, rows[n]) for n in rows.column_names if n != "direction"})

    def turned(self, tracks: pd.DataFrame, positions: np.ndarray, back: bool) -> np.ndarray:
        turns = self.turns[tracks.index]
        if self.road == "any" or (turns == np.eye(2)).all():
            return positions
        turns = np.repeat(turns, tracks["rows"], axis=0)
        return np.einsum("rba,...br->...ar" if back else "rab,...br->...ar", turns, positions)

    def notes(self) -> list[str]:
        first = self.index.drop_duplicates(["site", "recording"]).index
        turns, straight = self.turns[first], self.straight[first]
        notes = [str(_headings(self.headings)["why"])]
        if self.road == "any":
            return notes
        if (turned := (turns != np.eye(2)).any(axis=(1, 2)) & straight).any():
            angles = np.degrees(np.arctan2(turns[turned, 1, 0], turns[turned, 1, 1])).round() % 360
            way = f"at {angles[0]:g}° from" if np.ptp(angles) < 2 else "in other directions than"
            notes.append(
                f"In {counted(turned.sum(), 'recording')}, traffic runs {way} the y axis. "
                "Lateral and longitudinal are across and along it."
            )
        if not straight.all():
            notes.append(
                f"In {counted((~straight).sum(), 'recording')}, traffic has no one direction, as "
                "on a bend or at a junction. Lateral and longitudinal are by the commonest one, "
                "and messages from other vehicles are not used there. Use --road any."
            )
        return notes

    def __getstate__(self) -> dict[str, Any]:
        return {"folder": self.folder, "headings": self.headings}


@lru_cache(maxsize=2)
def _headings(path: Path) -> dict[str, np.ndarray]:
    return read_arrays(path)[0]


def find_headings(store: TrackStore, path: Path, road: str, threads: int | None = None) -> None:
    stride = max(1, round(_STRIDE_S / store.step_s))

    def moves(partition: int) -> tuple[np.ndarray, np.ndarray]:
        tracks, rows = store.tracks_in(partition), store.read(partition, ["x_m", "y_m"])
        last = tracks["rows"].to_numpy() - 1
        counts = np.clip(last // stride, 1, _MOST_STRIDES)
        owner = np.repeat(np.arange(len(tracks)), counts)
        first = tracks.offset.to_numpy()[owner] + ranges(0, counts) * (last // counts)[owner]
        ends = np.stack([first, first + np.minimum(stride, last)[owner]])
        moved = [np.diff(rows[name].to_numpy()[ends], axis=0)[0] for name in ("x_m", "y_m")]
        return tracks.index.to_numpy()[owner], np.column_stack(moved)

    track, moved = map(
        np.concatenate, zip(*in_order(moves, store.partitions, threads), strict=True)
    )
    recording = store.recordings.to_numpy()
    turns = np.tile(np.eye(2), (recording.max() + 1, 1, 1))
    straight = np.ones(recording.max() + 1, bool)
    has_compass = (
        "direction" in store.manifest["columns"] and "movement" in store.manifest["columns"]
    )
    for number, rows in pd.Series(track).groupby(recording[track]).indices.items():
        turns[number], straight[number] = road_axes(moved[rows], len(set(track[rows])))
        if (
            has_compass and abs(turns[number, 1, 1]) > 0.98
        ):  # NGSIM's axes, with side streets marked
            turns[number], straight[number] = np.eye(2), True
    along = np.einsum("nb,nb->n", turns[recording[track], 1], moved)
    road, why = _chosen_road(road, moved, along, set(store.index.site))
    found = {"turns": turns[recording], "straight": straight[recording]}
    write_arrays(path, found | {"road": np.array(road), "why": np.array(why)})


def _chosen_road(
    asked: str, moved: np.ndarray, along: np.ndarray, sites: set[str]
) -> tuple[str, str]:
    """The kind of road, and a sentence that says why."""
    frames = {
        "any": "Forecasts follow each vehicle's heading, and lateral and longitudinal are across "
        "and along that.",
        "straight": "Lateral and longitudinal are across and along the road.",
    }
    if asked != "auto":
        return asked, f"The road is taken as {asked}, by --road. {frames[asked]}"
    road, (turning, bending) = "straight", shares_off_line(moved, along)
    why = f"{1 - bending:.0%} of the driving is within {_BENDING_DEGREES:g}° of one line"
    if arterials := sites & set(ngsim.SITES) - set(ngsim.FREEWAYS):
        road, why = "any", f"{min(arterials)} is an arterial with junctions"
    elif turning > _MOST_TURNING or bending > _MOST_BENDING:
        share, degrees = (
            (turning, _TURNING_DEGREES) if turning > _MOST_TURNING else (bending, _BENDING_DEGREES)
        )
        road, why = "any", f"{share:.0%} of the driving is over {degrees:g}° off the commonest line"
    return road, f"--road auto chose {road}, as {why}. {frames[road]}"


def shares_off_line(moved: np.ndarray, along: np.ndarray) -> tuple[float, float]:
    """The shares of these displacements' length that turn off their road's line, and that bend."""
    lengths = np.hypot(*moved.T)
    lengths, total = lengths * (lengths >= _SHORTEST_M), lengths[lengths >= _SHORTEST_M].sum() or 1
    turning, bending = (
        float(lengths[np.abs(along) < np.cos(np.radians(degrees)) * lengths].sum() / total)
        for degrees in (_TURNING_DEGREES, _BENDING_DEGREES)
    )
    return turning, bending


def road_axes(moved: np.ndarray, tracks: int) -> tuple[np.ndarray, bool]:
    """From displacements (n, 2): the matrix to (across, along), and whether they share one line.

    The median heading ignores lane changes. A file's axis that the data cannot tell from it is
    taken as it is.
    """
    moved = moved[np.hypot(*moved.T) >= _SHORTEST_M]
    if not len(moved):
        return np.eye(2), True
    lengths, angles = np.hypot(*moved.T), np.arctan2(*moved.T)  # clockwise from y
    line = np.angle(lengths @ np.exp(2j * angles)) / 2
    for _ in range(2):
        apart = (angles - line + np.pi / 2) % np.pi - np.pi / 2
        line += np.quantile(apart, 0.5, weights=lengths, method="inverted_cdf")
    straight = bool(
        lengths[np.abs(apart) < np.radians(_WITHIN_DEGREES)].sum() >= _MOST_OF_IT * lengths.sum()
    )
    line += np.pi * (lengths @ np.cos(angles - line) < 0)
    quarter = round(line / (np.pi / 2))
    if abs(line - quarter * np.pi / 2) < np.radians(max(0.3, 3 / np.sqrt(tracks))):
        return (np.eye(2), _SWAP, -np.eye(2), -_SWAP)[quarter % 4], straight
    return np.array([[np.cos(line), -np.sin(line)], [np.sin(line), np.cos(line)]]), straight


@allocating_kernel
def bearings(positions: Floats, bounds: Ints) -> Floats:
    """Unit vectors (2, rows). They are kept while a vehicle stands, and are 0 until it moves."""
    found = np.zeros(positions.shape)
    x, y = positions[0], positions[1]
    for track in range(len(bounds) - 1):
        back = bounds[track]
        for row in range(bounds[track] + 1, bounds[track + 1]):
            while math.hypot(x[row] - x[back + 1], y[row] - y[back + 1]) >= _STRETCH_M:
                back += 1
            length = math.hypot(x[row] - x[back], y[row] - y[back])
            for axis in range(2):
                moved = positions[axis, row] - positions[axis, back]
                found[axis, row] = moved / length if length >= _STRETCH_M else found[axis, row - 1]
    return found
