"""The usual NGSIM protocol: raw positions at 5 Hz, 3 s of history and 5 s of future.

Each sample is a window by itself, so that no predictor sees more history than that. Learning
uses the training ids alone, and ends before the test.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cofilter.errors import InputError
from cofilter.evaluation.evaluate import Spread
from cofilter.predictors.base import Batch
from cofilter.predictors.fleet import batch as fleet
from cofilter.predictors.fleet import regression
from cofilter.predictors.fleet.regression import Design
from cofilter.sensors.leaders import vehicles_ahead
from cofilter.tracks import ngsim
from cofilter.tracks.store import TrackStore

HORIZONS_S = (1, 2, 3, 4, 5)
_HISTORY, _FUTURE = np.arange(-30, 1, 2), 10 * np.array(HORIZONS_S)
_DESIGNS = {
    name: Design(delay, tuple(5 * s for s in HORIZONS_S), 0.2, leaders, len(_HISTORY) - 1)
    for name, delay, leaders in (("fleet-local", None, 0), ("fleet-leader", 0, 1))
}
# Neighbouring windows teach the same, so training takes every fifth. The test takes all.
_TRAINING_STRIDE, _WINDOWS_AT_ONCE = 5, 2000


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
    training, test = _split(store)
    if not len(training) or not len(test):
        raise InputError(
            "The protocol needs tracks longer than 4 s among both the lowest 70% and the highest "
            "20% of a recording's vehicle ids. Give it whole recordings."
        )
    parts = spread("Training", _train, store, store.partitions)
    weights = {
        name: regression.solve(
            design, [np.sum([part[name][a] for part in parts], axis=0) for a in range(2)]
        ).weights
        for name, design in _DESIGNS.items()
    }
    squares, counts = np.sum(spread("Testing", _test, (store, weights), store.partitions), axis=0)
    with np.errstate(invalid="ignore"):
        rmse = pd.DataFrame(np.sqrt(squares / counts), ["constant velocity", *_DESIGNS], HORIZONS_S)
    return Benchmark(rmse, int(counts[0, 0]), len(training), len(test), _shortfall(store))


def _split(store: TrackStore) -> tuple[pd.DataFrame, pd.DataFrame]:
    index = store.index
    if index.site.isin(ngsim.FREEWAYS).any():
        index = index[index.site.isin(ngsim.FREEWAYS)]
    largest = index.groupby(["site", "recording"]).key.transform("max")
    usable = index["rows"] > 30 + _FUTURE[0]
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


def _windows(
    store: TrackStore, partition: int, tracks: pd.DataFrame, stride: int
) -> Iterator[tuple[Batch, np.ndarray]]:
    """Histories, and their futures of shape (windows, horizons, 2), NaN past a track's end."""
    tracks = tracks[tracks.partition == partition]
    if not len(tracks):
        return
    rows, ahead = store.read(partition, ["x_m", "y_m"]), vehicles_ahead(store, partition, 1)
    positions = np.column_stack([rows["x_m"].to_numpy(), rows["y_m"].to_numpy()])
    ends = (tracks.offset + tracks["rows"]).to_numpy()
    origins = np.concatenate(
        [
            np.arange(a + 30, b - _FUTURE[0], stride)
            for a, b in zip(tracks.offset, ends, strict=True)
        ]
    )
    for first in range(0, len(origins), _WINDOWS_AT_ONCE):
        now = origins[first : first + _WINDOWS_AT_ONCE, None]
        past, targets = (now + _HISTORY).ravel(), now + _FUTURE
        inside = targets < ends[np.searchsorted(ends, now, side="right")]
        future = np.where(inside[..., None], positions[np.where(inside, targets, 0)], np.nan)
        bounds, silent = np.arange(len(now) + 1) * len(_HISTORY), np.full((len(past), 2), np.nan)
        leaders, senders = ahead.positions[past], ahead.senders[past]
        yield Batch(bounds, positions[past], silent, leaders=leaders, senders=senders), future


def _newest(batch: Batch) -> list[tuple[np.ndarray, np.ndarray]]:
    last = batch.bounds[1:] - 1
    return [
        (rows[last], motion[last])
        for rows, motion in fleet.described(_DESIGNS["fleet-leader"], batch)
    ]


def _train(store: TrackStore, partition: int) -> dict[str, list[np.ndarray]]:
    widest = _DESIGNS["fleet-leader"]
    sums = widest.no_sums(2)
    for batch, future in _windows(store, partition, _split(store)[0], _TRAINING_STRIDE):
        for axis, (rows, motion) in enumerate(_newest(batch)):
            missed = regression.targets(motion[:, None], widest.lead_s, future[..., axis])
            for total, target in zip(sums[axis], missed.T, strict=True):
                joined = np.column_stack([target, rows])[np.isfinite(target)]
                total += joined.T @ joined
    return {
        name: [axis[:, : n + 1, : n + 1] for axis, n in zip(sums, design.widths(2), strict=True)]
        for name, design in _DESIGNS.items()
    }


def _test(trained: tuple[TrackStore, dict[str, list[np.ndarray]]], partition: int) -> np.ndarray:
    """Squared errors and their counts: shape (2, predictors, horizons)."""
    store, weights = trained
    lead_s = np.array(HORIZONS_S, dtype=float)
    totals = np.zeros((2, 1 + len(weights), len(lead_s)))
    for batch, future in _windows(store, partition, _split(store)[1], 1):
        now, before = (batch.local[batch.bounds[1:] - back].T for back in (1, 2))
        forecasts = np.empty((1 + len(weights), len(lead_s), 2, len(future)))
        forecasts[0] = now + lead_s[:, None, None] * (now - before) / 0.2
        slots = np.zeros(len(future), dtype=np.int64)
        for axis, (rows, motion) in enumerate(_newest(batch)):
            for out, by_axis in zip(forecasts[1:], weights.values(), strict=True):
                own = np.ascontiguousarray(rows[:, : by_axis[axis].shape[1]])
                regression.apply_weights(own, motion, slots, by_axis[axis][None], lead_s, axis, out)
        squares = ((forecasts - future.transpose(1, 2, 0)) ** 2).sum(axis=2)
        totals += [np.nansum(squares, axis=2), np.isfinite(squares).sum(axis=2)]
    return totals
