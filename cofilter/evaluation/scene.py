"""Tracks with their streams. This is the only place that hands data to a predictor."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd

from cofilter.predictors.base import Batch
from cofilter.predictors.fleet.clock import block_keys
from cofilter.sensors.streams import Measured, Streams
from cofilter.tracks.clock import DATED_FROM_S
from cofilter.tracks.store import TrackStore

# Small enough that a chunk's features stay in the processor's cache.
_CHUNK_ROWS = 20_000


@dataclass(frozen=True)
class Scene:
    tracks: pd.DataFrame
    truth: np.ndarray  # (2, rows): the recorded positions, for scoring only
    frames: np.ndarray
    blocks: np.ndarray  # each row's block of road time
    measured: Measured
    step_s: float

    @classmethod
    def load(cls, streams: Streams, partition: int) -> "Scene":
        store = streams.store
        tracks = store.tracks_in(partition)
        rows = store.read(partition, ["frame", "time_s", "x_m", "y_m"])
        road, opened_s = (np.repeat(v[tracks.index], tracks["rows"]) for v in _roads(store))
        return cls(
            tracks,
            np.stack([rows["x_m"].to_numpy(), rows["y_m"].to_numpy()]),
            rows["frame"].to_numpy(),
            block_keys(rows["time_s"].to_numpy() - opened_s, road),
            streams.read(partition),
            store.step_s,
        )

    @cached_property
    def observed(self) -> np.ndarray:
        """The local samples, laid out like `truth`."""
        return np.ascontiguousarray(self.measured.local.T)

    @cached_property
    def bounds(self) -> np.ndarray:
        return np.concatenate([[0], np.cumsum(self.tracks["rows"].to_numpy())])

    def batch(self, delay: int | None) -> Batch:
        """What a receiver with this delay gets, by the step at which it was measured."""
        external, leaders = self.measured.in_time((delay or 0) * self.step_s)
        local, senders = self.measured.local, self.measured.senders
        return Batch(self.bounds, local, external, leaders=leaders, senders=senders)

    def part(self, first: int, stop: int) -> "Scene":
        rows = slice(*self.bounds[[first, stop]])
        return Scene(
            self.tracks.iloc[first:stop], np.ascontiguousarray(self.truth[:, rows]),
            self.frames[rows], self.blocks[rows], self.measured.rows(rows), self.step_s,
        )  # fmt: skip

    def chunks(self) -> Iterator["Scene"]:
        firsts = np.flatnonzero(np.diff(self.bounds[:-1] // _CHUNK_ROWS, prepend=-1)).tolist()
        for first, stop in zip(firsts, [*firsts[1:], len(self.tracks)], strict=True):
            yield self.part(first, stop)


@lru_cache(maxsize=1)
def _roads(store: TrackStore) -> tuple[np.ndarray, np.ndarray]:
    """Each track's road, and when that road's first sample was taken.

    A site's dated recordings are one road. A recording that counts time from its own start
    cannot be put in order with others, and is a road by itself.
    """
    index = store.index
    undated = index.groupby(["site", "recording"]).start_s.transform("min") < DATED_FROM_S
    by_road = index.groupby([index.site, index.recording.where(undated, "")])
    return by_road.ngroup().to_numpy(), by_road.start_s.transform("min").to_numpy()
