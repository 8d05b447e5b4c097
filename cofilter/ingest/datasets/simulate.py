"""Simulated freeway traffic in NGSIM's format: car following, stop-and-go waves, lane changes.

Drivers follow the Intelligent Driver Model, each with parameters of their own and a wandering
foot. A bottleneck past the end of the section comes and goes, and sends waves upstream.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from cofilter.ingest.datasets.junction import simulated_junction
from cofilter.ingest.tables.schema import FOOT_M
from cofilter.ingest.tracks import ngsim
from cofilter.support.storage import atomic, digest
from cofilter.version import __version__
from cofilter.workspace import Workspace

_STEP_S, _LANE_M, _SECTION_M, _ROAD_M = 0.1, 3.66, 500.0, 650.0
_SETTLING_STEPS, _WAVE_STEPS, _STEPS_BETWEEN_CHANGES = 500, 900, 120
_CLOCK_ZERO_MS = 1_000_000_000_000
_CAR = np.dtype(
    [(name, np.int64) for name in ("id", "lane", "busy_until")]
    + [(name, np.float64) for name in ("x", "y", "speed", "sway", "foot")]
    + [(name, np.float64) for name in ("wish", "headway", "vigour", "length")]
)


def simulated_traffic(seconds: float = 240, lanes: int = 4, seed: int = 0) -> pa.Table:
    """NGSIM's 25 columns in feet, sorted by vehicle and frame. The site is "simulated"."""
    steps = _drive(round(seconds / _STEP_S), lanes, np.random.default_rng(seed))
    log = np.concatenate(list(steps))
    log = log[np.lexsort((log[:, 1], log[:, 0]))]
    vehicle, frame, lane, preceding, following = log[:, :5].T.astype(np.int64)
    x, y, length, speed, acceleration, headway = log[:, 5:].T / FOOT_M
    first_id = vehicle.min() - 1
    columns = {
        "Vehicle_ID": vehicle - first_id,
        "Frame_ID": frame,
        "Total_Frames": np.bincount(vehicle)[vehicle],
        "Global_Time": _CLOCK_ZERO_MS + ngsim.FRAME_MS * frame,
        "Local_X": x.round(3),
        "Local_Y": y.round(3),
        "Global_X": (6_451_000 + 0.8 * x + 0.6 * y).round(3),
        "Global_Y": (1_873_000 - 0.6 * x + 0.8 * y).round(3),
        "v_length": length.round(1),
        "v_Width": (4 + length / 7).round(1),
        "v_Class": np.full(len(log), 2),
        "v_Vel": speed.round(2),
        "v_Acc": acceleration.round(2),
        "Lane_ID": lane + 1,
        **{name: pa.nulls(len(log), pa.int64()) for name in ngsim.ZONES},
        "Preceding": np.maximum(preceding - first_id, 0),
        "Following": np.maximum(following - first_id, 0),
        "Space_Headway": headway.round(2),
        "Time_Headway": np.minimum(headway / np.maximum(speed, 1e-6), 9999.99).round(2),
        "Location": pa.repeat(ngsim.SIMULATED, len(log)),
    }
    return pa.table(columns)


def write_ngsim(table: pa.Table, path: Path) -> None:
    with atomic(path) as draft:
        csv.write_csv(table, draft, csv.WriteOptions(quoting_style="none", quoting_header="none"))


def built_in_source(workspace: Workspace, scene: str = "freeway") -> Path:
    path = workspace / "simulated" / digest(__version__) / f"simulated-{scene}.csv"
    with workspace.locked(path.parent.name):
        if not path.exists():
            write_ngsim(simulated_traffic() if scene == "freeway" else simulated_junction(), path)
    return path


