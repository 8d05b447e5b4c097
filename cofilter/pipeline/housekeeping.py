"""The runs that a workspace holds, and what it can do without."""

import re
import shutil
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

from filelock import Timeout

from cofilter.errors import InputError
from cofilter.evaluation.results import logged_ids, stored_runs
from cofilter.evaluation.wording import setting_text
from cofilter.reports import answer
from cofilter.settings import Settings
from cofilter.support.storage import UNFINISHED
from cofilter.workspace import MARKER, MLFLOW_STORE, Workspace

_UNITS = {"s": "seconds", "m": "minutes", "h": "hours", "d": "days", "w": "weeks", "": "days"}


class Item(NamedTuple):
    path: Path
    why: str
    bytes: int


def age_of(text: str) -> timedelta:
    found = re.fullmatch(
        r"(\d{1,5}(?:\.\d+)?) ?([smhdw]?)", text.strip().removesuffix("ays").removesuffix("ay")
    )
    if not found:
        raise InputError(f"--older-than takes an age such as 30d, 12h or 2w, not {text!r}.")
    return timedelta(**{_UNITS[found[2]]: float(found[1])})


def clean_up(workspace: Workspace, older_than: timedelta | None, delete: bool) -> list[Item]:
    if not (workspace / MARKER).exists():
        raise InputError(f"{workspace.root} is no workspace. Check --workspace.")
    found, counted = [], set[tuple[int, int]]()
    for path, why in list(_candidates(workspace, older_than)):
        key = path.name.removeprefix(UNFINISHED)
        try:
            # A run notes what it uses before it takes that thing's lock.
            with workspace.lock_for(key).acquire(timeout=0):
                if key in workspace.in_use() or (
                    why == "unused cache" and key in _needed(workspace, older_than)
                ):
                    continue
                folders = [path, *_in_mlflow(workspace, path)]
                found.append(Item(path, why, sum(_size(one, counted) for one in folders)))
                if delete:
                    for artifacts in folders[1:]:
                        shutil.rmtree(artifacts)
                    # It is renamed first, so that no half of it is ever taken for the whole.
                    shutil.rmtree(path.rename(path.with_name(UNFINISHED + key)))
        except (Timeout, FileNotFoundError):
            continue
    return found


def _in_mlflow(workspace: Workspace, folder: Path) -> list[Path]:
    """A result's artifacts are links to its files, which are freed only when both are gone."""
    if not (logged_ids(folder) and (workspace / MLFLOW_STORE).exists()):
        return []
    from cofilter.pipeline.tracking.records import own_artifacts  # MLflow is slow to import.

    return own_artifacts(workspace, logged_ids(folder))


def _is_old(created: datetime, older_than: timedelta | None) -> bool:
    return older_than is not None and datetime.now(UTC) - created > older_than


def _needed(workspace: Workspace, older_than: timedelta | None) -> set[str]:
    """The names of the folders that the runs which stay were made from."""
    needed = set()
    for about in (run.about for run in stored_runs(workspace)):
        if not _is_old(datetime.fromisoformat(about["created"]), older_than):
            needed |= {Path(about[place]).name for place in ("tracks_at", "streams_at")}
            needed |= {Path(source["name"]).parent.name for source in about["data"]["sources"]}
    return needed


def _candidates(workspace: Workspace, older_than: timedelta | None) -> Iterator[tuple[Path, str]]:
    def folders(*patterns: str) -> list[Path]:
        paths = (path for pattern in patterns for path in workspace.root.glob(pattern))
        ours = (
            path
            for path in paths
            if path.name.startswith(UNFINISHED) or re.fullmatch("[0-9a-f]{20}", path.name)
        )
        return sorted(path for path in ours if path.is_dir() and not path.is_symlink())

    for path in folders("work/*", f"runs/{UNFINISHED}*", f"studies/{UNFINISHED}*"):
        yield path, "abandoned work"
    for run in stored_runs(workspace):
        if _is_old(datetime.fromisoformat(run.about["created"]), older_than):
            yield run.folder, "old run"
    for mark in sorted(workspace.root.glob("studies/[!.]*/study.json")):
        if _is_old(datetime.fromtimestamp(mark.stat().st_mtime, UTC), older_than):
            yield mark.parent, "old study"
    needed = _needed(workspace, older_than)
    for path in folders("streams/*", "tracks/*", "frames/*", "simulated/*"):
        if path.name not in needed:
            yield path, "unused cache"


def _size(folder: Path, counted: set[tuple[int, int]]) -> int:
    """Runs share files through links, which count once."""
    statuses = (path.lstat() for path in folder.rglob("*") if path.is_file())
    sizes = {(status.st_dev, status.st_ino): status.st_size for status in statuses}
    total = sum(size for file, size in sizes.items() if file not in counted)
    counted.update(sizes)
    return total


def listed_runs(workspace: Workspace) -> list[dict[str, Any]]:
    """Oldest first, each with the settings that are not the default."""
    return [
        {
            "name": run.about["name"],
            "folder": run.folder,
            "created": run.about["created"],
            "run_id": next(reversed(logged_ids(run.folder)), None),
            "settings": {
                key: setting_text(value) if isinstance(value, list) else value
                for key, value in Settings(**run.about["settings"]).typed_json().items()
                if key not in ("workspace", "name")
            },
            "headline": answer.overview(run).answer[0],
        }
        for run in stored_runs(workspace)
    ]
