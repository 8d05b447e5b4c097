"""Tracks with their streams. This is the only place that hands data to a predictor."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from cofilter.methods.plan import Plan
from cofilter.methods.situations import situations_of
from cofilter.predictors.base import Batch
from cofilter.predictors.fleet.clock import Clock
from cofilter.sensors.streams import Measured
from cofilter.support.ragged import spans
from cofilter.tracks.road_time import road_times

# Small enough that a chunk's features stay in the processor's cache.
_CHUNK_ROWS = 8_000


class Blocks(NamedTuple):
    keys: np.ndarray  # of the blocks of road time that a scene has rows in
    slots: np.ndarray  # (rows,): each row's place among them


@dataclass(frozen=True)
class Scene:
    """Positions are across and along the road."""

    partition: int
    tracks: pd.DataFrame  # rows of the store's index
    truth: np.ndarray  # (2, rows): the recorded positions, for scoring only
    frames: np.ndarray
    time_s: np.ndarray  # since the first sample on the road
    road: np.ndarray
    measured: Measured
    step_s: float

    @classmethod
    def load(cls, plan: Plan, partition: int) -> "Scene":
        store = plan.store
        tracks = store.tracks_in(partition)
        rows = store.read(partition, ["frame", "time_s", "x_m", "y_m"])
        times = road_times(store, in_turn=plan.format_version > 1)
        road, opened_s = (np.repeat(v[tracks.index], tracks["rows"]) for v in times)
        return cls(
            partition,
            tracks,
            np.stack([rows["x_m"].to_numpy(), rows["y_m"].to_numpy()]),
            rows["frame"].to_numpy(),
            rows["time_s"].to_numpy() - opened_s,
            road,
            plan.streams.read(partition),
            store.step_s,
        )

    @cached_property
    def observed(self) -> np.ndarray:
        """The local samples, laid out like `truth`."""
        return np.ascontiguousarray(self.measured.local.T)

    @cached_property
    def bounds(self) -> np.ndarray:
        return np.concatenate([[0], np.cumsum(self.tracks["rows"].to_numpy())])

    @cached_property
    def situations(self) -> np.ndarray:
        return situations_of(self.truth, spans(0, np.diff(self.bounds)), self.step_s)

    def blocks(self, clock: Clock) -> Blocks:
        if clock not in self._blocks:
            keys = clock.keys(self.time_s, self.road)
            distinct = np.unique(keys[np.diff(keys, prepend=-1) != 0])
            self._blocks[clock] = Blocks(distinct, np.searchsorted(distinct, keys))
        return self._blocks[clock]

    @cached_property
    def _blocks(self) -> dict[Clock, Blocks]:
        return {}

    @cached_property
    def rows(self) -> np.ndarray:
        """Where its rows lie in its partition."""
        return spans(self.tracks.offset, np.diff(self.bounds))

    def batch(self, delay: int | None, max_age: int = 0) -> Batch:
        """What a receiver gets that waits `delay` steps, or up to `max_age` for a late message."""
        return self.measured.batch(self.bounds, max(delay or 0, max_age), self.step_s)

    def only(self, places: np.ndarray) -> "Scene":
        """With the tracks at these places."""
        return self._cut(places, spans(self.bounds[places], np.diff(self.bounds)[places]))

    def _cut(self, places: np.ndarray | slice, rows: np.ndarray | slice) -> "Scene":
        return Scene(
            self.partition,
            self.tracks.iloc[places],
            np.ascontiguousarray(self.truth[:, rows]),
            self.frames[rows],
            self.time_s[rows],
            self.road[rows],
            self.measured.rows(rows),
            self.step_s,
        )

    def chunks(self) -> Iterator["Scene"]:
        return iter(self._chunks)

    @cached_property
    def _chunks(self) -> list["Scene"]:
        firsts = np.flatnonzero(np.diff(self.bounds[:-1] // _CHUNK_ROWS, prepend=-1)).tolist()
        return [
            self._cut(slice(a, b), slice(*self.bounds[[a, b]]))
            for a, b in pairwise([*firsts, len(self.tracks)])
        ]
