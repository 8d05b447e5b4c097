"""Ingested tracks: Parquet partitions, an index of tracks, and a manifest that is written last."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from cofilter.parquet import plain_frame, read_parquet
from cofilter.progress import counted
from cofilter.storage import read_json

MANIFEST, INDEX, BAD_ROWS = "manifest.json", "index.parquet", "bad_rows.csv"


def part_name(number: int) -> str:
    return f"part-{number:05}.parquet"


@dataclass(frozen=True)
class TrackStore:
    folder: Path

    @property
    def exists(self) -> bool:
        return (self.folder / MANIFEST).is_file() and (self.folder / INDEX).is_file()

    @cached_property
    def manifest(self) -> dict[str, Any]:
        return read_json(self.folder / MANIFEST)

    @property
    def index(self) -> pd.DataFrame:
        """One row per track, in stored order, with its `partition`, `offset` and `rows`."""
        return _index(self.folder)

    @property
    def step_s(self) -> float:
        return self.manifest["step_s"]

    @property
    def partitions(self) -> range:
        return range(self.manifest["partitions"])

    def part(self, number: int) -> Path:
        return self.folder / "parts" / part_name(number)

    def read(self, number: int, columns: Sequence[str] | None = None) -> pa.Table:
        return read_parquet(self.part(number), columns)

    def tracks_in(self, number: int) -> pd.DataFrame:
        return self.index[self.index.partition == number]

    def to_frame(self) -> pd.DataFrame:
        rows = pa.concat_tables(self.read(number) for number in self.partitions)
        return plain_frame(rows).sort_values("track_id", kind="stable", ignore_index=True)

    def __getstate__(self) -> dict[str, Any]:
        return {"folder": self.folder}  # A worker reads the rest from shared storage.


@lru_cache(maxsize=2)
def _index(folder: Path) -> pd.DataFrame:
    """Kept by the process, since a worker gets a new `TrackStore` with each partition."""
    return read_parquet(folder / INDEX).to_pandas()


def describe(manifest: dict[str, Any]) -> list[str]:
    def reasons(counts: dict[str, int]) -> str:
        return ", ".join(f"{n:,} {why.replace('_', ' ')}" for why, n in counts.items()) or "none"

    sites = ", ".join(f"{site} ({count:,})" for site, count in manifest["sites"].items())
    sizes = [manifest[name] for name in ("tracks", "vehicles", "recordings")]
    tracks, vehicles, recordings = map(counted, sizes, ("track", "vehicle", "recording"))
    return [
        f"{tracks} of {vehicles} in {recordings}, at a step of {manifest['step_s']:g} s. "
        f"Sites: {sites}.",
        f"Rows read: {manifest['rows_read']:,}. Kept: {manifest['rows_kept']:,}. "
        f"Dropped: {reasons(manifest['rows_dropped'])}. Splits: {reasons(manifest['splits'])}.",
        *manifest["notes"],
    ]
