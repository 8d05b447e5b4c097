"""The MLflow store: the user's server, or SQLite in the workspace."""

import os
import socket
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from time import time
from typing import Any
from urllib.parse import urlsplit

import requests
from mlflow import MlflowClient
from mlflow.entities import Metric, Param
from mlflow.exceptions import MlflowException
from sqlalchemy import make_url
from sqlalchemy.exc import SQLAlchemyError

from cofilter.errors import CofilterError
from cofilter.storage import UNFINISHED, atomic, digest
from cofilter.workspace import Workspace

_OWNER_TAG = "cofilter.workspace"
_PARAMETER_LENGTH = 6000


class TrackingError(CofilterError):
    """The store cannot be used now. Results can wait for it."""


@dataclass(frozen=True)
class Tracker:
    client: MlflowClient
    experiment_id: str
    owner: str

    @contextmanager
    def run(self, name: str, tags: Mapping[str, str] | None = None) -> Iterator[str]:
        """It stands as KILLED until it is whole, so that no crash can leave it RUNNING."""
        tags = {_OWNER_TAG: self.owner, **(tags or {})}
        run_id = self.client.create_run(self.experiment_id, tags=tags, run_name=name).info.run_id
        self.client.set_terminated(run_id, "KILLED")
        yield run_id
        self.client.set_terminated(run_id, "FINISHED")

    def record(
        self, run_id: str, parameters: Mapping[str, Any], metrics: Sequence[tuple[str, float, int]]
    ) -> None:
        now = int(time() * 1000)
        self.client.log_batch(
            run_id,
            [Metric(name, float(value), now, step) for name, value, step in metrics],
            [Param(name, str(value)[:_PARAMETER_LENGTH]) for name, value in parameters.items()],
        )


def _store_uri(workspace: Workspace) -> str:
    """The workspace's own store, created whole if it is not there. The caller holds the lock."""
    path = workspace / "mlflow.db"
    if make_url(_sqlite(path)).database != str(path):
        raise CofilterError(
            f"MLflow would misread the ? or % in {workspace.root}. Choose another --workspace."
        )
    if not path.exists():
        for leftover in workspace.root.glob(f"{UNFINISHED}*.db*"):
            leftover.unlink()
        with atomic(path) as draft:
            MlflowClient(_sqlite(draft)).search_experiments(max_results=1)
    return _sqlite(path)


@contextmanager
def tracking(workspace: Workspace, experiment: str) -> Iterator[Tracker]:
    """One writer of a workspace at a time, so that any RUNNING run of it is a dead one's."""
    given = os.environ.get("MLFLOW_TRACKING_URI")
    parts = urlsplit(given or "")
    # The address may hold a password.
    where = (
        f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"
        if given
        else workspace / "mlflow.db"
    )
    try:
        if parts.scheme in ("http", "https"):
            _knock(str(given))
        with workspace.locked("mlflow"):
            client = MlflowClient(given or _store_uri(workspace))
            is_remote = bool(given) and parts.scheme != "sqlite"
            tracker = Tracker(
                client,
                _experiment_id(client, experiment, None if is_remote else workspace),
                digest(socket.gethostname(), str(workspace.root)),
            )
            query = f"attributes.status = 'RUNNING' and tags.`{_OWNER_TAG}` = '{tracker.owner}'"
            for dead in client.search_runs([tracker.experiment_id], query):
                client.set_terminated(dead.info.run_id, "KILLED")
            yield tracker
    except requests.RequestException:
        raise TrackingError(f"The MLflow tracking server at {where} does not answer.") from None
    except (MlflowException, SQLAlchemyError, sqlite3.Error) as error:
        cause = str(error).replace(given or "\0", str(where)).splitlines()[0][:200].rstrip(".")
        raise TrackingError(f"MLflow's store at {where} cannot be used: {cause}.") from None


def _knock(uri: str) -> None:
    """Fail in seconds on a silent server. Certificates and logins are MLflow's to judge."""
    with suppress(requests.exceptions.SSLError):
        requests.get(f"{uri.rstrip('/')}/health", timeout=4, allow_redirects=False)


def _experiment_id(client: MlflowClient, name: str, artifacts_in: Workspace | None) -> str:
    found = client.get_experiment_by_name(name)
    if found is None:
        location = (artifacts_in / "mlartifacts").as_uri() if artifacts_in else None
        return client.create_experiment(
            name, location, {"mlflow.experimentKind": "custom_model_development"}
        )
    if found.lifecycle_stage != "active":
        raise CofilterError(
            f"The MLflow experiment {name!r} was deleted, and still holds its name. Choose another "
            f"with --experiment, or point MLFLOW_TRACKING_URI at its store and run "
            f"`mlflow experiments restore --experiment-id {found.experiment_id}`."
        )
    return found.experiment_id


def _sqlite(path: os.PathLike[str]) -> str:
    return f"sqlite:///{os.fspath(path)}"
