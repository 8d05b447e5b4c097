"""Some tracks of one partition, as an engine gets them: with what was measured, and no truth."""

import re
import sys
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from cofilter.evaluation.engines.plan import Plan
from cofilter.ingest.tracks.clock import DATED_FROM_S
from cofilter.ingest.tracks.store import TrackStore
from cofilter.predictors.clock import BlockClock, Blocks
from cofilter.predictors.filtering.arrivals import Arrivals, Links, Measured
from cofilter.predictors.filtering.spans import whole_tracks
from cofilter.support.compiled import Floats, Ints, Records
from cofilter.support.indexing import ranges

# A chunk is large enough to be worth Python's time, and small enough for the processor's cache.
_CHUNK_ROWS = 16_000


@dataclass(frozen=True)
class Scene:
    partition: int
    tracks: pd.DataFrame  # rows of the store's index, with their `ranks`
    time_s: Floats  # (rows,): since the first sample on the road
    road: Ints  # (rows,): roads learn apart
    step_s: float
    measured: Measured
    _shared: dict[Hashable, Any] = field(default_factory=dict, init=False)

    @classmethod
    def load(cls, plan: Plan, partition: int) -> "Scene":
        store, tracks = plan.store, plan.store.tracks_in(partition)
        times = road_times(store, plan.recordings_in_turn)
        road, opened_s = (np.repeat(v[tracks.index], tracks["rows"]) for v in times)
        time_s = store.read(partition, ["time_s"])["time_s"].to_numpy() - opened_s
        tracks = tracks.assign(rank=ranks(store, plan.recordings_in_turn)[tracks.index])
        return cls(partition, tracks, time_s, road, store.step_s, plan.streams.read(partition))

    @classmethod
    def joined(cls, parts: Sequence["Scene"]) -> "Scene":
        """The tracks of several partitions as one."""
        tracks = pd.concat([part.tracks for part in parts])
        bounds = np.append(0, np.cumsum(tracks["rows"]))
        arrays = [p.measured.by_row() | {"time_s": p.time_s, "road": p.road} for p in parts]
        whole: dict[str, Any] = {
            name: np.concatenate([part[name] for part in arrays]) for name in arrays[0]
        }
        time_s, road, step_s = whole.pop("time_s"), whole.pop("road"), parts[0].step_s
        return cls(
            0, tracks.assign(offset=bounds[:-1]), time_s, road, step_s, Measured(bounds, **whole)
        )

    def shared(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """What one engine has worked out, and another need not work out again."""
        if key not in self._shared:
            self._shared[key] = make()
        return self._shared[key]

    def arrivals(self, links: Links) -> Arrivals:
        if links.timing.open_steps > 1 or len(links.channels) > 1:  # These are too large to keep.
            return self.measured.over(links)
        return self.shared(links, lambda: self.measured.over(links))

    def blocks(self, clock: BlockClock) -> Blocks:
        return self.shared(clock, lambda: clock.blocks(self.time_s, self.road))

    @property
    def bounds(self) -> Ints:
        return self.measured.bounds

    @cached_property
    def spans(self) -> Records:
        first_ticks = np.rint(self.time_s[self.bounds[:-1]] / self.step_s).astype(np.int64)
        spans = whole_tracks(self.bounds, first_ticks)
        spans["vehicle"] = self.tracks["rank"]
        return spans

    @cached_property
    def rows(self) -> Ints:
        """Where its rows lie in its partition."""
        return ranges(self.tracks.offset, np.diff(self.bounds))

    @cached_property
    def steps(self) -> Ints:
        """Each row's step in its track."""
        return self.measured.steps()

    @cached_property
    def track_of_row(self) -> Ints:
        return np.repeat(np.arange(len(self.tracks)), np.diff(self.bounds))

    @cached_property
    def steps_left(self) -> Ints:
        """The steps of its track after each row."""
        return np.repeat(np.diff(self.bounds), np.diff(self.bounds)) - self.steps - 1

    def turned(self, turns: Floats) -> "Scene":
        """On other axes, with a matrix for each row. The leaders must have both coordinates."""
        positions: dict[str, Any] = {
            name: np.einsum(
                "rab,rsb->rsa", turns, values.reshape(len(turns), -1, 2), order="C"
            ).reshape(values.shape)
            for name, values in self.measured.by_row().items()
            if name in ("local", "external", "leaders") and values.size
        }
        return replace(self, measured=replace(self.measured, **positions))

    def only(self, places: Ints, most_rows: int = sys.maxsize) -> "Scene":
        """The scene of the tracks at these places, or of their first rows."""
        lengths = np.minimum(np.diff(self.bounds)[places], most_rows)
        return self._cut(places, ranges(self.bounds[places], lengths), lengths)

    @cached_property
    def chunks(self) -> list["Scene"]:
        firsts = np.flatnonzero(np.diff(self.bounds[:-1] // _CHUNK_ROWS, prepend=-1)).tolist()
        return [
            self._cut(slice(a, b), slice(*self.bounds[[a, b]]), np.diff(self.bounds[a : b + 1]))
            for a, b in pairwise([*firsts, len(self.tracks)])
        ]

    def _cut(self, places: Ints | slice, rows: Ints | slice, lengths: Ints) -> "Scene":
        tracks = self.tracks.iloc[places].assign(rows=lengths)
        measured = self.measured.take(rows, lengths)
        return Scene(
            self.partition, tracks, self.time_s[rows], self.road[rows], self.step_s, measured
        )


def naturally(name: str) -> list[tuple[int, str]]:
    """A key by which scene 2 comes before scene 10."""
    return [(int(number or -1), text) for number, text in re.findall(r"(\d*)(\D*)", name)]


@lru_cache(maxsize=2)
def road_times(store: TrackStore, in_turn: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Each track's road, and the reading of its clock at which that road's time is 0.

    A site is a road, and its dated recordings share its clock. Those that count time from their
    own start follow in the order of their names, or unless `in_turn` are roads by themselves.
    """
    index = store.index
    undated = index.groupby(["site", "recording"]).start_s.transform("min") < DATED_FROM_S
    clocks = index.assign(
        clock=index.recording.where(undated, ""), end_s=index.start_s + index["rows"] * store.step_s
    ).groupby(["site", "clock"])
    number, opened_s = clocks.ngroup().to_numpy(), clocks.start_s.min()
    if not in_turn:
        return number, opened_s.to_numpy()[number]
    order = sorted(opened_s.index, key=lambda key: (key[0], bool(key[1]), naturally(key[1])))
    lasts_s = (clocks.end_s.max() - opened_s).loc[order]
    opened_s -= (lasts_s.groupby(level=0).cumsum() - lasts_s).loc[opened_s.index]
    return pd.factorize(index.site, sort=True)[0], opened_s.to_numpy()[number]


@lru_cache(maxsize=2)
def ranks(store: TrackStore, in_turn: bool = True) -> Ints:
    """Each track's place among those of its road, in the order in which they begin."""
    road, opened_s = road_times(store, in_turn)
    first = np.rint((store.index.start_s - opened_s) / store.step_s)
    tracks = pd.DataFrame({"road": road, "first": first, "name": store.index.track_id})
    return tracks.sort_values(["first", "name"]).groupby("road").cumcount().sort_index().to_numpy()
