"""A DataFrame as a source. It is saved as Parquet, and then read like any file."""

import hashlib
import io
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from cofilter.errors import InputError
from cofilter.support.storage import atomic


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
