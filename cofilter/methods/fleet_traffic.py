"""What one partition's vehicles hear of the traffic reports that all partitions send."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd

from cofilter.fleet.airwaves import Airwaves, probes_of
from cofilter.fleet.design import Design
from cofilter.fleet.probes import Pace, Probe, reports_of
from cofilter.fleet.rows import Rows
from cofilter.methods.plan import Plan
from cofilter.methods.scene import Scene
from cofilter.sensors.streams import synthesize
from cofilter.support.compiled import Floats, Ints
from cofilter.support.ragged import spans
from cofilter.support.storage import read_arrays, write_arrays

# A vehicle's page shows this many of the senders, from this far.
_SENDERS, _SENDERS_M = 8, 150.0


@dataclass
class Overheard:
    plan: Plan
    design: Design
    scene: Scene

    def by(self, chunk: Scene) -> "Listener":
        return Listener(self, chunk)

    @cached_property
    def first_probes(self) -> Ints:
        """Where each of the partition's tracks has its first probe, and where the last ends."""
        rows = self.plan.store.tracks_in(self.scene.partition)["rows"].to_numpy()
        return np.cumsum([0, *-(-rows // Pace.at(self.design.step_s).every)])

    @cached_property
    def heard(self) -> Floats:
        """For each probe of the partition. Learning keeps it for forecasting."""
        path = self.plan.file("heard", f"{self.design.delay}-{self.scene.partition}")
        if path.exists():
            return read_arrays(path)[0]["heard"]
        heard = self._listened()
        if not self.plan.is_stored:
            write_arrays(path, {"heard": heard})
        return heard

    def senders(self, chunk: Scene) -> Floats:
        """(senders, 2, rows): where the nearest reports from ahead were, at each probe's row."""
        places = np.full((_SENDERS, 2, len(chunk.time_s)), np.nan)
        probes, every = self._probes.take(self.probes_in(chunk)), Pace.at(chunk.step_s).every
        rows = np.concatenate([np.arange(a, b, every) for a, b in pairwise(chunk.bounds)])
        for number, own in _grouped(self._recording.to_numpy()[probes["track"]]).items():
            sent, own = self._sent[number], own[probes["weight"][own] != 0]
            arrivals = np.ascontiguousarray(sent["arrival"])
            first, stop = (
                np.searchsorted(arrivals, probes["tick"][own] - back, "right")
                for back in (every, 0)
            )
            at, report = own.repeat(stop - first), spans(first, stop - first)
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

    def probes_in(self, chunk: Scene) -> Ints:
        """Their places among the partition's."""
        tracks = self.plan.store.tracks_in(chunk.partition).index.get_indexer(chunk.tracks.index)
        return spans(self.first_probes[tracks], np.diff(self.first_probes)[tracks])

    def _listened(self) -> Floats:
        probes, heard = self._probes, []
        for number, places in _grouped(self._recording.to_numpy()[probes["track"]]).items():
            airwaves = Airwaves(self.design)
            heard.append((places, airwaves.exchange(self._sent[number], probes.take(places))))
        places, values = map(np.concatenate, zip(*heard, strict=True))
        return values[np.argsort(places)]

    @cached_property
    def _probes(self) -> np.ndarray:
        return self._probes_in(self.scene.partition)[0]

    @cached_property
    def _recording(self) -> pd.Series:
        """Each track's, as a number."""
        return self.plan.store.index.groupby(["site", "recording"]).ngroup()

    @cached_property
    def _sent(self) -> dict[int, np.ndarray]:
        """By recording, the reports that may matter to the partition, in their order of arrival."""
        index, timing, recording = self.plan.store.index, self.design.timing, self._recording
        times = index[["start_s"]].assign(end_s=index.start_s + index["rows"] * timing.step_s)
        mine = times[index.partition == self.scene.partition].groupby(recording)
        from_s = recording.map(mine.start_s.min()) - self.design.traffic_group.memory_s
        matter = (times.end_s > from_s) & (times.start_s < recording.map(mine.end_s.max()))

        reports = defaultdict(list)
        for partition in np.unique(index.partition[matter]).tolist():
            probes, ages = self._probes_in(partition)
            wanted = matter.to_numpy()[probes["track"]]
            sent = reports_of(probes[wanted], ages[wanted], timing)
            for number, places in _grouped(recording.to_numpy()[sent["track"]]).items():
                reports[number].append(sent.take(places))
        joined = {n: np.concatenate([self._probes[:0], *reports[n]]) for n in mine.groups}
        return {n: r.take(np.argsort(r["arrival"], kind="stable")) for n, r in joined.items()}

    def _probes_in(self, partition: int) -> tuple[np.ndarray, Ints]:
        """Its probes, and the steps that their reports take. They are kept with the streams."""
        plan, design = self.plan, self.design
        path = plan.streams.folder / f"_{type(design.traffic_group).__name__}" / f"{partition}.npz"
        if not path.exists():
            synthesize(plan.streams, partition)
            scene, parts = Scene.load(plan, partition), []
            for chunk in scene.chunks():
                probes = probes_of(design, chunk.spans, chunk.arrivals(None).local)
                probes["track"] = chunk.tracks.index.to_numpy()[probes["track"]]
                probes["weight"] *= plan.store.straight[probes["track"]] | design.turns
                parts.append((probes, chunk.report_ages(probes["row"])))
            probes, ages = map(np.concatenate, zip(*parts, strict=True))
            write_arrays(path, {"probes": probes, "ages": ages})
        stored = read_arrays(path)[0]
        return stored["probes"].view(Probe.dtype), stored["ages"]


@dataclass
class Listener:
    overheard: Overheard
    chunk: Scene

    def senders(self) -> Floats:
        return self.overheard.senders(self.chunk)

    def heard(self, rows: Rows) -> Floats:
        return self.overheard.heard[self.overheard.probes_in(self.chunk)]


def _grouped(numbers: Ints) -> dict[int, Ints]:
    order = np.argsort(numbers, kind="stable")
    distinct, firsts = np.unique(numbers[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, firsts[1:]), strict=False))
