"""Which rows a fleet learns from, once a road has shown it plenty. All rows are still forecast."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from cofilter.evaluation.engines.scene import ranks, road_times
from cofilter.ingest.tracks.store import TrackStore
from cofilter.support.compiled import Ints

# After n times this many rows of a road, one new track in n + 1 is learned from, down to one in 16.
PLENTY_ROWS, _FEWEST_TRACKS = 250_000, 16
# The regions forget quickly and so need every track, but only one forecast in up to this many.
_FEWEST_FORECASTS = 8


class Thinning(NamedTuple):
    is_training: np.ndarray  # (tracks,), like the next
    strides: Ints


@lru_cache(maxsize=2)
def thinning(store: TrackStore, in_turn: bool) -> Thinning:
    """Of a store's tracks. Each one's part follows from what happened before it began."""
    index, (road, opened_s) = store.index, road_times(store, in_turn)
    first = np.rint((index.start_s - opened_s) / store.step_s)
    tracks = pd.DataFrame({"first": first, "stop": first + index["rows"]})
    every = np.ones(len(index), np.int64)
    for _, own in tracks.groupby(road):
        own = own.sort_values("first")
        now = own["first"].to_numpy()
        rows_before = _steps_since(now, now) - _steps_since(np.sort(own.stop), now)
        every[own.index] = 1 + rows_before // PLENTY_ROWS
    is_training = ranks(store, in_turn) % np.minimum(every, _FEWEST_TRACKS) == 0
    return Thinning(is_training, np.minimum(every, _FEWEST_FORECASTS))


def _steps_since(events: np.ndarray, now: np.ndarray) -> np.ndarray:
    """At each of these times, the summed ages of the sorted events that have happened."""
    count = np.searchsorted(events, now)
    return count * now - np.append(0, np.cumsum(events))[count]
