"""The samples of the usual NGSIM protocol, and which vehicles are for training and for the test."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cofilter.ingest.tracks import ngsim
from cofilter.ingest.tracks.store import TrackStore

HORIZONS_S = (1, 2, 3, 4, 5)
# In frames from now.
HISTORY, FUTURE = np.arange(-30, 1, 2), 10 * np.array(HORIZONS_S)
# Neighbouring windows teach the same, so our fleets take every fifth. The test takes all.
TRAINING_STRIDE, _WINDOWS_AT_ONCE = 5, 2000


@dataclass(frozen=True)
class Instants:
    """The samples in one partition. Each is a row with 3 s before it and at least 1 s after."""

    store: TrackStore
    partition: int
    positions: np.ndarray  # (rows, 2): of the whole partition
    rows: np.ndarray  # (samples,)
    ends: np.ndarray  # of their tracks

    @classmethod
    def of(cls, store: TrackStore, partition: int, tracks: pd.DataFrame, stride: int) -> "Instants":
        tracks = tracks[tracks.partition == partition]
        ends = (tracks.offset + tracks["rows"]).to_numpy()
        spans = zip(tracks.offset - HISTORY[0], ends - FUTURE[0], strict=True)
        rows = np.concatenate([ends[:0], *(np.arange(a, b, stride) for a, b in spans)])
        return cls(store, partition, store.positions(partition).T, rows, ends)

    def batches(self) -> list[np.ndarray]:
        """The rows, as many at a time as fit the memory well."""
        firsts = range(0, len(self.rows), _WINDOWS_AT_ONCE)
        return [self.rows[first : first + _WINDOWS_AT_ONCE] for first in firsts]

    def tracks_of(self, now: np.ndarray) -> np.ndarray:
        """Each row's place among the partition's tracks."""
        return np.searchsorted(self.store.tracks_in(self.partition).offset, now, "right") - 1

    def futures(self, now: np.ndarray) -> np.ndarray:
        """(samples, horizons, 2), and NaN past a track's end."""
        targets = now[:, None] + FUTURE
        inside = targets < self.ends[np.searchsorted(self.ends, now, side="right"), None]
        return np.where(inside[..., None], self.positions[np.where(inside, targets, 0)], np.nan)


def split(store: TrackStore, least_rows: int = 31 + FUTURE[0]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The tracks for training, and those for the test."""
    index = store.index
    if index.site.isin(ngsim.FREEWAYS).any():
        index = index[index.site.isin(ngsim.FREEWAYS)]
    largest = index.groupby(["site", "recording"]).key.transform("max")
    usable = index["rows"] >= least_rows
    return index[usable & (index.key <= 0.7 * largest)], index[usable & (index.key > 0.8 * largest)]
