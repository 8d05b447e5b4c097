"""The sensor streams of a store of tracks: one Parquet file beside each partition."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from cofilter.filtering.arrivals import Measured, steps_to_arrive
from cofilter.sensors.leaders import as_sender, vehicles_ahead
from cofilter.sensors.link import Link, Trace, is_connected
from cofilter.settings import LinkSettings
from cofilter.support.parquet import read_about, read_parquet, write_parquet
from cofilter.tracks.store import TrackStore, part_name


@dataclass(frozen=True)
class Streams:
    folder: Path
    store: TrackStore
    settings: LinkSettings
    trace: Trace | None = None

    def part(self, partition: int) -> Path:
        return self.folder / part_name(partition)

    def leader_rows(self) -> int:
        return sum(read_about(self.part(p))["leader_rows"] for p in self.store.partitions)

    def read(self, partition: int) -> Measured:
        table = read_parquet(self.part(partition))

        def stacked(prefix: str, suffix: str) -> np.ndarray:
            names = [n for n in table.column_names if n.startswith(prefix) and n.endswith(suffix)]
            columns = [table[name].to_numpy() for name in names]
            return np.column_stack(columns) if names else np.zeros((len(table), 0))

        def ages(prefix: str, suffix: str) -> np.ndarray | None:
            latency_s = stacked(prefix, suffix)
            return steps_to_arrive(latency_s, self.store.step_s) if latency_s.size else None

        senders = stacked("leader", "_sender")
        return Measured(
            np.append(self.store.tracks_in(partition).offset, len(table)),
            stacked("local", "_m"),
            stacked("external", "_m"),
            stacked("leader", "_m").reshape(*senders.shape, -1),
            senders,
            ages("external", "_latency_s"),
            ages("leader", "_latency_s"),
            ages("report", "_s"),
        )


def synthesize(streams: Streams, partition: int) -> None:
    if streams.part(partition).exists():
        return
    store, settings = streams.store, streams.settings
    rows = store.read(partition, ["track_id", "frame", "x_m", "y_m"])
    truth = np.column_stack([rows["x_m"].to_numpy(), rows["y_m"].to_numpy()])
    ahead = vehicles_ahead(store, partition, settings.leaders)
    names = ["external", *(f"leader{rank + 1}" for rank in range(settings.leaders))]
    local, external, leaders = np.empty_like(truth), np.empty_like(truth), ahead.positions.copy()
    latency_s = np.empty((len(truth), len(names) if settings.jitter or streams.trace else 0))
    impaired = (
        latency_s.shape[1] or settings.loss or settings.message_rate or settings.penetration < 1
    )
    report_s = np.zeros(len(truth))
    tracks = store.tracks_in(partition)
    for track in tracks.itertuples():
        count, road = track.rows, f"{track.site}/{track.recording}"
        link = Link(settings, store.step_s, track.track_id, streams.trace)
        span = slice(track.offset, track.offset + count)
        local[span] = link.local(truth[span])
        external[span] = link.messages(names[0], link.as_seen(truth[span]), np.zeros(count))
        for rank, name in enumerate(names[1:]):
            leaders[span, rank] = link.messages(
                name, leaders[span, rank], ahead.senders[span, rank]
            )
        senders = np.column_stack([np.zeros(count, np.int64), ahead.senders[span]])
        for column in range(latency_s.shape[1]):
            latency_s[span, column] = link.latency_s(names[column], senders[:, column])
        if impaired:
            sends = is_connected(settings, f"{road}/{as_sender(store, track.key)}")
            report_s[span] = link.report_latency_s(count) if sends else np.nan
        if settings.penetration < 1:
            whose = road if ahead.named else track.track_id
            silent = [s for s in np.unique(senders) if not is_connected(settings, f"{whose}/{s}")]
            leaders[span][np.isin(senders[:, 1:], silent)] = np.nan

    columns = {"track_id": rows["track_id"], "frame": rows["frame"]}
    for name, values in (("local", local), ("external", external)):
        columns |= {f"{name}_x_m": values[:, 0], f"{name}_y_m": values[:, 1]}
    for rank, name in enumerate(names[1:]):
        senders = np.where(np.isnan(leaders[:, rank, -1]), 0, ahead.senders[:, rank])
        axes = zip("xy"[-leaders.shape[2] :], leaders[:, rank].T, strict=True)
        columns |= {f"{name}_{axis}_m": values for axis, values in axes}
        columns[f"{name}_sender"] = senders
    columns |= {f"{name}_latency_s": v for name, v in zip(names, latency_s.T, strict=False)}
    columns |= {"report_takes_s": report_s} if impaired else {}
    led = int(np.isfinite(ahead.positions[:, 0, -1]).sum())
    write_parquet(
        streams.part(partition),
        pa.table(columns),
        leader_rows=led,
        settings=settings.model_dump(mode="json"),
    )
