"""Some tracks of one partition, as a method gets them: with what has arrived, and no truth."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd

from cofilter.filtering.arrivals import Arrivals, Timing
from cofilter.filtering.spans import whole_tracks
from cofilter.fleet.clock import Blocks, Clock
from cofilter.methods.plan import Plan
from cofilter.sensors.streams import Signals
from cofilter.support.compiled import Floats, Ints
from cofilter.support.ragged import spans
from cofilter.support.records import Records
from cofilter.tracks.road_time import road_times

# A chunk is large enough to be worth Python's time, and small enough for the processor's cache.
_CHUNK_ROWS = 16_000


@dataclass(frozen=True)
class Scene:
    partition: int
    tracks: pd.DataFrame  # rows of the store's index
    time_s: Floats  # (rows,): since the first sample on the road
    road: Ints  # (rows,): roads learn apart
    step_s: float
    _signals: Signals

    @classmethod
    def load(cls, plan: Plan, partition: int, signals: Signals | None = None) -> "Scene":
        store, tracks = plan.store, plan.store.tracks_in(partition)
        times = road_times(store, plan.recordings_in_turn)
        road, opened_s = (np.repeat(v[tracks.index], tracks["rows"]) for v in times)
        time_s = store.read(partition, ["time_s"])["time_s"].to_numpy() - opened_s
        signals = signals or plan.streams.read(partition)
        return cls(partition, tracks, time_s, road, store.step_s, signals)

    def arrivals(self, delay: int | None, max_age_s: float = 0.0) -> Arrivals:
        """What a receiver has that waits `delay` steps, or up to `max_age_s` for a late message."""
        timing = Timing.of(delay, max_age_s, self.step_s)
        if timing.open_steps > 1:  # These are too large to keep.
            return self._signals.arrivals(self.bounds, delay, timing)
        if delay not in self._arrivals:
            self._arrivals[delay] = self._signals.arrivals(self.bounds, delay, timing)
        return self._arrivals[delay]

    def report_ages(self, rows: Ints) -> Ints:
        """The steps that the traffic reports of these rows take to reach other vehicles."""
        return self._signals.report_ages(rows, self.step_s)

    def blocks(self, clock: Clock) -> Blocks:
        if clock not in self._blocks:
            self._blocks[clock] = clock.blocks(self.time_s, self.road)
        return self._blocks[clock]

    @cached_property
    def shared(self) -> dict[object, Floats]:
        """Where a method may leave what another would have to work out again."""
        return {}

    @cached_property
    def _arrivals(self) -> dict[int | None, Arrivals]:
        return {}

    @cached_property
    def _blocks(self) -> dict[Clock, Blocks]:
        return {}

    @cached_property
    def bounds(self) -> Ints:
        return np.concatenate([[0], np.cumsum(self.tracks["rows"].to_numpy())])

    @cached_property
    def spans(self) -> Records:
        first_ticks = np.rint(self.time_s[self.bounds[:-1]] / self.step_s).astype(np.int64)
        return whole_tracks(self.bounds, first_ticks)

    @cached_property
    def rows(self) -> Ints:
        """Where its rows lie in its partition."""
        return spans(self.tracks.offset, np.diff(self.bounds))

    def turned(self, turns: Floats) -> "Scene":
        """On other axes, with a matrix for each row."""
        return replace(self, _signals=self._signals.turned(turns))

    def only(self, places: Ints) -> "Scene":
        """The scene of the tracks at these places."""
        return self._cut(places, spans(self.bounds[places], np.diff(self.bounds)[places]))

    def chunks(self) -> Iterator["Scene"]:
        return iter(self._chunks)

    @cached_property
    def _chunks(self) -> list["Scene"]:
        firsts = np.flatnonzero(np.diff(self.bounds[:-1] // _CHUNK_ROWS, prepend=-1)).tolist()
        return [
            self._cut(slice(a, b), slice(*self.bounds[[a, b]]))
            for a, b in pairwise([*firsts, len(self.tracks)])
        ]

    def _cut(self, places: Ints | slice, rows: Ints | slice) -> "Scene":
        tracks, signals = self.tracks.iloc[places], self._signals.rows(rows)
        return Scene(
            self.partition, tracks, self.time_s[rows], self.road[rows], self.step_s, signals
        )
