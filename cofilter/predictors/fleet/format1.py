"""A live fleet that was pickled in format 1, which kept an object for each vehicle."""

from collections import deque
from typing import Any, NamedTuple

import numpy as np

from cofilter.predictors import fusion
from cofilter.predictors.fleet import features, rings
from cofilter.predictors.fleet.regression import Fit


class Origin(NamedTuple):
    rows: list[np.ndarray]  # per axis, with a place for the target first
    motion: np.ndarray  # (m, 4), beginning with position and speed
    positions: np.ndarray
    spread: np.ndarray
    semi_axes: np.ndarray


class Vehicle:
    step: int
    next_time_s: float
    local: np.ndarray  # (m, kept), newest last
    external: np.ndarray
    leaders: np.ndarray  # (kept, L)
    senders: np.ndarray
    states: list[np.ndarray]  # per axis: the own state, and then each leader's
    origins: deque[Origin]


def restore_live(fleet: Any, stored: dict[str, Any]) -> None:
    """Fill a new `LiveFleet`."""
    weights, observed, true = stored["_fit"]
    fleet.fit = Fit(weights, observed[:, None], true[:, None])
    fleet.radius = stored["_semi_axes"][:, :1] / true[:, :1]
    fleet.first_time_s, fleet.latest_time_s = stored["_first_time_s"], stored["_latest_time_s"]
    fleet.block, garage = stored["_block"], fleet.garage
    for name, vehicle in stored["vehicles"].items():
        slot = garage.slot_of(name)
        garage.step[slot] = vehicle.step
        garage.time_s[slot] = vehicle.next_time_s - fleet.design.step_s
        garage.continuity[slot] = [1, 0, 0, 0, *vehicle.local[:, -1]]
        past = slice(garage.row[slot] - len(vehicle.leaders), garage.row[slot])
        heard = slice(past.start, past.stop - fleet.design.timing.delay)
        count = heard.stop - heard.start
        garage.samples[:, 0, past], garage.samples[:, 1, heard] = (
            vehicle.local,
            vehicle.external[:, :count],
        )
        garage.leaders[heard], garage.senders[heard] = (
            vehicle.leaders[:count],
            vehicle.senders[:count],
        )
        for axis, local, state in zip(garage.axes, vehicle.local, vehicle.states, strict=True):
            axis.estimates[fusion.X, past] = local
            axis.own[slot] = state[: features.STATE_SIZE]
            axis.trackers[:, slot] = state[features.STATE_SIZE :].reshape(
                axis.trackers[:, slot].shape
            )
        for back, origin in enumerate(reversed(vehicle.origins), 1):
            at = slot * garage.ring + (vehicle.step - back) % garage.ring
            garage.filed[at, ..., rings.AT] = origin.positions
            garage.filed[at, ..., rings.SPREAD] = origin.spread
            for axis, row, motion in zip(garage.axes, origin.rows, origin.motion, strict=True):
                axis.rows[at] = row[1:]
                axis.motion[[features.POSITION, features.SPEED], at] = motion[:2]
        if vehicle.origins:
            garage.latest[slot] = vehicle.origins[-1].positions, vehicle.origins[-1].semi_axes
