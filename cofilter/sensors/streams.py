"""The sensor streams of a store of tracks: one Parquet file beside each partition."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from cofilter.parquet import read_about, read_parquet, write_parquet
from cofilter.sensors.leaders import vehicles_ahead
from cofilter.sensors.link import Link
from cofilter.settings import LinkSettings
from cofilter.tracks.store import TrackStore, part_name


@dataclass(frozen=True)
class Measured:
    """Row k was measured at step k. A message that is lost is NaN."""

    local: np.ndarray  # (rows, 2)
    external: np.ndarray  # (rows, 2)
    leaders: np.ndarray  # (rows, L)
    senders: np.ndarray  # (rows, L)
    latency_s: np.ndarray  # (rows, 1 + L), or (rows, 0) without jitter

    def rows(self, which: slice | np.ndarray) -> "Measured":
        return Measured(*(values[which] for values in vars(self).values()))

    def in_time(self, delay_s: float) -> tuple[np.ndarray, np.ndarray]:
        """External and leader messages, less those that a receiver with this delay misses."""
        if not self.latency_s.shape[1]:
            return self.external, self.leaders
        late = self.latency_s > delay_s
        return np.where(late[:, :1], np.nan, self.external), np.where(
            late[:, 1:], np.nan, self.leaders
        )


@dataclass(frozen=True)
class Streams:
    folder: Path
    store: TrackStore
    settings: LinkSettings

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

        return Measured(
            stacked("local", "_m"), stacked("external", "_m"), stacked("leader", "_m"),
            stacked("leader", "_sender"), stacked("", "_latency_s"),
        )  # fmt: skip


def synthesize(streams: Streams, partition: int) -> None:
    if streams.part(partition).exists():
        return
    store, settings = streams.store, streams.settings
    rows = store.read(partition, ["track_id", "frame", "x_m", "y_m"])
    truth = np.column_stack([rows["x_m"].to_numpy(), rows["y_m"].to_numpy()])
    ahead = vehicles_ahead(store, partition, settings.leaders)
    names = ["external", *(f"leader{rank + 1}" for rank in range(settings.leaders))]
    local, external, leaders = np.empty_like(truth), np.empty_like(truth), ahead.positions.copy()
    latency_s = np.empty((len(truth), len(names) if settings.jitter else 0))
    tracks = store.tracks_in(partition)
    for track_id, first, count in zip(tracks.track_id, tracks.offset, tracks["rows"], strict=True):
        link, span = Link(settings, store.step_s, track_id), slice(first, first + count)
        local[span] = link.local(truth[span])
        external[span] = link.messages(names[0], truth[span], np.zeros(count))
        for rank, name in enumerate(names[1:]):
            leaders[span, rank] = link.messages(
                name, leaders[span, rank], ahead.senders[span, rank]
            )
        for column in range(latency_s.shape[1]):
            latency_s[span, column] = link.latency_s(names[column], count)

    columns = {"track_id": rows["track_id"], "frame": rows["frame"]}
    for name, values in (("local", local), ("external", external)):
        columns |= {f"{name}_x_m": values[:, 0], f"{name}_y_m": values[:, 1]}
    for rank, name in enumerate(names[1:]):
        senders = np.where(np.isnan(leaders[:, rank]), 0, ahead.senders[:, rank])
        columns |= {f"{name}_y_m": leaders[:, rank], f"{name}_sender": senders}
    columns |= {f"{name}_latency_s": v for name, v in zip(names, latency_s.T, strict=False)}
    led = int(np.isfinite(ahead.positions[:, 0]).sum())
    write_parquet(
        streams.part(partition), pa.table(columns), leader_rows=led, settings=settings.model_dump()
    )
