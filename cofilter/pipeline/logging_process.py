"""MLflow in a process of its own, where it loads and logs while a flow does other work."""

import os
from concurrent.futures import Future
from pathlib import Path

from cofilter.processes.worker import Worker
from cofilter.workspace import MLFLOW_STORE, Workspace

_workers: list[Worker] = []


def _worker() -> Worker:
    if not (_workers and _workers[0].is_alive):
        _workers[:] = [Worker("MLflow's process")]
    return _workers[0]


def opening(workspace: Workspace, experiment: str) -> Future[None]:
    """Open the store in use. Why it cannot be used is said, or raised if that is final."""
    return _worker().submit("cofilter.tracking.records:check_store", workspace, experiment)


def may_be_amiss(workspace: Workspace) -> bool:
    """A store that the workspace has yet to make need not be waited for."""
    given = os.environ.get("MLFLOW_TRACKING_URI") or set("?%") & set(str(workspace.root))
    return bool(given) or (workspace / MLFLOW_STORE).exists()


def begin(draft: Path, lasting: Path, workspace: Workspace) -> Future[None]:
    """Log a run's scores while its pages are made. `log` completes this, whatever came of it."""
    return _worker().submit("cofilter.tracking.records:log_scores", draft, lasting, workspace)


def log(folder: Path, workspace: Workspace) -> str:
    return _worker().submit("cofilter.tracking.records:log_folder", folder, workspace).result()
