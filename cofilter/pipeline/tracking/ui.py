"""MLflow's pages, on the workspace's store."""

import json
import os
import re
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
from cofilter.pipeline.servers.children import HOST, MLFLOW_PORT, Child, free_port, started
from cofilter.pipeline.tracking import own_store
from cofilter.support import progress
from cofilter.support.storage import write_json
from cofilter.workspace import MLFLOW_STORE, UI_FILE, Workspace

_TRAINING = "workflowType=machine_learning"
_ANSWER = re.compile(r"(rmse_m|gain)(_at_[\d.]+s)?|conflicts/(warned|false_alarms_per_hour)")
_NAME = "attributes.`Run Name`"
_MOST_SETTINGS, _NEWEST_RUNS = 8, 1000
_NO_SETTINGS = ("data_digest", "tracks", "version", "credit", "sources", "name", "workspace")


def show_ui(workspace: Workspace, port: int | None, open_browser: bool) -> None:
    """Returns only by an interruption or a failure."""
    store = workspace / MLFLOW_STORE
    if not store.exists():
        raise InputError(
            f"There is no MLflow store in {workspace.root}. Make a run with `cofilter run`, or set "
            "--workspace. Runs sent to MLFLOW_TRACKING_URI are on that server's own pages."
        )
    port = free_port(port, usual=workspace.ui_port or MLFLOW_PORT)
    write_json(workspace / UI_FILE, {"port": port})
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
    state = json.dumps(
        {
            "selectedColumns": _columns(client, experiment),
            "columnOrder": [_NAME],
            "columnWidths": {_NAME: 480},
        }
    )
    view = json.dumps(
        {"name": "The answer", "createdAt": newest[0].info.start_time, "state": state}
    )
    client.set_experiment_tag(experiment, "mlflow.sharedViewState.answer", view)
    return f"experiments/{experiment}/runs?{_TRAINING}&viewStateShareKey=answer"


def _columns(client: MlflowClient, experiment: str) -> list[str]:
    """The answers at the horizons that these runs have, and the settings in which they differ."""
    runs = client.search_runs([experiment], max_results=_NEWEST_RUNS)
    parents = [run.data for run in runs if "mlflow.parentRunId" not in run.data.tags]
    answers = {name for run in parents for name in run.metrics if _ANSWER.fullmatch(name)}
    names = dict.fromkeys(
        name for run in parents for name in run.params if name not in _NO_SETTINGS
    )
    own = [run.params for run in parents if "answer_of" in run.params]  # A sweep lists its values.
    differing = [name for name in names if len({run[name] for run in own if name in run}) > 1]
    # A preset changes many at once. The runs' names hold those that the user gave.
    titles = " ".join(run.info.run_name for run in runs)
    differing.sort(
        key=lambda name: f" {name.removesuffix('s')}=" not in titles and f" {name}=" not in titles
    )
    return [
        *(f"metrics.`{name}`" for name in sorted(answers)),
        *(f"params.`{name}`" for name in differing[:_MOST_SETTINGS]),
    ]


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
