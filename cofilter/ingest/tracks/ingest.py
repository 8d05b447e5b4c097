"""Files become a store of tracks, in memory bounded by one partition."""

import shutil
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from cofilter.errors import InputError, PassingError
from cofilter.ingest.tables.converters import converter
from cofilter.ingest.tables.reader import TableReader
from cofilter.ingest.tables.sources import OPENERS, Source, find_files, is_packed
from cofilter.ingest.tracks import fingerprint, ngsim
from cofilter.ingest.tracks.assemble import assemble
from cofilter.ingest.tracks.columns import TrajectorySchema
from cofilter.ingest.tracks.layouts import meta_names
from cofilter.ingest.tracks.profile import Profile
from cofilter.ingest.tracks.store import (
    INDEX,
    MANIFEST,
    TrackStore,
    on_filled_in,
    part_name,
    why_fragments,
)
from cofilter.ingest.tracks.survey import survey
from cofilter.settings import ReadSettings
from cofilter.support import progress
from cofilter.support.config import flag_of
from cofilter.support.parquet import read_about, read_parquet, write_parquet
from cofilter.support.storage import digest, read_json, remove_unfinished, write_json
from cofilter.support.threads import in_order
from cofilter.version import __version__
from cofilter.workspace import Workspace

PARTITION_ROWS = 400_000

PLAN = "plan.json"


def ingest(
    paths: Sequence[Path],
    workspace: Workspace,
    settings: ReadSettings,
    threads: int | None = None,
    partition_rows: int = PARTITION_ROWS,
) -> TrackStore:
    """The store for these files and settings. What an earlier call finished is not redone."""
    if len(paths) == 1 and (given := TrackStore(paths[0].resolve())).exists:
        _check_applied(given, settings)
        workspace.uses(given.folder.name)
        return given
    notes: list[str] = []
    files = find_files(paths, notes)
    signatures = [fingerprint.signature(file.path) for file in files]
    sources = [{"name": f.label, "sha256": fingerprint.sha256(f.path, workspace)} for f in files]
    metas = [
        f.path.with_name(name)
        for f in files
        for plain in meta_names(f.name).values()
        for name in (plain + end for end in OPENERS)
    ]
    contents = [s["sha256"] for s in sources] + [
        fingerprint.sha256(m, workspace) for m in metas if m.is_file()
    ]
    key = digest(sorted(contents), settings.model_dump(), __version__)
    store = TrackStore(workspace / "tracks" / key)
    scratch = store.folder / ".spill"
    with workspace.locked(key):
        if not store.exists:
            try:
                if not (scratch / PLAN).exists():
                    shutil.rmtree(store.folder, ignore_errors=True)
                    scratch.mkdir(parents=True)
                    plan = survey(files, scratch, settings, notes, threads, partition_rows)
                    if not plan["profiles"]:
                        raise _nothing_found(paths, plan)
                    if signatures != [fingerprint.signature(file.path) for file in files]:
                        raise PassingError("A source changed while it was read. Run again.")
                    write_json(scratch / PLAN, plan)
                about = {"digest": key, "sources": sources, "settings": settings.model_dump()}
                build(store, scratch, about, threads)
            except Exception:
                shutil.rmtree(store.folder, ignore_errors=True)
                raise
        shutil.rmtree(scratch, ignore_errors=True)
    return store


def _check_applied(store: TrackStore, settings: ReadSettings) -> None:
    for name, value in settings.model_dump(mode="json", exclude_defaults=True).items():
        if value != store.manifest["settings"].get(name):
            raise InputError(
                f"{store.folder} holds tracks that were read without this "
                f"{flag_of(name)}. Leave the flag out, or name the original files."
            )


def check_headers(paths: Sequence[Path], settings: ReadSettings) -> None:
    """Refuse, in a moment, a plain file that lacks what `ingest` needs."""
    for path in paths:
        if path.is_file() and not is_packed(path) and not converter(path):
            TableReader(Source(str(path), path, True), TrajectorySchema(settings), settings)


def _nothing_found(paths: Sequence[Path], plan: dict[str, Any]) -> InputError:
    where = ", ".join(map(str, paths))
    dropped = ", ".join(f"{n:,} {why.replace('_', ' ')}" for why, n in plan["dropped"].items() if n)
    if plan["first_refusal"] and not dropped:
        return InputError(f"There are no trajectory rows in {where}. {plan['first_refusal']}")
    reasons = "".join(f" {note}" for note in plan["notes"][:3]) + (
        f" Left out: {dropped}." if dropped else ""
    )
    return InputError(
        f"There are no trajectory rows in {where}.{reasons} Check the path and files."
    )


def build(store: TrackStore, scratch: Path, about: dict[str, Any], threads: int | None) -> None:
    plan = read_json(scratch / PLAN)
    profiles = [Profile.from_json(stored) for stored in plan["profiles"]]
    text_columns = {name for profile in profiles for name in profile.table.text_columns}
    remove_unfinished(store.folder)

    def write_partition(number: int) -> Path:
        index = scratch / part_name(number)
        if not index.exists():
            tables = [profile.rows(scratch, *plan["ranges"][number]) for profile in profiles]
            rows = pa.concat_tables(tables, promote_options="permissive")
            part = assemble(rows, plan["step_s"], text_columns, plan["longest_gap_s"])
            write_parquet(store.part(number), part.rows)
            lengths = part.tracks["rows"]
            tracks = part.tracks.assign(partition=number, offset=np.cumsum(lengths) - lengths)
            write_parquet(
                index, tracks, duplicates=part.duplicates, splits=part.splits,
                vehicles=part.vehicles, counts=part.counts, columns=part.rows.column_names,
            )  # fmt: skip
        return index

    indexes, splits, dropped = [], Counter[str](), Counter(plan["dropped"])
    vehicles, seen = 0, Counter[str]()
    with progress.stage("Building tracks", len(plan["ranges"])) as advance:
        for path in in_order(write_partition, range(len(plan["ranges"])), threads):
            indexes.append(read_parquet(path))
            counts = read_about(path)
            splits.update(counts["splits"])
            dropped["duplicate"] += counts["duplicates"]
            vehicles += counts["vehicles"]
            seen.update(counts["counts"])
            advance(1)
    write_parquet(store.folder / INDEX, pa.concat_tables(indexes))
    tracks = store.index
    notes, zero_leads = plan["notes"], bool(seen["vehicle_0"] and seen["led_by_0"])
    if zero_leads and (seen["led_by_itself"] or not seen["marked_unled"]):
        zero_leads = False
        notes.append(
            "A preceding id of 0 is taken as no leader. For vehicle 0 to lead, mark none with -1."
        )
    if plan["longest_gap_s"]:
        notes.append(
            f"{seen['recorded']:,} recorded rows were put on a step of {plan['step_s']:g} s: "
            f"{seen['interpolated']:,} rows are interpolated."
            + (
                f" {seen['between_steps']:,} piece(s) lay between two steps, and were left out."
                if seen["between_steps"]
                else ""
            )
        )
    found = {
        "rows_interpolated": seen["interpolated"],
        "rows_filled_in": plan["rows_filled_in"],
        "zero_leads": zero_leads,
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
        "notes": notes,
        "credits": plan["credits"],
        # A user names places as the files do.
        "metres_per_unit": profiles[0].units.position,
        "projection": profiles[0].projection,
    }
    notes += filter(None, [why_fragments(about | found), on_filled_in(found)])
    write_json(store.folder / MANIFEST, about | found)
