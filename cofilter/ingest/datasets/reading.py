"""Any source, a DataFrame among them, as one DataFrame of clean tracks."""

import hashlib
import io
import tempfile
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from cofilter.errors import InputError
from cofilter.ingest.datasets.named import fetched
from cofilter.ingest.tracks.ingest import ingest
from cofilter.ingest.tracks.store import MANIFEST
from cofilter.settings import ReadSettings
from cofilter.support.config import validated, with_keywords
from cofilter.support.storage import atomic
from cofilter.workspace import MARKER, Workspace


@with_keywords(ReadSettings)
def read_tracks(path: Any, **options: Any) -> pd.DataFrame:
    """Clean tracks in metres and seconds, sorted by track and time.

    The keywords are the flags of ``cofilter ingest``, such as ``units="metres"`` or
    ``column={"id": "track_id"}``.

    Parameters
    ----------
    path : DataFrame, path, name or a list of those
        A path is a file, an archive, a folder, or ingested tracks: their folder, or a
        workspace that holds just one. A name such as ``"ngsim:us-101"`` is fetched into the
        default workspace.

    Returns
    -------
    DataFrame
        A row for each sample. ``.attrs["manifest"]`` counts all that was dropped or split.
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


def source_paths(source: Any, folder: Path) -> list[Path]:
    """From a path, a DataFrame, or a list of those."""
    given = [source] if isinstance(source, str | PathLike | pd.DataFrame) else source
    if not isinstance(given, list | tuple) and not hasattr(given, "__next__"):
        raise InputError(
            f"The source must be a path, a DataFrame or a list, not {type(source).__name__}."
        )
    return [
        _saved(each, folder) if isinstance(each, pd.DataFrame) else Path(each) for each in given
    ]


def _saved(rows: pd.DataFrame, folder: Path) -> Path:
    named = [name for name in rows.index.names if name is not None and name not in rows]
    rows = rows.reset_index(named) if named else rows
    rows = rows.rename(columns=str).reset_index(drop=True)
    if rows.columns.has_duplicates:
        twice = rows.columns[rows.columns.duplicated()][0]
        raise InputError(f"The DataFrame has two columns called {twice!r}. Drop or rename one.")
    rows.attrs = {}
    data = io.BytesIO()
    rows.astype(dict.fromkeys(rows.columns[rows.dtypes == "object"], "str")).to_parquet(
        data, index=False
    )
    path = folder / hashlib.sha256(data.getbuffer()).hexdigest()[:20] / "DataFrame.parquet"
    if not path.exists():
        with atomic(path) as draft:
            draft.write_bytes(data.getbuffer())
    return path
