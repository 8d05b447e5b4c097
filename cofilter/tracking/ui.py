"""MLflow's pages, on the workspace's store."""

import json
import os
import shutil
import sqlite3
import sys
import webbrowser
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mlflow import MlflowClient
from mlflow.exceptions import MlflowException
from sqlalchemy.exc import SQLAlchemyError

from cofilter.errors import CofilterError, InputError
from cofilter.processes.children import HOST, MLFLOW_PORT, Child, free_port, started
from cofilter.support import progress
from cofilter.tracking import own_store
from cofilter.workspace import MLFLOW_STORE, Workspace

_TRAINING = "workflowType=machine_learning"
_ANSWER = ("rmse_m", "gain", "rmse_m_at_5s", "gain_at_5s")


def show_ui(workspace: Workspace, port: int | None, open_browser: bool) -> None:
    """Returns only by an interruption or a failure."""
    store = workspace / MLFLOW_STORE
    if not store.exists():
        raise InputError(
            f"There is no MLflow store in {workspace.root}. Make a run with `cofilter run`, or set "
            "--workspace. Runs sent to MLFLOW_TRACKING_URI are on that server's own pages."
        )
    port = free_port(port, usual=MLFLOW_PORT)
    with workspace.locked("mlflow"):
        try:
            uri = own_store.opened(workspace)
            page = _opening_page(MlflowClient(uri))
        except (MlflowException, SQLAlchemyError, sqlite3.Error) as error:
            raise CofilterError(
                f"MLflow's store at {store} cannot be used: {str(error).splitlines()[0]}."
            ) from None
    url = f"http://{HOST}:{port}/#/{page}"
    with mlflow_server(
        uri,
        port,
        "--no-serve-artifacts",
        "--default-artifact-root",
        (workspace / own_store.ARTIFACTS).as_uri(),
    ) as server:
        progress.say(f"MLflow: {url}  (Ctrl-C stops)")
        if open_browser:
            webbrowser.open(url)
        server.process.wait()
        raise server.failure()


def _opening_page(client: MlflowClient) -> str:
    """The newest run's experiment, in a saved view: MLflow's own hides every metric."""
    experiments = [experiment.experiment_id for experiment in client.search_experiments()]
    newest = client.search_runs(experiments, max_results=1)
    if not newest:
        return f"experiments?{_TRAINING}"
    experiment = newest[0].info.experiment_id
    columns = [f"metrics.`{name}`" for name in _ANSWER]
    state = json.dumps({"selectedColumns": columns})
    view = json.dumps(
        {"name": "The answer", "createdAt": newest[0].info.start_time, "state": state}
    )
    client.set_experiment_tag(experiment, "mlflow.sharedViewState.answer", view)
    return f"experiments/{experiment}/runs?{_TRAINING}&viewStateShareKey=answer"


@contextmanager
def mlflow_server(store_uri: str, port: int, *options: str) -> Iterator[Child]:
    # With `docker` on its PATH, MLflow opens the Docker socket. Its job workers take 3 GB.
    folders = [str(Path(sys.executable).parent), *os.get_exec_path()]
    lean = {
        "PATH": os.pathsep.join(
            folder for folder in folders if not shutil.which("docker", path=folder)
        ),
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
        "MLFLOW_ENABLE_AI_GATEWAY": "false",
    }
    module = ["mlflow", "server", "--backend-store-uri", store_uri, "--host", HOST]
    module += ["--port", str(port), "--workers", "1", *options]
    with started("MLflow's server", module, os.environ | lean) as server:
        with progress.stage("Starting MLflow"):
            server.wait_until_healthy(f"http://{HOST}:{port}/health")
        yield server
