"""The fleet on live streams, in constant memory per vehicle."""

import copy
from collections import deque
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from cofilter.errors import InputError
from cofilter.predictors.fleet import features, regions, regression
from cofilter.predictors.fleet.batch import Knowledge
from cofilter.predictors.fleet.clock import block_keys
from cofilter.predictors.fleet.regression import Design


class Origin(NamedTuple):
    """A forecast, with what is needed to learn from it when its targets are observed."""

    rows: list[np.ndarray]
    motion: np.ndarray  # (m, 4)
    positions: np.ndarray  # (H, m)
    spread: np.ndarray
    semi_axes: np.ndarray


class Vehicle:
    """The last few samples of one vehicle, newest last, and its open forecasts."""

    def __init__(self, design: Design, axes: int, start_s: float) -> None:
        window, delay, _ = design.shape
        kept = window + delay + 1
        self.step = 0
        self.next_time_s = start_s
        self.local, self.external = np.zeros((axes, kept)), np.full((axes, kept), np.nan)
        self.leaders = np.full((kept, design.leaders), np.nan)
        self.senders = np.zeros((kept, design.leaders), dtype=np.int64)
        self.states = [features.new_state(design.leaders) for _ in range(axes)]
        self.origins: deque[Origin] = deque(maxlen=design.horizon_steps[-1])


class LiveFleet:
    def __init__(self, design: Design, prior: Knowledge) -> None:
        self.design = design
        self.axes = len(prior.sums)
        self.learned = copy.deepcopy(prior)
        self.vehicles: dict[Hashable, Vehicle] = {}
        self._first_time_s: float | None = None
        self._latest_time_s = 0.0
        self._block = -1
        self._steps, self._lead_s = design.steps, design.lead_s

    def update(
        self, name: Hashable, time_s: float | None, local: np.ndarray, external: np.ndarray | None,
        leaders: np.ndarray, senders: np.ndarray,
    ) -> None:  # fmt: skip
        vehicle = self.vehicles.get(name) or Vehicle(self.design, self.axes, self._latest_time_s)
        now = vehicle.next_time_s if time_s is None else time_s
        self._tick(now)
        self.vehicles[name] = vehicle
        vehicle.next_time_s = now + self.design.step_s

        late = -1 - (self.design.delay or 0)
        for history in (vehicle.local.T, vehicle.external.T, vehicle.leaders, vehicle.senders):
            history[:-1] = history[1:]
        vehicle.local[:, -1] = local
        vehicle.external[:, late] = np.nan if external is None else external
        vehicle.leaders[late], vehicle.senders[late] = leaders, senders
        self._learn(vehicle, local)
        self._forecast(vehicle)
        vehicle.step += 1

    def _tick(self, time_s: float) -> None:
        first = time_s if self._first_time_s is None else self._first_time_s
        block = int(block_keys(np.array(time_s - first)))
        if block < self._block:
            raise InputError(
                f"time_s={time_s:g} is before {self._latest_time_s:g}, which the fleet has "
                "learned from. Send all vehicles' samples in order of time."
            )
        self._first_time_s, self._latest_time_s = first, time_s
        if block > self._block:
            self._fit = regression.solve(self.design, self.learned.sums)
            radius = regions.radii(self.learned.scores, self.axes)
            self._semi_axes = radius[:, None] * self._fit.true_spread
            self.learned.scores *= regions.KEEP_PER_BLOCK
            self._block = block

    def _learn(self, vehicle: Vehicle, local: np.ndarray) -> None:
        for h, back in enumerate(self.design.horizon_steps):
            if back > len(vehicle.origins):
                break
            origin = vehicle.origins[-back]
            missed = regression.targets(origin.motion, self._lead_s[h], local)
            for axis, row in enumerate(origin.rows):
                row[0] = missed[axis]
                self.learned.sums[axis][h] += row[:, None] * row
            score = np.linalg.norm((origin.positions[h] - local) / origin.spread[h])
            self.learned.scores[h, regions.bin_of(np.asarray(score))] += 1

    def _forecast(self, vehicle: Vehicle) -> None:
        kept, block = vehicle.local.shape[1], np.zeros(1, dtype=np.int64)
        rows, motion = [], np.empty((self.axes, kept, 4))
        out = np.empty((len(self._steps), self.axes, 1))
        for axis, weights in enumerate(self._fit.weights):
            described = np.empty((kept, weights.shape[1]))
            features.describe(
                vehicle.local[axis], vehicle.external[axis], vehicle.leaders, vehicle.senders,
                (kept - 1, kept, vehicle.step), self.design.shape, axis == self.axes - 1,
                vehicle.states[axis], described, motion[axis],
            )  # fmt: skip
            regression.apply_weights(
                described[-1:], motion[axis, -1:], block, weights[None], self._lead_s, axis, out
            )
            rows.append(np.concatenate([[0.0], described[-1]]))  # The target goes first.
        if vehicle.step >= self.design.warmup:
            spread = self._fit.observed_spread
            origin = Origin(rows, motion[:, -1].copy(), out[..., 0], spread, self._semi_axes)
            vehicle.origins.append(origin)
