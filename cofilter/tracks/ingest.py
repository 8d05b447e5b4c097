"""Files become a store of tracks, in memory bounded by one partition."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cofilter.errors import InputError, PassingError
from cofilter.settings import ReadSettings
from cofilter.support.storage import digest, write_json
from cofilter.tables.converters import converter
from cofilter.tables.reader import TableReader
from cofilter.tables.sources import OPENERS, Source, find_files, is_packed
from cofilter.tracks import fingerprint
from cofilter.tracks.build import PLAN, build
from cofilter.tracks.columns import TrajectorySchema
from cofilter.tracks.layouts import meta_names
from cofilter.tracks.store import TrackStore
from cofilter.tracks.survey import survey
from cofilter.version import __version__
from cofilter.workspace import Workspace

PARTITION_ROWS = 400_000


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
                f"--{name.replace('_', '-')}. Leave the flag out, or name the original files."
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
    reasons = "".join(f" {note}" for note in plan["notes"][:3]) + f" Left out: {dropped}." * bool(
        dropped
    )
    return InputError(
        f"There are no trajectory rows in {where}.{reasons} Check the path and files."
    )
