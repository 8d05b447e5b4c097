"""Files become a store of tracks, in memory bounded by one partition."""

import dataclasses
import shutil
import tempfile
from collections import Counter
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from cofilter import progress
from cofilter.errors import InputError
from cofilter.parquet import read_about, read_parquet, write_parquet
from cofilter.settings import ReadSettings, validated
from cofilter.storage import digest, read_json, remove_unfinished, write_json
from cofilter.tables.reader import TableReader
from cofilter.tables.schema import NotATableError
from cofilter.tables.sources import Source, Unpacker, find_files, is_packed
from cofilter.threads import in_order
from cofilter.tracks import fingerprint, ngsim
from cofilter.tracks.assemble import assemble
from cofilter.tracks.columns import TrajectorySchema
from cofilter.tracks.profile import Profile, profile_of
from cofilter.tracks.spill import key_ranges, spill
from cofilter.tracks.store import BAD_ROWS, INDEX, MANIFEST, TrackStore, part_name
from cofilter.version import __version__
from cofilter.workspace import MARKER, Workspace

PARTITION_ROWS = 400_000
_SPREADSHEET_ROWS = (1_048_575, 1_048_576)


def read_tracks(
    path: str | PathLike[str] | Sequence[str | PathLike[str]], **options: Any
) -> pd.DataFrame:
    """Clean tracks in metres and seconds, sorted by track and time.

    `path` is a file, an archive, a folder, a list of those, or ingested tracks: their
    folder, or a workspace that holds just one.
    `options` are the flags of ``cofilter ingest``, such as ``units="metres"`` or
    ``column={"id": "track_id"}``. ``.attrs["manifest"]`` counts all that was dropped or split.
    """
    paths = [Path(path)] if isinstance(path, str | PathLike) else [Path(each) for each in path]
    settings = validated(ReadSettings, options, {name: name for name in options})
    if len(paths) == 1 and (paths[0] / MARKER).exists():
        stores = sorted(found.parent for found in paths[0].glob(f"tracks/*/{MANIFEST}"))
        if len(stores) > 1:
            raise InputError(
                f"{paths[0]} holds several data sets. Give one of: {', '.join(map(str, stores))}."
            )
        paths = stores or paths
    with tempfile.TemporaryDirectory() as scratch:
        store = ingest(paths, Workspace(Path(scratch)), settings)
        tracks = store.to_frame()
        tracks.attrs["manifest"] = store.manifest
    return tracks


def ingest(
    paths: Sequence[Path],
    workspace: Workspace,
    settings: ReadSettings,
    threads: int | None = None,
    partition_rows: int = PARTITION_ROWS,
) -> TrackStore:
    """The store for these files and settings. What an earlier call finished is not redone."""
    if len(paths) == 1 and (given := TrackStore(paths[0].resolve())).exists:
        return given
    notes: list[str] = []
    files = find_files(paths, notes)
    signatures = [fingerprint.signature(file.path) for file in files]
    sources = [{"name": f.label, "sha256": fingerprint.sha256(f.path, workspace)} for f in files]
    key = digest(sorted(s["sha256"] for s in sources), settings.model_dump(), __version__)
    store = TrackStore(workspace / "tracks" / key)
    scratch = store.folder / ".spill"
    with workspace.locked(key):
        if not store.exists:
            try:
                if not (scratch / "plan.json").exists():
                    shutil.rmtree(store.folder, ignore_errors=True)
                    scratch.mkdir(parents=True)
                    plan = _parse(files, scratch, settings, notes, threads, partition_rows)
                    if not plan["profiles"]:
                        raise _nothing_found(paths, notes)
                    if signatures != [fingerprint.signature(file.path) for file in files]:
                        raise InputError("A source changed while it was read. Run again.")
                    write_json(scratch / "plan.json", plan)
                about = {"digest": key, "sources": sources, "settings": settings.model_dump()}
                _build(store, scratch, about, threads)
            except Exception:
                shutil.rmtree(store.folder, ignore_errors=True)
                raise
        shutil.rmtree(scratch, ignore_errors=True)
    return store


def check_headers(paths: Sequence[Path], settings: ReadSettings) -> None:
    """Refuse, in a moment, a plain file that lacks what `ingest` needs."""
    for path in paths:
        if path.is_file() and not is_packed(path):
            TableReader(Source(str(path), path, True), TrajectorySchema(settings.column), settings)


def _nothing_found(paths: Sequence[Path], notes: list[str]) -> InputError:
    where = ", ".join(map(str, paths))
    reasons = "".join(f" {note}" for note in notes[:3])
    return InputError(
        f"There are no trajectory rows in {where}.{reasons} Check the path and files."
    )


