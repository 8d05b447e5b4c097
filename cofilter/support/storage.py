"""Atomic, versioned files: a reader sees a whole file or none."""

import hashlib
import json
import os
import re
import shutil
import uuid
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from tenacity import retry, retry_if_exception_type, stop_after_attempt

from cofilter.errors import InputError, PassingError

Arrays = dict[str, np.ndarray]

FORMAT_VERSION = 5
UNFINISHED = ".unfinished-"
# NumPy reads headers with `ast`, in which some Pythons fail now and then if two threads are in it.
_again_after_a_clash = retry(
    retry=retry_if_exception_type(SystemError), stop=stop_after_attempt(5), reraise=True
)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a hidden path to write; it becomes `path` only if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{UNFINISHED}{uuid.uuid4().hex}{path.suffix}")
    try:
        yield draft
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def remove_unfinished(folder: Path) -> None:
    """Delete what a killed writer left. The caller holds the folder's lock."""
    for draft in folder.rglob(f"{UNFINISHED}*"):
        draft.unlink(missing_ok=True)


def share_file(source: str | Path, target: str | Path) -> None:
    """Give a finished file a second name, or a copy where the system has no links."""
    with atomic(Path(target)) as draft:
        try:
            os.link(source, draft)
        except OSError:
            shutil.copyfile(source, draft)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as draft:
        draft.write_text(text, encoding="utf-8")


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    write_text(path, json.dumps({"format_version": FORMAT_VERSION, **content}, indent=1) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    try:
        return versioned(path, json.loads(path.read_text(encoding="utf-8")))
    except (json.JSONDecodeError, UnicodeDecodeError) as error:
        raise PassingError(
            f"{path} is damaged ({error}). Restore it, or delete its folder."
        ) from None


def write_arrays(path: Path, arrays: Mapping[str, Any], **about: Any) -> None:
    """Write NumPy's .npz, with a JSON header and no pickle."""
    header = np.array(json.dumps({"format_version": FORMAT_VERSION, **about}))
    with atomic(path) as draft, draft.open("wb") as file:
        np.savez(file, about=header, **arrays)


@_again_after_a_clash
def mapped_array(path: Path) -> np.ndarray:
    """A .npy file, of which only the parts in use are read."""
    return np.load(path, "r")


@_again_after_a_clash
def read_arrays(
    path: Path, names: Sequence[str] | None = None
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """All of a file's arrays or these, and its header."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = {
                name: stored[name] for name in ([*names, "about"] if names is not None else stored)
            }
        about = json.loads(str(arrays.pop("about")))
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise PassingError(f"{path} is damaged, or cofilter did not write it.") from None
    return arrays, versioned(path, about)


def versioned(path: Path | str, content: Any) -> dict[str, Any]:
    version = content.pop("format_version", None) if isinstance(content, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{path} has no format version, so cofilter did not write it.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, newer than this cofilter reads "
            f"({FORMAT_VERSION}). Upgrade cofilter, or use another workspace."
        )
    return content


def digest(*parts: Any) -> str:
    """A short name for JSON-like values. Stored files are named by it, so it never changes."""
    text = json.dumps([1, *parts], sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def safe_name(text: str) -> str:
    """A user's text as one harmless part of a path."""
    return re.sub(r"[^A-Za-z0-9_.-]+", "_", text).strip("._-")[:80] or "unnamed"


def spreadsheet_text(text: str) -> str:
    """A user's text as a CSV cell that no spreadsheet takes for a formula."""
    risky = text.startswith(("=", "+", "-", "@", "\t", "\r"))
    return "'" + text if risky and not re.fullmatch(r"[-+]?[\d.]+%?", text) else text


def records(table: Any) -> list[dict[str, Any]]:
    """A DataFrame's rows as JSON values, with null for what is missing or infinite."""
    finite = table.replace([np.inf, -np.inf], np.nan)
    return finite.astype(object).where(finite.notna(), None).to_dict("records")


def write_csv(path: Path, table: Any) -> None:
    """A DataFrame, with its text safe to open in a spreadsheet."""
    safe = table.copy()
    for place, kind in enumerate(table.dtypes):
        if kind in ("str", "object"):
            cells = table.iloc[:, place]
            safe.isetitem(
                place, cells.map(lambda c: spreadsheet_text(c) if isinstance(c, str) else c)
            )
    with atomic(path) as draft:
        safe.rename(columns=spreadsheet_text).to_csv(draft, index=False)


def plain_name(path: str | Path) -> str:
    """A file's name without its folder and its endings. Other dots stay, as in run.2.csv."""
    name = Path(path).name
    return re.sub(r"(?i)(\.[a-z][a-z0-9]{1,6})?(\.(gz|bz2|xz|zip))*$", "", name, count=1) or name
