"""All rows of a range of vehicle ids become one partition of tracks."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cofilter.errors import InputError
from cofilter.ingest.tracks import linking, ngsim
from cofilter.ingest.tracks.columns import EXTRA
from cofilter.ingest.tracks.profile import IDENTITY, SAME
from cofilter.ingest.tracks.resampling import resampled
from cofilter.ingest.tracks.spill import KEY, LEADER_NAME, NAME, as_numbers
from cofilter.support.indexing import ranges
from cofilter.support.parquet import labels

_LEADING = ["track_id", "site", "recording", "vehicle_id", "frame", "time_s", "x_m", "y_m"]
_ODD = np.uint64(0x9E3779B97F4A7C15)


@dataclass
class Partition:
    rows: pa.Table
    tracks: pd.DataFrame
    vehicles: int
    duplicates: int
    splits: Counter[str]
    counts: Counter[str]  # of what was interpolated, and of how leaders are marked


def assemble(
    rows: pa.Table, step_s: float, text_columns: set[str], longest_gap_s: float | None = None
) -> Partition:
    """From `Profile.rows`, in any order. With a gap to bridge, they are interpolated."""
    rows = rows.unify_dictionaries().combine_chunks()
    time_ms, x, y = (_floats(rows, name) for name in ("time_ms", "x_m", "y_m"))
    owner = _codes(
        rows["site"].chunk(0).indices.to_numpy(), rows["recording"].chunk(0).indices.to_numpy(),
        _floats(rows, "zero_ms"), rows[KEY].to_numpy(),
    )  # fmt: skip
    group = _codes(
        owner, *(_identity(rows, n, owner) for n in rows.column_names if n.startswith(SAME))
    )
    deciders = [y, x, _floats(rows, "preceding"), _floats(rows, "space_headway_m")]
    order = linking.sorted_rows(group, time_ms, deciders)
    apart_ms = (0.0, 1000 * longest_gap_s) if longest_gap_s else (500 * step_s, 1500 * step_s)
    track, begins = linking.link(order, group, time_ms, x, y, *apart_ms)
    order, track = order[track != linking.DUPLICATE], track[track != linking.DUPLICATE]
    order = order[np.argsort(track, kind="stable")]
    lengths, duplicates = np.bincount(track), len(rows) - len(order)
    leaders, is_zero = deciders[2], rows[KEY].to_numpy() == 0
    counts = Counter(
        vehicle_0=int(is_zero.sum()),
        led_by_0=int((leaders == 0).sum()),
        led_by_itself=int((leaders[is_zero] == 0).sum()),
        marked_unled=int((~(leaders >= 0)).sum()),
    )
    if longest_gap_s:
        firsts = group[order[np.cumsum(lengths) - lengths]]
        rows, kept, counts["interpolated"] = resampled(rows.take(order), lengths, 1000 * step_s)
        counts.update(recorded=len(order), between_steps=int((kept == 0).sum()))
        if not len(rows):
            raise InputError(f"No track reaches a multiple of {step_s:g} s. Use a shorter --step.")
        group, order, lengths = np.repeat(firsts, kept), np.arange(len(rows)), kept[kept > 0]
        x, y = (_floats(rows, name) for name in ("x_m", "y_m"))

    starts = np.cumsum(lengths) - lengths
    tracks = _described(rows.take(order[starts]), step_s, NAME in text_columns)
    tracks["rows"] = lengths
    ends = (order[starts], order[starts + lengths // 2], order[starts + lengths - 1])
    tracks["mark"] = _hashed(*(np.rint(v[end] * 100) for end in ends for v in (x, y))) >> np.uint64(
        16
    )
    splits = Counter({name: int((begins == why).sum()) for why, name in linking.SPLITS.items()})
    ids = len(tracks.drop_duplicates(["site", "recording", "key"]))
    vehicles = len(tracks.assign(group=group[order[starts]]).groupby(["recording", "group"]))
    splits["other_vehicle"] = vehicles - ids

    tracks = tracks.sort_values(["site", "recording", "start_s", "track_id"])
    order = order[ranges(starts[tracks.index], tracks["rows"].to_numpy())]
    if longest_gap_s:  # The file's frames no longer count the rows.
        rows = rows.drop_columns([name for name in rows.column_names if name == "frame"])
    table = _stored(
        rows, order, tracks.assign(zero_ms=0) if longest_gap_s else tracks, text_columns
    )
    return Partition(table, tracks.drop(columns="zero_ms"), vehicles, duplicates, splits, counts)


def _floats(rows: pa.Table, name: str) -> np.ndarray:
    if name not in rows.column_names:
        return np.full(len(rows), np.nan)
    return rows[name].to_numpy().astype(float)


def _codes(*columns: np.ndarray) -> np.ndarray:
    """0, 1, 2, ... for the distinct rows, through a 64-bit hash."""
    return pd.factorize(_hashed(*columns))[0]


def _hashed(*columns: np.ndarray) -> np.ndarray:
    mixed = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in columns:
        mixed += column.astype(np.int64).view(np.uint64)
        mixed *= _ODD
        mixed ^= mixed >> np.uint64(29)
    return mixed


def _identity(rows: pa.Table, name: str, owner: np.ndarray) -> np.ndarray:
    """An empty cell takes the value of the id's other rows, where those agree."""
    values = _floats(rows, name)
    if rows[name].null_count:
        by_owner = pd.Series(values).groupby(owner)
        lowest = by_owner.transform("min")
        values = np.where(lowest == by_owner.transform("max"), lowest, values)
    return np.where(np.isnan(values), -1, values)


