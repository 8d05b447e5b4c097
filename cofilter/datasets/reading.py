"""Any source as one DataFrame of clean tracks."""

import tempfile
from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from cofilter.datasets.named import fetched
from cofilter.errors import InputError
from cofilter.keywords import ReadKeywords, naming
from cofilter.settings import ReadSettings
from cofilter.support.config import validated
from cofilter.tracks.frames import source_paths
from cofilter.tracks.ingest import ingest
from cofilter.tracks.store import MANIFEST
from cofilter.workspace import MARKER, Workspace


@naming(ReadKeywords, ReadSettings)
def read_tracks(path: Any, **options: Unpack[ReadKeywords]) -> pd.DataFrame:
    """Clean tracks in metres and seconds, sorted by track and time.

    `path` is a DataFrame, a file, an archive, a folder, a list of those, or ingested tracks:
    their folder, or a workspace that holds just one. A name such as ``"ngsim:us-101"`` is fetched
    into the default workspace.
    `options` are the flags of ``cofilter ingest``, such as ``units="metres"`` or
    ``column={"id": "track_id"}``. ``.attrs["manifest"]`` counts all that was dropped or split.
    """
    settings = validated(ReadSettings, options, {name: name for name in options})
    with tempfile.TemporaryDirectory() as scratch:
        paths = _stores_in(source_paths(path, Path(scratch) / "frames"))
        store = ingest(fetched(paths, Workspace.at(None)), Workspace(Path(scratch)), settings)
        tracks = store.to_frame()
        tracks.attrs["manifest"] = store.manifest
    return tracks


def _stores_in(paths: list[Path]) -> list[Path]:
    """A workspace stands for the one data set that it holds."""
    if len(paths) == 1 and (paths[0] / MARKER).exists():
        stores = sorted(found.parent for found in paths[0].glob(f"tracks/*/{MANIFEST}"))
        if len(stores) > 1:
            raise InputError(
                f"{paths[0]} holds several data sets. Give one of: {', '.join(map(str, stores))}."
            )
        return stores or paths
    return paths
