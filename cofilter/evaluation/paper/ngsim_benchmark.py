"""The usual NGSIM protocol: raw positions at 5 Hz, 3 s of history and 5 s of future.

Each sample is a window by itself, so that no predictor sees more history than that. Learning
uses the training ids alone, and ends before the test.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cofilter.errors import InputError
from cofilter.evaluation.evaluate import Spread
from cofilter.predictors.base import Batch
from cofilter.predictors.fleet import batch as fleet
from cofilter.predictors.fleet import regression, traffic
from cofilter.predictors.fleet.design import Design
from cofilter.predictors.fleet.knowledge import Knowledge
from cofilter.predictors.spans import Timing, whole_tracks
from cofilter.sensors.leaders import vehicles_ahead
from cofilter.tracks import ngsim
from cofilter.tracks.store import TrackStore

HORIZONS_S = (1, 2, 3, 4, 5)
_HISTORY, _FUTURE = np.arange(-30, 1, 2), 10 * np.array(HORIZONS_S)
# The positions are free of noise, so these fleets do without a filter.
_LOCAL = Design(None, tuple(5 * s for s in HORIZONS_S), 0.2, warmup=len(_HISTORY) - 1)
_DESIGNS = {
    "fleet-local": _LOCAL,
    "fleet-leader": replace(_LOCAL, delay=0, leaders=1),
    "fleet-traffic": replace(_LOCAL, delay=0, leaders=1, traffic=True),
}
_WIDEST = _DESIGNS["fleet-traffic"]
# A report rests on 2 s of its sender's samples, so it counts for this many frames.
_REPORT_FRAMES = 10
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
            design,
            [np.sum([part[name][a] for part in parts], axis=0) for a in range(2)],
            np.zeros(0),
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
) -> Iterator[tuple[Batch, np.ndarray, np.ndarray]]:
    """Histories, the traffic heard, and futures (windows, horizons, 2), NaN past a track's end."""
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
    heard = _traffic(store, partition, origins)
    for first in range(0, len(origins), _WINDOWS_AT_ONCE):
        now = origins[first : first + _WINDOWS_AT_ONCE, None]
        past, targets = (now + _HISTORY).ravel(), now + _FUTURE
        inside = targets < ends[np.searchsorted(ends, now, side="right")]
        future = np.where(inside[..., None], positions[np.where(inside, targets, 0)], np.nan)
        bounds, silent = np.arange(len(now) + 1) * len(_HISTORY), np.full((len(past), 2), np.nan)
        leaders, senders = ahead.positions[past], ahead.senders[past]
        batch = Batch(bounds, positions[past], silent, leaders=leaders, senders=senders)
        yield batch, heard[first : first + _WINDOWS_AT_ONCE], future


def _probes(
    store: TrackStore, partition: int, tracks: pd.DataFrame, every: int
) -> tuple[np.ndarray, np.ndarray]:
    """Of these tracks of one partition, and each probe's recording."""
    rows = store.read(partition, ["x_m", "y_m"])
    x, y = (np.array(rows[name]) for name in ("x_m", "y_m"))
    spans = whole_tracks(np.append(store.tracks_in(partition).offset, len(x)))
    spans = spans[store.tracks_in(partition).index.get_indexer(tracks.index)]
    ticks = np.rint((tracks.start_s - store.index.start_s.min()).to_numpy() * 10).astype(np.int64)
    states = np.zeros((spans[:, -1].max() + 1, traffic.STATE_SIZE))
    probes = traffic.take_probes(x, y, spans, ticks, every, 0.1, states, True)
    owner = np.searchsorted(tracks.offset, probes[:, traffic.ROW], side="right") - 1
    return probes, store.index.groupby(["site", "recording"]).ngroup()[tracks.index].to_numpy()[
        owner
    ]


def _traffic(store: TrackStore, partition: int, origins: np.ndarray) -> np.ndarray:
    """What each window's vehicle hears of the others' last 3 s."""
    index = store.index.assign(end_s=store.index.start_s + 0.1 * store.index["rows"])
    own = index[index.partition == partition]
    probes, recordings = (found[origins] for found in _probes(store, partition, own, 1))
    road = [index.site, index.recording]
    from_s = index.start_s.where(index.partition == partition).groupby(road).transform("min")
    to_s = index.end_s.where(index.partition == partition).groupby(road).transform("max")
    others = index[(index.end_s > from_s) & (index.start_s < to_s)]
    found = (
        _probes(store, number, tracks, traffic.period(0.1))
        for number, tracks in others.groupby("partition")
    )
    sent, sent_in = map(np.concatenate, zip(*found, strict=True))
    heard = np.zeros((len(origins), *traffic.HEARD))
    for recording in np.unique(recordings):
        mine = sent[sent_in == recording]
        reports = traffic.reports_of(mine, np.zeros(len(mine), np.int64), Timing(0, 0, 0.1))
        taken_back = reports.copy()
        taken_back[:, traffic.ARRIVAL] += _REPORT_FRAMES
        taken_back[:, traffic.WEIGHT] = -1
        listeners = recordings == recording
        heard[listeners] = traffic.hear(np.vstack([reports, taken_back]), probes[listeners], 0.1)
    return heard


def _newest(batch: Batch, heard: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    last, window = batch.bounds[1:] - 1, np.repeat(np.arange(len(heard)), len(_HISTORY))
    described = fleet.Described(
        _WIDEST, batch, 0 * window, np.zeros((1, 2, 1)), fleet.Heard(heard, window)
    )
    return [(axis.rows[last], axis.motion.take(last, axis=1)) for axis in described.axes]


def _train(store: TrackStore, partition: int) -> dict[str, list[np.ndarray]]:
    sums = Knowledge.empty(_WIDEST, 2).sums
    for batch, heard, future in _windows(store, partition, _split(store)[0], _TRAINING_STRIDE):
        for axis, (rows, motion) in enumerate(_newest(batch, heard)):
            missed = regression.missed(motion[..., None], _WIDEST.lead_s, future[..., axis])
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
    for batch, heard, future in _windows(store, partition, _split(store)[1], 1):
        now, before = (batch.local[batch.bounds[1:] - back].T for back in (1, 2))
        forecasts = np.empty((1 + len(weights), len(lead_s), 2, len(future)))
        forecasts[0] = now + lead_s[:, None, None] * (now - before) / 0.2
        slots = np.zeros(len(future), dtype=np.int64)
        for axis, (rows, motion) in enumerate(_newest(batch, heard)):
            for out, by_axis in zip(forecasts[1:], weights.values(), strict=True):
                own = np.ascontiguousarray(rows[:, : by_axis[axis].shape[1]])
                regression.apply_weights(own, motion, slots, by_axis[axis][None], lead_s, axis, out)
        squares = ((forecasts - future.transpose(1, 2, 0)) ** 2).sum(axis=2)
        totals += [np.nansum(squares, axis=2), np.isfinite(squares).sum(axis=2)]
    return totals
