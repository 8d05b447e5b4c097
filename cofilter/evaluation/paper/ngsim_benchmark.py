"""The usual NGSIM protocol: raw positions at 5 Hz, 3 s of history and 5 s of future.

Each sample is a window by itself, so that no predictor sees more history than that. Learning
uses the training ids alone, and ends before the test.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from cofilter.errors import InputError
from cofilter.evaluation.evaluate import Spread
from cofilter.filtering.arrivals import Measured, Timing
from cofilter.filtering.spans import whole_tracks
from cofilter.fleet.core.clock import Blocks
from cofilter.fleet.core.rows import Rows
from cofilter.fleet.core.step import Arrays
from cofilter.fleet.model.unfiltered import UnfilteredDesign
from cofilter.fleet.traffic import waves
from cofilter.fleet.traffic.exchange import ReportExchange
from cofilter.fleet.traffic.probes import Pace, reports_of, take_probes
from cofilter.sensors.leaders import vehicles_ahead
from cofilter.tracks import ngsim
from cofilter.tracks.store import TrackStore

HORIZONS_S = (1, 2, 3, 4, 5)
_HISTORY, _FUTURE = np.arange(-30, 1, 2), 10 * np.array(HORIZONS_S)
# The positions are free of noise, so these fleets do without a filter.
_LOCAL = UnfilteredDesign(None, tuple(5 * s for s in HORIZONS_S), 0.2, warmup=len(_HISTORY) - 1)
_DESIGNS = {
    "fleet-local": _LOCAL,
    "fleet-leader": replace(_LOCAL, delay=0, leaders=1),
    "fleet-traffic": replace(_LOCAL, delay=0, leaders=1, traffic=True),
}
_WIDEST = _DESIGNS["fleet-traffic"]
_RIDGE = _WIDEST.learner("ridge")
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
    sums = {name: np.sum([part[name] for part in parts], axis=0)[None] for name in parts[0]}
    weights = []
    for design in _DESIGNS.values():
        known = _RIDGE.total(sums, _RIDGE.empty(design, 2))
        weights.append(_RIDGE.fit(design, 2, _RIDGE.blank(design, 2, np.zeros(1, np.int64)), known))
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
) -> Iterator[tuple[Rows, np.ndarray]]:
    """Described histories, and their futures (windows, horizons, 2), NaN past a track's end."""
    tracks = tracks[tracks.partition == partition]
    if not len(tracks):
        return
    positions, ahead = store.positions(partition).T, vehicles_ahead(store, partition, 1)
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
        bounds = np.arange(len(now) + 1) * len(_HISTORY)
        leaders = ahead.positions[past], ahead.senders[past]
        measured = Measured(bounds, positions[past], np.full((len(past), 2), np.nan), *leaders)
        blocks = Blocks(np.zeros(1, np.int64), np.zeros(len(past), np.int64))
        receiver = _Heard(heard[first : first + _WINDOWS_AT_ONCE])
        windows = Rows(
            _WIDEST, measured.delivered(_WIDEST.timing), whole_tracks(bounds), blocks, receiver
        )
        for step in _WIDEST.chain[
            : _WIDEST.chain.index(_RIDGE)
        ]:  # The protocol says what is learned.
            assert callable(step)
            step(windows)
        yield windows, future


class _Heard(NamedTuple):
    by_window: np.ndarray

    def heard(self, rows: Rows) -> np.ndarray:
        return self.by_window.repeat(len(_HISTORY) // Pace.at(_WIDEST.step_s).every, axis=0)


def _probes(
    store: TrackStore, partition: int, tracks: pd.DataFrame, every: int
) -> tuple[np.ndarray, np.ndarray]:
    """Of these tracks of one partition, and each probe's recording."""
    (x, y), every_track = store.positions(partition), store.tracks_in(partition)
    ticks = np.rint((every_track.start_s - store.index.start_s.min()) * 10).to_numpy(np.int64)
    spans = whole_tracks(np.append(every_track.offset, len(x)), ticks)
    pace = Pace.at(0.1)._replace(every=every)
    probes = take_probes(spans[every_track.index.get_indexer(tracks.index)], x, y, pace)
    waves.orient(probes, pace, waves.WaveCourse.zeros(len(spans)), True)
    recordings = store.recordings[every_track.index]
    return probes, recordings.to_numpy()[probes["track"]]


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
        _probes(store, number, tracks, Pace.at(0.1).every)
        for number, tracks in others.groupby("partition")
    )
    sent, sent_in = map(np.concatenate, zip(*found, strict=True))
    heard = np.zeros((len(origins), waves.WINDOWS, waves.Window.width()))
    for recording in np.unique(recordings):
        reports = reports_of(sent[sent_in == recording], 0, Timing(0, 0, 0.1))
        taken_back, listeners = reports.copy(), recordings == recording
        taken_back["arrival"] += _REPORT_FRAMES
        taken_back["weight"] = -1
        exchange = ReportExchange(replace(_WIDEST, step_s=0.1))
        heard[listeners] = exchange.exchange(np.append(reports, taken_back), probes[listeners])
    return heard


def _train(store: TrackStore, partition: int) -> Arrays:
    sums = _RIDGE.empty(_WIDEST, 2)
    for rows, future in _windows(store, partition, _split(store)[0], _TRAINING_STRIDE):
        now = rows.spans["stop"] - 1
        uncorrected = future - rows.motion["position"][now, None] - rows.base_moves[now]
        for axis, features in enumerate(rows.features):
            for total, target in zip(sums[f"sums_{axis}"], uncorrected[..., axis].T, strict=True):
                joined = np.column_stack([target, features[now]])[np.isfinite(target)]
                total += joined.T @ joined
    return sums


def _test(trained: tuple[TrackStore, list[Arrays]], partition: int) -> np.ndarray:
    """Squared errors and their counts: shape (2, predictors, horizons)."""
    store, fits = trained
    totals = np.zeros((2, 1 + len(fits), len(HORIZONS_S)))
    for rows, future in _windows(store, partition, _split(store)[1], 1):
        now = rows.spans["stop"] - 1
        last, before = rows.arrivals.local[now, None], rows.arrivals.local[now - 1, None]
        forecasts = [last + _WIDEST.steps[:, None] * (last - before)]
        rows.spans["first"] = rows.spans["out"] = now
        for fitted in fits:
            _RIDGE.apply(rows, fitted)
            forecasts.append(rows.positions[now])
        squares = ((np.array(forecasts) - future) ** 2).sum(axis=-1)
        totals += [np.nansum(squares, axis=1), np.isfinite(squares).sum(axis=1)]
    return totals
