"""Decide once what a table's columns mean, then put any of its rows in metres and seconds."""

import dataclasses
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cofilter.parquet import labels
from cofilter.settings import ReadSettings
from cofilter.tracks import ngsim
from cofilter.tracks.clock import Clock, read_clock
from cofilter.tracks.columns import EXTRA
from cofilter.tracks.spill import Spilled, key_ranges
from cofilter.tracks.units import Units, read_units

_PROBE_ROWS, _PROBES = 25_000, 4
# Two vehicles that share an id and a time differ in these. Sizes are compared in centimetres.
IDENTITY = {
    "total_frames": ("total_frames", 1),
    "length": ("length_m", 100),
    "width": ("width_m", 100),
}
SAME, _OFF_THE_EDGE = "same:", 0.123
_CONVERTED = {
    "x": ("x_m", "position"),
    "y": ("y_m", "position"),
    "global_x": ("global_x_m", "global_position"),
    "global_y": ("global_y_m", "global_position"),
    "length": ("length_m", "size"),
    "width": ("width_m", "size"),
    "speed": ("speed_m_s", "speed"),
    "acceleration": ("acceleration_m_s2", "acceleration"),
    "headway": ("space_headway_m", "headway"),
    "time_headway": ("time_headway_s", None),
}


@dataclass(frozen=True)
class Profile:
    table: Spilled
    clock: Clock
    units: Units
    site: str | None
    unsteady: list[str]  # sizes that change along a track, and so identify nothing
    recording: str = ""  # keeps a table without a clock apart from the others

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Profile":
        parts = {"table": Spilled, "clock": Clock, "units": Units}
        return cls(**stored | {name: kind(**stored[name]) for name, kind in parts.items()})

    def rows(self, folder: Path, first: int, last: int) -> pa.Table:
        """With a site, a recording, its start `zero_ms` (0 if unknown) and `time_ms`."""
        raw = self.table.rows(folder, first, last)
        columns = {name: raw[name] for name in raw.column_names}
        if "frame" in columns:
            columns["frame"] = columns["frame"].cast(pa.int64())
        columns["site"] = _sites(raw, self.site, self.clock.ms_per_unit or 1)
        if "recording" not in columns:
            columns["recording"] = labels(np.zeros(len(raw)), [self.recording])
        time = columns.pop("time", None)
        if self.clock.ms_per_unit:
            time_ms = np.round(time.to_numpy() * self.clock.ms_per_unit, 2)
        else:
            time_ms = columns["frame"].to_numpy() * float(self.clock.frame_ms)
        zero_ms = np.zeros(len(raw))
        if self.clock.dates_recordings:
            zero_ms = np.rint(time_ms - ngsim.FRAME_MS * columns["frame"].to_numpy())
        scales = dataclasses.asdict(self.units)
        scales["acceleration"] = ngsim.FOOT_M if scales["speed"] == ngsim.FOOT_M else 1.0
        for name, (converted, unit) in _CONVERTED.items():
            if name in columns:
                columns[converted] = pc.multiply(columns.pop(name), scales.get(unit or "", 1.0))
        for name, (converted, scale) in IDENTITY.items():
            if converted in columns and name not in self.unsteady:
                values = columns[converted].to_numpy() * float(scale) + _OFF_THE_EDGE
                columns[SAME + name] = pa.array(np.rint(values), from_pandas=True)
        return pa.table(columns | {"time_ms": time_ms, "zero_ms": zero_ms})


def profile_of(
    table: Spilled, counts: Counter[int], folder: Path, settings: ReadSettings, notes: list[str]
) -> Profile:
    ranges = key_ranges(counts, _PROBE_ROWS)
    spread = sorted({ranges[len(ranges) * i // _PROBES] for i in range(_PROBES)})
    raw = pa.concat_tables(
        [table.rows(folder, *keys) for keys in spread], promote_options="permissive"
    )
    probe = raw.select([n for n in raw.column_names if not n.startswith(EXTRA)]).to_pandas()
    probe = probe.astype(dict.fromkeys(probe.select_dtypes("int16"), float))
    unsteady = _unsteady(probe)
    notes += [
        f"{table.written[n]} varies along tracks, so it tells no vehicles apart." for n in unsteady
    ]
    clock, pairs = read_clock(table, probe.drop(columns=unsteady), settings, notes)
    pairs = pairs.join(probe[unsteady])
    sites = _sites(raw, settings.site, clock.ms_per_unit or 1).to_pandas()
    if "site" not in probe and not settings.site and set(sites) != {ngsim.UNKNOWN}:
        notes.append(
            f"By its clock, the site is {', '.join(sorted(set(sites)))}; --site overrides."
        )
    pairs = pairs.assign(site=sites.astype(str))
    units = read_units(table, pairs, clock.step_s or 0.1, settings, notes)
    return Profile(table, clock, units, settings.site, unsteady)


def _unsteady(probe: pd.DataFrame) -> list[str]:
    names = [name for name in IDENTITY if name in probe]
    instant = [name for name in ("site", "recording", "id", "time", "frame") if name in probe]
    rows = probe.drop_duplicates([*instant, *names]).drop_duplicates(instant, keep=False)
    steps = rows.sort_values(instant)[["id", "y", *names]].diff()
    steps = steps[(steps.id == 0) & (steps.y.abs() < 15)]
    return [name for name in names if (steps[name].abs() > 0).sum() > 10 + 0.2 * len(steps)]


def _sites(raw: pa.Table, told: str | None, ms_per_unit: float) -> pa.DictionaryArray:
    """The table's own word, else the user's, else the clock's."""
    codes, names = np.zeros(len(raw), dtype=np.int32), [ngsim.site_named(told or "")]
    if not told and "time" in raw.column_names:
        codes, names = ngsim.sites_at(raw["time"].to_numpy() * ms_per_unit)
    if "site" in raw.column_names:
        own = raw["site"].combine_chunks()
        written = own.dictionary.to_pylist()
        given = np.array([name not in ("", "NA") for name in written], dtype=bool)
        indices = own.indices.to_numpy()
        codes = np.where(given[indices], indices + len(names), codes)
        names = [*names, *map(ngsim.site_named, written)]
    distinct, merged = np.unique(names, return_inverse=True)
    return labels(merged[codes], distinct.tolist())
