"""Files become a store of tracks, in memory bounded by one partition."""

import shutil
import tempfile
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from cofilter.config import validated
from cofilter.errors import InputError
from cofilter.settings import ReadSettings
from cofilter.storage import digest, write_json
from cofilter.tables.reader import TableReader
from cofilter.tables.sources import Source, find_files, is_packed
from cofilter.tracks import fingerprint
from cofilter.tracks.build import PLAN, build
from cofilter.tracks.columns import TrajectorySchema
from cofilter.tracks.store import MANIFEST, TrackStore
from cofilter.tracks.survey import survey
from cofilter.version import __version__
from cofilter.workspace import MARKER, Workspace

PARTITION_ROWS = 400_000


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
                if not (scratch / PLAN).exists():
                    shutil.rmtree(store.folder, ignore_errors=True)
                    scratch.mkdir(parents=True)
                    plan = survey(files, scratch, settings, notes, threads, partition_rows)
                    if not plan["profiles"]:
                        raise _nothing_found(paths, notes)
                    if signatures != [fingerprint.signature(file.path) for file in files]:
                        raise InputError("A source changed while it was read. Run again.")
                    write_json(scratch / PLAN, plan)
                about = {"digest": key, "sources": sources, "settings": settings.model_dump()}
                build(store, scratch, about, threads)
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