def _drive(steps: int, lanes: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Rows of id, frame, lane, preceding, following, x, y, length, speed, acceleration, headway."""
    cars, entered = np.zeros(0, _CAR), 0
    for step in range(-_SETTLING_STEPS, steps):
        for lane in np.flatnonzero(rng.random(lanes) < 0.4).tolist():
            new = _entering(cars[cars["lane"] == lane], lane, entered + 1, rng)
            cars, entered = np.concatenate([cars, new]), entered + len(new)
        if not len(cars):
            continue
        _try_lane_change(cars, lanes, step, rng)
        cars = cars[cars["y"] < _ROAD_M]
        cars = cars[np.lexsort((cars["y"], cars["lane"]))]
        ahead, behind = np.roll(cars, -1), np.roll(cars, 1)
        ahead["y"][(ahead["lane"] != cars["lane"]) | (ahead["y"] <= cars["y"])] = np.inf
        before = cars.copy()
        _move(cars, ahead, step, rng)
        if step >= 0:
            led = ahead["y"] <= _SECTION_M
            followed = (behind["lane"] == cars["lane"]) & (behind["y"] < before["y"])
            columns = (
                cars["id"], np.full(len(cars), step + 1), cars["lane"], ahead["id"] * led,
                behind["id"] * followed, before["x"], before["y"], cars["length"], before["speed"],
                (cars["speed"] - before["speed"]) / _STEP_S,
                np.where(led, ahead["y"] - before["y"], 0),
            )  # fmt: skip
            yield np.column_stack(columns)[before["y"] <= _SECTION_M]


def _entering(in_lane: np.ndarray, lane: int, number: int, rng: np.random.Generator) -> np.ndarray:
    """A new car, or none if the lane has no room."""
    new = np.zeros(1, _CAR)
    new["id"], new["lane"], new["x"] = number, lane, (lane + 0.5) * _LANE_M
    drawn = rng.uniform((15, 0.9, 0.9, 3.8), (21, 1.6, 1.6, 5.6))
    new["wish"], new["headway"], new["vigour"], new["length"] = drawn
    new["speed"] = new["wish"]
    if not len(in_lane):
        return new
    last = in_lane[in_lane["y"].argmin()]
    new["speed"] = np.minimum(new["wish"], last["speed"] + last["y"] / 30)
    return new[last["y"] > 9 + 1.2 * new["headway"] * new["speed"]]


def _acceleration(cars: np.ndarray, ahead: np.ndarray, limit: np.ndarray | float) -> np.ndarray:
    speed, vigour = cars["speed"], cars["vigour"]
    free = np.maximum(-2, 1 - (speed / np.minimum(limit, cars["wish"])) ** 4)
    gap = np.maximum(0.1, ahead["y"] - ahead["length"] - cars["y"])
    closing = speed * (speed - ahead["speed"]) / (2 * np.sqrt(2 * vigour))
    return vigour * (free - ((2 + np.maximum(0, speed * cars["headway"] + closing)) / gap) ** 2)


def _move(cars: np.ndarray, ahead: np.ndarray, step: int, rng: np.random.Generator) -> None:
    jammed = (step + 30 * cars["lane"]) % _WAVE_STEPS < 0.3 * _WAVE_STEPS
    limit = np.where(jammed & (np.abs(cars["y"] - _SECTION_M - 55) < 35), 0.7, np.inf)
    cars["foot"] += -0.1 * cars["foot"] + 0.2 * rng.standard_normal(len(cars))
    push = np.maximum(-7, _acceleration(cars, ahead, limit) + cars["foot"])
    cars["speed"] = np.maximum(0, cars["speed"] + push * _STEP_S)
    off_centre = cars["x"] - (cars["lane"] + 0.5) * _LANE_M
    steering = -0.6 * off_centre - 1.3 * cars["sway"] + 0.9 * rng.standard_normal(len(cars))
    cars["sway"] += steering * _STEP_S
    cars["x"] += cars["sway"] * np.minimum(1, cars["speed"] / 3) * _STEP_S
    cars["y"] += cars["speed"] * _STEP_S


def _try_lane_change(cars: np.ndarray, lanes: int, step: int, rng: np.random.Generator) -> None:
    """One driver looks at a neighbouring lane, and moves if that gains and hinders little."""
    place = rng.integers(len(cars))
    me = cars[place : place + 1]
    lane = me["lane"][0] + rng.choice((-1, 1))
    if not 0 <= lane < lanes or me["speed"][0] < 3 or step + _SETTLING_STEPS < me["busy_until"][0]:
        return

    def nearest(lane: int, side: int) -> np.ndarray:
        others = cars[(cars["lane"] == lane) & (side * (cars["y"] - me["y"]) > 0)]
        return others[np.argsort(side * others["y"])[:1]]

    def behind_of(follower: np.ndarray, leader: np.ndarray) -> float:
        both = len(follower) and len(leader)
        return float(_acceleration(follower, leader, np.inf)[0]) if both else 0.5

    now, then = behind_of(me, nearest(me["lane"][0], 1)), behind_of(me, nearest(lane, 1))
    if then > max(now + 0.2, -1) and behind_of(nearest(lane, -1), me) > -2:
        me["lane"], me["busy_until"] = lane, step + _SETTLING_STEPS + _STEPS_BETWEEN_CHANGES