def _described(firsts: pa.Table, step_s: float, named: bool) -> pd.DataFrame:
    """One row for each track, from its first row."""
    tracks = firsts.to_pandas()
    sites, given = tracks.site.astype(str), tracks.recording.astype(str)
    zero_ms = tracks.zero_ms.where(
        tracks.zero_ms != 0, list(map(ngsim.recording_at, sites, tracks.time_ms, tracks[KEY]))
    ).astype(np.int64)
    vehicles = tracks[KEY]
    if named:
        vehicles = tracks.get(NAME, vehicles.astype(str)).fillna(vehicles.astype(str))
    frame_ms = np.where(zero_ms != 0, ngsim.FRAME_MS, step_s * 1000)
    frames = np.rint((tracks.time_ms - zero_ms) / frame_ms)
    found = pd.DataFrame(
        {
            "site": sites,
            "recording": given.where(given != "", zero_ms.astype(str)),
            "vehicle_id": vehicles,
            "first_frame": tracks.get("frame", frames).fillna(frames).astype(np.int64),
            "start_s": tracks.time_ms / 1000,
            "key": tracks[KEY],
            "zero_ms": zero_ms,
        }
    )
    names = found.site.str.cat(found[["recording", "vehicle_id", "first_frame"]].astype(str), "/")
    apart = [
        name for name in ("time_ms", *(SAME + n for n in IDENTITY), "y_m", "x_m") if name in tracks
    ]
    rank = names.loc[tracks.sort_values(apart).index].to_frame("n").groupby("n").cumcount() + 1
    rank = rank.sort_index()
    found.insert(0, "track_id", names.where(rank == 1, names + "#" + rank.astype(str)))
    return found


def _stored(
    rows: pa.Table, order: np.ndarray, tracks: pd.DataFrame, text_columns: set[str]
) -> pa.Table:
    lengths = tracks["rows"].to_numpy()
    spare = {NAME, "zero_ms"} | ({LEADER_NAME} - text_columns)
    kept = [n for n in rows.column_names if n not in spare and not n.startswith(SAME)]
    rows = rows.select(kept).take(order)
    columns = {name: rows[name] for name in kept}
    columns |= {n: v.cast(pa.int64()) for n, v in columns.items() if v.type == pa.int16()}
    columns["vehicle_id"] = columns.pop(KEY)
    for name in "track_id", "site", "recording", *(["vehicle_id"] if NAME in text_columns else []):
        codes, names = pd.factorize(tracks[name])
        columns[name] = labels(np.repeat(codes, lengths), names.tolist())
    time_ms = columns.pop("time_ms").to_numpy()
    columns["time_s"] = time_ms / 1000
    if "frame" not in columns or columns["frame"].null_count:
        by_clock = np.rint((time_ms - np.repeat(tracks.zero_ms, lengths)) / ngsim.FRAME_MS)
        counted = ranges(tracks.first_frame, lengths)
        frames = np.where(np.repeat(tracks.zero_ms != 0, lengths), by_clock, counted)
        frames = pa.array(frames.astype(np.int64))
        columns["frame"] = pc.coalesce(columns.get("frame", frames), frames)
    for name in [name for name in columns if name.startswith(EXTRA)]:
        values, own = columns.pop(name), name.removeprefix(EXTRA)
        own = f"source_{own}" if own in columns else own
        columns[own] = values if name in text_columns else as_numbers(values)
    return pa.table({name: columns.pop(name) for name in _LEADING} | columns)
