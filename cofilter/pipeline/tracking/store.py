"""The MLflow store: the user's server or database, or SQLite in the workspace."""

import os
import re
import socket
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from itertools import chain, count
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from urllib.request import url2pathname

import requests
from mlflow import MlflowClient
from mlflow.entities import Experiment, Metric, Param
from mlflow.exceptions import MlflowException
from sqlalchemy import NullPool, create_engine

from cofilter.errors import CofilterError
from cofilter.pipeline.tracking import own_store
from cofilter.support.storage import digest, share_file
from cofilter.workspace import MLFLOW_STORE, Workspace

_OWNER_TAG, _LOGGED_TAG = "cofilter.workspace", "logged_by"
# Names are searched by their digest, because a query has no way to quote every name.
_TITLE_TAG = "cofilter.name_digest"
_PARAMETER_LENGTH, _PATIENCE_S = 6000, 4
_OLDEST_SERVER = 3  # Logged models came with it.
_DATABASES = ("postgresql", "mysql", "mssql")
_KIND = ("mlflow.experimentKind", "custom_model_development")


class TrackingError(CofilterError):
    """The store cannot be used now. Results can wait for it."""


@dataclass(frozen=True)
class Tracker:
    client: MlflowClient
    experiment_id: str
    owner: str

    def begin(self, name: str, tags: Mapping[str, str], begun: str | None = None) -> str:
        """It stands as KILLED until it is finished, so that no crash can leave it RUNNING.

        `begun` is the id of an earlier attempt, which is then taken up.
        """
        tags = {_OWNER_TAG: self.owner, _TITLE_TAG: digest(name), **tags}
        run_id = (
            begun
            or self.client.create_run(self.experiment_id, tags=tags, run_name=name).info.run_id
        )
        self.client.set_terminated(run_id, "KILLED")
        return run_id

    def finish(self, run_id: str) -> None:
        self.client.set_terminated(run_id, "FINISHED")

    def has(self, run_id: str) -> bool:
        try:
            return bool(self.client.get_run(run_id).info.lifecycle_stage == "active")
        except MlflowException as error:
            # A server with logins does not tell a run that it lacks from one that it hides.
            if error.error_code not in ("RESOURCE_DOES_NOT_EXIST", "PERMISSION_DENIED"):
                raise
            return False

    def tagged(self, tag: str, value: str) -> list[Any]:
        return self.client.search_runs([self.experiment_id], f"tags.`{tag}` = '{value}'")

    def unused(self, name: str) -> str:
        """The name, with a number if a run of the experiment has it already."""
        for title in chain([name], (f"{name} #{number}" for number in count(2))):
            if not self.tagged(_TITLE_TAG, digest(title)):
                break
        return title

    def log_files(self, run_id: str, files: Mapping[str, Path]) -> None:
        """By their places among the run's artifacts."""
        location = self.client.get_run(run_id).info.artifact_uri
        put_files(files, location, partial(self.client.log_artifacts, run_id))

    def page_of(self, run_id: str) -> str:
        """What follows the address of MLflow's pages."""
        return f"#/experiments/{self.experiment_id}/runs/{run_id}"

    def record(
        self,
        run_id: str,
        parameters: Mapping[str, Any],
        metrics: Sequence[tuple[str, float, int]],
        at_ms: int,
        **of_model: str,
    ) -> None:
        """MLflow drops a point that it has at the same time already."""
        self.client.log_batch(
            run_id,
            [Metric(name, float(value), at_ms, step, **of_model) for name, value, step in metrics],
            [Param(*pair) for pair in self.as_text(parameters).items()],
        )

    @staticmethod
    def as_text(parameters: Mapping[str, Any]) -> dict[str, str]:
        return {name: str(value)[:_PARAMETER_LENGTH] for name, value in parameters.items()}


def local_folder(location: str) -> Path | None:
    """Of artifacts that MLflow keeps on this machine."""
    address = urlsplit(location)
    return (
        Path(url2pathname(address.path))
        if address.scheme == "file" and not address.netloc
        else None
    )


def put_files(files: Mapping[str, Path], location: str, upload: Callable[[str], object]) -> None:
    """A store on this machine gets links, which take no space. Any other gets a folder's upload."""
    with tempfile.TemporaryDirectory() as scratch:
        for place, path in files.items():
            share_file(path, (local_folder(location) or Path(scratch)) / place)
        if not local_folder(location):
            upload(scratch)


