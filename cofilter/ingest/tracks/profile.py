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

from cofilter.ingest.tables.schema import FOOT_M
from cofilter.ingest.tracks import ngsim
from cofilter.ingest.tracks.clock import Clock, read_clock
from cofilter.ingest.tracks.columns import EXTRA, TrajectorySchema
from cofilter.ingest.tracks.degrees import Projection
from cofilter.ingest.tracks.mixups import check_id, check_not_degrees, check_scenes
from cofilter.ingest.tracks.resampling import steadied
from cofilter.ingest.tracks.spill import Spilled, key_ranges
from cofilter.ingest.tracks.time_scale import TimeScale
from cofilter.ingest.tracks.units import Units, read_units
from cofilter.settings import ReadSettings
from cofilter.support.config import idle_notes
from cofilter.support.parquet import labels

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
    projection: Projection | None = None
    step_s: float | None = None  # that its layout or its uneven samples ask for
    one_scene: bool = False
    recording: str = ""  # keeps a table without a clock apart from the others

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Profile":
        scale, centre = stored["clock"]["scale"], stored["projection"]
        parts: dict[str, Any] = {
            "table": Spilled(**stored["table"]),
            "clock": Clock(**stored["clock"] | {"scale": scale and TimeScale(**scale)}),
            "units": Units(**stored["units"]),
            "projection": centre and Projection(*centre),
        }
        return cls(**stored | parts)

    def rows(self, folder: Path, first: int, last: int) -> pa.Table:
        """With a site, a recording, its start `zero_ms` (0 if unknown) and `time_ms`."""
        raw = _projected(self.table.rows(folder, first, last), self.projection)
        columns = {name: raw[name] for name in raw.column_names}
        if "frame" in columns:
            columns["frame"] = columns["frame"].cast(pa.int64())
        columns["site"] = _sites(raw, self.site, self.clock.scale)
        if "recording" not in columns:
            columns["recording"] = labels(np.zeros(len(raw)), [self.recording])
        elif self.recording:
            own = raw["recording"].combine_chunks()
            names = [f"{self.recording}-{name}" for name in own.dictionary.to_pylist()]
            columns["recording"] = labels(own.indices.to_numpy(), names)
        time = columns.pop("time", None)
        if self.clock.scale:
            time_ms = self.clock.scale.ms(time.to_numpy())
        else:
            time_ms = columns["frame"].to_numpy() * float(self.clock.frame_ms)
        if self.clock.uneven == "stamps" and self.clock.step_s and len(raw):
            whose = pa.table(
                {name: columns[name] for name in ("site", "recording", "id")}
            ).to_pandas()
            vehicle = whose.groupby(list(whose), observed=True).ngroup().to_numpy()
            time_ms = steadied(time_ms, vehicle, 1000 * self.clock.step_s)
        zero_ms = np.zeros(len(raw))
        if self.clock.dates_recordings:
            zero_ms = np.rint(time_ms - ngsim.FRAME_MS * columns["frame"].to_numpy())
        scales = dataclasses.asdict(self.units)
        scales["acceleration"] = FOOT_M if scales["speed"] == FOOT_M else 1.0
        for name, (converted, unit) in _CONVERTED.items():
            if name in columns:
                columns[converted] = pc.multiply(columns.pop(name), scales.get(unit or "", 1.0))
        for name, (converted, scale) in IDENTITY.items():
            if converted in columns and name not in self.unsteady:
                values = columns[converted].to_numpy() * float(scale) + _OFF_THE_EDGE
                columns[SAME + name] = pa.array(np.rint(values), from_pandas=True)
        return pa.table(columns | {"time_ms": time_ms, "zero_ms": zero_ms})


def _projected(raw: pa.Table, projection: Projection | None) -> pa.Table:
    if projection is None:
        return raw
    x, y = projection.metres(raw["lat"].to_numpy(), raw["lon"].to_numpy()).T
    raw = raw.rename_columns({"lat": "latitude", "lon": "longitude"})
    return raw.append_column("x", pa.array(x)).append_column("y", pa.array(y))


def _projection(
    table: Spilled, raw: pa.Table, earlier: list[Profile], notes: list[str]
) -> Projection | None:
    """Files of one place share one, so that their tracks fit together."""
    if "lat" not in table.written:
        return None
    own = Projection.near(raw["lat"].to_numpy(), raw["lon"].to_numpy())
    others = (profile.projection for profile in earlier if profile.projection)
    centre = next((other for other in others if np.abs(np.subtract(other, own)).max() < 1), own)
    notes.append(
        f"Degrees were projected to metres east and north of {centre.lat:g}, {centre.lon:g}."
    )
    return centre


