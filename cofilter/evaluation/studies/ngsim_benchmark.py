"""The usual NGSIM protocol: raw positions at 5 Hz, 3 s of history and 5 s of future.

Each sample is a window by itself, so that no predictor sees more history than that. Learning
uses the training ids alone, and ends before the test.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import ClassVar, Protocol

import numpy as np
import pandas as pd

from cofilter.catalog import engine_of
from cofilter.errors import InputError
from cofilter.evaluation.comparing import paired_difference
from cofilter.evaluation.engines.user_code import OwnCode
from cofilter.evaluation.recorded import BLOCK_S
from cofilter.evaluation.studies.ngsim_learners import LearnerEntrant
from cofilter.evaluation.studies.ngsim_samples import FUTURE, HISTORY, HORIZONS_S, Instants, split
from cofilter.ingest.tracks import ngsim
from cofilter.ingest.tracks.store import TrackStore
from cofilter.support.threads import Spread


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
    inputs: dict[str, str]
    paired: pd.DataFrame  # each predictor less each other one, at each horizon
    notes: list[str]


def benchmark(store: TrackStore, spread: Spread, own_code: Sequence[OwnCode] = ()) -> Benchmark:
    if abs(store.step_s - 0.1) > 1e-6:
        raise InputError(f"The protocol needs rows at 10 Hz, not every {store.step_s:g} s.")
    training, test = split(store)
    if not len(training) or not len(test):
        raise InputError(
            "The protocol needs tracks longer than 4 s among both the lowest 70% and the highest "
            "20% of a recording's vehicle ids. Give it whole recordings."
        )
    learners = [LearnerEntrant(code, store) for code in own_code]
    entrants: list[Entrant] = [
        _SteadyEntrant(),
        engine_of("fleet").in_benchmark(store, spread),
        *learners,
    ]
    inputs = {name: given for entrant in entrants for name, given in entrant.inputs.items()}
    parts = spread("Testing", _test, (store, entrants), store.partitions)
    cells, sums = (np.concatenate(each) for each in zip(*parts, strict=True))
    counts, *squares = sums.swapaxes(0, 1)
    with np.errstate(invalid="ignore"):
        rmse = pd.DataFrame(
            np.sqrt(np.sum(squares, axis=1) / counts.sum(axis=0)), list(inputs), HORIZONS_S
        )
    sizes = int(counts[:, 0].sum()), len(training), len(test)
    paired = _paired(cells, counts, dict(zip(inputs, squares, strict=True)))
    notes = [learner.note for learner in learners]
    return Benchmark(rmse, *sizes, _shortfall(store), inputs, paired, notes)


def _paired(cells: np.ndarray, counts: np.ndarray, squares: dict[str, np.ndarray]) -> pd.DataFrame:
    rows = []
    for h, seconds in enumerate(HORIZONS_S):
        there = counts[:, h] > 0
        units = [pd.factorize(column)[0] for column in cells[there].T]
        for a, b in permutations(squares, 2) if there.any() else ():
            sums = np.c_[counts[there, h], squares[a][there, h], squares[b][there, h]]
            middle, reach = paired_difference(sums, *units)
            rows.append((a, b, seconds, middle, middle - reach, middle + reach))
    return pd.DataFrame(
        rows, columns=["predictor", "reference", "horizon_s", "difference_m", "low_m", "high_m"]
    )


def _shortfall(store: TrackStore) -> str | None:
    if store.manifest["simulated"]:
        return "the traffic is simulated"
    held, is_whole = [], True
    for name in ngsim.FREEWAYS:
        site, tracks = ngsim.SITES[name], store.index[store.index.site == name]
        vehicles, rows = len(tracks.drop_duplicates(["recording", "key"])), tracks["rows"].sum()
        is_whole &= vehicles >= site.tracks and rows >= 0.99 * site.distinct_rows
        held += [
            f"{vehicles:,} of {name}'s {site.tracks:,} vehicles, with {rows:,} of its about "
            f"{site.distinct_rows:,} rows"
        ] * bool(vehicles)
    said = (
        " and ".join(held)
        or f"{store.manifest['vehicles']:,} vehicles of {', '.join(store.manifest['sites'])}"
    )
    return (
        None
        if is_whole
        else f"they need all of {' and '.join(ngsim.FREEWAYS)}, and the data hold {said}"
    )


def _test(
    shared: tuple[TrackStore, list[Entrant]], partition: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each track in each block of time: (cells, 2). And there, the count of samples and then each
    predictor's squared errors: (cells, 1 + predictors, horizons).
    """
    store, entrants = shared
    samples = Instants.of(store, partition, split(store)[1], 1)
    tracks = store.tracks_in(partition).iloc[samples.tracks_of(samples.rows)]
    blocks = (tracks.start_s + 0.1 * (samples.rows - tracks.offset)) // BLOCK_S
    blocks = blocks.to_numpy(np.int64) * len(store.index) + store.recordings[tracks.index]
    cells, of_sample = np.unique(np.c_[tracks.index, blocks], axis=0, return_inverse=True)
    sums = np.zeros((len(cells), 1 + sum(len(e.inputs) for e in entrants), len(HORIZONS_S)))
    made = (entrant.forecasts(samples) for entrant in entrants)
    for now, *forecasts in zip(samples.batches(), *made, strict=True):
        squares = ((np.concatenate(forecasts) - samples.futures(now)) ** 2).sum(axis=-1)
        added = np.concatenate([np.isfinite(squares[:1]), np.nan_to_num(squares)]).swapaxes(0, 1)
        np.add.at(sums, of_sample[np.searchsorted(samples.rows, now)], added)
    return cells, sums