@contextmanager
def tracking(workspace: Workspace, experiment: str) -> Iterator[Tracker]:
    """One writer of a workspace at a time, so that any RUNNING run of it is a dead one's.

    Whatever goes wrong in the block is a `TrackingError`.
    """
    given = os.environ.get("MLFLOW_TRACKING_URI", "")
    given = "" if given == f"sqlite:///{workspace / MLFLOW_STORE}" else given
    scheme, _, rest = given.partition("://")
    # The address may hold a password.
    where = (
        f"{scheme}://{rest.rpartition('@')[2].partition('?')[0]}"
        if rest
        else given or str(workspace / MLFLOW_STORE)
    )
    try:
        _knock(given, scheme)
        with workspace.locked("mlflow"):
            client = MlflowClient(given or own_store.opened(workspace))
            is_served = scheme.partition("+")[0] not in ("", "sqlite", *_DATABASES)
            with _permitted(experiment):
                found = _experiment(client, experiment, None if is_served else workspace)
                if is_served:  # Anyone may be able to read an experiment, so a write is tried.
                    client.set_experiment_tag(found.experiment_id, _LOGGED_TAG, "cofilter")
            _check_artifacts(found.artifact_location)
            if given and not is_served:
                _check_not_anothers(found, workspace)
            tracker = Tracker(
                client, found.experiment_id, digest(socket.gethostname(), str(workspace.root))
            )
            query = f"attributes.status = 'RUNNING' and tags.`{_OWNER_TAG}` = '{tracker.owner}'"
            for dead in client.search_runs([tracker.experiment_id], query):
                client.set_terminated(dead.info.run_id, "KILLED")
            yield tracker
    except CofilterError:
        raise
    except requests.RequestException:
        raise TrackingError(
            f"The MLflow tracking server at {where} does not answer. Start it, or check "
            "MLFLOW_TRACKING_URI."
        ) from None
    except Exception as error:
        raise TrackingError(
            f"MLflow's store at {where} cannot be used: {_cause(error, given, where)}."
        ) from None


@contextmanager
def _permitted(experiment: str) -> Iterator[None]:
    try:
        yield
    except MlflowException as error:
        if error.error_code != "PERMISSION_DENIED":
            raise
        raise CofilterError(
            f"This login may not write to the MLflow experiment {experiment!r}, which may be "
            "another user's. Choose your own with --experiment, or ask its owner for EDIT."
        ) from None


def _cause(error: Exception, given: str, where: str) -> str:
    if isinstance(error, ImportError):
        extra = "postgres" if given.startswith("postgres") and "psycopg" in str(error) else None
        cure = f'In the checkout, run: pip install ".[{extra}]"' if extra else "Install it"
        return f"it needs the module {error.name}. {cure}"
    if "out-of-date database schema" in str(error):
        return (
            "its schema is of another MLflow. Back it up, and run: mlflow db upgrade "
            '"$MLFLOW_TRACKING_URI"'
        )
    text = (
        (str(error).strip() or type(error).__name__).replace(given or "\0", where).splitlines()[0]
    )
    password = given.partition("://")[2].rpartition("@")[0].partition(":")[2]
    return (text.replace(f":{password}@", ":***@") if password else text)[:400].rstrip(".")


def _knock(uri: str, scheme: str) -> None:
    """Fail in seconds on a silent server. Certificates and logins are MLflow's to judge."""
    if scheme in ("http", "https"):
        with suppress(requests.exceptions.SSLError):
            _check_version(uri)
    elif scheme == "postgres":
        raise TrackingError("MLFLOW_TRACKING_URI must begin with postgresql://, not postgres://.")
    elif scheme.partition("+")[0] in _DATABASES[:2]:
        create_engine(
            uri, poolclass=NullPool, connect_args={"connect_timeout": _PATIENCE_S}
        ).connect().close()


def _check_version(uri: str) -> None:
    user, password = (os.environ.get(f"MLFLOW_TRACKING_{n}", "") for n in ("USERNAME", "PASSWORD"))
    token = os.environ.get("MLFLOW_TRACKING_TOKEN")
    reply = requests.get(
        f"{uri.rstrip('/')}/version", auth=(user, password) if user else None,
        headers={"Authorization": f"Bearer {token}"} if token else None,
        timeout=_PATIENCE_S, allow_redirects=False,
    )  # fmt: skip
    found = re.fullmatch(r"(\d+)\.\d[\w.]{0,20}", reply.text.strip())
    if found and int(found[1]) < _OLDEST_SERVER:
        raise TrackingError(
            f"The MLflow server is version {found[0]}, and logging needs {_OLDEST_SERVER}.0 or "
            "later. Upgrade it, or unset MLFLOW_TRACKING_URI."
        )


def _check_artifacts(location: str) -> None:
    if urlsplit(location).scheme == "s3" and not find_spec("boto3"):
        raise TrackingError(
            "The experiment keeps its artifacts in S3, which needs boto3. In the checkout, run: "
            'pip install ".[s3]".'
        )


def _check_not_anothers(experiment: Experiment, workspace: Workspace) -> None:
    """A database has no files, so an experiment keeps them in the workspace that made it."""
    location, own = experiment.artifact_location, (workspace / own_store.ARTIFACTS).as_uri()
    if (
        location.startswith("file:")
        and location.endswith(f"/{own_store.ARTIFACTS}")
        and location != own
    ):
        raise CofilterError(
            f"The MLflow experiment {experiment.name!r} keeps its files in another workspace, at "
            f"{location}. Choose your own with --experiment. To share one, make it with `mlflow "
            "experiments create --experiment-name NAME --artifact-location SHARED_FOLDER`."
        )


def _experiment(client: MlflowClient, name: str, artifacts_in: Workspace | None) -> Experiment:
    found = client.get_experiment_by_name(name)
    if found is None:
        location = (artifacts_in / own_store.ARTIFACTS).as_uri() if artifacts_in else None
        return client.get_experiment(client.create_experiment(name, location, dict([_KIND])))
    if found.lifecycle_stage != "active":
        raise CofilterError(
            f"The MLflow experiment {name!r} was deleted, and still holds its name. Choose another "
            f"with --experiment, or point MLFLOW_TRACKING_URI at its store and run "
            f"`mlflow experiments restore --experiment-id {found.experiment_id}`."
        )
    return found
