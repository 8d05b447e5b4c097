"""What a run's vehicles hear of each other's traffic reports.

A partition holds a thin slice of each recording, and would have to pool the reports of many others.
So the vehicles listen in audiences, each of which is a long stretch of few recordings.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from cofilter.evaluation.engines.plan import Plan
from cofilter.evaluation.engines.scene import Scene
from cofilter.fleet.core.rows import Rows
from cofilter.fleet.model.design import Design
from cofilter.fleet.traffic.exchange import ReportExchange, medium_of, probes_of
from cofilter.fleet.traffic.probes import Pace, Probe, reports_of
from cofilter.fleet.traffic.waves import Window
from cofilter.ingest.tracks.store import TrackStore
from cofilter.predictors.filtering.arrivals import Links
from cofilter.sensors.streams import synthesize
from cofilter.support.compiled import Floats, Ints, Records
from cofilter.support.indexing import ranges
from cofilter.support.storage import atomic, mapped_array

AUDIENCE_ROWS = 1_500_000
# A vehicle's page shows this many of the senders, from this far.
_SENDERS, _SENDERS_M = 8, 150.0


@lru_cache(maxsize=2)
def _places(store: TrackStore) -> pd.DataFrame:
    """For each track: its count of probes, and where they begin in its partition and audience."""
    index = store.index
    tracks = index[["partition", "start_s"]].assign(
        recording=store.recordings,
        end_s=index.start_s + index["rows"] * store.step_s,
        probes=-(-index["rows"] // Pace.at(store.step_s).every),
    )
    rows = index["rows"][tracks.sort_values(["recording", "start_s"]).index]
    tracks["audience"] = pd.Series(
        pd.factorize((rows.cumsum() - rows) // AUDIENCE_ROWS)[0], rows.index
    )
    for whole in ("partition", "audience"):
        tracks[f"in_{whole}"] = tracks.groupby(whole).probes.cumsum() - tracks.probes
    return tracks


def audiences(store: TrackStore) -> range:
    return range(_places(store).audience.max() + 1)


def keep_probes(plan: Plan, design: Design, partition: int, scene: Scene | None = None) -> Path:
    """The file of a partition's probes, which is kept with the streams."""
    path = plan.streams.folder / f"_{medium_of(design).__name__}" / f"{partition}.npy"
    if not path.exists():
        synthesize(plan.streams, partition)
        scene = scene or Scene.load(plan, partition)
        probes = probes_of(
            design, scene.spans, scene.arrivals(Links(None, 0.0, design.step_s)).local
        )
        probes["track"] = scene.tracks.index.to_numpy()[probes["track"]]
        probes["weight"] *= plan.store.straight[probes["track"]] | design.turns
        ages = scene.measured.report_ages
        probes["arrival"] = probes["tick"] + (0 if ages is None else ages[probes["row"], 0])
        _save(path, probes)
    return path