def profile_of(
    table: Spilled,
    counts: Counter[int],
    folder: Path,
    schema: TrajectorySchema,
    earlier: list[Profile],
    notes: list[str],
) -> Profile:
    settings, ranges = schema.settings, key_ranges(counts, _PROBE_ROWS)
    spread = sorted({ranges[len(ranges) * i // _PROBES] for i in range(_PROBES)})
    raw = pa.concat_tables(
        [table.rows(folder, *keys) for keys in spread], promote_options="permissive"
    )
    projection = _projection(table, raw, earlier, notes)
    raw = _projected(raw, projection)
    whole = raw.to_pandas()
    probe = whole[[name for name in whole if not name.startswith(EXTRA)]]
    if "id" not in table.written or len(probe.columns) < raw.num_columns:
        check_scenes(table, whole)
    if "id" in settings.column:
        check_id(table, whole, schema.is_id_guessed)
    notes += _idle_flags(table, schema.given, probe)
    probe = probe.astype(dict.fromkeys(probe.select_dtypes("int16"), float))
    unsteady = _unsteady(probe)
    notes += [
        f"{table.written[n]} varies along tracks, so it tells no vehicles apart." for n in unsteady
    ]
    clock, pairs = read_clock(table, probe.drop(columns=unsteady), settings, notes)
    pairs = pairs.join(probe[unsteady])
    check_not_degrees(table, pairs)
    sites = _sites(raw, settings.site, clock.scale).to_pandas()
    if "site" not in probe and not settings.site and set(sites) != {ngsim.UNKNOWN}:
        notes.append(
            f"By its clock, the site is {', '.join(sorted(set(sites)))}; --site overrides."
        )
    pairs = pairs.assign(site=sites.astype(str))
    units = read_units(table, pairs, clock.step_s or 0.1, settings, notes)
    layout, step_s = schema.layout, clock.step_s if clock.uneven == "samples" else None
    if clock.uneven == "stamps":
        notes.append(
            f"Its stamps jitter around even samples, and were set {clock.step_s:g} s apart."
        )
    step_s = layout.step_s if layout and layout.step_s else step_s
    return Profile(
        table,
        clock,
        units,
        settings.site,
        unsteady,
        projection,
        step_s,
        bool(layout and layout.one_scene),
    )


def _idle_flags(table: Spilled, given: ReadSettings, probe: pd.DataFrame) -> list[str]:
    has_sites = "site" in probe and not probe.site.isin(["", "NA"]).any()
    reasons = {
        "time_unit": "it has no clock in numbers"
        if table.has_written_times or "time" not in table.written
        else "",
        "date_order": "" if table.has_written_times else "it has no dates",
        "site": "it names its own sites" if has_sites else "",
        "units": "its positions are degrees" if "lat" in table.written else "",
    }
    return idle_notes({name: why for name, why in reasons.items() if getattr(given, name)})


def _unsteady(probe: pd.DataFrame) -> list[str]:
    names = [name for name in IDENTITY if name in probe]
    instant = [name for name in ("site", "recording", "id", "time", "frame") if name in probe]
    rows = probe.drop_duplicates([*instant, *names]).drop_duplicates(instant, keep=False)
    steps = rows.sort_values(instant)[["id", "y", *names]].diff()
    steps = steps[(steps.id == 0) & (steps.y.abs() < 15)]
    return [name for name in names if (steps[name].abs() > 0).sum() > 10 + 0.2 * len(steps)]


def _sites(raw: pa.Table, told: str | None, scale: TimeScale | None) -> pa.DictionaryArray:
    """The table's own word, else the user's, else the clock's."""
    codes, names = np.zeros(len(raw), dtype=np.int32), [ngsim.site_named(told or "")]
    if not told and "time" in raw.column_names:
        codes, names = ngsim.sites_at((scale or TimeScale("ms")).ms(raw["time"].to_numpy()))
    if "site" in raw.column_names:
        own = raw["site"].combine_chunks()
        written = own.dictionary.to_pylist()
        given = np.array([name not in ("", "NA") for name in written], dtype=bool)
        indices = own.indices.to_numpy()
        codes = np.where(given[indices], indices + len(names), codes)
        names = [*names, *map(ngsim.site_named, written)]
    distinct, merged = np.unique(names, return_inverse=True)
    return labels(merged[codes], distinct.tolist())
