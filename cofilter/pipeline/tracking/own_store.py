"""The workspace's own MLflow store: made whole, kept up to date, and moved with the workspace."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import datetime
from functools import cache
from pathlib import Path
from typing import Any

from alembic.script import ScriptDirectory
from mlflow import MlflowClient
from mlflow.exceptions import MlflowException
from mlflow.store import db_migrations
from mlflow.version import VERSION
from sqlalchemy import Engine, event, make_url

from cofilter.errors import CofilterError
from cofilter.support import progress
from cofilter.support.caches import create_database
from cofilter.support.storage import UNFINISHED, atomic
from cofilter.workspace import MLFLOW_STORE, Workspace

ARTIFACTS = "mlartifacts"
_PLACES = {
    "experiments": ["artifact_location"],
    "runs": ["artifact_uri"],
    "logged_models": ["artifact_location"],
    "model_versions": ["source", "storage_location"],
}


def opened(workspace: Workspace) -> str:
    """Its URI. The caller holds the lock."""
    path = workspace / MLFLOW_STORE
    if make_url(_uri(path)).database != str(path):
        raise CofilterError(
            f"MLflow would misread the ? or % in {workspace.root}. Choose another --workspace."
        )
    if not path.exists():
        for leftover in workspace.root.glob(f"{UNFINISHED}*.db*"):
            leftover.unlink()
        with atomic(path) as draft:
            create_database(draft, f"mlflow-{VERSION}-with-default", _create_tables)
    elif _is_outdated(path):
        _migrate(path)
    _follow_move(workspace)
    return _uri(path)


def _create_tables(path: Path) -> None:
    with _closed_after(path):
        MlflowClient(_uri(path)).search_experiments(max_results=1)


def _uri(path: Path) -> str:
    return f"sqlite:///{os.fspath(path)}"


@contextmanager
def _closed_after(path: Path) -> Iterator[None]:
    """MLflow keeps its connections, and Windows renames no file that is open."""
    engines = set()

    def note(connection: Any) -> None:
        if connection.engine.url.database == str(path):
            engines.add(connection.engine)

    event.listen(Engine, "engine_connect", note)
    try:
        yield
    finally:
        event.remove(Engine, "engine_connect", note)
        for engine in engines:
            engine.dispose()


def _copy(source: Path, target: Path) -> None:
    with closing(sqlite3.connect(source)) as old, closing(sqlite3.connect(target)) as new:
        old.backup(new)


def _is_outdated(path: Path) -> bool:
    """Asked before MLflow opens it, which would migrate some old schemas without a backup."""
    with closing(sqlite3.connect(path, timeout=30)) as store:
        if not store.execute(
            "SELECT 1 FROM sqlite_master WHERE name = 'alembic_version'"
        ).fetchone():
            return False
        return store.execute("SELECT * FROM alembic_version").fetchone() != (_newest_schema(),)


@cache
def _newest_schema() -> str | None:
    return ScriptDirectory(db_migrations.__path__[0]).get_current_head()


def _migrate(path: Path) -> None:
    from mlflow.db import commands

    backup = path.with_name(f"{path.name}.backup-{datetime.now():%Y%m%d-%H%M%S}")
    draft = path.with_name(f"{UNFINISHED}upgrade.db")
    try:
        _copy(path, draft)
        with _closed_after(draft):
            commands.main(["upgrade", _uri(draft)], standalone_mode=False)
    except Exception as error:
        raise MlflowException(
            f"this MLflow cannot migrate it ({str(error).splitlines()[0]}). If a newer one wrote "
            "it, install that. It is unchanged"
        ) from None
    else:
        _copy(path, backup)
        _copy(draft, path)
    finally:
        draft.unlink(missing_ok=True)
    progress.say(f"Migrated {path.name} to this MLflow's schema. The old one is kept as {backup}.")


def _follow_move(workspace: Workspace) -> None:
    """MLflow stores absolute paths."""
    new = (workspace / ARTIFACTS).as_uri()
    with closing(sqlite3.connect(workspace / MLFLOW_STORE, timeout=30)) as store, store:
        query = "SELECT DISTINCT artifact_location FROM experiments WHERE artifact_location LIKE ?"
        olds = {old for (old,) in store.execute(query, [f"file:%/{ARTIFACTS}"])} - {new}
        for old in olds:
            for table, column in (
                (table, c) for table, columns in _PLACES.items() for c in columns
            ):
                store.execute(
                    f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1) "
                    f"WHERE substr({column} || '/', 1, length(:old) + 1) = :old || '/'",
                    {"old": old, "new": new},
                )
        # MLflow gives its default experiment a folder wherever it was first started.
        store.execute("UPDATE experiments SET artifact_location = ? WHERE experiment_id = 0", [new])
        tags = store.execute("SELECT run_uuid, value FROM tags WHERE key = 'cofilter.folder'")
        for run_id, folder in tags.fetchall() if olds else ():
            here = str(workspace.root.joinpath(*Path(folder).parts[-2:]))
            store.execute(
                "UPDATE tags SET value = ? WHERE key = 'cofilter.folder' AND run_uuid = ?",
                [here, run_id],
            )