@dataclass
class Overheard:
    plan: Plan
    design: Design
    tracks: pd.DataFrame  # Those that listen, in the order of the store's index.

    @classmethod
    def keep(cls, plan: Plan, designs: list[Design], audience: int) -> None:
        tracks = plan.store.index[_places(plan.store).audience == audience]
        first = cls(plan, designs[0], tracks)
        for design in designs:
            _save(_heard_file(plan, design, audience), first._listened(design))

    def heard(self, chunk: Scene) -> Floats:
        """For each of its probes. A run keeps this while it works, and a replay makes it again."""
        return self._heard.take(self._probes_in(chunk), axis=0)

    def senders(self, chunk: Scene) -> Floats:
        """(senders, 2, rows): where the nearest reports from ahead were, at each probe's row."""
        places = np.full((_SENDERS, 2, len(chunk.time_s)), np.nan)
        probes, every = self._probes.take(self._probes_in(chunk)), Pace.at(chunk.step_s).every
        rows = np.concatenate([np.arange(a, b, every) for a, b in pairwise(chunk.bounds)])
        for number, own in self._by_recording(probes).items():
            sent = self._reports(number, self.design)
            sent, own = sent.take(np.argsort(sent["arrival"])), own[probes["weight"][own] != 0]
            arrivals = np.ascontiguousarray(sent["arrival"])
            first, stop = (
                np.searchsorted(arrivals, probes["tick"][own] - back, "right")
                for back in (every, 0)
            )
            at, report = own.repeat(stop - first), ranges(first, stop - first)
            x, y = (sent[axis][report] - probes[axis][at] for axis in "xy")
            if self.design.turns:
                is_ahead = x * probes["east"][at] + y * probes["north"][at] > 0
            else:
                way = probes["direction"][at]
                is_ahead = (y * way > 0) & (sent["direction"][report] == way)
            far = np.hypot(x, y)
            kept = is_ahead & (far < _SENDERS_M) & (sent["track"][report] != probes["track"][at])
            order = np.flatnonzero(kept)[np.lexsort((far[kept], at[kept]))]
            rank = np.arange(len(order)) - np.searchsorted(at[order], at[order])
            order, rank = order[rank < _SENDERS], rank[rank < _SENDERS]
            for axis, name in enumerate("xy"):
                places[rank, axis, rows[at[order]]] = sent[name][report[order]]
        return places

    def _probes_in(self, chunk: Scene) -> Ints:
        """Their places among those of all that listen."""
        counts, own = self._own.probes.to_numpy(), self._own.index.searchsorted(chunk.tracks.index)
        return ranges((np.cumsum(counts) - counts)[own], counts[own])

    @cached_property
    def _own(self) -> pd.DataFrame:
        return _places(self.plan.store).loc[self.tracks.index]

    @cached_property
    def _heard(self) -> Floats:
        if not _heard_file(self.plan, self.design, self._own.audience.iloc[0]).exists():
            return self._listened(self.design)
        parts = []
        for _, run in self._own.groupby(self._own.audience.diff().ne(0).cumsum()):
            stored = mapped_array(_heard_file(self.plan, self.design, run.audience.iloc[0]))
            parts.append(stored.take(ranges(run.in_audience, run.probes.to_numpy()), axis=0))
        return np.concatenate(parts)

    def _listened(self, design: Design) -> Floats:
        heard = np.empty((len(self._probes), len(medium_of(design).names), Window.width()))
        for number, places in self._by_recording(self._probes).items():
            sent = self._reports(number, design)
            heard[places] = ReportExchange(design).exchange(sent, self._probes.take(places))
        return heard

    def _reports(self, recording: int, design: Design) -> Records:
        probes = self._sent[recording]
        return reports_of(
            probes, probes["arrival"] - probes["tick"], design.links.alone(design.delay)
        )

    def _by_recording(self, probes: Records) -> dict[int, Ints]:
        """The probes' places, in the order of time."""
        recording = _places(self.plan.store).recording.to_numpy()[probes["track"]]
        order = np.lexsort((probes["tick"], recording))
        firsts = np.flatnonzero(np.diff(recording[order], prepend=-1))
        return dict(
            zip(recording[order[firsts]].tolist(), np.split(order, firsts[1:]), strict=True)
        )

    @cached_property
    def _probes(self) -> Records:
        return self._probes_of(self._own)

    @cached_property
    def _sent(self) -> dict[int, Records]:
        """By recording, the probes whose reports may matter to those that listen."""
        every, own = _places(self.plan.store), self._own.groupby("recording")
        from_s = every.recording.map(own.start_s.min()) - medium_of(self.design).memory_s
        matter = (every.end_s > from_s) & (every.start_s < every.recording.map(own.end_s.max()))
        probes = self._probes_of(every[matter])
        return {number: probes.take(at) for number, at in self._by_recording(probes).items()}

    def _probes_of(self, tracks: pd.DataFrame) -> Records:
        parts = []
        for partition, own in tracks.groupby("partition"):
            stored = mapped_array(keep_probes(self.plan, self.design, int(str(partition))))
            parts.append(
                stored.take(ranges(own.in_partition, own.probes.to_numpy())).view(np.uint8)
            )
        return np.concatenate(parts).view(Probe.dtype)


@dataclass
class StoredReceiver:
    overheard: Overheard
    chunk: Scene

    def senders(self) -> Floats:
        return self.overheard.senders(self.chunk)

    def heard(self, rows: Rows) -> Floats:
        return self.overheard.heard(self.chunk)


def _heard_file(plan: Plan, design: Design, audience: int) -> Path:
    return plan.folder / "heard" / f"{design.delay}-{design.edition}-{audience}.npy"


def _save(path: Path, array: np.ndarray) -> None:
    """As a file of which a part can be read."""
    with atomic(path) as draft:
        np.save(draft, array)
