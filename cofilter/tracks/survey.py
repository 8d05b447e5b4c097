"""First pass: read every table, and plan the partitions."""

import dataclasses
from collections import Counter
from pathlib import Path
from typing import Any

from cofilter import progress
from cofilter.errors import InputError
from cofilter.settings import ReadSettings
from cofilter.tables.reader import TableReader
from cofilter.tables.schema import NotATableError
from cofilter.tables.sources import Source, Unpacker
from cofilter.tracks import ngsim
from cofilter.tracks.columns import TrajectorySchema
from cofilter.tracks.profile import Profile, profile_of
from cofilter.tracks.spill import key_ranges, spill
from cofilter.tracks.store import BAD_ROWS

_SPREADSHEET_ROWS = (1_048_575, 1_048_576)


def survey(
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
