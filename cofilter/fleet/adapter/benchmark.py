"""The fleet in the NGSIM benchmark, whose protocol says what it sees and what it learns from."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from cofilter.evaluation.studies.ngsim_samples import (
    HISTORY,
    HORIZONS_S,
    TRAINING_STRIDE,
    Instants,
    split,
)
from cofilter.fleet.core.rows import Rows
from cofilter.fleet.model.unfiltered import UnfilteredDesign
from cofilter.fleet.traffic import waves
from cofilter.fleet.traffic.exchange import ReportExchange
from cofilter.fleet.traffic.probes import Pace, reports_of, take_probes
from cofilter.ingest.tracks.store import TrackStore
from cofilter.predictors.clock import Blocks
from cofilter.predictors.filtering.arrivals import Measured, Timing
from cofilter.predictors.filtering.spans import whole_tracks
from cofilter.sensors.leaders import vehicles_ahead
from cofilter.support.storage import Arrays
from cofilter.support.threads import Spread

# The positions are free of noise, so these fleets do without a filter.
_LOCAL = UnfilteredDesign(None, tuple(5 * s for s in HORIZONS_S), 0.2, warmup=len(HISTORY) - 1)
_DESIGNS = {
    "fleet-local": _LOCAL,
    "fleet-leader": replace(_LOCAL, delay=0, leaders=1),
    "fleet-traffic": replace(_LOCAL, delay=0, leaders=1, traffic=True),
}
_WIDEST = _DESIGNS["fleet-traffic"]
_RIDGE = _WIDEST.learner("ridge")
# A report rests on 2 s of its sender's samples, so it counts for this many frames.
_REPORT_FRAMES = 10


@dataclass(frozen=True)
class FleetEntrant:
    fits: list[Arrays]  # of each design
    inputs: ClassVar = dict(
        zip(_DESIGNS, ("local", "local, leader", "local, leader, traffic"), strict=True)
    )

    @classmethod
    def trained(cls, store: TrackStore, spread: Spread) -> "FleetEntrant":
        parts = spread("Training", _train, store, store.partitions)
        sums = {name: np.sum([part[name] for part in parts], axis=0)[None] for name in parts[0]}
        fits, one_block = [], np.zeros(1, np.int64)
        for design in _DESIGNS.values():
            known = _RIDGE.total(design, sums, _RIDGE.empty(design, 2))
            fits.append(_RIDGE.fit(design, 2, _RIDGE.blank(design, 2, one_block), known))
        return cls(fits)

    def forecasts(self, samples: Instants) -> Iterator[np.ndarray]:
        for rows in _windows(samples):
            now, forecasts = rows.spans["stop"] - 1, []
            rows.spans["first"] = rows.spans["out"] = now
            for fitted in self.fits:
                _RIDGE.apply(rows, fitted)
                forecasts.append(rows.positions[now])
            yield np.array(forecasts)


def _train(store: TrackStore, partition: int) -> Arrays:
    samples = Instants.of(store, partition, split(store)[0], TRAINING_STRIDE)
    sums = _RIDGE.empty(_WIDEST, 2)
    for rows, future in zip(
        _windows(samples), map(samples.futures, samples.batches()), strict=True
    ):
        now = rows.spans["stop"] - 1
        uncorrected = future - rows.motion["position"][now, None] - rows.base_moves[now]
        for axis, features in enumerate(rows.features):
            for total, target in zip(sums[f"sums_{axis}"], uncorrected[..., axis].T, strict=True):
                joined = np.column_stack([target, features[now]])[np.isfinite(target)]
                total += joined.T @ joined
    return sums


def _windows(samples: Instants) -> Iterator[Rows]:
    """Each batch's histories as short tracks, with their features."""
    if not len(samples.rows):
        return
    ahead = vehicles_ahead(samples.store, samples.partition, 1)
    heard = _traffic(samples.store, samples.partition, samples.rows)
    for now in samples.batches():
        past, bounds = (now[:, None] + HISTORY).ravel(), np.arange(len(now) + 1) * len(HISTORY)
        sensors = samples.positions[past], np.full((len(past), 2), np.nan)
        measured = Measured(bounds, *sensors, ahead.positions[past], ahead.senders[past])
        blocks = Blocks(np.zeros(1, np.int64), np.zeros(len(past), np.int64))
        receiver = _Heard(heard[np.searchsorted(samples.rows, now)])
        arrivals = measured.delivered(_WIDEST.timing)
        windows = Rows(_WIDEST, arrivals, whole_tracks(bounds), blocks, receiver)
        for step in _WIDEST.chain[: _WIDEST.chain.index(_RIDGE)]:
            assert callable(step)
            step(windows)
        yield windows


class _Heard(NamedTuple):
    by_window: np.ndarray

    def heard(self, rows: Rows) -> np.ndarray:
        return self.by_window.repeat(len(HISTORY) // Pace.at(_WIDEST.step_s).every, axis=0)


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