def _parse(
    files: list[Source], scratch: Path, settings: ReadSettings, notes: list[str],
    threads: int | None, partition_rows: int,
) -> dict[str, Any]:  # fmt: skip
    """Spill and profile every table. Returns the plan of the second pass."""
    schema, unpacker = TrajectorySchema(settings.column), Unpacker(scratch, notes)
    set_aside = scratch.parent / BAD_ROWS if settings.skip_bad_rows else None
    profiles: list[Profile] = []
    rows_by_key: Counter[int] = Counter()
    dropped: Counter[str] = Counter()
    rows_read = 0
    for source in (plain for file in files for plain in unpacker.plain_files(file)):
        try:
            reader = TableReader(source, schema, settings, set_aside)
        except NotATableError:
            if source.named:
                raise
            notes.append(f"Skipped {source.label}, which is no trajectory table.")
            continue
        with progress.stage(
            f"Reading {Path(source.label).name}", source.path.stat().st_size
        ) as step:
            table, counts = spill(reader, scratch, len(profiles), step, threads)
        own = reader.notes()
        if reader.rows_read in _SPREADSHEET_ROWS:
            own.append(f"It ends at {reader.rows_read:,} rows: a spreadsheet has cut it short.")
        if counts:
            profiles.append(profile_of(table, counts, scratch, settings, own))
        else:
            own.append("It has no usable rows.")
        notes += [f"{source.label}: {note}" for note in own]
        rows_by_key.update(counts)
        dropped.update(reader.dropped)
        rows_read += reader.rows_read
    if dropped["unreadable"]:
        notes.append(f"The unreadable rows are set aside in {set_aside}.")
    return {
        "profiles": [dataclasses.asdict(profile) for profile in _kept_apart(profiles)],
        "ranges": key_ranges(rows_by_key, partition_rows),
        "step_s": _common_step(profiles),
        "rows_read": rows_read,
        "dropped": dropped,
        "notes": notes,
    }


def _kept_apart(profiles: list[Profile]) -> list[Profile]:
    """Tables that count time from their own start are different recordings."""
    apart, taken = [], Counter[str]()
    for profile in profiles:
        if profile.clock.is_relative and "recording" not in profile.table.written:
            name = Path(profile.table.label.split(" > ")[-1]).name.split(".")[0]
            taken[name] += 1
            name += f"-{taken[name]}" if taken[name] > 1 else ""
            name = ngsim.UNDATED + (f"-{name}" if len(profiles) > 1 else "")
            profile = dataclasses.replace(profile, recording=name)
        apart.append(profile)
    return apart


def _common_step(profiles: list[Profile]) -> float:
    steps = {p.clock.step_s: p.table.label for p in profiles if p.clock.step_s}
    if steps and max(steps) > 1.01 * min(steps):
        raise InputError(
            f"{steps[min(steps)]} has a step of {min(steps):g} s, and {steps[max(steps)]} of "
            f"{max(steps):g} s. A delay counts steps, so run them separately."
        )
    return min(steps, default=ngsim.FRAME_MS / 1000)


def _build(store: TrackStore, scratch: Path, about: dict[str, Any], threads: int | None) -> None:
    plan = read_json(scratch / "plan.json")
    profiles = [Profile.from_json(stored) for stored in plan["profiles"]]
    text_columns = {name for profile in profiles for name in profile.table.text_columns}
    remove_unfinished(store.folder)

    def write_partition(number: int) -> Path:
        index = scratch / part_name(number)
        if not index.exists():
            tables = [profile.rows(scratch, *plan["ranges"][number]) for profile in profiles]
            rows = pa.concat_tables(tables, promote_options="permissive")
            part = assemble(rows, plan["step_s"], text_columns)
            write_parquet(store.part(number), part.rows)
            lengths = part.tracks["rows"]
            tracks = part.tracks.assign(partition=number, offset=np.cumsum(lengths) - lengths)
            write_parquet(
                index, tracks, duplicates=part.duplicates, splits=part.splits,
                vehicles=part.vehicles, columns=part.rows.column_names,
            )  # fmt: skip
        return index

    indexes, splits, dropped = [], Counter[str](), Counter(plan["dropped"])
    vehicles = 0
    with progress.stage("Building tracks", len(plan["ranges"])) as advance:
        for path in in_order(write_partition, range(len(plan["ranges"])), threads):
            indexes.append(read_parquet(path))
            counts = read_about(path)
            splits.update(counts["splits"])
            dropped["duplicate"] += counts["duplicates"]
            vehicles += counts["vehicles"]
            advance(1)
    write_parquet(store.folder / INDEX, pa.concat_tables(indexes))
    tracks = store.index
    found = {
        "rows_read": plan["rows_read"],
        "rows_kept": int(tracks["rows"].sum()),
        "rows_dropped": dict(+dropped),
        "splits": dict(+splits),
        "tracks": len(tracks),
        "vehicles": vehicles,
        "sites": tracks.site.value_counts().sort_index().to_dict(),
        "recordings": len(tracks.drop_duplicates(["site", "recording"])),
        "simulated": bool((tracks.site == ngsim.SIMULATED).any()),
        "step_s": plan["step_s"],
        "partitions": len(indexes),
        "columns": counts["columns"],
        "notes": plan["notes"],
    }
    write_json(store.folder / MANIFEST, about | found)
