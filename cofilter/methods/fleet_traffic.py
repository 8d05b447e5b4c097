"""What one partition's vehicles hear of the traffic reports that all partitions send."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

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


@dataclass
class Overheard:
    plan: Plan
    design: Design
    scene: Scene

    def by(self, chunk: Scene) -> "_Receiver":
        return _Receiver(self, chunk)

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

    def _listened(self) -> Floats:
        index, timing = self.plan.store.index, self.design.timing
        recording = index.groupby(["site", "recording"]).ngroup()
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
        probes, heard = self._probes_in(self.scene.partition)[0], []
        for number, places in _grouped(recording.to_numpy()[probes["track"]]).items():
            sent = np.concatenate([probes[:0], *reports[number]])
            heard.append((places, Airwaves(self.design).exchange(sent, probes.take(places))))
        places, values = map(np.concatenate, zip(*heard, strict=True))
        return values[np.argsort(places)]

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
class _Receiver:
    overheard: Overheard
    chunk: Scene

    def heard(self, rows: Rows) -> Floats:
        whole = self.overheard.plan.store.tracks_in(self.chunk.partition)
        firsts, places = (
            self.overheard.first_probes,
            whole.index.get_indexer(self.chunk.tracks.index),
        )
        return self.overheard.heard[spans(firsts[places], np.diff(firsts)[places])]


def _grouped(numbers: Ints) -> dict[int, Ints]:
    order = np.argsort(numbers, kind="stable")
    distinct, firsts = np.unique(numbers[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, firsts[1:]), strict=False))
