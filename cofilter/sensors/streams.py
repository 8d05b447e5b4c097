"""The sensor streams of a store of tracks: one Parquet file beside each partition."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa

from cofilter.ingest.tracks.store import TrackStore, part_name
from cofilter.predictors.filtering.arrivals import Measured, steps_to_arrive
from cofilter.sensors.leaders import as_sender, vehicles_ahead
from cofilter.sensors.link import Link, Trace, is_connected
from cofilter.sensors.own_streams import LOCAL, has_own_streams, own_columns
from cofilter.sensors.places import in_view
from cofilter.settings import External, LinkSettings
from cofilter.support.parquet import read_about, read_parquet, write_parquet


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

    @cached_property
    def counts(self) -> dict[str, tuple[int, int]]:
        """For each external sensor, the rows that it saw, and those that it sent a sample of."""
        parts = [read_about(self.part(p))["counts"] for p in self.store.partitions]
        return {name: tuple(np.sum([p[name] for p in parts], axis=0).tolist()) for name in parts[0]}

    def read(self, partition: int) -> Measured:
        table = read_parquet(self.part(partition))

        def stacked(prefix: str, suffix: str) -> np.ndarray:
            names = [n for n in table.column_names if n.startswith(prefix) and n.endswith(suffix)]
            columns = [table[name].to_numpy() for name in names]
            return np.column_stack(columns) if names else np.zeros((len(table), 0))

        def ages(prefix: str, suffix: str) -> np.ndarray | None:
            latency_s = stacked(prefix, suffix)
            return steps_to_arrive(latency_s, self.store.step_s) if latency_s.size else None

        senders, sensors = stacked("leader", "_sender"), self.settings.listed
        listed = np.stack(
            [np.column_stack([table[n] for n in one.columns]) for one in sensors or [External()]], 1
        )
        external = np.full_like(listed[:, 0], np.nan)
        for place, sensor in enumerate(sensors or [External()]):
            if sensor.measures == "position":
                external = np.where(np.isnan(external), listed[:, place], external)
        late = [ages(f"{one.prefix}_latency_s", "") for one in sensors or [External()]]
        each = np.hstack([np.zeros((len(table), 1), np.int64) if a is None else a for a in late])
        return Measured(
            np.append(self.store.tracks_in(partition).offset, len(table)),
            stacked("local", "_m"),
            external,
            stacked("leader", "_m").reshape(*senders.shape, 1 + (self.store.road == "any")),
            senders,
            None if sensors else late[0],
            ages("leader", "_latency_s"),
            ages("report", "_s"),
            *([listed, each] if sensors else []),
        )


def synthesize(streams: Streams, partition: int) -> None:
    if streams.part(partition).exists():
        return
    store, settings = streams.store, streams.settings
    sensors = settings.listed or (External(),)
    if has_own_streams(store):
        columns = own_columns(store, partition, settings)
        seen = [np.isfinite(columns[one.columns[0]]) for one in sensors]
        led = np.isfinite(columns.get("leader1_y_m", np.nan))
    else:
        seen = [in_view(one, store, partition) for one in sensors]
        columns, led = _simulated(streams, partition, dict(zip(sensors, seen, strict=True)))
    rows = store.read(partition, ["track_id", "frame"])
    write_parquet(
        streams.part(partition),
        pa.table({name: rows[name] for name in rows.column_names} | columns),
        leader_rows=int(led.sum()),
        counts={
            one.name: [int(view.sum()), int(np.isfinite(columns[one.columns[0]]).sum())]
            for one, view in zip(sensors, seen, strict=True)
        },
        settings=settings.model_dump(mode="json"),
    )


def _simulated(
    streams: Streams, partition: int, views: dict[External, np.ndarray]
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The columns, and which rows have a vehicle ahead."""
    store, settings = streams.store, streams.settings
    truth = store.positions(partition).T.copy()
    ahead = vehicles_ahead(store, partition, settings.leaders)
    ranks = [f"leader{rank + 1}" for rank in range(settings.leaders)]
    names = [*(sensor.prefix for sensor in views), *ranks]
    local, leaders = np.empty_like(truth), ahead.positions.copy()
    external = np.empty((len(views), *truth.shape))
    latency_s = np.empty((len(truth), len(names) if settings.jitter or streams.trace else 0))
    impaired = (
        latency_s.shape[1] or settings.loss or settings.message_rate or settings.penetration < 1
    )
    report_s, own_links = np.zeros(len(truth)), [*map(settings.of_sensor, views)]
    for track in store.tracks_in(partition).itertuples():
        count, road = track.rows, f"{track.site}/{track.recording}"
        link = Link(settings, store.step_s, track.track_id, streams.trace)
        span = slice(track.offset, track.offset + count)
        local[span] = link.local(truth[span])
        for sensor, own, into in zip(views, own_links, external, strict=True):
            into[span] = replace(link, settings=own).external(sensor, truth[span])
        for rank, name in enumerate(ranks):
            leaders[span, rank] = link.messages(
                name, leaders[span, rank], ahead.senders[span, rank]
            )
        senders = np.column_stack([np.zeros((count, len(views)), np.int64), ahead.senders[span]])
        for column in range(latency_s.shape[1]):
            latency_s[span, column] = link.latency_s(names[column], senders[:, column])
        if impaired:
            sends = is_connected(settings, f"{road}/{as_sender(store, track.key)}")
            report_s[span] = link.report_latency_s(count) if sends else np.nan
        if settings.penetration < 1:
            whose = road if ahead.named else track.track_id
            silent = [s for s in np.unique(senders) if not is_connected(settings, f"{whose}/{s}")]
            leaders[span][np.isin(ahead.senders[span], silent)] = np.nan

    columns = dict(zip(LOCAL, local.T, strict=True))
    for (sensor, is_seen), values in zip(views.items(), external, strict=True):
        columns |= zip(sensor.columns, np.where(is_seen, values.T, np.nan), strict=True)
    for rank, name in enumerate(ranks):
        senders = np.where(np.isnan(leaders[:, rank, -1]), 0, ahead.senders[:, rank])
        axes = zip("xy"[-leaders.shape[2] :], leaders[:, rank].T, strict=True)
        columns |= {f"{name}_{axis}_m": values for axis, values in axes}
        columns[f"{name}_sender"] = senders
    columns |= {f"{name}_latency_s": v for name, v in zip(names, latency_s.T, strict=False)}
    columns |= {"report_takes_s": report_s} if impaired else {}
    return columns, np.isfinite(ahead.positions[:, 0, -1])
