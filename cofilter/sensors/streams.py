"""The sensor streams of a store of tracks: one Parquet file beside each partition."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa

from cofilter.experiment import Sensing
from cofilter.ingest.tracks.store import TrackStore, part_name
from cofilter.predictors.filtering.arrivals import Measured, steps_to_arrive
from cofilter.sensors.leaders import as_sender, vehicles_ahead
from cofilter.sensors.link import Link, Trace, is_connected
from cofilter.sensors.own_streams import LOCAL, has_own_streams, own_columns
from cofilter.sensors.places import in_view
from cofilter.support.parquet import read_about, read_parquet, write_parquet

_SENDER = re.compile(r"leader\d_sender")


@dataclass(frozen=True)
class Streams:
    folder: Path
    store: TrackStore
    sensing: Sensing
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
        table, sensing, step_s = read_parquet(self.part(partition)), self.sensing, self.store.step_s

        def stacked(names: list[str]) -> np.ndarray:
            columns = [table[name].to_numpy() for name in names if name in table.column_names]
            return np.column_stack(columns) if columns else np.zeros((len(table), 0))

        def ages(names: list[str]) -> np.ndarray | None:
            """Those of a sender without a column are 0."""
            if not set(names) & set(table.column_names):
                return None
            return steps_to_arrive(np.column_stack([stacked([n]).sum(1) for n in names]), step_s)

        ranks = [n.removesuffix("_sender") for n in table.column_names if _SENDER.fullmatch(n)]
        axes = "xy" if self.store.road == "any" else "y"
        ahead = stacked([f"{rank}_{axis}_m" for rank in ranks for axis in axes])
        return Measured(
            np.append(self.store.tracks_in(partition).offset, len(table)),
            stacked(sensing.local.columns),
            stacked([name for sensor in sensing.externals for name in sensor.columns]),
            ahead.reshape(len(table), len(ranks), len(axes)),
            stacked([f"{rank}_sender" for rank in ranks]).astype(np.int64),
            ages([f"{sensor.prefix}_latency_s" for sensor in sensing.externals]),
            ages([f"{rank}_latency_s" for rank in ranks]),
            ages(["report_takes_s"]),
        )


def synthesize(streams: Streams, partition: int) -> None:
    if streams.part(partition).exists():
        return
    store, sensors = streams.store, streams.sensing.externals
    if has_own_streams(store):
        columns = own_columns(store, partition, sensors)
        seen = [np.isfinite(columns[one.columns[0]]) for one in sensors]
        led = np.isfinite(columns.get("leader1_y_m", np.nan))
    else:
        seen = [in_view(one, store, partition) for one in sensors]
        columns, led = _simulated(streams, partition, seen)
    rows = store.read(partition, ["track_id", "frame"])
    write_parquet(
        streams.part(partition),
        pa.table({name: rows[name] for name in rows.column_names} | columns),
        leader_rows=int(led.sum()),
        counts={
            one.name: [int(view.sum()), int(np.isfinite(columns[one.columns[0]]).sum())]
            for one, view in zip(sensors, seen, strict=True)
        },
        sensing=streams.sensing.model_dump(mode="json"),
    )


def _simulated(
    streams: Streams, partition: int, views: list[np.ndarray]
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The columns, and which rows have a vehicle ahead."""
    store, sensing, sensors = streams.store, streams.sensing, streams.sensing.externals
    truth = store.positions(partition).T.copy()
    ahead = vehicles_ahead(store, partition, sensing.leaders)
    ranks = [f"leader{rank + 1}" for rank in range(sensing.leaders)]
    names = [*(sensor.prefix for sensor in sensors), *ranks]
    local, leaders = np.empty_like(truth), ahead.positions.copy()
    external = np.empty((len(views), *truth.shape))
    latency_s = np.empty((len(truth), len(names) if sensing.jitter_s or streams.trace else 0))
    others, report_s = sensing.senders, np.zeros(len(truth))
    impaired = latency_s.shape[1] or others.loss or others.rate_hz or sensing.penetration < 1
    for track in store.tracks_in(partition).itertuples():
        count, road = track.rows, f"{track.site}/{track.recording}"
        link = Link(sensing, store.step_s, track.track_id, streams.trace)
        span = slice(track.offset, track.offset + count)
        local[span] = link.local(truth[span])
        for sensor, into in zip(sensors, external, strict=True):
            into[span] = link.external(sensor, truth[span])
        for rank, name in enumerate(ranks):
            leaders[span, rank] = link.messages(
                others, name, leaders[span, rank], ahead.senders[span, rank]
            )
        senders = np.column_stack([np.zeros((count, len(views)), np.int64), ahead.senders[span]])
        for column in range(latency_s.shape[1]):
            latency_s[span, column] = link.latency_s(names[column], senders[:, column])
        if impaired:
            sends = is_connected(sensing, f"{road}/{as_sender(store, track.key)}")
            report_s[span] = link.report_latency_s(count) if sends else np.nan
        if sensing.penetration < 1:
            whose = road if ahead.named else track.track_id
            silent = [s for s in np.unique(senders) if not is_connected(sensing, f"{whose}/{s}")]
            leaders[span][np.isin(ahead.senders[span], silent)] = np.nan

    columns = dict(zip(LOCAL, local.T, strict=True))
    for sensor, is_seen, values in zip(sensors, views, external, strict=True):
        columns |= zip(sensor.columns, np.where(is_seen, values.T, np.nan), strict=True)
    for rank, name in enumerate(ranks):
        senders = np.where(np.isnan(leaders[:, rank, -1]), 0, ahead.senders[:, rank])
        axes = zip("xy"[-leaders.shape[2] :], leaders[:, rank].T, strict=True)
        columns |= {f"{name}_{axis}_m": values for axis, values in axes}
        columns[f"{name}_sender"] = senders
    columns |= {f"{name}_latency_s": v for name, v in zip(names, latency_s.T, strict=False)}
    columns |= {"report_takes_s": report_s} if impaired else {}
    return columns, np.isfinite(ahead.positions[:, :1, -1])
