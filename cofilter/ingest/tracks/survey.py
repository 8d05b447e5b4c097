"""First pass: read every table, and plan the partitions."""

import dataclasses
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import Any

from cofilter.errors import InputError
from cofilter.ingest.tables.reader import TableReader
from cofilter.ingest.tables.schema import NotATableError, loose
from cofilter.ingest.tables.sources import Source, Unpacker
from cofilter.ingest.tracks import ngsim
from cofilter.ingest.tracks.columns import TrajectorySchema, names_a_scene
from cofilter.ingest.tracks.layouts import read_meta
from cofilter.ingest.tracks.profile import Profile, profile_of
from cofilter.ingest.tracks.resampling import LONGEST_GAP_S
from cofilter.ingest.tracks.selection import Selection
from cofilter.ingest.tracks.spill import key_ranges, spill
from cofilter.ingest.tracks.store import BAD_ROWS
from cofilter.settings import ReadSettings
from cofilter.support import progress
from cofilter.support.storage import plain_name

_SPREADSHEET_ROWS = (1_048_575, 1_048_576)
_IDS_COMPARED = 4
_WORTH_HALVING = 100_000  # rows, so that two cores share a file of less than two partitions


def survey(
    files: list[Source], scratch: Path, settings: ReadSettings, notes: list[str],
    threads: int | None, partition_rows: int,
) -> dict[str, Any]:  # fmt: skip
    """Spill and profile every table. Returns the plan of the second pass."""
    unpacker = Unpacker(scratch, notes)
    set_aside = scratch.parent / BAD_ROWS if settings.skip_bad_rows else None
    profiles: list[Profile] = []
    rows_by_key: Counter[int] = Counter()
    dropped: Counter[str] = Counter()
    rows_read, filled_in, refusal = 0, 0, ""
    owners: dict[int, int] = {}
    clashing: set[int] = set()
    noted: dict[str, list[str]] = {}
    credits: set[str] = set()
    for source in (plain for file in files for plain in unpacker.plain_files(file)):
        schema = TrajectorySchema(settings)
        try:
            reader = TableReader(source, schema, settings, set_aside)
        except NotATableError as error:
            if source.named:
                raise
            notes.append(f"Skipped {source.label}, which is no trajectory table.")
            refusal = refusal or str(error)
            continue
        rate, kinds = read_meta(source) if schema.layout and schema.layout.has_meta else (None, {})
        if rate and not settings.frame_rate:
            schema.settings = schema.settings.model_copy(update={"frame_rate": rate})
        select = Selection(source.label, schema.layout, kinds, reader.decimal, settings)
        with progress.stage(
            f"Reading {Path(source.label).name}", source.path.stat().st_size
        ) as step:
            table, counts = spill(reader, select, scratch, len(profiles), step, threads)
        own = reader.notes() + schema.notes
        credits |= {schema.layout.credit} if schema.layout and schema.layout.credit else set()
        if reader.rows_read in _SPREADSHEET_ROWS:
            own.append(f"It ends at {reader.rows_read:,} rows: a spreadsheet has cut it short.")
        if counts:
            profiles.append(profile_of(table, counts, scratch, schema, profiles, own))
            clashing |= _clashing(profiles, counts, owners, scratch)
        else:
            own.append("It has no usable rows.")
        for note in own:
            noted.setdefault(note, []).append(source.label)
        rows_by_key.update(counts)
        dropped.update(reader.dropped + select.left_out)
        rows_read += reader.rows_read
        filled_in += select.filled_in
    for note, labels in noted.items():
        notes.append(
            labels[0] + (f" and {len(labels) - 1:,} more" if len(labels) > 1 else "") + f": {note}"
        )
    asked = settings.step or min(
        filter(None, (profile.step_s for profile in profiles)), default=None
    )
    coarsest_s = max(filter(None, (profile.clock.step_s for profile in profiles)), default=0)
    if clashing:
        notes.append(
            f"{len(clashing):,} files have one id in two places at once, so each is a recording."
        )
    if any(why.startswith(("pedestrian", "cyclist", "scooter")) for why in dropped):
        notes.append("People on foot and on cycles are left out; --keep-all keeps them.")
    if dropped["unreadable"]:
        notes.append(f"The unreadable rows are set aside in {set_aside}.")
    return {
        "profiles": [dataclasses.asdict(profile) for profile in _kept_apart(profiles, clashing)],
        "ranges": key_ranges(
            rows_by_key, min(partition_rows, max(_WORTH_HALVING, rows_read) // 2 + 1)
        ),
        "step_s": asked or _common_step(profiles),
        # Set where the tracks are interpolated.
        "longest_gap_s": asked and max(1.1 * LONGEST_GAP_S, 1.5 * coarsest_s),
        "rows_read": rows_read,
        "rows_filled_in": filled_in,
        "dropped": dropped,
        "notes": notes,
        "credits": sorted(credits),
        "first_refusal": refusal,
    }


def _clashing(
    profiles: list[Profile], keys: Collection[int], owners: dict[int, int], scratch: Path
) -> set[int]:
    """The newest table and those before it that are other scenes, though on the same clock.

    `owners` holds the last table that had each id. A few ids that are used again decide.
    """
    newest, found = len(profiles) - 1, set()
    shared = [key for key in keys if key in owners] if _has_no_own_name(profiles[-1]) else []
    for key in shared[:: 1 + len(shared) // _IDS_COMPARED]:
        own, other = (
            profiles[n].rows(scratch, key, key).to_pandas() for n in (newest, owners[key])
        )
        both = own.merge(other, on=["site", "recording", "zero_ms", "time_ms"])
        if ((both.x_m_x - both.x_m_y) ** 2 + (both.y_m_x - both.y_m_y) ** 2 > 1).mean() > 0.5:
            found |= {newest, owners[key]}
    owners |= dict.fromkeys(keys, newest)
    return found


def _has_no_own_name(profile: Profile) -> bool:
    """The others are kept apart anyway, and may be thousands."""
    is_named = "recording" in profile.table.written
    return not profile.one_scene and (is_named or not profile.clock.is_relative)


def _kept_apart(profiles: list[Profile], clashing: set[int]) -> list[Profile]:
    """Tables that count time from their own start are different recordings."""
    apart, taken = [], Counter[str]()
    for number, profile in enumerate(profiles):
        column = loose(profile.table.written.get("recording", ""))
        # Scenes are numbered anew in each file.
        is_numbered = names_a_scene(column) and column not in ("scenarioid", "recording")
        restarts = is_numbered and len(profiles) > 1
        is_scene = profile.one_scene or number in clashing
        if is_scene or (profile.clock.is_relative and (restarts or not column)):
            name = plain_name(profile.table.label.split(" > ")[-1])
            taken[name] += 1
            name += f"-{taken[name]}" if taken[name] > 1 else ""
            if not (is_scene or restarts):
                name = ngsim.UNDATED + (f"-{name}" if len(profiles) > 1 else "")
            profile = dataclasses.replace(profile, recording=name)
        apart.append(profile)
    return apart


def _joint_step(steps: Collection[float]) -> float:
    """Near steps are taken as one round one. Otherwise no file is made finer than it is."""
    return float(f"{min(steps):.2g}") if max(steps) < 1.1 * min(steps) else max(steps)


def _common_step(profiles: list[Profile]) -> float:
    steps = {p.clock.step_s: p.table.label for p in profiles if p.clock.step_s}
    if steps and max(steps) > 1.01 * min(steps):
        raise InputError(
            f"{steps[min(steps)]} has a step of {min(steps):g} s, and {steps[max(steps)]} of "
            f"{max(steps):g} s. Put them on one with --step {_joint_step(steps):g}, or run them "
            "separately."
        )
    return min(steps, default=ngsim.FRAME_MS / 1000)
