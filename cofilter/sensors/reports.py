"""The traffic reports of a store's vehicles, and what each vehicle hears of them."""

from collections import defaultdict

import numpy as np

from cofilter.predictors.base import Batch, steps_to_arrive
from cofilter.predictors.fleet import traffic
from cofilter.predictors.fleet.batch import Heard, newest_probes, probes_of
from cofilter.predictors.spans import Timing
from cofilter.sensors.streams import Measured, Streams, synthesize
from cofilter.support.storage import read_arrays, write_arrays
from cofilter.tracks.road_time import road_times


def probes_in(
    streams: Streams, partition: int, measured: Measured | None = None
) -> dict[str, np.ndarray]:
    """A partition's `probes`, each one's `track` and its report's `age`. Kept with the streams."""
    path = streams.folder / "_probes" / f"{partition}.npz"
    if path.exists():
        return read_arrays(path)[0]
    store, tracks = streams.store, streams.store.tracks_in(partition)
    if measured is None:
        synthesize(streams, partition)
        measured = streams.read(partition)
    bounds = np.append(tracks.offset, len(measured.local))
    starts_s = tracks.start_s.to_numpy() - road_times(store)[1][tracks.index]
    ticks = np.rint(starts_s / store.step_s).astype(np.int64)
    probes = probes_of(Batch(bounds, measured.local, measured.external), ticks, store.step_s)
    rows = probes[:, traffic.ROW].astype(np.int64)
    track = tracks.index.to_numpy()[np.searchsorted(bounds, rows, side="right") - 1]
    probes[~store.straight[track], traffic.HEADING] = 0
    latency_s = measured.report_s[rows, 0] if measured.report_s.shape[1] else np.zeros(len(rows))
    found = {"probes": probes, "track": track, "age": steps_to_arrive(latency_s, store.step_s)}
    write_arrays(path, found)
    return found


class Airwaves:
    """One partition's probes, and all reports that were sent in their recordings by then."""

    def __init__(self, streams: Streams, partition: int) -> None:
        store, index = streams.store, streams.store.index
        self._rows = int(store.tracks_in(partition)["rows"].sum())
        own = probes_in(streams, partition)
        self._probes = own["probes"]
        recording = index.groupby(["site", "recording"]).ngroup()
        self._listeners = _grouped(recording.to_numpy()[own["track"]])

        times = index[["start_s"]].assign(end_s=index.start_s + index["rows"] * store.step_s)
        mine = times[index.partition == partition].groupby(recording)
        from_s, to_s = recording.map(mine.start_s.min()), recording.map(mine.end_s.max())
        matter = ((times.end_s > from_s - traffic.MEMORY_S) & (times.start_s < to_s)).to_numpy()
        parts: dict[int, list[tuple[np.ndarray, np.ndarray]]] = defaultdict(list)
        for other in np.unique(index.partition[matter]).tolist():
            found = own if other == partition else probes_in(streams, other)
            kept = np.flatnonzero(matter[found["track"]])
            for number, places in _grouped(recording.to_numpy()[found["track"][kept]]).items():
                chosen = kept[places]
                parts[number].append((found["probes"].take(chosen, axis=0), found["age"][chosen]))
        self._sent = {}
        for number, sent in parts.items():  # Sorted once, for all delays.
            probes, ages = map(np.concatenate, zip(*sent, strict=True))
            order = np.argsort(probes[:, traffic.TICK], kind="stable")
            self._sent[number] = probes.take(order, axis=0), ages[order]

    def heard(self, timing: Timing) -> Heard:
        heard = np.zeros((len(self._probes), *traffic.HEARD))
        for number, listeners in self._listeners.items():
            reports = traffic.reports_of(*self._sent[number], timing)
            heard[listeners] = traffic.hear(reports, self._probes[listeners], timing.step_s)
        return Heard(heard, newest_probes(self._probes, self._rows))


def _grouped(numbers: np.ndarray) -> dict[int, np.ndarray]:
    order = np.argsort(numbers, kind="stable")
    distinct, firsts = np.unique(numbers[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, firsts[1:]), strict=False))
