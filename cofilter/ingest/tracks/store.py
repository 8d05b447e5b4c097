"""Ingested tracks: Parquet partitions, an index of tracks, and a manifest that is written last."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from cofilter.ingest.tracks import ngsim
from cofilter.support.parquet import plain_frame, read_parquet
from cofilter.support.progress import counted
from cofilter.support.storage import read_json

MANIFEST, INDEX, BAD_ROWS = "manifest.json", "index.parquet", "bad_rows.csv"
_FRAGMENT_ROWS = 20
INTERPOLATED = (
    "--step is finer than the data's own, so positions are interpolated from later samples. That "
    "flatters every predictor at short horizons. Use a --step no finer than the data's."
)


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
        return upgraded_manifest(read_json(self.folder / MANIFEST))

    @property
    def index(self) -> pd.DataFrame:
        """One row per track, in stored order, with its `partition`, `offset` and `rows`."""
        return _index(self.folder)

    @property
    def recordings(self) -> pd.Series:
        """For each track, the number of its site and recording."""
        return self.index.groupby(["site", "recording"]).ngroup()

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

    def positions(self, number: int) -> np.ndarray:
        """A partition's recorded positions: (2, rows)."""
        rows = self.read(number, ["x_m", "y_m"])
        return np.stack([rows["x_m"].to_numpy(), rows["y_m"].to_numpy()])

    @property
    def road(self) -> str:
        """Whether `read` gives positions across and along a "straight" road, or on "any"."""
        return "straight"

    @property
    def turns(self) -> np.ndarray:
        """For each track, the matrix from the file's axes to its road's: (tracks, 2, 2)."""
        return np.tile(np.eye(2), (len(self.index), 1, 1))

    @property
    def straight(self) -> np.ndarray:
        """For each track, whether its road has one direction. Here that is taken to be y."""
        return np.ones(len(self.index), dtype=bool)

    def turned(self, tracks: pd.DataFrame, positions: np.ndarray, back: bool) -> np.ndarray:
        """Positions (..., 2, rows) of whole tracks, from the file's axes to `read`'s or back."""
        return positions

    def tracks_in(self, number: int) -> pd.DataFrame:
        return self.index[self.index.partition == number]

    def to_frame(self) -> pd.DataFrame:
        rows = pa.concat_tables(self.read(number) for number in self.partitions)
        if "preceding_name" in rows.column_names:  # The stored `preceding` is a key.
            rows = rows.drop_columns("preceding").rename_columns({"preceding_name": "preceding"})
        return plain_frame(rows).sort_values("track_id", kind="stable", ignore_index=True)

    def __getstate__(self) -> dict[str, Any]:
        return {"folder": self.folder}  # A worker reads the rest from shared storage.


@lru_cache(maxsize=2)
def _index(folder: Path) -> pd.DataFrame:
    """Kept by the process, since a worker gets a new `TrackStore` with each partition."""
    return read_parquet(folder / INDEX).to_pandas()


def long_enough(tracks: pd.DataFrame, warmup: int) -> pd.DataFrame:
    """The rows of a store's index whose tracks have a forecast to score."""
    return tracks[tracks["rows"] > warmup + 1]


def why_fragments(manifest: dict[str, Any]) -> str:
    """The likely cause and the cure, if most tracks are short pieces of a vehicle's path."""
    splits, step_s = Counter(manifest["splits"]), manifest["step_s"]
    if manifest["rows_kept"] > _FRAGMENT_ROWS * manifest["tracks"]:
        return ""
    if set(manifest["sites"]) & {*ngsim.SITES, ngsim.SIMULATED} and splits["jump"] <= splits["gap"]:
        return (
            "Most tracks are fragments. NGSIM's rows are in no order, so the first rows of an "
            "export are not whole vehicles. Get whole ones, such as with `cofilter download`."
        )
    if splits.total() < manifest["vehicles"]:
        return ""
    if splits["jump"] > splits["gap"] + splits["same_time"]:
        return (
            "Most tracks are fragments, because their positions jump. Check --units and "
            "--time-unit."
        )
    if manifest["settings"].get("step"):
        return "Most tracks are fragments, because of gaps longer than 0.5 s. Use a longer --step."
    return (
        "Most tracks are fragments, because their rows are unevenly spaced in time. Put them on "
        f"one step with --step {step_s:.2g}, which also bridges gaps of up to 0.5 s."
    )


def is_finer_than_recorded(manifest: dict[str, Any]) -> bool:
    """Whether --step made clearly more rows than were recorded."""
    recorded = manifest["rows_read"] - sum(manifest["rows_dropped"].values())
    return bool(manifest.get("rows_interpolated")) and manifest["rows_kept"] > 1.1 * recorded


def marks_of(manifest: dict[str, Any]) -> list[str]:
    """The words that must stand beside any score on these data."""
    marks = {"simulated": manifest["simulated"], "interpolated": is_finer_than_recorded(manifest)}
    return [mark for mark, applies in marks.items() if applies]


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
        *credit(manifest),
    ]


def is_ngsim(manifest: dict[str, Any]) -> bool:
    return bool(set(manifest["sites"]) & set(ngsim.SITES))


def credit(manifest: dict[str, Any]) -> list[str]:
    """A line for each data set's makers."""
    makers = manifest["credits"] + [ngsim.CREDIT] * is_ngsim(manifest)
    return [f"Data: {one}" for one in dict.fromkeys(makers)]


def upgraded_manifest(stored: dict[str, Any]) -> dict[str, Any]:
    """Up to format 4, a credit stood among the notes."""
    parts = [note.partition("Data: ") for note in stored["notes"]]
    notes = [note for note, is_credit, _ in parts if not is_credit]
    credits = [makers for _, is_credit, makers in parts if is_credit]
    return stored if "credits" in stored else stored | {"notes": notes, "credits": credits}


def on_filled_in(manifest: dict[str, Any]) -> str:
    """What to say of the rows that a data set's makers interpolated, if it has any."""
    if not (rows := manifest.get("rows_filled_in")):
        return ""
    return (
        f"The data set marks {rows:,} rows ({rows / manifest['rows_kept']:.1%}) as interpolated. "
        "They are smoother than measured ones, and are scored too. --skip-interpolated leaves "
        "them out."
    )
