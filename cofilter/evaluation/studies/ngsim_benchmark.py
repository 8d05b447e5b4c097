"""The usual NGSIM protocol: raw positions at 5 Hz, 3 s of history and 5 s of future.

Each sample is a window by itself, so that no predictor sees more history than that. Learning
uses the training ids alone, and ends before the test.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
import pandas as pd

from cofilter.catalog import engine_of
from cofilter.errors import InputError
from cofilter.ingest.tracks import ngsim
from cofilter.ingest.tracks.store import TrackStore
from cofilter.support.threads import Spread

HORIZONS_S = (1, 2, 3, 4, 5)
# In frames from now.
HISTORY, FUTURE = np.arange(-30, 1, 2), 10 * np.array(HORIZONS_S)
# Neighbouring windows teach the same, so training takes every fifth. The test takes all.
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

    def futures(self, now: np.ndarray) -> np.ndarray:
        """(samples, horizons, 2), and NaN past a track's end."""
        targets = now[:, None] + FUTURE
        inside = targets < self.ends[np.searchsorted(self.ends, now, side="right"), None]
        return np.where(inside[..., None], self.positions[np.where(inside, targets, 0)], np.nan)


class Entrant(Protocol):
    """One or more predictors that are ready for the test."""

    @property
    def inputs(self) -> dict[str, str]:
        """What each one is given, by its name."""

    def forecasts(self, samples: Instants) -> Iterator[np.ndarray]:
        """For each batch: (predictors, samples, horizons, 2)."""


class _SteadyEntrant:
    inputs: ClassVar = {"constant velocity": "local"}

    def forecasts(self, samples: Instants) -> Iterator[np.ndarray]:
        for now in samples.batches():
            last, before = (samples.positions[now + back, None] for back in HISTORY[[-1, -2]])
            yield (last - FUTURE[:, None] / HISTORY[-2] * (last - before))[None]


@dataclass(frozen=True)
class Benchmark:
    rmse_m: pd.DataFrame  # predictors by horizon
    samples: int
    training_tracks: int
    test_tracks: int
    shortfall: str | None  # why the figures cannot stand beside published ones


def benchmark(store: TrackStore, spread: Spread) -> Benchmark:
    if abs(store.step_s - 0.1) > 1e-6:
        raise InputError(f"The protocol needs rows at 10 Hz, not every {store.step_s:g} s.")
    training, test = split(store)
    if not len(training) or not len(test):
        raise InputError(
            "The protocol needs tracks longer than 4 s among both the lowest 70% and the highest "
            "20% of a recording's vehicle ids. Give it whole recordings."
        )
    entrants: list[Entrant] = [_SteadyEntrant(), engine_of("fleet").in_benchmark(store, spread)]
    squares, counts = np.sum(spread("Testing", _test, (store, entrants), store.partitions), axis=0)
    inputs = {name: given for entrant in entrants for name, given in entrant.inputs.items()}
    with np.errstate(invalid="ignore"):
        rmse = pd.DataFrame(np.sqrt(squares / counts), list(inputs), HORIZONS_S)
    return Benchmark(rmse, int(counts[0, 0]), len(training), len(test), _shortfall(store))


def split(store: TrackStore) -> tuple[pd.DataFrame, pd.DataFrame]:
    index = store.index
    if index.site.isin(ngsim.FREEWAYS).any():
        index = index[index.site.isin(ngsim.FREEWAYS)]
    largest = index.groupby(["site", "recording"]).key.transform("max")
    usable = index["rows"] > 30 + FUTURE[0]
    return index[usable & (index.key <= 0.7 * largest)], index[usable & (index.key > 0.8 * largest)]


def _shortfall(store: TrackStore) -> str | None:
    if store.manifest["simulated"]:
        return "the traffic is simulated"
    for name in ngsim.FREEWAYS:
        site, tracks = ngsim.SITES[name], store.index[store.index.site == name]
        vehicles = len(tracks.drop_duplicates(["recording", "key"]))
        if vehicles < site.tracks or tracks["rows"].sum() < 0.99 * site.distinct_rows:
            return (
                f"the data hold {vehicles:,} of {name}'s {site.tracks:,} vehicles and "
                f"{tracks['rows'].sum():,} of its about {site.distinct_rows:,} rows"
            )
    return None


def _test(shared: tuple[TrackStore, list[Entrant]], partition: int) -> np.ndarray:
    """Squared errors and their counts: shape (2, predictors, horizons)."""
    store, entrants = shared
    samples = Instants.of(store, partition, split(store)[1], 1)
    totals = np.zeros((2, sum(len(entrant.inputs) for entrant in entrants), len(HORIZONS_S)))
    made = (entrant.forecasts(samples) for entrant in entrants)
    for now, *forecasts in zip(samples.batches(), *made, strict=True):
        squares = ((np.concatenate(forecasts) - samples.futures(now)) ** 2).sum(axis=-1)
        totals += [np.nansum(squares, axis=1), np.isfinite(squares).sum(axis=1)]
    return totals
